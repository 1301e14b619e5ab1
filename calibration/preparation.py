"""Changes recordings into what the core will be given: other cables, gains and rates, and a sync pulse."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..recordings import TracesLike, read_recordings
from ..support.arguments import as_numbers, require_type
from ..support.errors import CalibrationError, InputError
from ..waveforms.digitizer import ANY_ADC_RANGE, Digitizer, averaged, digitized
from ..waveforms.lazy import mapped_records
from ..waveforms.shifts import delayed
from ..waveforms.traces import RATE_TOLERANCE, Records, Traces
from .quality import require

# The synthetic sync pulse is a Gaussian. Stored calibrations hold weights for it, so it must never change.
SYNC_OFFSET, SYNC_SAMPLES = -24, 64
SYNC_TOP, SYNC_WIDTH = 4.0, 3.0  # in samples


def redigitize(traces: TracesLike, digitizer: Digitizer) -> Traces:
    """The recording as `digitizer` would have made it, in the same unit. Rows are worked out on demand.

    With a sync channel, decimation starts at another sample from record to record, as a sample clock that
    is not locked to the laser would. Without one, the trigger's own sample is always kept.
    """
    (traces,) = read_recordings(traces, ())  # which brings overload marks within the range
    return digitized(traces, require_type(digitizer, Digitizer, "digitizer"))


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """What was done to the recordings before calibrating, and is done again to those that are counted.

    digitizer: applied to recordings that have `digitizer.decimate` × `average` times the calibration's rate.
    average: then, so many neighbouring samples are averaged into one.
    drawn_sync_at: None unless the recordings have no sync channel, but each record's trigger offset. A
        synthetic sync pulse is then put this many samples after the trigger, where it chooses the bank.
    """

    digitizer: Digitizer | None = None
    average: int = 1
    drawn_sync_at: int | None = None

    def __post_init__(self) -> None:
        require(self.average >= 1, "preparation.average must be 1 or more")

    @property
    def decimation(self) -> int:
        """The samples of an original recording to one of the calibration."""
        return self.average * (self.digitizer.decimate if self.digitizer else 1)

    def applied(self, traces: Traces, sample_rate: float) -> Traces:
        """`traces` for a calibration at `sample_rate`. Steps that they have had already are left out."""

        def is_faster_by(factor: int) -> bool:
            ratio = traces.sample_rate / sample_rate
            return factor > 1 and math.isclose(ratio, factor, rel_tol=RATE_TOLERANCE)

        if self.digitizer is not None and is_faster_by(self.decimation):
            traces = redigitize(traces, self.digitizer)
        if is_faster_by(self.average):
            traces = averaged(traces, self.average)
        return traces if self.drawn_sync_at is None else with_synthetic_sync(traces, self.drawn_sync_at)


def need_synthetic_sync(recordings: Sequence[Traces]) -> bool:
    """Whether only the trigger offsets say where the laser pulse fell. A locked clock's hardly differ."""
    offsets = [t.trigger_offset_ps for t in recordings if t.sync is None and t.trigger_offset_ps is not None]
    spreads = (np.ptp(ps) * 1e-12 * recordings[0].sample_rate for ps in offsets if len(ps))
    return len(offsets) == len(recordings) and any(samples > 0.01 for samples in spreads)


def with_synthetic_sync(traces: Traces, at: int) -> Traces:
    """The recording with a noiseless sync pulse, `at` samples after each record's own trigger."""
    if traces.trigger_offset_ps is None:
        raise CalibrationError(
            f"{traces.name} does not give each record's trigger offset, but the calibration needs it in "
            "place of a sync channel. Give the oscilloscope's own binary files, as for the calibration.",
            "no_trigger_offsets",
        )
    starts = traces.trigger_offset_ps * 1e-12 * traces.sample_rate - at
    usual_start = round(float(np.median(starts))) if len(starts) else 0
    height, dtype = (1.0, np.dtype("f4")) if traces.unit == "volts" else (16_000, np.dtype("i2"))

    def pulses(late: NDArray[np.float64], _: int) -> NDArray[np.float64]:
        times = late + np.arange(SYNC_OFFSET, SYNC_OFFSET + SYNC_SAMPLES)
        return height * np.exp(-(((times - SYNC_TOP) / SYNC_WIDTH) ** 2) / 2)

    sync = mapped_records((starts - usual_start)[:, None], pulses, SYNC_SAMPLES, dtype, traces.name)
    bare = replace(traces, sync_range=None, trigger_level=None)
    return replace(bare, sync=sync, sync_offset=SYNC_OFFSET, snspd_offset=usual_start)


@dataclass(frozen=True, kw_only=True)
class Rewiring:
    """How the set-up that will use a calibration differs from the one that made the recordings.

    delay_ps: how much later the SNSPD pulse comes there, against the trigger.
    gain: for the SNSPD and the sync channel, the codes there for each recorded volt or code.
    zero: for both, the code there of a recorded 0.
    """

    delay_ps: float = 0.0
    gain: tuple[float, float] | None = None
    zero: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not abs(require_type(self.delay_ps, float, "delay_ps")) <= 1e9:
            raise InputError(f"The delay is {self.delay_ps} ps. Give the cables' difference.", "bad_delay")
        zero = as_numbers(self.zero, "zero")
        gain = as_numbers((1, 1) if self.gain is None else self.gain, "gain")
        if self.gain is None and zero.any():
            raise InputError("A zero needs a gain. Give both, with a gain of 1 if need be.", "bad_gain")
        if zero.shape != (2,) or not np.isfinite(zero).all():
            raise InputError(f"The zero is {self.zero}. Give two codes: SNSPD, then sync.", "bad_zero")
        if gain.shape != (2,) or not np.isfinite(gain).all() or not gain.all():
            raise InputError(f"The gain is {self.gain}. Give two, not 0: SNSPD, then sync.", "bad_gain")

    def whole_samples(self, sample_rate: float) -> int:
        """The part of the delay that moves the windows. `applied` interpolates the rest."""
        return round(self.delay_ps * 1e-12 * sample_rate)

    def applied(self, traces: Traces, digitizer: Digitizer) -> Traces:
        """The recording as the other set-up would have made it with this digitizer, in its 16-bit codes."""
        rate = traces.sample_rate / digitizer.decimate
        samples = (self.delay_ps * 1e-12 - self.whole_samples(rate) / rate) * traces.sample_rate
        if abs(samples) >= 1e-6:
            traces = delayed(traces, np.array([samples]), move_sync=True)
        traces = redigitize(traces, digitizer)
        if self.gain is None:
            return traces

        def scaled(source: Records, gain: float, zero: float) -> Records:
            def convert(records: NDArray[Any], _: int) -> NDArray[np.float64]:
                return records.astype(np.float64) * gain + zero

            return mapped_records(source, convert, source.shape[1], np.dtype(np.int16), traces.name)

        (snspd_gain, sync_gain), (snspd_zero, sync_zero), level = self.gain, self.zero, traces.trigger_level
        return replace(
            traces,
            snspd=scaled(traces.snspd, snspd_gain, snspd_zero),
            sync=None if traces.sync is None else scaled(traces.sync, sync_gain, sync_zero),
            trigger_level=None if level is None else level * sync_gain + sync_zero,
            snspd_range=ANY_ADC_RANGE,
            sync_range=ANY_ADC_RANGE,
        )
