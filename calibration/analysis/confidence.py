"""Figures of merit of the classes' densities, and the detector's POVM, as in detector tomography."""

import numpy as np
from numpy.typing import ArrayLike

from ...support.arguments import as_numbers
from ...support.errors import InputError
from ..peaks.photon_distributions import check_efficiency, survival
from ..peaks.shapes import Floats


def bhattacharyya_confidence(densities: ArrayLike) -> Floats:
    """C(n→n+1) = 1 - ∫ √(G(n) G(n+1)) for each pair of neighbouring rows.

    densities: classes × points, on one equally spaced grid that covers them all. Any normalisation will do.
    """
    fractions = _normalised(densities)
    return np.asarray(1 - np.sqrt(fractions[:-1] * fractions[1:]).sum(axis=1))


def humphreys_confidence(densities: ArrayLike, priors: ArrayLike) -> Floats:
    """C(n) = ∫ p(s|n)² p(n) / p(s) ds for each row: the mean posterior of n among events that hold n.

    Humphreys et al., New J. Phys. 17, 103044 (2015). `priors` are the p(n), so it depends on the light.
    """
    fractions = _normalised(densities)
    joint = as_numbers(priors, "priors", 1)[:, None] * fractions
    return np.asarray((fractions * joint / np.maximum(joint.sum(axis=0), np.finfo(float).tiny)).sum(axis=1))


def povm(response: ArrayLike, efficiency: float = 1.0) -> Floats:
    """The diagonal POVM: entry [k, n] is the probability of outcome k (0 is no click) when n photons arrive.

    response: row n - 1 holds the probability of each class when n photons are absorbed.
    efficiency: the probability that a photon is absorbed. Dark counts are left out.
    """
    check_efficiency(efficiency)
    absorbed = np.pad(as_numbers(response, "response", 2).T, ((1, 0), (1, 0)))
    absorbed[0, 0] = 1
    most = absorbed.shape[1] - 1
    return np.asarray(absorbed @ survival(efficiency, most, most).T)


def _normalised(densities: ArrayLike) -> Floats:
    rows = as_numbers(densities, "densities")
    if rows.ndim != 2 or not np.isfinite(rows).all() or (rows < 0).any() or not rows.any(axis=1).all():
        raise InputError("Densities must be classes × points, finite, >= 0, and not all 0.", "bad_densities")
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))
