"""Notices that the channels of two detectors have changed places."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

from ...support.errors import CalibrationError
from ...waveforms.traces import Traces
from ..calibration import Calibration
from ..projection import prepared
from .segments import Finding, assess_recording

MOST_RECORDS = 20_000
DELAY_STEP_PS, GAIN_STEP = 50, 0.1  # changes that count as equally large
NEAR, NEARER = 10, 4  # in such steps, what a drift may add to a swap; and by what factor that must fit better


def swap_among(
    calibrations: Mapping[str, Calibration],
    detectors: Mapping[str, Traces],
    findings: Mapping[str, Sequence[Finding]],
) -> str | None:
    """A message, if a flagged channel is far more like another detector, whose own channel has gone too.

    One such likeness is not enough: a common drift can move a detector's pulses to where another's were.
    """

    @cache
    def distance(name: str, channel: str, rows: range) -> float:
        return _distance(calibrations[name], detectors[channel][rows.start : rows.stop])

    def looks_like(channel: str, rows: range) -> str | None:
        nearest = min(calibrations, key=lambda name: distance(name, channel, rows))
        is_clear = distance(nearest, channel, rows) < min(NEAR, distance(channel, channel, rows) / NEARER)
        return nearest if is_clear else None

    for channel in calibrations if len(calibrations) > 1 else ():
        if longest := max(findings[channel], key=lambda finding: finding.records, default=None):
            rows = range(longest.first_record, longest.last_record + 1)[:MOST_RECORDS]
            name = looks_like(channel, rows)
            if name and (distance(name, name, rows) == math.inf or looks_like(name, rows)):
                return (
                    f"{detectors[channel].name}: from record {rows.start}, this channel is far more like the "
                    f"calibration of {name} than that of {channel}. The channels seem to be swapped. Say "
                    f"which is which, as --snspd {name}=CHANNEL --snspd {channel}=CHANNEL, or "
                    "calibrate again."
                )
    return None


def _distance(calibration: Calibration, traces: Traces) -> float:
    """How far the pulses are from the calibration's, in steps. Infinite without any, or for another shape."""
    try:
        segments = assess_recording(calibration, prepared(calibration, traces))
    except CalibrationError:  # the records do not even hold its windows
        return math.inf
    assessment = max(segments, key=lambda segment: segment.stop - segment.start).assessment
    if not assessment.drift.clicks or not (assessment.fits or assessment.fits_corrected):
        return math.inf
    changes = assessment.changes
    return 0 if assessment.fits else abs(changes.delay_ps) / DELAY_STEP_PS + abs(changes.gain - 1) / GAIN_STEP
