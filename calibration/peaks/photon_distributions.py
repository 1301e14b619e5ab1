"""Photon-number distributions of the light, and how they divide a recording's clicks among the peaks.

A `Law` names one: Poisson's for a "laser", Bose and Einstein's for "thermal" light, or "free" for any other.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...support.arguments import require_type
from ...support.errors import InputError
from .shapes import Floats

MeanPhotons = float | Sequence[float | None] | None
Law = Literal["laser", "thermal", "free"]
LAWS: tuple[Law, ...] = get_args(Law)
MIN_MU = 1e-9


def as_mu_list(mu: MeanPhotons) -> list[float | None]:
    """One or several mean photon numbers that a user gave, each a number or None for unknown."""
    values: list[Any] = np.array(mu, object, ndmin=1).tolist()
    if not all(value is None or (isinstance(value, Real) and 0 <= float(value) < np.inf) for value in values):
        raise InputError(f"mu is {mu!r}. Each must be a mean photon number, or None if unknown.", "bad_mu")
    return values


def check_efficiency(efficiency: float) -> None:
    if not 1e-6 <= require_type(efficiency, float, "efficiency") <= 1:  # undoing a loss takes its tenth power
        raise InputError(f"The efficiency is {efficiency}. Give a fraction from 1e-6 to 1.", "bad_efficiency")


def survival(efficiency: ArrayLike, most_before: int, most_after: int) -> Floats:
    """... × before × after: the probability that loss leaves so many photons. The last is "or more"."""
    before, after = np.ogrid[: most_before + 1, :most_after]
    kept = np.asarray(efficiency, np.float64)[..., None, None]
    exact = scipy.special.comb(before, after) * kept**after * (1 - kept) ** np.maximum(before - after, 0)
    return np.concatenate([exact, (1 - exact.sum(axis=-1, keepdims=True)).clip(0)], axis=-1)


def click_weights(mu: ArrayLike, count: int, law: Law = "laser") -> Floats:
    """On a new last axis, the fractions of the clicks with 1 to `count` photons. The last is "or more"."""
    mean = np.maximum(np.asarray(mu, np.float64), MIN_MU)[..., None]
    n = np.arange(1, count)
    if law == "thermal":
        ratio = mean / (1 + mean)
        return np.concatenate([ratio ** (n - 1) / (1 + mean), ratio ** (count - 1)], axis=-1)
    exact = np.exp(n * np.log(mean) - mean - scipy.special.gammaln(n + 1))
    weights = np.concatenate([exact, scipy.special.gammainc(count, mean)], axis=-1)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def click_probability(mu: ArrayLike, law: Law) -> Floats:
    """The fraction of all light pulses that give a click."""
    mean = np.asarray(mu, np.float64)
    return mean / (1 + mean) if law == "thermal" else -np.expm1(-mean)
