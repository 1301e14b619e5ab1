"""The way from recordings to a calibration.

survey -> clicks -> features -> labels -> delays -> window -> filter -> validation -> thresholds -> template
"""

import math
from dataclasses import replace

import numpy as np

from ...support.errors import CalibrationError
from ..calibration import Calibration
from ..peaks.light import LAWS
from ..peaks.model import DIM_MU
from ..peaks.visible import median_and_width
from ..pulses.mean_pulse import MIN_CLICKS
from ..pulses.placement import MAX_WINDOW, default_window, tail_length
from ..rewiring import delay_by_whole_samples
from ..setup.remember import with_setup
from .checks import HERALD, looks_like_a_detector, lost_records, validate_clicks
from .clicks import MIN_FIT_CLICKS, RESOLVED_RISE, Clicks, collect, cut_again, is_bright
from .delays import measure_delays, remarks_on_delays, steadied
from .features import describe_clicks
from .job import Job
from .labelling import label
from .labels import Labels
from .paper import paper_filter
from .thresholds import with_thresholds
from .training import TrainedFilter, train, validate_filter
from .validate import Problem, Refusal, reference_problems, report
from .window import WORTHWHILE, best_window

MAX_OFFSET = 2500  # samples after its trigger at which the standard core can still start a window
SAME_ERROR = 3  # times the counting noise: two fits of equally good filters differ by this much


def learn(job: Job) -> tuple[Calibration, TrainedFilter]:
    """A calibration with photon numbers, and the filter and peaks that it holds. Or else a `Refusal`."""
    report(validate_clicks(job.clicks, job.survey.sync))
    labels, request, usual = _label_all(job), job.request, job.clicks.layout.snspd.length
    window = min(request.window or usual, usual)
    if request.method == "optimal" and window == usual:
        window = best_window(
            labels, tail_length(job.survey, job.clicks.layout), request.trained_classes, request.window
        )
    trained = train_in(job, labels, window)
    if request.method == "optimal" and not trained.beats_paper:
        trained = _paper_if_as_good(trained, train_in(job.for_paper(), labels, window))
    return finish(trained, None if window == usual else train(job, labels)), trained


def train_in(job: Job, labels: Labels, window: int) -> TrainedFilter:
    """The job's filter, in a window of so many samples. A long one is brought down by averaging."""
    average = math.ceil(window / MAX_WINDOW) if job.may_average else 1
    if average > 1:
        job = Job.start(job.request, job.originals, job.has_reference, average)
    layout, old = job.layout(min(math.ceil(window / average), MAX_WINDOW)), labels.clicks.layout
    if (layout.trigger, [c.length for c in layout.channels]) != (
        old.trigger,
        [c.length for c in old.channels],
    ):
        clicks = cut_again(labels.clicks, job.survey, layout, free_clock=labels.features.free_clock)
        labels = replace(labels, clicks=clicks, usual=labels.usual & clicks.windows.found)
    return train(job, labels)


def finish(trained: TrainedFilter, usual: TrainedFilter | None = None) -> Calibration:
    """Validate a filter, and give it its thresholds and its pulse template. `usual` has the default window."""
    labels = trained.labels
    least = labels.fit.least_error(trained.job.request.trained_classes, labels.fit.working)
    is_blurred = trained.peaks.fit.merged or trained.error > least + WORTHWHILE
    report(_with_cause(trained.job, labels, [*validate_filter(trained)], is_blurred=is_blurred))
    report([*reference_problems(labels), *remarks_on_delays(labels.clicks)])
    working = labels.clicks.among(
        np.compress(trained.peaks.fit.working_shares, trained.peaks.fitted).tolist()
    )
    working &= labels.clicks.windows.found
    calibration = with_setup(
        with_thresholds(trained, usual), labels.clicks.windows.rows(working), labels.posteriors[working]
    )
    return _within_reach(calibration, trained.job)


def learn_from_reference(job: Job) -> tuple[Calibration, TrainedFilter | None]:
    """The same for a lone recording that was given as the reference.

    Light that shows itself to be bright must give photon numbers. Dim light gives a projection alone, and so
    do clicks without their empty records, unless they show peaks.
    """
    (counts,), dim_share = job.clicks.counts, -math.expm1(-DIM_MU)
    is_sure = is_bright(counts, dim_share)
    may_be_bright = counts.mu is None and counts.clicks > max(
        dim_share * counts.triggered, 3 * MIN_FIT_CLICKS
    )
    if may_be_bright or (is_sure and counts.clicks >= MIN_FIT_CLICKS):
        try:
            return learn(job)
        except Refusal as refusal:
            if is_sure or refusal.code not in ("no peaks", "artefact", "recovery"):
                raise
    return projection_alone(job), None


def projection_alone(job: Job) -> Calibration:
    """The paper's filter and the click test, from a job of one recording. It has no classes."""
    job = job.for_paper().without_drawn_sync()
    clicks = collect(
        job.survey, job.layout(job.request.window or default_window(job.survey)), has_reference=False
    )
    (counts,), since = clicks.counts, clicks.windows.since_click
    report(lost_records(counts))
    if counts.clicks < MIN_CLICKS:
        raise CalibrationError(
            f"{counts.name}: too few clicks. It has {counts.clicks}, and a projection needs {MIN_CLICKS}. Record "
            "more, best several thousand."
        )
    recovered = clicks.windows.rows(since >= min(clicks.layout.recovery.flag_below, np.median(since)))
    return _within_reach(with_setup(paper_filter(clicks.layout, recovered), recovered), job)


def _label_all(job: Job) -> Labels:
    """Labels for one bright recording give the delays of all. With those taken out, all are labelled."""
    clicks, rise, classes = job.clicks, job.survey.snspd.edge.rise, job.request.trained_classes
    # A search that is held to a wrong law would bend the peaks to fit it.
    laws = job.request.laws if job.request.light == "free" else LAWS
    first = [_most_telling(clicks, rise)]
    descriptions = (steadied(features, clicks) for features in describe_clicks(clicks, rise))
    labels, problems = label(clicks, descriptions, first, laws, classes)
    features, moved = labels.features, {}
    if not problems and not features.counts_by_height and (features.free_clock or rise >= RESOLVED_RISE):
        moved = measure_delays(labels)
    if moved:
        delays_ps = tuple(whole + moved.get(index, 0) for index, whole in enumerate(clicks.delays_ps))
        clicks = cut_again(
            replace(clicks, delays_ps=delays_ps), job.survey, clicks.layout, free_clock=features.free_clock
        )
    if moved or np.any(features.steadied_ps) or len(clicks.bright) > 1:
        labels, problems = label(clicks, describe_clicks(clicks, rise), clicks.bright, laws, classes)
    report(_with_cause(job, labels, problems, is_blurred=False))
    return labels


def _most_telling(clicks: Clicks, rise: int) -> int:
    """Of the larger bright recordings, that whose clicks vary most: it holds both single photons and several."""
    if len(clicks.bright) == 1:
        return clicks.bright[0]
    features = next(describe_clicks(clicks, rise))
    parts = dict(
        zip(
            clicks.bright,
            clicks.parts(np.c_[features.early_ps, features.heights, features.steepness], clicks.bright),
            strict=True,
        )
    )
    large = [index for index, part in parts.items() if len(part) >= max(map(len, parts.values())) / 10]
    return max(large, key=lambda index: math.prod(median_and_width(column)[1] for column in parts[index].T))


def _paper_if_as_good(learned: TrainedFilter, paper: TrainedFilter) -> TrainedFilter:
    """The paper's filter is simpler and fits smaller cores, so it is kept unless it errs clearly more."""
    noise = math.sqrt(max(learned.error, 0) / learned.labels.is_bright.sum())
    is_valid = all(problem.code == "remark" for problem in validate_filter(paper))
    return paper if is_valid and paper.error <= learned.error + SAME_ERROR * noise else learned


def _with_cause(job: Job, labels: Labels, problems: list[Problem], *, is_blurred: bool) -> list[Problem]:
    """The problems, each with its likely cause if that is the records' timing. `is_blurred` peaks get a remark."""
    rate, sync = job.survey.recordings[0].sample_rate, job.survey.sync
    spread_ps = labels.features.early_ps[
        labels.is_reference if labels.fit.anchored else labels.is_bright
    ].std()
    if sync is not None and looks_like_a_detector(sync, rate):
        cause = f"The sync pulse looks like a detector's. {HERALD}"
        remark = Problem("recording", f"The peaks merge. {cause}") if labels.fit.merged else None
    elif sync is None and 0.24 < spread_ps * 1e-12 * rate < 0.55:  # a clock that runs free adds 0.29
        cause = (
            f"The pulses jitter by about one sample ({spread_ps:.0f} ps rms), as they do when the sample clock "
            "is not locked to the laser. Record the sync pulse too. Or give the oscilloscope's own binary files, "
            "whose trigger offsets serve unless there is a --delay or a --gain."
        )
        remark = Problem("remark", cause) if is_blurred else None
    else:
        return problems
    explained = [p if p.code == "remark" else Problem(p.code, f"{p.text} {cause}") for p in problems]
    return [*explained, remark] if remark else explained


def _within_reach(calibration: Calibration, job: Job) -> Calibration:
    """Where the recordings fix no trigger, put it close enough to the window for the core to reach that."""
    offset = calibration.snspd.offset
    calibration = replace(calibration, preparation=job.preparation)
    moved = delay_by_whole_samples(calibration, -offset)
    if job.preparation.drawn_sync_at is not None:
        return replace(moved, preparation=replace(job.preparation, drawn_sync_at=offset))
    unplaced = calibration.trigger is None and all(traces.snspd_offset is None for traces in job.originals)
    return replace(moved, record_offset=-offset) if unplaced and offset > MAX_OFFSET else calibration
