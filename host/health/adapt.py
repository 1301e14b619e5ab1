"""Counts a recording whose set-up has left the calibration, by following the change."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...calibration.calibrate import calibrate
from ...calibration.calibration import Calibration
from ...calibration.drift.assess import clear_changes
from ...calibration.drift.changes import UNCHANGED, for_codes, in_codes, undone
from ...calibration.drift.estimate import OTHER_SHAPE
from ...calibration.drift.findings import Finding
from ...calibration.drift.response import Response
from ...calibration.drift.stretches import Stretch, assess_recording
from ...calibration.windows import prepared
from ...results.events.about import describe
from ...results.events.table import Events
from ...support.errors import CalibrationError, PnrWarning
from ...support.held_warnings import hold_warnings
from ...waveforms.traces import Traces

WORTH_UNDOING = 3  # standard errors
MOST_ADDED_ERROR = 0.02
LEFT_FLAGGED = 0.03  # of the records, such as those during which a cable was changed
CLICKS_TO_CALIBRATE = 4000  # a calibration from fewer is no better than a rough correction


def count_adapted(
    calibration: Calibration, traces: Traces, count: Callable[[Calibration, Traces], Events]
) -> Events:
    """The events that `count` gives once each change is undone, or else calibrated anew.

    `count` assesses them again, so what could not be followed has flag 32. If that is much, this refuses.
    """
    parts, findings, adaptations = [], list[Finding](), list[dict[str, Any]]()
    for stretch in assess_recording(calibration, prepared(calibration, traces)):
        used, records, done = _followed(calibration, traces, stretch)
        parts.append(part := count(used, records))
        findings += [finding.moved(stretch.start) for finding in part.findings]
        rows = {"first_record": stretch.start, "last_record": stretch.stop - 1}
        adaptations += [rows | {"causes": list(stretch.assessment.causes)} | done] * bool(done)
    events = np.concatenate(parts or [count(calibration, traces)]).view(Events)
    events["record"], events.findings, events.adaptations = (
        np.arange(len(events)),
        (*findings,),
        (*adaptations,),
    )
    if sum(one.records for one in events.findings) > LEFT_FLAGGED * len(events):
        longest = max(events.findings, key=lambda one: one.records)
        raise _refusal(traces, longest, "That is what is left after following the change.")
    if calibration.setup is None and any(one.get("undone", {}).get("delay_ps") for one in events.adaptations):
        message = (
            f"{traces.name}: the calibration is too old to remember its pulses, so a move of the peaks was "
            "taken for a delay. If the gain or the laser's power changed instead, calibrate again."
        )
        warnings.warn(message, PnrWarning, stacklevel=4)
    return events


def _followed(
    old: Calibration, traces: Traces, stretch: Stretch
) -> tuple[Calibration, Traces, dict[str, object]]:
    """The calibration and the records with which to count a stretch, and what was done to get them."""
    start, stop, found = stretch
    # Even a slightly other shape passes for some gain and delay, which must then not be undone.
    is_undoable = found.fits_undone and found.drift.shape < OTHER_SHAPE / 2
    # Without a memory of its pulses, a calibration can only guess at what has moved its peaks.
    is_guess = old.setup is None and found.drift.clicks >= CLICKS_TO_CALIBRATE
    if not found.fits and stop - start > LEFT_FLAGGED * len(traces) and (is_guess or not is_undoable):
        with suppress(*[CalibrationError] * is_undoable):
            new = _calibrated_anew(old, traces, stretch)
            return new, traces[start:stop], {"calibration": describe(new)["calibration"]}
    changes = clear_changes(old, found.drift, WORTH_UNDOING)
    if changes == UNCHANGED or not is_undoable or (old.setup is None and found.fits):
        return old, traces[start:stop], {}
    records = in_codes(old, prepared(old, traces))[start:stop]
    return for_codes(old), undone(for_codes(old), records, changes), {"undone": changes._asdict()}


def _calibrated_anew(old: Calibration, traces: Traces, stretch: Stretch) -> Calibration:
    finding = Finding.of(stretch.assessment, stretch.start, stretch.stop - 1)
    if old.statistics is None:
        raise _refusal(traces, finding, "That cannot be undone.")
    is_faster = traces.sample_rate > 1.01 * old.sample_rate * old.preparation.average
    try:
        with hold_warnings():
            new = calibrate(
                None,
                replace(traces[stretch.start : stretch.stop], mu=None, trigger_level=None),
                classes=len(old.intervals_ps),
                reject=max(1 - old.statistics.efficiency, 0.0),
                digitizer=old.preparation.digitizer if is_faster else None,
            )
    except CalibrationError as error:
        cause = str(error).partition(". ")[0].removeprefix(f"{traces.name}: ")
        why = f"That cannot be undone, and these records give no calibration of their own ({cause})."
        raise _refusal(traces, finding, why) from error
    assert new.statistics is not None
    light = Response(new.statistics).calibration_light
    before = max(old.statistics.error, float(light @ Response(old.statistics).wrong_shares(old.intervals_ps)))
    if (now := new.statistics.error) > before + MOST_ADDED_ERROR:
        why = f"Even calibrated anew, {now:.1%} of the clicks would be wrong, against {before:.1%} before."
        raise _refusal(traces, finding, why)
    return new


def _refusal(traces: Traces, finding: Finding, why: str) -> CalibrationError:
    return CalibrationError(
        f"Cannot adapt to {traces.name}: in records {finding.first_record} to {finding.last_record}, "
        f"{finding.in_words}. {why} Calibrate again on this set-up, or leave --adapt out to get flagged "
        "events."
    )
