"""The paper's procedure: fit a peak, subtract it, fit the next, and call what is left the top class."""

from dataclasses import dataclass, replace

import numpy as np

from ..peaks.fitter import Fitter
from ..peaks.model import PeakFit
from ..peaks.shapes import MAX_SHOULDER, MAX_SKEW, Floats, Peak

REACH = 0.25  # a peak is fitted up to this many of its widths past its mean; the next one lies beyond
FLOOR = 0.01  # counts a bin, so that a stray click does not drag a tail after it
WIDE_PRIOR = 30.0  # the width of a prior that leaves its parameter free
SKEW_PRIOR = 0.15  # half a peak hardly fixes a skew, so it is held near that of the first guess


@dataclass(frozen=True, kw_only=True, eq=False)
class PeakByPeak:
    """The result of the paper's procedure.

    peaks: of all classes but the top one.
    shares: classes × bins, each class's distribution. The last row is the residual.
    probabilities: recordings × classes.
    windows: for each peak, the number of bins from the left that it was fitted on.
    """

    peaks: tuple[Peak, ...]
    shares: Floats
    probabilities: Floats
    windows: tuple[int, ...]

    @property
    def below(self) -> Floats:
        """Classes × bin edges: each class's distribution function, among the clicks within the bins."""
        total = np.cumsum(np.pad(self.shares, ((0, 0), (1, 0))), axis=1)
        return total / total[:, -1:]

    def confusion(self, cuts: list[int]) -> Floats:
        """True × counted class, with thresholds at these bin edges."""
        return np.diff(self.below[:, [0, *cuts, -1]])


def fit_peak_by_peak(guess: PeakFit, classes: int, shown: int, counts: Floats | None = None) -> PeakByPeak:
    """Fit one photon to the reference and the higher peaks to recording `shown`, with free weights.

    guess: gives the bins, the windows and the starting values.
    counts: other histograms than its own, such as resampled ones.
    """
    edges = guess.histograms.edges_ps
    counts = guess.histograms.counts if counts is None else counts
    left = np.zeros_like(counts)  # what the peaks so far select_fit
    peaks, fractions, amounts, windows = [], [], [], []
    for number, start in enumerate(guess.peaks[: classes - 1], 1):
        window = int(np.searchsorted(edges, start.mean_ps + REACH * start.std_ps))
        if number == 1:
            peak = fit_one_peak(edges, counts[0], start)
        else:
            plain = replace(start, shoulder_share=0)  # half a peak cannot fix a shoulder as well
            peak = fit_one_peak(edges[: window + 1], counts[shown, :window], plain, left[shown, :window])
        fraction = np.maximum(np.diff(peak.cdf(edges)), 0)
        amount = (counts - left)[:, :window].sum(axis=1) / max(fraction[:window].sum(), 1e-9)
        amount = np.clip(amount, 0, np.maximum((counts - left).sum(axis=1), 0))
        left += np.outer(amount, fraction)
        peaks.append(peak)
        fractions.append(fraction)
        amounts.append(amount)
        windows.append(window)

    # Left of the last peak's mean the residual is the fit's noise, whose positive half is no class.
    residual = np.maximum(counts[shown] - left[shown], 0) * (edges[1:] > peaks[-1].mean_ps)
    residual[-1] += 1e-9
    amounts.append(np.maximum((counts - left).sum(axis=1), 0))
    return PeakByPeak(
        peaks=tuple(peaks),
        shares=np.array([*fractions, residual / residual.sum()]),
        probabilities=np.transpose(amounts) / np.maximum(np.sum(amounts, axis=0), 1e-9)[:, None],
        windows=tuple(windows),
    )


def fit_one_peak(edges_ps: Floats, counts: Floats, start: Peak, background: Floats | float = 0.0) -> Peak:
    """The most likely peak on top of a known background. It has a shoulder if `start` has one."""
    width = start.std_ps

    def peak_at(p: Floats) -> Peak:
        peak = replace(start, mean_ps=start.mean_ps + width * p[1], std_ps=width * np.exp(p[2]), skew=p[3])
        if not start.shoulder_share:
            return peak
        mean_ps, std_ps = start.shoulder_mean_ps + width * p[5], start.shoulder_std_ps * np.exp(p[6])
        return replace(peak, shoulder_share=p[4], shoulder_mean_ps=mean_ps, shoulder_std_ps=std_ps)

    total = max((counts - background).sum(), 1) / max(np.ptp(start.cdf(edges_ps)), 1e-9)

    def expected(p: Floats) -> Floats:
        fractions = np.maximum(np.diff(peak_at(p).cdf(edges_ps)), 0)
        return np.asarray(total * np.exp(p[0]) * fractions + background + FLOOR)

    # The amount, mean, width and skew; the shoulder's fraction, mean and width.
    first = np.array([0, 0, 0, start.skew, start.shoulder_share, 0, 0])
    widths = [WIDE_PRIOR] * 3 + [SKEW_PRIOR if np.any(background) else WIDE_PRIOR] + [WIDE_PRIOR] * 3
    fitter = Fitter(
        counts=counts,
        expected=expected,
        prior=np.array([first, widths]),
        limits=np.array([[-2, -2, -1, -MAX_SKEW, 0, -3, -1], [2, 2, 1, MAX_SKEW, MAX_SHOULDER, 3, 1]]),
        used=slice(7 if start.shoulder_share else 4),
    )
    return peak_at(fitter.fit(first, 50)[1])
