"""From fitted peaks to the intervals that give each click its number, and the errors to expect of them."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from ..calibration import MAX_CLASSES, Calibration
from ..peaks.joint import refit, with_open_top
from ..peaks.model import MIN_CLASSES, SLIGHT_ERROR, Intervals, PeakFit, intervals_between
from ..peaks.shapes import Floats
from ..peaks.spacing import INDEX
from ..statistics import RecordingSummary, Statistics
from .arrival import arrival_test
from .training import TrainedFilter

GRID_POINTS = 256
FAR_TAIL = 1e-5  # of the one-photon peak lies below the point that counts as its end
DRIFT_WIDTHS = 3  # of the one-photon peak; the peaks may move this far and lose nothing


def with_thresholds(trained: TrainedFilter, usual: TrainedFilter | None) -> Calibration:
    """The filter with its intervals, its arrival test and its statistics. `usual` has the default window."""
    peaks, request = trained.peaks, trained.job.request
    fit, mu, light = peaks.fit, peaks.fit.working_mu, peaks.fit.working
    if request.thresholds not in (None, "independent"):
        mu = float(request.thresholds)
        light = fit.priors(len(fit.peaks), mu)
    classes = int(request.classes or fit.cheap_classes(light, most=fit.resolved_classes(light)))
    most_added = trained.errors(MIN_CLASSES)[1] + SLIGHT_ERROR
    while classes > request.trained_classes and trained.errors(classes)[1] > most_added:
        classes -= 1

    def thresholds_of(other: PeakFit) -> NDArray[np.float64]:
        return other.thresholds(classes, light, equal_priors=request.thresholds == "independent")

    def error_of(other: PeakFit) -> float:
        return other.error(intervals_between(thresholds_of(other)), light)

    thresholds_ps = thresholds_of(fit)
    intervals_ps = _with_reject_zones(fit, thresholds_ps, light, request.reject)
    statistics = _describe(trained, thresholds_ps, intervals_ps, mu, light)
    if request.method == "paper":
        statistics = replace(statistics, paper_error=error_of(fit))
    elif trained.paper_ps is not None:
        parts = (peaks.clicks.parts(x, peaks.fitted) for x in (trained.paper_ps, trained.labels.posteriors))
        statistics = replace(statistics, paper_error=error_of(refit(fit, *parts)))
    if usual is not None:
        error = error_of(usual.peaks.fit) + usual.errors(classes)[1] if usual.peaks.fit.is_sound else None
        statistics = replace(
            statistics, default_window=usual.calibration.snspd.length, default_window_error=error
        )
    # The statistics are those of the laser's clicks, which these two limits leave alone.
    ends = np.clip(intervals_ps, *_outer_ends(trained))
    return replace(
        trained.calibration,
        intervals_ps=tuple((low, high) for low, high in ends.tolist()),
        arrival=arrival_test(trained.job, trained.labels),
        statistics=statistics,
    )


def _outer_ends(trained: TrainedFilter) -> tuple[float, float]:
    """The projections beyond which no peak lies, in any light. Heights have no upper end."""
    fit = trained.peaks.fit
    first, last = fit.peaks[0], fit.peaks[-1]
    x = np.linspace(first.span_ps(12)[0], first.mean_ps, 1001)
    room = max(DRIFT_WIDTHS * first.std_ps, fit.gap_ps / 2)  # sharp peaks bear as much as their thresholds do
    # The crowding rests on the first few peaks, so ever more photons are allowed a quarter less of it.
    crowding = 0.75 * float(fit.solution[INDEX["crowding"]])
    has_limit = trained.projection != "height" and crowding > 0.1
    limit = first.mean_ps + fit.gap_ps / (1 - 2**-crowding) if has_limit else math.inf
    return float(np.interp(FAR_TAIL, first.cdf(x), x)) - room, max(limit, last.span_ps(4)[1]) + room


def _with_reject_zones(
    fit: PeakFit, thresholds_ps: NDArray[np.float64], light: Floats, reject: float
) -> Intervals:
    """Intervals that leave out the share `reject` of the clicks: those whose class is least certain."""
    whole = intervals_between(thresholds_ps)
    if not reject:
        return whole
    classes, x = len(whole), fit.grid_ps(8001)
    priors = fit.priors(classes, light)
    joint = priors[:, None] * fit.densities(x, classes, light) + 1e-300
    odds = np.log(joint) - np.log([np.delete(joint, n, axis=0).sum(axis=0) for n in range(classes)])
    centres = [peak.mean_ps for peak in fit.peaks]

    def intervals(least_odds: float) -> Intervals:
        kept = []
        for n, (low, high) in enumerate(whole):
            inside = (low <= x) & (x <= high)
            sure = x[inside & (odds[n] >= least_odds)]
            if not len(sure):
                sure = np.clip([centres[n]], low, high)
            kept.append((low if n == 0 else float(sure[0]), high if n == classes - 1 else float(sure[-1])))
        return tuple(kept)

    def excess(least_odds: float) -> float:
        return float(priors @ fit.confusion(intervals(least_odds), light)[:, -1]) - reject

    if excess(-700) >= 0:
        return whole
    return intervals(700 if excess(700) <= 0 else optimize.brentq(excess, -700, 700, xtol=1e-3))


def _describe(
    trained: TrainedFilter, thresholds_ps: Floats, intervals_ps: Intervals, mu: float, light: Floats
) -> Statistics:
    fit, classes = trained.peaks.fit, len(intervals_ps)
    _, extra_error = trained.errors(classes)
    whole, priors = intervals_between(thresholds_ps), fit.priors(classes, light)
    confusion = fit.confusion(intervals_ps, light)
    efficiency = 1.0 if intervals_ps == whole else float(1 - priors @ confusion[:, -1])

    fine = fit.grid_ps()
    densities = fit.densities(fine, classes, light)
    centres = densities @ fine / densities.sum(axis=1)
    variances = (densities * (fine - centres[:, None]) ** 2).sum(axis=1) / densities.sum(axis=1)
    spans = np.array([peak.span_ps(5) for peak in fit.peaks[:MAX_CLASSES]])
    grid = np.linspace(spans.min(), spans.max(), GRID_POINTS)

    def error(nearby: PeakFit) -> float:
        return nearby.error(intervals_ps, nearby.working if np.array_equal(light, fit.working) else light)

    # Reject zones lessen what the labels add as they lessen the rest, unless that is next to nothing.
    promised, unrejected = fit.error(intervals_ps, light), fit.error(whole, light)
    extra_kept = extra_error * (promised + SLIGHT_ERROR) / (unrejected + SLIGHT_ERROR)
    recordings, for_other_light = range(len(trained.peaks.clicks.counts)), with_open_top(fit)
    return Statistics(
        light=fit.law,
        projection=trained.projection,
        mu=mu,
        error=(promised + extra_kept) / efficiency,
        error_uncertainty=float(fit.uncertainty(error)) / efficiency,
        efficiency=efficiency,
        error_without_rejection=unrejected + extra_error,
        confusion=confusion,
        shares=tuple(priors.tolist()),
        centres_ps=tuple(centres.tolist()),
        widths_ps=tuple(np.sqrt(variances).tolist()),
        grid_ps=grid,
        densities=np.array([peak.pdf(grid) for peak in fit.peaks[:MAX_CLASSES]]).round(10),
        peak_shares=tuple(fit.priors(MAX_CLASSES, light).tolist()),
        peaks=for_other_light.peaks,
        peak_deviations=for_other_light.deviations.round(6),
        recordings=tuple(_summary(trained, index, thresholds_ps) for index in recordings),
    )


def _summary(trained: TrainedFilter, recording: int, thresholds_ps: Floats) -> RecordingSummary:
    peaks, classes = trained.peaks, len(thresholds_ps) + 1
    counts, delay_ps, fit = peaks.clicks.counts[recording], peaks.clicks.delays_ps[recording], peaks.fit
    summary = RecordingSummary(
        records=counts.records,
        triggered=counts.triggered,
        clicks=counts.clicks,
        clipped=counts.clipped,
        mu=0.0,
        shares=(),
        expected_shares=(),
        delay_ps=float(delay_ps[-1]),
        drift_ps=float(delay_ps[-1] - delay_ps[0]),
        in_fit=False,
    )
    if recording not in peaks.fitted:
        return summary
    row, values_ps = peaks.fitted.index(recording), peaks.values[peaks.clicks.rows(recording)]
    counted = np.bincount(np.searchsorted(thresholds_ps, values_ps, "right"), minlength=classes)
    light, intervals_ps = fit.weights[row], intervals_between(thresholds_ps)
    expected = fit.priors(classes, light) @ fit.confusion(intervals_ps, light)
    return replace(
        summary,
        mu=fit.mu[row],
        shares=tuple((counted / max(counted.sum(), 1)).tolist()),
        expected_shares=tuple(expected[:-1].tolist()),
        error=fit.error(intervals_ps, light) + trained.errors(classes, recording)[1],
        in_fit=True,
    )
