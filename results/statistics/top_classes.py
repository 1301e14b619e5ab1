"""Divides two detectors' top classes into photon numbers, where only their joint verdicts are known.

The correlation that the classes show is taken to go on within the top ones. That is a guess, so the
replicas also scatter by a share of what it changes.
"""

from collections.abc import Sequence

import numpy as np

from ...calibration.peaks.shapes import Floats
from .replicas import deviates, pooled
from .unfolding import top_blend

COUPLINGS, ROUNDS = np.sinh(np.linspace(-3, 3, 61)), 100
DOUBTED = 0.5  # for twin beams and split light, the guess is typically off by a third of its change


def divided(classes: Floats, each: Sequence[Floats], rng: np.random.Generator) -> Floats:
    """From replicas × one detector's classes × the other's to their photon numbers.

    each: for both detectors, replicas × its own P(n).
    """
    tops = [size - 1 for size in classes.shape[1:]]
    first, second = (np.minimum(np.arange(own.shape[1]), top) for own, top in zip(each, tops, strict=True))
    shares = [
        np.c_[np.ones((len(own), top)), top_blend(own, top)] for own, top in zip(each, tops, strict=True)
    ]
    independent = classes[:, first[:, None], second] * shares[0][:, :, None] * shares[1][:, None]

    def covariance(joint: Floats) -> Floats:
        return np.asarray(first @ joint @ second - (joint.sum(axis=2) @ first) * (joint.sum(axis=1) @ second))

    reached = np.maximum.accumulate(covariance(_coupled(COUPLINGS, independent[:1])))
    joint = _coupled(np.interp(covariance(independent), reached, COUPLINGS), independent)
    for _ in range(ROUNDS):
        sums = pooled(pooled(joint, tops[0], 1), tops[1], 2)
        joint *= (classes / np.maximum(sums, 1e-300))[:, first[:, None], second]
        _match_each(joint, independent)
    doubts = DOUBTED * deviates(rng, len(joint))
    return np.asarray(joint + doubts[:, None, None] * (joint - independent))


def _coupled(couplings: Floats, like: Floats) -> Floats:
    """For each coupling, a joint distribution in which each detector has the P(n) that it has in `like`."""
    # Square roots, since a loss scatters a photon number by about its root.
    first, second = (np.sqrt(np.arange(size)) for size in like.shape[1:])
    joint: Floats = np.exp(couplings[:, None, None] * first[:, None] * second)
    for _ in range(ROUNDS):
        _match_each(joint, like)
    return joint


def _match_each(joint: Floats, like: Floats) -> None:
    for axis in (1, 2):
        joint *= like.sum(axis, keepdims=True) / np.maximum(joint.sum(axis, keepdims=True), 1e-30)
