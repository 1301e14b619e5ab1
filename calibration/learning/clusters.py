"""Models photon numbers as Gaussian clusters. That is cruder than the peak fit, but has two dimensions."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..peaks.shapes import Floats
from ..peaks.spacing import NUMBERS, PEAKS

# Peaks × 2. A pulse's time follows 1/√n and its height follows n, and most else lies between the two.
SCORES = np.c_[1 - NUMBERS**-0.5, (NUMBERS - 1) / 5]
BEYOND_TOP_CLASS = 0.03  # the weight of a mix-up between two numbers that both belong to the top class


@dataclass(frozen=True, eq=False)
class Clusters:
    """centres: peaks × dimensions. All clusters share one covariance."""

    centres: Floats
    covariance: Floats

    @classmethod
    def of(cls, points: Floats, chances: Floats, importance: Floats) -> "Clusters":
        """From clicks × dimensions, and clicks × peaks of the chance of each number."""
        totals, terms = importance @ chances + 1e-6, np.c_[np.ones(PEAKS), SCORES]
        weighted = points * importance[:, None]
        sums = chances.T @ weighted
        centres = terms @ np.linalg.solve((terms.T * totals) @ terms, terms.T @ sums)
        covariance = (points.T @ weighted - (centres.T * totals) @ centres) / totals.sum()
        variances, axes = np.linalg.eigh(covariance)
        return cls(centres, axes * np.maximum(variances, 1e-10 * abs(variances).max() + 1e-300) @ axes.T)

    def posteriors(self, points: Floats, priors: Floats, precision: Floats) -> Floats:
        """Clicks × peaks, from each click's `priors`. Its `precision` divides the clusters' variance."""
        pulls = np.linalg.solve(self.covariance, self.centres.T)
        logs = pulls.T @ points.T - (self.centres.T * pulls).sum(axis=0)[:, None] / 2
        joint = np.exp((logs - logs.max(axis=0)) * precision).T * priors
        return np.asarray(joint / (joint @ np.ones(PEAKS) + 1e-300)[:, None])

    def best_direction(self, weights: Floats, classes: int) -> Floats:
        """The blend of the dimensions that tells `classes` apart best.

        weights: each peak's share of the clicks.
        """
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        gaps = np.diff(self.centres @ whitening, axis=0)
        costs = np.sqrt(weights[:-1] * weights[1:] + 1e-300)
        costs[classes - 1 :] *= BEYOND_TOP_CLASS
        angles = np.linspace(0, 2 * np.pi, 1441 if len(whitening) > 1 else 3)
        directions = np.c_[np.cos(angles), np.sin(angles)][:, : len(whitening)]
        log_errors = special.logsumexp(special.log_ndtr(-directions @ gaps.T / 2), axis=1, b=costs)
        return np.asarray(whitening @ directions[np.argmin(log_errors)])


def labelled_error(values: Floats, chances: Floats, classes: int, thresholds: Floats | None = None) -> float:
    """The share of clicks in a wrong class by `chances` (clicks × peaks), at these or the best thresholds."""
    pooled = np.add.reduceat(chances, np.arange(classes), axis=1)
    if thresholds is not None:
        return float(1 - pooled[np.arange(len(values)), np.searchsorted(thresholds, values, "right")].mean())
    below = np.cumsum(pooled[np.argsort(values)], axis=0)
    gained_by_cuts = (below[:, :-1] - below[:, 1:]).max(axis=0).sum()
    return float((1 - below[-1, -1] / len(values)) - gained_by_cuts / len(values))
