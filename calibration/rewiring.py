"""What another set-up, with other cables and another gain, would have recorded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..support.arguments import as_numbers, require_type
from ..support.errors import InputError
from ..waveforms.lazy import mapped_records
from ..waveforms.traces import Records, Traces
from .calibration import CODE_MAX, CODE_MIN, Calibration

SINC_LOBES = 8
ANY_ADC_RANGE = (CODE_MIN, CODE_MAX + 1 - 256)  # what every MSB-aligned ADC of 8 bits or more reaches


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
            raise InputError(f"The delay is {self.delay_ps} ps. Give the difference between the cables.")
        zero = as_numbers(self.zero, "zero")
        gain = as_numbers((1, 1) if self.gain is None else self.gain, "gain")
        if self.gain is None and zero.any():
            raise InputError("A zero needs a gain. Give both, with a gain of 1 if that does not change.")
        if zero.shape != (2,) or not np.isfinite(zero).all():
            raise InputError(f"The zero is {self.zero}. Give one code for the SNSPD and one for the sync.")
        if gain.shape != (2,) or not np.isfinite(gain).all() or not gain.all():
            raise InputError(f"The gain is {self.gain}. Give two numbers other than 0: SNSPD, then sync.")

    def whole_samples(self, sample_rate: float) -> int:
        return round(self.delay_ps * 1e-12 * sample_rate)


def delay_by_fraction(traces: Traces, rewiring: Rewiring, final_rate: float) -> Traces:
    """Apply the part of the delay that is no whole sample at `final_rate`."""
    rest_s = rewiring.delay_ps * 1e-12 - rewiring.whole_samples(final_rate) / final_rate
    samples = rest_s * traces.sample_rate
    if abs(samples) < 1e-6:
        return traces
    return delayed(traces, np.array([samples]), move_sync=True)


def delayed(traces: Traces, samples: NDArray[np.float64], *, move_sync: bool) -> Traces:
    """The recording with its SNSPD pulses later by `samples`, which has a value for each equal part of it.

    move_sync: make any sync pulse earlier instead. Only the difference counts where the clock runs free,
        and a smooth sync pulse interpolates far better than the SNSPD's edge.
    """
    if not move_sync or traces.sync is None:
        return replace(traces, snspd=_interpolated(traces.snspd, samples, traces.name))
    limits = traces.sync_range or (ANY_ADC_RANGE if traces.sync.dtype == np.int16 else None)
    return replace(traces, sync=_interpolated(traces.sync, -samples, traces.name), sync_range=limits)


def delay_by_whole_samples(calibration: Calibration, samples: int) -> Calibration:
    """The calibration for SNSPD pulses that come this much later."""
    return replace(
        calibration,
        snspd=replace(calibration.snspd, offset=calibration.snspd.offset + samples),
        recovery=replace(calibration.recovery, lookback=calibration.recovery.lookback + samples),
    )


def amplify(traces: Traces, rewiring: Rewiring) -> Traces:
    """The recording in the other set-up's 16-bit codes."""
    if rewiring.gain is None:
        return traces

    def scaled(source: Records, gain: float, zero: float) -> Records:
        def convert(records: NDArray[Any], _: int) -> NDArray[np.float64]:
            return records.astype(np.float64) * gain + zero

        return mapped_records(source, convert, source.shape[1], np.dtype(np.int16), traces.name)

    (snspd_gain, sync_gain), (snspd_zero, sync_zero) = rewiring.gain, rewiring.zero
    return replace(
        traces,
        snspd=scaled(traces.snspd, snspd_gain, snspd_zero),
        sync=None if traces.sync is None else scaled(traces.sync, sync_gain, sync_zero),
        trigger_level=None if traces.trigger_level is None else traces.trigger_level * sync_gain + sync_zero,
        snspd_range=ANY_ADC_RANGE,
        sync_range=ANY_ADC_RANGE,
    )


def shifted(records: NDArray[Any], samples: float) -> NDArray[np.float64]:
    """Each row, later by so many samples. Its ends are held."""
    whole = round(samples)
    values = records.take(np.arange(records.shape[1]) - whole, axis=1, mode="clip") if whole else records
    if samples == whole:
        return values.astype(np.float64)
    lag = np.arange(-SINC_LOBES, SINC_LOBES + 1) - (samples - whole)
    kernel = np.sinc(lag) * np.sinc(lag / SINC_LOBES) * (np.abs(lag) < SINC_LOBES)
    return np.asarray(
        scipy.ndimage.convolve1d(values.astype(np.float64), kernel / kernel.sum(), mode="nearest")
    )


def _interpolated(source: Records, samples: NDArray[np.float64], name: str) -> Records:
    def convert(records: NDArray[Any], first_row: int) -> NDArray[np.float64]:
        parts = np.arange(first_row, first_row + len(records)) * len(samples) // source.shape[0]
        each = np.split(records, np.flatnonzero(np.diff(parts)) + 1)
        return np.vstack(
            [shifted(rows, late) for rows, late in zip(each, samples[np.unique(parts)], strict=True)]
        )

    return mapped_records(source, convert, source.shape[1], source.dtype, name)
