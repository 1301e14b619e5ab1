"""Least-squares fits to many clicks. Above all, filters for each bank, which are tied to their neighbours."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..peaks.shapes import Floats

STIFFNESS = 1500.0  # a bank needs about this many clicks before its weights depart from its neighbours'
RIDGE = 30.0  # and all banks together this many before their weights depart from 0
TIME_STEPS = 200  # to a sample: the unit of a time among features, so that the ridge hardly holds it back


class BankFilters(NamedTuple):
    """Linear filters for each bank and target.

    weights: banks × features × targets. biases: banks × targets.
    held_out: clicks × targets. What each click would give if it alone had been left out of the fit.
    """

    weights: Floats
    biases: Floats
    held_out: Floats


class BankedRegression:
    """A ridge regression on fixed clicks, which can be fitted to many targets at little cost.

    features: clicks × features, each in units of its noise.
    importance: each click's weight in the fit. A click of weight 0 is only projected.
    bank: each click's, of so many `banks`. By default there is one.
    shared: so many of the first features have the same weight in all banks.
    """

    def __init__(
        self,
        features: Floats,
        importance: Floats,
        bank: NDArray[np.int64] | None = None,
        banks: int = 0,
        shared: int = 0,
    ) -> None:
        bank = np.zeros(len(features), np.int64) if bank is None else bank
        banks = banks or bank.max() + 1
        self._importance, self._parts, means, scatters = importance, [], [], []
        for rows in (np.flatnonzero(bank == index) for index in range(banks)):
            part, fraction = features[rows], importance[rows] / max(importance[rows].sum(), 1e-12)
            means.append(fraction @ part)
            part -= means[-1]
            scaled = part * np.sqrt(importance[rows, None])
            scatters.append(scaled.T @ scaled)
            self._parts.append((rows, part, fraction))
        self._means = np.array(means)
        steps, size = np.diff(np.eye(banks), axis=0), features.shape[1]
        ties = np.kron(steps.T @ steps, np.diag(STIFFNESS * np.where(np.arange(size) < shared, 1e8, 1)))
        self._normal = scipy.linalg.block_diag(*scatters) + ties + RIDGE / banks * np.eye(len(ties))
        self._inverse = np.linalg.inv(self._normal)

        # How much of its own target each click's fitted value repeats.
        self._leverage = np.empty(len(features))
        for index, (rows, part, fraction) in enumerate(self._parts):
            block = slice(index * size, (index + 1) * size)
            spread = np.einsum("ij,ij->i", part @ self._inverse[block, block], part)
            self._leverage[rows] = np.minimum(importance[rows] * spread + fraction, 0.9)

    def fit(self, targets: Floats, scatter: Floats | None = None) -> BankFilters:
        """`targets` is clicks × targets.

        scatter: banks × features × features, of noise that these clicks lack and the filters must bear.
        """
        levels = np.array([fraction @ targets[rows] for rows, _, fraction in self._parts])
        weighted = targets * self._importance[:, None]
        products = np.array([part.T @ weighted[rows] for rows, part, _ in self._parts])
        flat, size = products.reshape(len(self._inverse), -1), products.shape[1]
        if scatter is None:
            flat = self._inverse @ flat
        else:  # which only lowers the leverage, and by little
            flat = np.linalg.solve(self._normal + scipy.linalg.block_diag(*scatter[:, :size, :size]), flat)
        weights = flat.reshape(products.shape)
        fitted = np.empty(targets.shape)
        for (rows, part, _), bank_weights, level in zip(self._parts, weights, levels, strict=True):
            fitted[rows] = part @ bank_weights + level
        leverage = self._leverage[:, None]
        biases = levels - np.einsum("bf,bft->bt", self._means, weights)
        return BankFilters(weights, biases, held_out=(fitted - leverage * targets) / (1 - leverage))


def noise_of(features: Floats) -> float:
    """The deviation of these centred features in most directions, which hold only noise."""
    some = features[:: max(len(features) // 20_000, 1)]
    # A third of a code is what rounding alone leaves.
    return math.sqrt(max(float(np.median(np.linalg.eigvalsh(some.T @ some / len(some)))), 0.1))


def least_squares(terms: Floats, targets: Floats, weights: NDArray[Any] | None = None) -> Floats:
    """The amounts of `terms` (clicks × terms) that come nearest to `targets`, for weighted clicks."""
    weighted = terms.T if weights is None else terms.T * weights
    normal = weighted @ terms
    return np.asarray(np.linalg.solve(normal + np.diag(1e-9 * normal.diagonal() + 1e-30), weighted @ targets))


def predicted(terms: Floats, targets: Floats, weights: NDArray[Any] | None = None) -> Floats:
    """The targets as these terms and a constant predict them."""
    terms = np.c_[np.ones(len(terms)), terms]
    return np.asarray(terms @ least_squares(terms, targets, weights))


def typical(features: Floats, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Which clicks resemble those of `rows`. A dark count beside the laser's pulse would sway a fit."""
    some, size = features[rows], features.shape[1]
    mean = some.mean(axis=0)
    covariance = (some - mean).T @ (some - mean) / len(some) + 0.1 * np.eye(size)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T  # the other order fails on smooth records
    whitened = features @ whitening
    whitened -= mean @ whitening
    return np.asarray(np.einsum("ij,ij->i", whitened, whitened) < 3 * size + 50)


def follow_singles(
    values: Floats, terms: Floats, is_bright: NDArray[np.bool_], is_reference: NDArray[np.bool_]
) -> Floats:
    """The amounts of `terms` that follow the one-photon clicks, which are the lowest at any time.

    A mean would also rise with the efficiency, since a detector that has recovered further absorbs more.
    """
    rows = np.flatnonzero(is_bright | is_reference)
    weights = np.where(is_reference, 10 * is_bright.sum() / max(is_reference.sum(), 1), 1)[rows]
    values, terms = values[rows], terms[rows]
    amounts = least_squares(terms, values, weights)
    for _ in range(30):  # quantile regression, by reweighting
        misses = values - terms @ amounts
        pulls = np.where(misses > 0, 0.05, 0.95) / np.maximum(np.abs(misses), 0.02 * values.std())
        amounts = least_squares(terms, values, weights * pulls)
    return amounts
