"""A calibration's peaks with all the ways in which they may be off, for measuring later light."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy

from ...calibration.peaks.light import Law, click_weights
from ...calibration.peaks.shapes import Floats, Peak, emg_cdf, emg_cdf_slopes, gaussian_cdf_slopes
from ...calibration.statistics import Statistics

NARROWEST = 0.3  # of its width in the calibration, that a peak may become
# One standard error of a drift that is too small to be flagged: a shift in widths of the one-photon peak,
# a stretch, and a relative change of all widths.
DRIFTS = (0.1, 0.015, 0.03)
UNNOTICED = 0.3  # of such a drift, what error bars allow for where the clicks do not show it
# Merged peaks are placed by a law. Each further gap may depart from it by this share more than the last.
CROWDING, UNFOLLOWED = 0.025, 10  # and error bars allow for ten times what a fit may follow
LAWLESS = 3  # times as far may they depart, where no law of light gave their sizes in the calibration
# Other light has other waits, after which a recovering detector's pulses differ. Per `recovery_depth`:
# the three drifts, then a spreading, and a widening of the one-photon peak alone.
RECOVERY = (1.0, 0.15, 0.3, 0.25, 0.5)
# Higher pulses spread the peaks, from a point this far into the first gap. Each gap grows less than the last,
# since clicks of many photons come from a recovered detector in any light.
PIVOT, FADING = 0.6, 0.5
APART = 0.7  # peaks are told apart if their gap is this share of both their widths together
PLACES, WIDTHS = np.array([1, 0, 0, 0, 1, 0]), np.array([0, 1, 0, 0, 0, 1])  # among the fields of a `Peak`
MOST_REDRAWN = 100_000  # clicks of one recording


@dataclass(frozen=True, eq=False)
class UncertainPeaks:
    """fields: peaks × those of a `Peak`.

    deviations: directions × the same, how far a later fit may well move them.
    doubts: for each direction, how many times as far error bars assume the peaks to be off.
    """

    peaks: tuple[Peak, ...]
    fields: Floats
    deviations: Floats
    doubts: Floats

    def shares(self, edges_ps: Floats, pulls: Floats) -> Floats:
        """... × peaks × bins, with a bin beyond each end, for peaks that are off by these standard errors."""
        (x, mean, std, skew), share, wing = self._moved(edges_ps, pulls)
        below = (1 - share) * emg_cdf(x, mean, std, skew) + share * scipy.special.ndtr(
            (x - wing[0]) / wing[1]
        )
        return np.diff(np.maximum.accumulate(below.clip(0, 1), axis=-1), prepend=0, append=1)

    def slopes(self, edges_ps: Floats, pulls: Floats, amounts: Floats) -> Floats:
        """Directions × bins: how the counts of peaks of these sizes change with each pull."""
        main, share, wing = self._moved(edges_ps, pulls)
        (below, *by_main), (in_wing, *by_wing, _) = emg_cdf_slopes(*main), gaussian_cdf_slopes(main[0], *wing)
        by_field = np.array([*(1 - share) * by_main, in_wing - below, *share * by_wing]) * amounts[:, None]
        return np.diff(np.tensordot(self.deviations, by_field, ((2, 1), (0, 1))), prepend=0, append=0)

    def _moved(self, edges_ps: Floats, pulls: Floats) -> tuple[list[Floats], Floats, list[Floats]]:
        moved = self.fields + np.tensordot(pulls, self.deviations, 1)
        moved = np.where(WIDTHS, np.maximum(moved, NARROWEST * self.fields), moved)
        mean, std, skew, share, *wing = np.moveaxis(moved[..., None], -2, 0)
        return (
            [np.clip(edges_ps, mean - 50 * std, mean + 50 * std), mean, std, skew.clip(-1.95, 1.95)],
            share,
            wing,
        )


@lru_cache(maxsize=8)
def uncertain_peaks(statistics: Statistics, stretch: float = 1) -> UncertainPeaks:
    """stretch: by which the first two peaks lie further apart than in the calibration."""
    peaks, deviations = statistics.peaks, statistics.peak_deviations
    if deviations is None:
        peaks, deviations = _fitted_again(statistics)
    fields, first = np.array([astuple(peak) for peak in peaks]), np.eye(len(peaks), 1)
    gaps = np.diff(fields[:, 0]) * FADING ** np.arange(len(peaks) - 1)
    spreading = (np.cumsum(np.r_[0, gaps]) - PIVOT * gaps[0])[:, None] * PLACES
    shift, widening = np.ones_like(fields) * PLACES * peaks[0].std_ps, fields * WIDTHS
    changes = np.array([shift, fields * (PLACES + WIDTHS), widening, spreading, first * widening])
    fields += (stretch - 1) * spreading
    drifts = changes[: len(DRIFTS)] * np.reshape(DRIFTS, (-1, 1, 1))
    recovery = changes * np.reshape(RECOVERY, (-1, 1, 1)) * statistics.recovery_depth
    merged = np.maximum(np.arange(len(peaks)) + 1 - first_merged(peaks), 0)
    crowding = np.cumsum(np.diff(fields[:, 0], prepend=0) * merged)[:, None] * PLACES * CROWDING
    if statistics.waits is None and (statistics.light == "free" or statistics.recovery_depth):
        crowding *= LAWLESS
    known = [*deviations.reshape(-1, *fields.shape), *recovery[: len(changes) * recovery.any()]]
    doubts = np.r_[np.ones(len(known)), [UNNOTICED] * len(DRIFTS), UNFOLLOWED]
    return UncertainPeaks(peaks, fields, np.array([*known, *drifts, crowding / UNFOLLOWED]), doubts)


def stretch_after(statistics: Statistics, waits: Floats) -> float:
    """The peaks' distances grow with the pulses' height, and so with the waits before these clicks.

    waits: for each class of them, their sum in ns, the triggers and the clicks.
    """
    if statistics.gains is None:
        return 1
    summed_ns, triggers, clicks = waits.T + 1e-9
    gains = np.interp(summed_ns / triggers, *statistics.gains.T)
    # Where the waits are unknown, they are the longer the dimmer the light is.
    gains[0] = 1 + (statistics.gains[-1, 1] - 1) * (1 - clicks[0] / triggers[0]) ** 2
    return float(np.average(gains, weights=clicks))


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
