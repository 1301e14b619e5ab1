"""A calibration's peaks with all the ways in which they may be off, for measuring later light."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy

from ...calibration.peaks.light import Law, click_weights
from ...calibration.peaks.shapes import Floats, Peak, emg_cdf
from ...calibration.statistics import Statistics

STEP = 0.01  # standard errors, of the finite differences
FAR = 1e-12  # the share of a peak beyond which its tail is not followed
# One standard error of a drift that is too small to be flagged: a shift in widths of the one-photon peak,
# a stretch, and a relative change of all widths.
DRIFTS = (0.1, 0.015, 0.03)
UNNOTICED = 0.3  # of such a drift, what error bars allow for where the clicks do not show it
# Merged peaks are placed by a law. Each further gap may depart from it by this share more than the last.
CROWDING, UNFOLLOWED = 0.025, 10  # and error bars allow for ten times what a fit may follow
APART = 0.7  # peaks are told apart if their gap is this share of both their widths together
PLACES, WIDTHS = np.array([1, 0, 0, 0, 1, 0]), np.array([0, 1, 0, 0, 0, 1])  # among the fields of a `Peak`
MOST_REDRAWN = 100_000  # clicks of one recording


@dataclass(frozen=True, eq=False)
class PeakShares:
    """The share of each peak below some edges, as Gaussian scores, in which a shift is a straight line.

    scores: peaks × edges. slopes: their change for one standard error, in each independent direction.
    """

    scores: Floats
    slopes: Floats

    def between(self, pulls: Floats) -> Floats:
        """... × peaks × bins, with a bin beyond each end, for peaks that are off by these standard errors."""
        below = np.maximum.accumulate(scipy.special.ndtr(self._moved(pulls)), axis=-1)
        return np.diff(below, prepend=0, append=1)

    def slopes_between(self, pulls: Floats) -> Floats:
        """Directions × peaks × bins: the derivative of `between`."""
        density = np.exp(-(self._moved(pulls) ** 2) / 2) / np.sqrt(2 * np.pi)
        return np.asarray(np.diff(density * self.slopes, prepend=0, append=0))

    def _moved(self, pulls: Floats) -> Floats:
        reach = 2 + np.abs(self.scores) / 5  # a straight line would let a far tail become the peak
        return np.asarray(self.scores + np.tensordot(pulls, self.slopes, 1).clip(-reach, reach))


@dataclass(frozen=True, eq=False)
class UncertainPeaks:
    """deviations: directions × peaks × the fields of a `Peak`: how far a later fit may well move them.

    doubts: for each direction, how many times as far error bars assume the peaks to be off.
    """

    peaks: tuple[Peak, ...]
    deviations: Floats
    doubts: Floats

    def shares(self, edges_ps: Floats) -> PeakShares:
        fields = np.array([astuple(peak) for peak in self.peaks])
        nudged = np.concatenate([[fields], fields + STEP * self.deviations])
        mean, std, skew, share, shoulder_mean, shoulder_std = np.moveaxis(nudged[..., None], -2, 0)
        main = emg_cdf(np.clip(edges_ps, mean - 50 * std, mean + 50 * std), mean, std, skew.clip(-1.99, 1.99))
        shoulder = scipy.special.ndtr((edges_ps - shoulder_mean) / shoulder_std)
        scores = scipy.special.ndtri(np.clip(main + share * (shoulder - main), FAR, 1 - FAR))
        return PeakShares(scores[0], (scores[1:] - scores[0]) / STEP)


@lru_cache(maxsize=8)
def uncertain_peaks(statistics: Statistics) -> UncertainPeaks:
    peaks, deviations = statistics.peaks, statistics.peak_deviations
    if deviations is None:
        peaks, deviations = _fitted_again(statistics)
    fields = np.array([astuple(peak) for peak in peaks])
    drifts = [np.ones_like(fields) * PLACES * peaks[0].std_ps, fields * (PLACES + WIDTHS), fields * WIDTHS]
    merged = np.maximum(np.arange(len(peaks)) + 1 - first_merged(peaks), 0)
    crowding = np.cumsum(np.diff(fields[:, 0], prepend=0) * merged)[:, None] * PLACES
    further = [*np.reshape(DRIFTS, (-1, 1, 1)) * drifts, CROWDING / UNFOLLOWED * crowding]
    doubts = np.r_[np.ones(len(deviations)), [UNNOTICED] * len(DRIFTS), UNFOLLOWED]
    return UncertainPeaks(peaks, np.concatenate([deviations.reshape(-1, *fields.shape), further]), doubts)


def first_merged(peaks: Sequence[Peak], end_ps: float = math.inf) -> int:
    """The first photon number from 3 that projections up to `end_ps` do not tell from the next."""
    for number, (own, above) in enumerate(pairwise(peaks[2:]), 3):
        if min(above.mean_ps, end_ps) - own.mean_ps < APART * (own.std_ps + above.std_ps):
            return number
    return len(peaks)


def _fitted_again(statistics: Statistics) -> tuple[tuple[Peak, ...], Floats]:
    """An older calibration has only a table of its peaks. Fitting the clicks that it describes gives more."""
    from ...calibration.peaks.joint import FINAL, best_from, describe, likelihood_of, polished, with_open_top
    from ...calibration.peaks.spacing import PEAKS
    from ...calibration.peaks.starts import by_posteriors, start_from

    grid_ps, densities = statistics.grid_ps, statistics.densities + 1e-300
    law: Law = "thermal" if statistics.light == "thermal" else "laser"
    clicks_ps, chances = [], []
    for one in (one for one in statistics.recordings if one.in_fit and one.clicks):
        joint = click_weights(one.mu, len(densities), law)[:, None] * densities
        below = scipy.integrate.cumulative_trapezoid(joint.sum(axis=0), initial=0)
        count = min(one.clicks, MOST_REDRAWN)
        clicks_ps.append(np.interp((np.arange(count) + 0.5) / count, below / below[-1], grid_ps))
        own = [np.interp(clicks_ps[-1], grid_ps, row) for row in joint / joint.sum(axis=0)]
        chances.append(np.pad(np.transpose(own), ((0, 0), (0, PEAKS - len(own)))))
    has_reference = bool(len(chances) > 1 and chances[0][:, 0].mean() > 0.75)
    likelihood = replace(likelihood_of(clicks_ps, None, None, 0 if has_reference else None), law=law)
    fit = describe(
        polished(
            best_from(
                likelihood,
                [start_from(likelihood, by_posteriors(likelihood.histograms, clicks_ps, chances))],
                FINAL,
            )
        )
    )
    fit = with_open_top(fit)
    return fit.peaks, fit.deviations
