"""Checks that recordings belong together, hold enough whole clicks, and follow the laser's own sync."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...support.errors import CalibrationError
from ...waveforms.traces import RATE_TOLERANCE, Traces
from ..peaks.histogram import ENOUGH_CLICKS
from ..pulses.gather import RecordingCounts
from ..pulses.mean_pulse import MeanPulse
from ..pulses.survey import Survey
from .clicks import Clicks
from .labels import Labels
from .paper import timing_filter
from .regression import least_squares
from .validate import Problem

MIN_SAMPLE_RATE = 1e6
SYNC_TOLERANCE = 0.05
TAIL_S = 3e-9  # after its top, when a photodiode's pulse is usually over and a logic pulse still flat
SHAPE_SPREAD = 0.01  # of its height
HERALD = (
    "A herald cannot be the sync, because its own time depends on its photon number. Record the laser's "
    "photodiode as the sync, and the herald as a second detector."
)


def check_alike(recordings: Sequence[Traces], *, first_needs_sync: bool = True) -> None:
    reference = recordings[0]
    if reference.sample_rate < MIN_SAMPLE_RATE:
        raise CalibrationError(
            f"{reference.name} has a sample rate of {reference.sample_rate:g} Hz, far too low for SNSPD "
            "pulses. Give it in Hz, as --sample-rate 5e9, or give a time column's unit with --time-unit."
        )
    for one in recordings[1:]:
        if not math.isclose(one.sample_rate, reference.sample_rate, rel_tol=RATE_TOLERANCE):
            own, other = (f"a sample rate of {t.sample_rate / 1e9:g} GS/s" for t in (one, reference))
        elif one.unit != reference.unit:
            own, other = (f"samples in the unit {t.unit}" for t in (one, reference))
        elif (one.sync is None) != (reference.sync is None) and (first_needs_sync or one.sync is None):
            own, other = (f"{'no' if t.sync is None else 'a'} sync channel" for t in (one, reference))
        else:
            continue
        raise CalibrationError(
            f"{one.name} has {own}, but {reference.name} has {other}. "
            "Record all files with the same settings."
        )


def lost_records(counts: RecordingCounts) -> Iterator[Problem]:
    if missing := counts.records - counts.triggered:
        yield Problem(
            "remark",
            f"{counts.name}: {missing} of {counts.records} records have no trigger with room for the "
            "windows, and were left out. Check the sync pulse if they are many.",
        )
    if counts.clipped > counts.clicks / 1000:
        yield Problem(
            "recording" if counts.clipped > counts.clicks / 2 else "remark",
            f"{counts.name}: {counts.clipped} of {counts.clicks} clicks are clipped: the SNSPD or the sync "
            "pulse reaches the end of the recorder's range. Attenuate it, or widen the range.",
        )


def validate_clicks(clicks: Clicks, sync: MeanPulse | None) -> Iterator[Problem]:
    for counts in clicks.counts:
        yield from lost_records(counts)
    yield from _sync_heights(clicks)
    if clicks.reference is not None and (reference := clicks.counts[0]).clicks < ENOUGH_CLICKS:
        yield Problem(
            "recording",
            f"{reference.name}: too few clicks. The reference has {reference.clicks}, and needs "
            f"{ENOUGH_CLICKS}. Record more, best several thousand, or calibrate without a reference.",
        )
    if (count := int(clicks.among(clicks.bright).sum())) < ENOUGH_CLICKS:
        also = ", and check that the pulses have the reference's polarity and gain" * (clicks.reference == 0)
        yield Problem(
            "recording",
            f"{', '.join(clicks.counts[index].name for index in clicks.bright)}: too few clicks. There are "
            f"{count}, and photon numbers need {ENOUGH_CLICKS}. Record more, best 10,000{also}.",
        )
    rate, rows = clicks.layout.sample_rate, clicks.some(clicks.among(clicks.bright))
    if sync and _looks_like_a_detector(sync, rate) and _has_many_shapes(clicks.windows.sync[rows], rate):
        yield Problem("recording", f"The sync pulses vary in shape, as a detector's do. {HERALD}")
    for name in (counts.name for counts in clicks.counts if not counts.clicks):
        yield Problem("remark", f"{name} has no clicks like the others', and adds nothing. Check its light.")


def with_timing_cause(
    survey: Survey, labels: Labels, problems: list[Problem], *, is_blurred: bool
) -> list[Problem]:
    """The problems, with their likely cause if that lies in the timing. `is_blurred` peaks get a remark."""
    rate, fit = survey.recordings[0].sample_rate, labels.fit
    spread_ps = labels.features.early_ps[labels.is_reference if fit.anchored else labels.is_bright].std()
    if survey.sync is not None and _looks_like_a_detector(survey.sync, rate):
        cause = f"The sync pulse looks like a detector's. {HERALD}"
        last = [Problem("recording", f"The peaks merge. {cause}")] if fit.merged else []
    elif survey.sync is None and 0.24 < spread_ps * 1e-12 * rate < 0.55:  # a clock that runs free adds 0.29
        cause = (
            f"The pulses jitter by about one sample ({spread_ps:.0f} ps rms), as they do when the sample "
            "clock is not locked to the laser. Record the sync pulse too. Or give the oscilloscope's own "
            "files, whose trigger offsets serve unless there is a --delay or a --gain."
        )
        # Peaks that the sampling has smeared are no longer of their usual shape, so only a law can vouch.
        last = [Problem("remark" if fit.is_law_tested else "recording", cause)] if is_blurred else []
    elif labels.features.shows_recovery and not labels.clicks.knows_last_clicks:
        cause, last = "The detector is still recovering: record continuously, or with trigger times.", []
    else:
        return problems
    return [p if p.code == "remark" else Problem(p.code, f"{p.text} {cause}") for p in problems] + last


def _looks_like_a_detector(sync: MeanPulse, sample_rate: float) -> bool:
    """Whether a sync pulse rises at once and decays for long, as an SNSPD's does. So do some photodiodes'."""
    wait = max(round(TAIL_S * sample_rate), 2 * sync.edge.rise)
    later = sync.edge.relative(sync.mean)[sync.edge.top + wait :]
    return len(later) > 0 and 0.3 < later[0] < 0.93


def _has_many_shapes(sync: NDArray[np.int16], sample_rate: float) -> bool:
    """Whether sync pulses differ in more than their time, height and baseline, as those of n photons do."""
    mean = sync.mean(axis=0)
    heights = np.ptp(sync[:, [0, -1]].astype(np.float64), axis=1)
    times = (sync - mean) @ timing_filter(mean, sample_rate)
    powers = np.vander(times.argsort().argsort() / len(times) - 0.5, 8)
    terms = np.c_[powers, powers[:, -2:] * (heights - heights.mean())[:, None], sync[:, 0] - mean[0]]
    spreads = (sync - terms @ least_squares(terms, sync.astype(np.float64))).std(axis=0)
    return bool(spreads.max() > SHAPE_SPREAD * np.ptp(mean) + 1.3 * np.median(spreads))


def _sync_heights(clicks: Clicks) -> Iterator[Problem]:
    """The sync term is linear in the sync pulse, so it holds for one height only."""
    parts = zip(clicks.timed, clicks.parts(clicks.windows.sync, clicks.timed), strict=True)
    swings = {
        index: float(np.median(np.ptp(sync.astype(np.int32), axis=1))) for index, sync in parts if sync.size
    }
    for index, swing in swings.items():
        if abs(change := swing / next(iter(swings.values())) - 1) > SYNC_TOLERANCE:
            yield Problem(
                "remark",
                f"{clicks.counts[index].name}: the sync pulse's height differs from the first recording's by "
                f"{change:+.0%}, which blurs the peaks. Dim the light after the photodiode's tap, not at "
                "the laser.",
            )
