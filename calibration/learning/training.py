"""Trains the core's filter on the labels, and fits the peaks that it gives."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..calibration import Calibration
from ..peaks.evidence import MAX_ERROR, OPENING
from ..peaks.joint import fitted_to_labels, rescaled
from ..peaks.light import LAWS
from ..peaks.model import MIN_CLASSES, intervals_between
from ..peaks.selection import KnownLight
from ..peaks.shapes import Floats
from ..projection import weighted_sum_ps
from .job import Job
from .labels import Labels, Peaks, find_peaks
from .optimal import optimal_filter
from .paper import paper_filter
from .recovery import with_corrections
from .scoring import labelled_error
from .validate import Problem, unexplained

MIN_GAP = 0.3  # widths, between the clicks of one and of two photons in a feature that shows them
TWO_PHOTONS = 100.0  # where they lie in a projection that is no time
AGREEING = 1.15  # the labels may show this many times the error that the peaks promise
MU_TOLERANCE = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainedFilter:
    """A filter without thresholds, whose one-photon peak lies at 0.

    labels: with their clicks in this filter's windows.
    peaks: of its own projections, each of which leaves that click out of the training.
    paper_ps: the projections by the paper's filter in the same windows; None if it sees no photon number.
    spent: the error that tolerance of drifts has added. Filters are compared without it.
    by_labels: whether the peaks were fitted to the labels, and not to the histograms alone.
    """

    job: Job
    calibration: Calibration
    labels: Labels
    peaks: Peaks
    projection: Literal["time", "height", "shape"]
    paper_ps: Floats | None
    spent: float
    by_labels: bool

    def errors(self, classes: int, recording: int | None = None) -> tuple[float, float]:
        """The error that the peaks promise, and what to add because the labels show clearly more.

        The peaks were fitted to a histogram alone, so the labels are a test of them.
        """
        fit, labels = self.peaks.fit, self.labels
        shares = fit.working_shares if recording is None else np.equal(self.peaks.fitted, recording) * 1.0
        thresholds_ps = fit.thresholds(classes, fit.working)
        promised = fit.error(intervals_between(thresholds_ps), shares @ fit.weights)
        parts = (labels.clicks.rows(index) for index in self.peaks.fitted)
        seen = sum(
            share * labelled_error(self.peaks.values[rows], labels.posteriors[rows], classes, thresholds_ps)
            for share, rows in zip(shares, parts, strict=True)
            if share and rows.stop > rows.start
        )
        # Labels that err as much themselves are no test.
        own = labels.fit.least_error(classes, labels.fit.working)
        is_test = labels.fit.merged or own < max(seen / 1.1, promised + 0.02)
        return promised, max(seen - AGREEING * promised, 0.0) * is_test

    @property
    def error(self) -> float:
        return sum(self.errors(self.job.request.trained_classes)) - self.spent

    @property
    def beats_paper(self) -> bool:
        """Whether it errs less than the paper's filter in the same windows, by more than counting noise."""
        if self.paper_ps is None:
            return True
        rows, classes = self.labels.is_bright, self.job.request.trained_classes
        own, papers = (
            labelled_error(values[rows], self.labels.posteriors[rows], classes)
            for values in (self.peaks.values, self.paper_ps)
        )
        return bool(own - self.spent < papers - math.sqrt(papers / rows.sum()))


def train(job: Job, labels: Labels) -> TrainedFilter:
    """The filter of the job's method, in the windows of the labels' clicks."""
    request, clicks, features = job.request, labels.clicks, labels.features
    is_single = (
        labels.is_reference if labels.fit.anchored else labels.is_bright & (labels.posteriors[:, 0] > 0.5)
    )
    bright = [clicks.windows.rows(clicks.rows(index)) for index in clicks.bright]
    calibration = paper_filter(clicks.layout, clicks.windows.rows(is_single), bright)
    values = paper_ps = weighted_sum_ps(calibration, clicks.windows)
    shows_in_paper, spent = labels.separation(paper_ps) > MIN_GAP, 0.0
    projection: Literal["time", "height", "shape"] = "time"
    if request.method == "optimal":
        given = int(request.classes or labels.fit.cheap_classes(labels.fit.working))
        calibration, values, spent = optimal_filter(
            labels, job.triggering_edge, request.trained_classes, given, request.tolerance
        )
        if not (shows_in_paper and labels.separation(features.early_ps) > MIN_GAP):
            projection = "height" if labels.separation(features.heights) > MIN_GAP else "shape"

    weights = np.add.reduceat(labels.posteriors, np.arange(MIN_CLASSES), axis=1) * labels.usual[:, None]
    calibration, values = with_corrections(
        calibration, clicks.windows.since_click, values, weights, shows_recovery=features.shows_recovery
    )
    # A law that the user named is that of the light, and not of what a recovering detector absorbs.
    known = KnownLight(laws=LAWS if features.shows_recovery else request.laws, numbered=labels.fit)
    peaks = find_peaks(clicks, values, labels.fitted, known, labels.posteriors)
    if by_labels := _is_lumpy(peaks, labels):
        parts = (clicks.parts(rows, peaks.fitted) for rows in (values, labels.posteriors))
        peaks = replace(peaks, fit=replace(fitted_to_labels(peaks.fit, *parts), problem=None))
    zero, scale = peaks.fit.peaks[0].mean_ps, 1.0
    if request.method == "optimal":
        gap_ps = np.diff(labels.class_means(paper_ps))[0] if projection == "time" else TWO_PHOTONS
        scale = gap_ps / peaks.fit.gap_ps
    fit = replace(rescaled(peaks.fit, scale, zero), problem=peaks.fit.problem)
    return TrainedFilter(
        job=job,
        calibration=_rescaled(calibration, scale, zero),
        labels=labels,
        peaks=replace(peaks, values=scale * (values - zero), fit=fit),
        projection=projection,
        paper_ps=paper_ps if shows_in_paper else None,
        spent=spent,
        by_labels=by_labels,
    )


def validate_filter(trained: TrainedFilter) -> Iterator[Problem]:
    """Why the filter's own peaks cannot give its thresholds and its error, and then what deserves a remark."""
    fit, clicks = trained.peaks.fit, trained.labels.clicks
    hint = (
        " The method 'optimal' also looks at slope and height."
        if trained.job.request.method == "paper"
        else ""
    )
    if trained.paper_ps is None and hint:
        yield Problem("no peaks", f"{OPENING}: more photons do not make the pulse earlier.{hint}")
    if fit.problem is not None:
        yield Problem("no peaks", fit.problem + hint)
    if not trained.by_labels:
        yield from unexplained(trained.peaks)
    promised, extra = trained.errors(MIN_CLASSES)
    if extra > promised + 0.05 or promised + extra > MAX_ERROR:
        yield Problem(
            "error",
            f"The peaks of this filter promise {promised:.1%} of wrong photon numbers, but a closer look at "
            f"each pulse finds {AGREEING * promised + extra:.1%}, so they cannot be trusted. Lower the jitter and the noise, "
            "or use a faster sample rate, a longer window or the method 'optimal'.",
        )
    for index, mu, counted in zip(trained.peaks.fitted, fit.mu, fit.counted, strict=True):
        stated = clicks.counts[index].mu
        if stated is not None and fit.law != "free" and abs(mu - stated) > MU_TOLERANCE * max(stated, 0.2):
            yield Problem(
                "remark",
                f"{clicks.counts[index].name}: mu is given as {stated:g}, but "
                f"{'its share of empty records means' if counted else 'its peaks mean'} {mu:.3g}. It was "
                "estimated instead. mu counts the photons that the detector absorbs.",
            )
    if trained.calibration.relies_on_baseline:
        yield Problem(
            "remark",
            "The calibration relies on the SNSPD channel's baseline, which saves errors on this detector. "
            "Calibrate again whenever the baseline moves.",
        )
    if fit.merged:
        yield Problem(
            "remark",
            "The calibration's peaks merge, so many clicks get a wrong number. "
            "Use the method 'optimal' if you did not, and lower the jitter or the noise.",
        )


def _is_lumpy(peaks: Peaks, labels: Labels) -> bool:
    """Whether far sharper labels show that the histogram misled its fit, as the steps of a recovery do."""
    fit, rows = peaks.fit, labels.is_bright
    values, chances = peaks.values[rows], labels.posteriors[rows]
    least, seen = (
        labelled_error(values, chances, MIN_CLASSES, cuts)
        for cuts in (None, fit.thresholds(MIN_CLASSES, fit.working))
    )
    own = labels.fit.least_error(MIN_CLASSES, labels.fit.working)
    is_misled = seen > AGREEING * least + 0.002 or not fit.is_sound
    return own < (0.7 * least + 0.002 if is_misled else 0.3 * least - 0.001)


def _rescaled(old: Calibration, scale: float, zero: float) -> Calibration:
    return replace(
        old,
        snspd=replace(old.snspd, weights_ps=scale * old.snspd.weights_ps),
        sync=old.sync and replace(old.sync, weights_ps=scale * old.sync.weights_ps),
        bias_ps=tuple(scale * (bias - zero) for bias in old.bias_ps),
        recovery=replace(
            old.recovery, corrections_ps=tuple(scale * ps for ps in old.recovery.corrections_ps)
        ),
    )
