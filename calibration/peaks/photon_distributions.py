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
LEAST_LOSS = 0.01  # no light is absorbed whole, so no photon number is empty below one that is full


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


def counted_mu(clicks: ArrayLike, empty: ArrayLike, law: Law) -> Floats:
    """The mean photon number at which this kind of light leaves so many records empty."""
    odds = np.divide(clicks, empty, dtype=np.float64)
    return np.asarray(odds if law == "thermal" else np.log1p(odds))


def free_priors(count: int) -> Floats:
    """The means (row 0) and widths (row 1) of the priors on how free light departs from a laser's."""
    bunching = (0.4, 0.7)  # 0 is a laser, and 1 is thermal light
    parity = (0.1, 0.4)  # its square favours even numbers, as squeezed light does
    departure = (0.0, 0.15)  # of each log(weight) on its own
    tail = (0.3, 0.7)  # the same for the last peak, which stands for all higher numbers
    return np.transpose([bunching, parity, *[departure] * (count - 1), tail])


def free_terms(count: int, most: int | None) -> tuple[Floats, Floats]:
    """The logarithms of a laser's weights at mu = 1, and peaks × terms of what may be added to them.

    most: the light is a number state of so many photons, and so its weights are binomial.
    """
    n = np.arange(1, count + 1)
    logs = -scipy.special.gammaln(n + 1)
    terms = np.c_[n, -logs, (-1.0) ** n, np.eye(count)]
    if most is not None:
        terms[:, 2] = 0
        logs -= np.where(n > most, 10 * (n - most), scipy.special.gammaln(np.abs(most - n) + 1))
    return logs, terms


def free_weights(row: Floats, most: int | None) -> Floats:
    """`click_weights` for free light. The last axis has log(mu), then the parameters of `free_priors`."""
    count = row.shape[-1] - 3
    logs, terms = free_terms(count, most)
    amounts = row.copy()
    amounts[..., 2] **= 2
    weights = scipy.special.softmax(logs + amounts @ terms.T, axis=-1)
    lost = LEAST_LOSS * np.arange(2, count + 1) * weights[..., 1:]
    weights[..., 1:] -= lost
    weights[..., :-1] += lost
    return np.asarray(weights)


def mean_photons(weights: Floats, clicks: float, empty: float) -> float:
    """The mean photon number of a pulse, for light of unknown distribution.

    Where the empty records were not counted, it is that of a laser with as many photons in a click.
    """
    in_a_click = float(weights @ np.arange(1, len(weights) + 1))
    if empty:
        return in_a_click * clicks / (clicks + empty)
    if in_a_click < 1 + 1e-6:
        return MIN_MU
    return float(scipy.optimize.brentq(lambda mu: mu / -np.expm1(-mu) - in_a_click, MIN_MU, in_a_click + 1))
