"""Finds the sync pulse, and a trigger on it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...calibration.calibration import CODE_MAX, CODE_MIN
from ...gateware.formats import TriggerSource
from ...support.errors import DeviceError
from ...support.timeout import IdleTimeout
from ...waveforms.sync_level import find_sync_level
from ...waveforms.traces import Traces
from .levels import change_noise, check_clipping
from .scope import Scope, View

RECORDS = 16
PULSE_SIGMAS = 8  # of the change between two samples; noise alone stays well below
TRY_S = 0.02  # the wait for a pulse of one polarity, before the other is tried


def find_sync(scope: Scope, free_running: Traces) -> View:
    """A trigger halfway up the sync pulse. A rough level first catches some pulses to measure."""
    samples = np.asarray(free_running.sync)
    noise = change_noise(samples, 1)
    baseline, margin = float(np.median(samples)), PULSE_SIGMAS * noise
    lead = -scope.reachable(-scope.longest // 4)
    # A hold-off of a whole record keeps ringing from triggering before its length is known.
    view = View(
        source=TriggerSource.SYNC, samples=scope.longest, sync_offset=-lead, holdoff=scope.longest - lead
    )

    if np.abs(samples - baseline).max() < margin:
        samples = _wait_for_pulses(scope, view, baseline, margin)
    height = max(samples.max() - baseline, samples.min() - baseline, key=abs)
    view = replace(view, level=round(baseline + height / 2), falling=height < 0)

    if (pulses := scope.look(view, RECORDS)) is None or len(pulses) < RECORDS:
        raise _no_sync("its input has only stray pulses")
    check_clipping(pulses, "sync", refuse=True)
    found = find_sync_level(np.median(np.asarray(pulses.sync), axis=0), noise / np.sqrt(2), near=lead)
    if found is None or abs(found.height) < margin:
        raise _no_sync("its input has only noise")
    return View(
        source=TriggerSource.SYNC, level=round(found.level), falling=found.height < 0, holdoff=found.holdoff
    )


def _wait_for_pulses(scope: Scope, view: View, baseline: float, margin: float) -> NDArray[np.int16]:
    """Catch pulses that are too rare for untriggered records, by triggering just outside the noise."""
    timeout, sign = IdleTimeout(scope.timeout_s), 1
    while True:
        level = int(np.clip(baseline + sign * margin, CODE_MIN, CODE_MAX))
        if (pulses := scope.look(replace(view, level=level, falling=sign < 0), RECORDS, TRY_S)) is not None:
            return np.asarray(pulses.sync)
        if sign < 0 and timeout.overdue():
            raise _no_sync(f"its input stayed within {margin:.0f} codes of {baseline:.0f}")
        sign = -sign


def _no_sync(seen: str) -> DeviceError:
    return DeviceError(
        f"No sync: {seen}. Check the laser, the photodiode and its cable. If the laser triggers the "
        "digitizer itself, use --external-trigger."
    )
