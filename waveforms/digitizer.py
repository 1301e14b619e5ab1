"""What a lesser digitizer would have recorded: less bandwidth, fewer samples, fewer bits."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..recordings import TracesLike, read_recordings
from ..recordings.contents import code_limits
from ..support.arguments import as_numbers, is_one_of, require_type
from ..support.errors import InputError, PnrWarning
from .lazy import mapped_records
from .traces import CHUNK_SAMPLES, Limits, Records, Traces, decimated

PAPER_BAND_HZ = (10e6, 2e9)
MIN_SAMPLES = 8
BASELINE_S = 1e-9  # the start of a record that stands for all that came before it
# Its multiples spread evenly over the records. The golden ratio would beat with the synthetic laser's phase.
PHASE_STEP = math.sqrt(2) - 1
CLIPPED_SHARE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Digitizer:
    """Applied to both channels, in this order.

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
            raise InputError(f"The band is {self.band_hz}. Give its lower and upper edge in Hz, as 10e6:2e9.")
        if not isinstance(self.decimate, int | np.integer) or self.decimate < 1:
            raise InputError(f"Cannot decimate by {self.decimate}. Give a whole number, 1 or more.")
        if not is_one_of(self.bits, None, *range(2, 17)):
            raise InputError(f"Cannot quantise to {self.bits} bits. Give 2 to 16.")


def redigitize(traces: TracesLike, digitizer: Digitizer) -> Traces:
    """The recording as `digitizer` would have made it, in the same unit. Rows are worked out on demand.

    With a sync channel, decimation starts at another sample from record to record, as a sample clock that
    is not locked to the laser would. Without one, the trigger's own sample is always kept.
    """
    (traces,) = read_recordings(traces, ())  # which brings overload marks within the range
    if require_type(digitizer, Digitizer, "digitizer") == Digitizer():
        return traces
    factor = digitizer.decimate
    sections = _band_pass(digitizer.band_hz, traces)
    ac_coupled = digitizer.band_hz is not None and digitizer.band_hz[0] > 0
    phases = 1 if traces.sync is None else factor

    def phase(first_row: int, count: int) -> NDArray[np.intp]:
        """How many samples late each of these records is sampled."""
        return (np.arange(first_row, first_row + count) * PHASE_STEP % 1 * phases).astype(np.intp)

    def convert(source: Records, offset: int | None, limits: Limits | None) -> Records:
        first = -(offset or 0) % factor
        samples = (source.shape[1] - first - phases) // factor + 1
        if samples < MIN_SAMPLES:
            raise InputError(
                f"{traces.name}: decimating records of {source.shape[1]} samples by {factor} leaves fewer "
                f"than {MIN_SAMPLES}. Decimate less, or record for longer."
            )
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
        return mapped_records(source=source, convert=sampled, samples=samples, dtype=dtype, name=traces.name)

    snspd_limits = value_limits(traces.snspd, traces.snspd_range)
    sync_limits = None if traces.sync is None else value_limits(traces.sync, traces.sync_range)
    snspd = convert(traces.snspd, traces.snspd_offset, snspd_limits)
    sync = None if traces.sync is None else convert(traces.sync, traces.sync_offset, sync_limits)
    late = -(traces.snspd_offset or 0) % factor
    first_kept = late if traces.trigger_offset_ps is None else late + phase(0, len(traces))
    return replace(
        decimated(traces, factor, snspd, sync, first_kept * (1e12 / traces.sample_rate)),
        trigger_level=traces.trigger_level if sections is None else None,
        snspd_range=None if ac_coupled else snspd_limits,
        sync_range=None if ac_coupled else sync_limits,
    )


def value_limits(source: Records, stated: Limits | None) -> Limits | None:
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
    if clipped.mean() > CLIPPED_SHARE:
        message = f"{name} is clipped, which filtering hides. Record with a wider range."
        warnings.warn(message, PnrWarning, stacklevel=1)


def _filtered(
    records: NDArray[Any], sections: NDArray[np.float64], sample_rate: float, ac_coupled: bool
) -> NDArray[np.float64]:
    from scipy import signal  # slow to import, and most commands never filter

    quiet = max(min(round(BASELINE_S * sample_rate), records.shape[1] // 16), 1)
    baseline = records[:, :quiet].mean(axis=1, keepdims=True, dtype=np.float64)
    filtered: NDArray[np.float64] = signal.sosfilt(sections, records - baseline)
    return filtered if ac_coupled else filtered + baseline


def _band_pass(band_hz: tuple[float, float] | None, traces: Traces) -> NDArray[np.float64] | None:
    """The filter's second-order sections, or None if there is nothing to filter."""
    if band_hz is None:
        return None
    from scipy import signal

    (low, high), rate = band_hz, traces.sample_rate
    if low >= rate / 2:
        raise InputError(
            f"{traces.name} holds nothing above {rate / 2e9:g} GHz, where the band starts. Lower it."
        )
    if high < rate / 2:
        if low:
            return np.asarray(signal.butter(1, [low, high], "bandpass", fs=rate, output="sos"))
        return np.asarray(signal.butter(1, high, "lowpass", fs=rate, output="sos"))
    if math.isfinite(high):
        warnings.warn(
            f"{traces.name} holds nothing above {rate / 2e9:g} GHz, so the band's upper edge has no effect.",
            PnrWarning,
            stacklevel=3,
        )
    return np.asarray(signal.butter(1, low, "highpass", fs=rate, output="sos")) if low else None


def _full_scale(source: Records, limits: Limits | None) -> float:
    if limits is not None:
        return limits[1] - limits[0] + (source.dtype.kind != "f")
    low, high = math.inf, -math.inf
    block = max(CHUNK_SAMPLES // source.shape[1], 1)
    for first in range(0, source.shape[0], block):
        records = source[first : first + block]
        low, high = min(low, float(records.min())), max(high, float(records.max()))
    return float(2.0 ** math.ceil(math.log2(high - low))) if 0 < high - low < math.inf else 1.0
