"""An ADC's 16-bit codes, and what a lesser digitizer would have recorded: less bandwidth, rate or bits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..support.arguments import as_numbers, is_one_of
from ..support.errors import InputError, warn
from .lazy import Limits, Records, blocks, code_limits, mapped_records
from .traces import Traces

PAPER_BAND_HZ = (10e6, 2e9)
MIN_SAMPLES = 8
BASELINE_S = 1e-9  # the start of a record that stands for all that came before it
# Its multiples spread evenly over the records. The golden ratio would beat with the synthetic laser's phase.
PHASE_STEP = math.sqrt(2) - 1
CLIPPED_FRACTION = 1e-3
CODE_MIN, CODE_MAX = -32768, 32767
ANY_ADC_RANGE = (CODE_MIN, CODE_MAX + 1 - 256)  # what every MSB-aligned ADC of 8 bits or more reaches


def to_codes(values: NDArray[Any], gain: float, zero: float, name: str) -> NDArray[np.int16]:
    """Scale recorded values to 16-bit codes, saturating as an ADC would."""
    if values.dtype == np.int16 and gain == 1 and zero == 0:
        return values
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinite samples. Remove those records.", "not_finite")
    codes: NDArray[np.float64] = np.rint((values.astype(np.float64) - zero) * gain)
    return np.clip(codes, CODE_MIN, CODE_MAX).astype(np.int16)


def adc_step(codes: NDArray[np.integer]) -> int:
    """The codes from one level of the ADC to the next. One of under 16 bits leaves the low bits at 0."""
    used_bits = int(np.bitwise_or.reduce(codes, axis=None))
    return min(used_bits & -used_bits, 256) or 1


@dataclass(frozen=True, kw_only=True)
class Digitizer:
    """A digitizer's bandwidth, rate and resolution. They are applied to both channels, in this order.

    band_hz: the -3 dB points of a first-order band-pass. A lower one of 0 makes it a low-pass.
    decimate: keep every such sample.
    bits: the resolution, over the recorder's range. Where a file states none, that is the range of its
        8- or 16-bit integers, or else the least power of two that holds the signal.
    """

    band_hz: tuple[float, float] | None = None
    decimate: int = 1
    bits: int | None = None

    def __post_init__(self) -> None:
        band = None if self.band_hz is None else as_numbers(self.band_hz, "band_hz", 1)
        if band is not None and not (len(band) == 2 and 0 <= band[0] < band[1]):
            raise InputError(f"The band is {self.band_hz}. Give two edges in Hz, as 10e6:2e9.", "bad_band")
        if not isinstance(self.decimate, int | np.integer) or self.decimate < 1:
            raise InputError(f"Cannot decimate by {self.decimate}. Give 1, 2, 3 or more.", "bad_decimation")
        if not is_one_of(self.bits, None, *range(2, 17)):
            raise InputError(f"Cannot quantise to {self.bits} bits. Give 2 to 16.", "bad_bits")


def digitized(traces: Traces, digitizer: Digitizer) -> Traces:
    """The work of the public `redigitize`, which describes it, on a recording that is already open."""
    if digitizer == Digitizer():
        return traces
    factor = digitizer.decimate
    sections = _band_pass(digitizer.band_hz, traces)
    ac_coupled = digitizer.band_hz is not None and digitizer.band_hz[0] > 0
    phases = 1 if traces.sync is None else factor

    def phase(first_row: int, count: int) -> NDArray[np.intp]:
        """How many samples late each of these records is sampled."""
        return (np.arange(first_row, first_row + count) * PHASE_STEP % 1 * phases).astype(np.intp)

    def convert(source: Records, first: int, limits: Limits | None) -> Records:
        samples = (source.shape[1] - first - phases) // factor + 1
        if samples < MIN_SAMPLES:
            cause = f"decimating {source.shape[1]} samples by {factor} leaves fewer than {MIN_SAMPLES}"
            raise InputError(f"{traces.name}: {cause}. Decimate less, or record more.", "bad_decimation")
        step = None if digitizer.bits is None else _full_scale(source, limits) / 2**digitizer.bits

        def sampled(records: NDArray[Any], first_row: int) -> NDArray[np.float64]:
            if sections is not None:
                _warn_if_clipped(records, limits, traces.name)
                records = _filtered(records, sections, traces.sample_rate, ac_coupled)
            columns = first + factor * np.arange(samples) + phase(first_row, len(records))[:, None]
            values = np.take_along_axis(records, columns, axis=1).astype(np.float64)
            return values if step is None else _quantised(values, step, None if ac_coupled else limits)

        dtype = source.dtype.newbyteorder("=")
        if ac_coupled and dtype != np.uint64:  # which brings negative values and overshoot
            dtype = np.promote_types(dtype, np.int16)
        return mapped_records(source, sampled, samples, dtype, traces.name)

    late = -(traces.snspd_offset or 0) % factor
    first_kept = late if traces.trigger_offset_ps is None else late + phase(0, len(traces))
    return replace(
        _decimated(traces, factor, convert, first_kept * (1e12 / traces.sample_rate)),
        trigger_level=traces.trigger_level if sections is None else None,
        snspd_range=None if ac_coupled else _limits(traces.snspd, traces.snspd_range),
        sync_range=None if ac_coupled or traces.sync is None else _limits(traces.sync, traces.sync_range),
    )


def averaged(traces: Traces, factor: int) -> Traces:
    """The recording with each `factor` samples replaced by their mean. One group starts at the trigger."""
    if factor == 1:
        return traces

    def convert(source: Records, first: int, limits: Limits | None) -> Records:
        samples = (source.shape[1] - first) // factor

        def means(records: NDArray[Any], _: int) -> NDArray[np.float64]:
            phases = [records[:, first + phase :: factor][:, :samples] for phase in range(factor)]
            values = np.zeros(phases[0].shape)
            for phase in phases:
                values += phase
            values /= factor
            if limits is not None and not limits[0] < records.min() <= records.max() < limits[1]:
                # A group with a clipped sample must still be seen as clipped.
                values[np.min(phases, axis=0) <= limits[0]] = limits[0]
                values[np.max(phases, axis=0) >= limits[1]] = limits[1]
            return values

        return mapped_records(source, means, samples, source.dtype, traces.name)

    middle_ps = (-(traces.snspd_offset or 0) % factor + (factor - 1) / 2) * 1e12 / traces.sample_rate
    return _decimated(traces, factor, convert, middle_ps)


def _decimated(
    traces: Traces, factor: int, convert: Callable[[Records, int, Limits | None], Records], later_ps: Any
) -> Traces:
    """The recording with one sample for every `factor`. Its records then start `later_ps` later.

    convert: makes a channel from its records, the first sample to keep, and its limits.
    """
    changes: dict[str, Any] = {"sample_rate": traces.sample_rate / factor}
    for name in ("snspd", "sync"):
        records, offset, stated = (getattr(traces, name + ending) for ending in ("", "_offset", "_range"))
        if records is not None:
            changes[name] = convert(records, -(offset or 0) % factor, _limits(records, stated))
        if offset is not None:
            changes[f"{name}_offset"] = -(-offset // factor)
    since = None if traces.since_click is None else traces.since_click // factor
    offsets_ps = None if traces.trigger_offset_ps is None else traces.trigger_offset_ps + later_ps
    return replace(traces, since_click=since, trigger_offset_ps=offsets_ps, **changes)


def _limits(source: Records, stated: Limits | None) -> Limits | None:
    """The recorder's range: as stated, or else that of 8- or 16-bit integers."""
    return code_limits(source.dtype) if stated is None and source.dtype.itemsize <= 2 else stated


def _quantised(values: NDArray[np.float64], step: float, limits: Limits | None) -> NDArray[np.float64]:
    quantised: NDArray[np.float64] = np.rint(values / step) * step
    if limits is None:
        return quantised
    # Samples at the recorder's limits stay there, so that they are still seen as clipped.
    return np.where(np.isin(values, limits), values, np.clip(quantised, *limits))


def _warn_if_clipped(records: NDArray[Any], limits: Limits | None, name: str) -> None:
    if limits is None:
        return
    low, high = limits
    margin = (high - low) / 2**10
    clipped = (records.min(axis=1) <= low + margin) | (records.max(axis=1) >= high - margin)
    if clipped.mean() > CLIPPED_FRACTION:
        warn(f"{name} is clipped, which filtering hides. Record with a wider range.", "clipped")


def _filtered(
    records: NDArray[Any], sections: NDArray[np.float64], sample_rate: float, ac_coupled: bool
) -> NDArray[np.float64]:
    quiet = max(min(round(BASELINE_S * sample_rate), records.shape[1] // 16), 1)
    baseline = records[:, :quiet].mean(axis=1, keepdims=True, dtype=np.float64)
    filtered: NDArray[np.float64] = scipy.signal.sosfilt(sections, records - baseline)
    return filtered if ac_coupled else filtered + baseline


def _band_pass(band_hz: tuple[float, float] | None, traces: Traces) -> NDArray[np.float64] | None:
    """The filter's second-order sections, or None if there is nothing to filter."""
    if band_hz is None:
        return None
    (low, high), rate = band_hz, traces.sample_rate
    butter = partial(scipy.signal.butter, 1, fs=rate, output="sos")
    nothing_above = f"{traces.name} holds nothing above {rate / 2e9:g} GHz"
    if low >= rate / 2:
        raise InputError(f"{nothing_above}, where the band starts. Lower it.", "bad_band")
    if high < rate / 2:
        return np.asarray(butter([low, high], "bandpass") if low else butter(high, "lowpass"))
    if math.isfinite(high):
        warn(f"{nothing_above}, so the band's upper edge has no effect.", "band_too_wide")
    return np.asarray(butter(low, "highpass")) if low else None


def _full_scale(source: Records, limits: Limits | None) -> float:
    if limits is not None:
        return limits[1] - limits[0] + (source.dtype.kind != "f")
    low, high = math.inf, -math.inf
    for records in blocks(source):
        low, high = min(low, float(records.min())), max(high, float(records.max()))
    return float(2.0 ** math.ceil(math.log2(high - low))) if 0 < high - low < math.inf else 1.0
