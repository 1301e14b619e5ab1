"""Models photon numbers as Gaussian clusters. That is cruder than the peak fit, but has two dimensions."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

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

    def likelihoods(self, points: Floats, precision: Floats) -> Floats:
        """Clicks × peaks of densities, each row scaled to a top of 1. `precision` divides each click's variance."""
        pulls = np.linalg.solve(self.covariance, self.centres.T)
        logs = pulls.T @ points.T - (self.centres.T * pulls).sum(axis=0)[:, None] / 2
        return np.asarray(np.exp((logs - logs.max(axis=0)) * precision).T)

    def best_direction(self, weights: Floats, classes: int) -> Floats:
        """The blend of the dimensions that tells `classes` apart best.

        weights: each peak's share of the clicks.
        """
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        gaps = np.diff(self.centres @ whitening, axis=0)
        costs = np.sqrt(weights[:-1] * weights[1:] + 1e-300)
        costs[classes - 1 :] *= BEYOND_TOP_CLASS

        def direction(angle: Floats | float) -> Floats:
            return np.stack([np.cos(angle), np.sin(angle)], axis=-1)[..., : len(whitening)]

        def log_error(angle: Floats | float) -> Floats:
            log_errors = special.log_ndtr(-direction(angle) @ gaps.T / 2) + np.log(costs)
            return np.asarray(np.logaddexp.reduce(log_errors, axis=-1))

        angle = 0.0
        if len(whitening) > 1:
            angles = np.linspace(0, 2 * np.pi, 181)
            near = angles[log_error(angles).argmin()]
            bounds = (near - angles[1], near + angles[1])
            angle = optimize.minimize_scalar(
                lambda trial: float(log_error(trial)), bounds=bounds, method="bounded"
            ).x
        return np.asarray(whitening @ direction(angle))


def normalised(rows: Floats) -> Floats:
    return np.asarray(rows / (rows @ np.ones(rows.shape[1]) + 1e-300)[:, None])
