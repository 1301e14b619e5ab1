"""Results have *replicas* on their first axis.

The first is the estimate. Each other one is what the same method gives after drawing the counts and all
that is uncertain anew, so their scatter is its error.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from ...calibration.peaks.shapes import Floats

REPLICAS, SEED = 400, 0


def deviates(rng: np.random.Generator, *shape: int) -> Floats:
    """Standard normal numbers, which are 0 for the estimate."""
    drawn = rng.normal(size=shape)
    drawn[0] = 0
    return drawn


def error_of(replicas: Floats) -> Floats:
    """Measured from the estimate and not from the replicas' mean, so that it includes their bias."""
    return np.asarray(np.sqrt(np.mean((replicas[1:] - replicas[0]) ** 2, axis=0)))


def covariance_of(replicas: Floats, triggers: int) -> Floats:
    """Of probabilities. Even one that never came is uncertain by one trigger."""
    misses = replicas[1:] - replicas[0]
    return np.asarray(misses.T @ misses / len(misses) + np.eye(replicas.shape[1]) / triggers**2)


def pooled(probabilities: Floats, top: int, axis: int = -1) -> Floats:
    """The same with entry `top` meaning "or more"."""
    return np.add.reduceat(probabilities, np.arange(top + 1), axis=axis)


def normalised(amounts: Floats, axes: int = 1) -> Floats:
    totals = amounts.sum(axis=tuple(range(-axes, 0)), keepdims=True)
    return np.asarray(amounts / np.maximum(totals, 1e-300))


def through(joint: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiplies each axis after the replicas' by its own matrix, which may have replicas too."""
    for matrix in matrices:  # each moves its axis from the front to the back
        others = joint.shape[2:]
        joint = (joint.reshape(*joint.shape[:2], -1).mT @ matrix).reshape(len(joint), *others, -1)
    return joint


def least_squares(design: Floats, target: Floats) -> Floats:
    """The solution that is nowhere negative."""
    return np.asarray(scipy.optimize.nnls(design, target, maxiter=100 * design.shape[1])[0])
