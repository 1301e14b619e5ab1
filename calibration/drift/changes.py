"""The changes of a set-up that can be corrected, and recordings with them corrected."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...waveforms.digitizer import to_codes
from ...waveforms.lazy import mapped_records
from ...waveforms.shifts import shifted
from ...waveforms.traces import Records, Traces
from ..calibration import Calibration, Channel
from ..preparation import Preparation
from ..projection import Windows

PADDING = 8  # samples that are made up on either side of a window, so that it can be cut again


class Changes(NamedTuple):
    """How a set-up differs from the calibration's.

    gain, sync_gain: the factors by which the two channels' pulses are higher. A negative one inverts.
    delay_ps: how much later the SNSPD pulse comes, against the sync pulse.
    baseline, sync_baseline: how much higher the baselines lie, in 16-bit codes.
    """

    gain: float = 1.0
    delay_ps: float = 0.0
    baseline: float = 0.0
    sync_gain: float = 1.0
    sync_baseline: float = 0.0

    def then(self, more: "Changes") -> "Changes":
        """These changes, together with `more` that were found after correcting them."""
        return Changes(
            self.gain * more.gain,
            self.delay_ps + more.delay_ps,
            self.baseline + self.gain * more.baseline,
            self.sync_gain * more.sync_gain,
            self.sync_baseline + self.sync_gain * more.sync_baseline,
        )

    def opposite(self) -> "Changes":
        """The changes whose correction brings these about."""
        gain, delay_ps, baseline, sync_gain, sync_baseline = self
        return Changes(1 / gain, -delay_ps, -baseline / gain, 1 / sync_gain, -sync_baseline / sync_gain)


UNCHANGED = Changes()
UNMEASURED = Changes(*[math.inf] * len(UNCHANGED))  # as standard errors


def for_codes(calibration: Calibration) -> Calibration:
    """The same calibration for what `in_codes` and `as_records` give."""
    return replace(
        calibration,
        unit="codes",
        snspd=replace(calibration.snspd, gain=1.0, zero=0.0),
        sync=calibration.sync and replace(calibration.sync, gain=1.0, zero=0.0),
        preparation=Preparation(),
    )


def in_codes(calibration: Calibration, traces: Traces) -> Traces:
    """A prepared recording in the calibration's 16-bit codes."""

    def converted(source: Records, channel: Channel) -> Records:
        if source.dtype == np.int16 and (channel.gain, channel.zero) == (1, 0):
            return source

        def codes(values: NDArray[Any], _: int) -> NDArray[Any]:
            return to_codes(values, channel.gain, channel.zero, traces.name)

        return mapped_records(source, codes, source.shape[1], np.dtype(np.int16), traces.name)

    sync = converted(traces.sync, calibration.sync) if calibration.sync and traces.sync is not None else None
    return replace(traces, snspd=converted(traces.snspd, calibration.snspd), sync=sync)


def as_records(calibration: Calibration, windows: Windows) -> Traces:
    """Windows as short records, each continued along its own slope."""

    def padded(values: NDArray[np.int16]) -> NDArray[np.int16]:
        wide = np.pad(values.astype(np.int32), ((0, 0), (PADDING, PADDING)), "reflect", reflect_type="odd")
        return to_codes(wide, 1, 0, "windows")

    return Traces(
        snspd=padded(windows.snspd),
        sync=padded(windows.sync) if calibration.sync else None,
        sample_rate=calibration.sample_rate,
        snspd_offset=calibration.snspd.offset - PADDING,
        sync_offset=calibration.sync.offset - PADDING if calibration.sync else None,
        since_click=windows.since_click,
    )


def corrected_records(calibration: Calibration, records: Traces, changes: Changes) -> Traces:
    """Records in codes, as the calibration's own set-up would have made them. Rows are made on demand."""
    setup, late = calibration.setup, changes.delay_ps * 1e-12 * calibration.sample_rate
    free_clock = setup.free_clock if setup else calibration.banks > 1 and all(calibration.trained)
    # Under a free clock only the difference counts, and the smooth sync pulse interpolates far better.
    sync_late = round(late) - late if free_clock else 0.0

    def restored(
        source: Records, channel: Channel, rest: float, gain: float, moved: float, late: float
    ) -> Records:
        def convert(codes: NDArray[Any], _: int) -> NDArray[np.floating]:
            values = (shifted(codes, -late) - (rest + moved)) / gain + rest
            # A clipped sample must still be seen as clipped.
            if (clipped := (codes <= channel.clip_low) | (codes >= channel.clip_high)).any():
                clipped = shifted(clipped, -round(late)) > 0
                values[clipped] = np.where(values[clipped] > rest, channel.clip_high, channel.clip_low)
            return values

        if (gain, moved, late) == (1, 0, 0):
            return source
        return mapped_records(source, convert, source.shape[1], np.dtype(np.int16), records.name)

    rest, late = setup.snspd.baseline if setup else 0.0, late + sync_late
    snspd = restored(records.snspd, calibration.snspd, rest, changes.gain, changes.baseline, round(late, 9))
    if calibration.sync is None or records.sync is None:
        return replace(records, snspd=snspd)
    rest = setup.sync.baseline if setup and setup.sync else 0.0
    sync = restored(records.sync, calibration.sync, rest, changes.sync_gain, changes.sync_baseline, sync_late)
    return replace(records, snspd=snspd, sync=sync)
