"""Each click's probable photon number, from the peaks of a projection. The core's filter learns from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..peaks.histogram import ENOUGH_CLICKS
from ..peaks.joint import KnownLight, select_fit
from ..peaks.model import FEW_SINGLES, PeakFit
from ..peaks.shapes import NUMBERS, PEAKS, Floats
from .clicks import Clicks
from .features import Features

# Peaks × 2. A pulse's time follows 1/√n and its height follows n, and most else lies between the two.
SCORES = np.c_[1 - NUMBERS**-0.5, (NUMBERS - 1) / 5]
BEYOND_TOP_CLASS = 0.03  # the weight of a mix-up between two numbers that both belong to the top class
DIM_WEIGHT = 0.4  # of dim recordings at most, against the bright: a filter must suit every photon number
HIGH_WEIGHT = 0.2  # of clicks with more photons than the classes tell apart


class Clusters:
    """Photon numbers as Gaussian clusters, which is cruder than the peak fit but works in two dimensions.

    centres: peaks × dimensions. All clusters have the same covariance.
    """

    def __init__(self, points: Floats, posteriors: Floats, importance: Floats) -> None:
        """From clicks × dimensions, and each click's posteriors and weight."""
        totals, terms = importance @ posteriors + 1e-6, np.c_[np.ones(PEAKS), SCORES]
        weighted = points * importance[:, None]
        sums = posteriors.T @ weighted
        self.centres = centres = terms @ np.linalg.solve((terms.T * totals) @ terms, terms.T @ sums)
        covariance = (points.T @ weighted - (centres.T * totals) @ centres) / totals.sum()
        variances, axes = np.linalg.eigh(covariance)
        self.covariance = axes * np.maximum(variances, 1e-10 * abs(variances).max() + 1e-300) @ axes.T

    def posteriors(self, points: Floats, priors: Floats, precision: Floats) -> Floats:
        """Clicks × peaks, from each click's `priors`. Its `precision` divides the clusters' variance."""
        pulls = np.linalg.solve(self.covariance, self.centres.T)
        logs = pulls.T @ points.T - (self.centres.T * pulls).sum(axis=0)[:, None] / 2
        joint = np.exp((logs - logs.max(axis=0)) * precision).T * priors
        return np.asarray(joint / (joint @ np.ones(PEAKS) + 1e-300)[:, None])

    def best_direction(self, weights: Floats, classes: int) -> Floats:
        """The blend of the dimensions that best tells `classes` apart, for peaks with these `weights`."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        gaps = np.diff(self.centres @ whitening, axis=0)
        costs = np.sqrt(weights[:-1] * weights[1:] + 1e-300)
        costs[classes - 1 :] *= BEYOND_TOP_CLASS
        angles = np.linspace(0, 2 * np.pi, 1441 if len(whitening) > 1 else 3)
        directions = np.c_[np.cos(angles), np.sin(angles)][:, : len(whitening)]
        log_errors = special.logsumexp(special.log_ndtr(-directions @ gaps.T / 2), axis=1, b=costs)
        return np.asarray(whitening @ directions[np.argmin(log_errors)])


def labelled_error(values: Floats, posteriors: Floats, classes: int, cuts: Floats | None = None) -> float:
    """The error by `posteriors` (clicks × peaks) if `values` are cut at these or at the best thresholds."""
    pooled = np.add.reduceat(posteriors, np.arange(classes), axis=1)
    if cuts is not None:
        return float(1 - pooled[np.arange(len(values)), np.searchsorted(cuts, values, "right")].mean())
    below = np.cumsum(pooled[np.argsort(values)], axis=0)
    gained_by_cuts = (below[:, :-1] - below[:, 1:]).max(axis=0).sum()
    return float((1 - below[-1, -1] / len(values)) - gained_by_cuts / len(values))


@dataclass(frozen=True, kw_only=True, eq=False)
class Labels:
    """A projection of all clicks, and its peaks in the `fitted` recordings, which are the rows of `fit`.

    time_slope: how much the projection rises for a click that comes one ps earlier.
    """

    clicks: Clicks
    features: Features
    values: Floats
    fitted: tuple[int, ...]
    fit: PeakFit
    time_slope: float = 0.0

    @cached_property
    def is_bright(self) -> NDArray[np.bool_]:
        """The usual clicks of the fitted recordings that are not dim."""
        return self.among(self.fit.contributions > 0)

    @cached_property
    def is_reference(self) -> NDArray[np.bool_]:
        return self.among(~self.fit.histograms.is_bright)

    @cached_property
    def spans_recovery(self) -> NDArray[np.bool_]:
        """The clicks from which to learn the effect of recovery. Only a reference has many long waits."""
        features, clicks = self.features, self.clicks
        has_waits = features.is_usual & (clicks.recording == clicks.reference) & features.shows_recovery
        return np.asarray(self.is_bright | has_waits)

    def among(self, rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The usual clicks of the recordings in these rows of the fit."""
        recordings = np.compress(rows, self.fitted).tolist()
        return self.clicks.among(recordings) & self.features.is_usual & self.clicks.windows.found

    @cached_property
    def posteriors(self) -> Floats:
        """Clicks × peaks: each photon number's probability. A recording that is not fitted counts as 1."""
        posteriors, grid = np.eye(PEAKS)[0 * self.clicks.recording], self.fit.grid_ps(1001)
        for recording, weights in zip(self.fitted, self.fit.weights, strict=True):
            rows = self.clicks.rows(recording)
            places = np.clip((self.values[rows] - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1.001)
            cell, table = places.astype(np.intp), self.fit.posteriors(grid, weights).T
            posteriors[rows] = table[cell] + (places - cell)[:, None] * np.diff(table, axis=0)[cell]
        return posteriors

    def importance(self, classes: int, *, with_dim: bool) -> Floats:
        """Each click's weight in a filter that is to tell `classes` apart."""
        by_number = np.where(classes + 1 >= NUMBERS, 1, HIGH_WEIGHT) * (NUMBERS < PEAKS)
        is_dim = self.among(self.fit.contributions == 0) & with_dim
        weight = min(DIM_WEIGHT * self.is_bright.sum() / max(is_dim.sum(), 1), 1)
        return np.asarray((self.is_bright + weight * is_dim) * (self.posteriors @ by_number))

    def class_means(self, values: Floats) -> Floats:
        """The mean of `values` for each photon number, in the bright recordings."""
        posteriors = self.posteriors[self.is_bright]
        return np.asarray(values[self.is_bright] @ posteriors / (posteriors.sum(axis=0) + 1e-9))

    def separation(self, values: Floats) -> float:
        """How much higher `values` are for two photons than for one, in their widths for those."""
        rows, means = self.is_bright, self.class_means(values)[:2]
        variance = np.average((values[rows, None] - means) ** 2, weights=self.posteriors[rows, :2] + 1e-12)
        return float((means[1] - means[0]) / np.sqrt(variance + 1e-300))

    def error_of(self, values: Floats, classes: int, thresholds: Floats | None = None) -> float:
        """The error of another projection on the bright clicks, by these labels."""
        return labelled_error(values[self.is_bright], self.posteriors[self.is_bright], classes, thresholds)


def find_peaks(
    clicks: Clicks,
    features: Features,
    values: Floats,
    recordings: Sequence[int],
    known: KnownLight,
    posteriors: Floats | None = None,
) -> Labels:
    """The peaks of `values`, with a reference to place the first of them, or without if that does better."""
    tried = []
    for fitted, reference in _roles(clicks, values, tuple(recordings)):
        counts = [clicks.counts[index] for index in fitted]
        fractions = tuple((recording.clicks, recording.triggered) for recording in counts)
        light = replace(known, reference=reference)
        if not features.shows_recovery:  # which leaves more records empty, and absorbs less than was stated
            light = replace(light, mu=tuple(recording.mu for recording in counts), click_shares=fractions)
        start = None if posteriors is None else clicks.parts(posteriors, fitted)
        fit = select_fit(clicks.parts(values, fitted), light, start)
        # Dim light may be pairs, unless it was given as the reference or fits laser or thermal light.
        if reference is None or fitted[reference] == clicks.reference or fit.law != "free":
            tried.append(Labels(clicks=clicks, features=features, values=values, fitted=fitted, fit=fit))
        if fit.is_sound and (fit.law != "free" or not fit.anchored or fit.fractions[0] > 2 * FEW_SINGLES):
            break
    return max(tried, key=lambda it: (it.fit.is_sound * (1 + it.fit.is_light_tested), not it.fit.unexplained))


def _roles(
    clicks: Clicks, values: Floats, recordings: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], int | None]]:
    """The recordings to fit, and which of them is the reference. Where none was given, the dimmest may be."""
    if clicks.reference in recordings:
        yield from [(recordings, 0), (recordings[1:], None)]
        return
    yield recordings, None
    parts = clicks.parts(values, recordings)
    means = [part.mean() if len(part) >= ENOUGH_CLICKS else np.inf for part in parts]
    if np.isfinite(means).sum() > 1:
        yield recordings, int(np.argmin(means))
