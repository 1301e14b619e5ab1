"""A first pass over a recording: a sample of its records, its range of values, and a scale for that."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.display import progress
from ...support.errors import CalibrationError, InputError
from ...waveforms.digitizer import CODE_MAX, CODE_MIN, adc_step
from ...waveforms.traces import Traces
from ..calibration import Scale
from ..peaks.histogram import ENOUGH_CLICKS

PREVIEW_SAMPLES = 1 << 21  # of each channel, for each of two recordings; more recordings share twice as many
HEADROOM = 2.0  # later recordings may swing this many times as far as the ones seen


class Preview(NamedTuple):
    """Some records of `traces`, as recorded.

    records: by channel name. numbers: their indices in the recording.
    spread: which rows are evenly spread over the recording. The others are there for their large swing
        on the SNSPD channel, since nearly all records of a reference may be empty.
    extremes: the lowest and highest value in the whole recording, by channel name.
    """

    traces: Traces
    records: dict[str, NDArray[Any]]
    numbers: NDArray[np.intp]
    spread: NDArray[np.bool_]
    extremes: dict[str, tuple[float, float]]


def scan_all(recordings: Sequence[Traces]) -> tuple[Preview, ...]:
    """A preview of each recording. Together they stay within a fixed amount of memory."""
    return tuple(scan(traces, 2 * PREVIEW_SAMPLES // max(len(recordings), 2)) for traces in recordings)


def scan(traces: Traces, budget_samples: int) -> Preview:
    """Read all of `traces`, and keep about `budget_samples` of each channel."""
    if not len(traces) or not traces.snspd.shape[1] or (traces.sync is not None and not traces.sync.shape[1]):
        raise CalibrationError(f"{traces.name} holds no records. Check the file.", "no_records")
    wanted = int(np.clip(budget_samples // traces.snspd.shape[1], 32, 4096))
    stride = math.ceil(len(traces) / wanted)
    extremes: dict[str, tuple[float, float]] = {}
    kept: dict[str, NDArray[Any]] = {}
    swing, numbers, start = np.empty(0), np.empty(0, np.intp), 0
    with progress(f"Reading {traces.name}", len(traces)) as advance:
        for chunk in traces.chunks():
            channels = {"snspd": chunk.snspd[:]} | ({} if chunk.sync is None else {"sync": chunk.sync[:]})
            earlier = len(swing)
            for name, values in channels.items():
                low, high = values.min(axis=1).astype(np.float64), values.max(axis=1).astype(np.float64)
                for record in start + np.flatnonzero(~(np.isfinite(low) & np.isfinite(high))):
                    text = f"{traces.name} holds NaN or infinite samples, first in record {record} of {name}."
                    raise InputError(f"{text} Remove those records.", "not_finite")
                lowest, highest = extremes.get(name, (math.inf, -math.inf))
                extremes[name] = min(lowest, float(low.min())), max(highest, float(high.max()))
                if name == "snspd":
                    swing = np.r_[swing, high - low]
            numbers = np.r_[numbers, start : start + len(chunk)]
            keep = numbers % stride == 0
            keep[np.argsort(-swing, kind="stable")[: min(ENOUGH_CLICKS, wanted)]] = True
            for name, values in channels.items():
                old = kept.get(name, values[:0])
                kept[name] = np.concatenate([old[keep[:earlier]], values[keep[earlier:]]])
            swing, numbers, start = swing[keep], numbers[keep], start + len(chunk)
            advance(len(chunk))
    return Preview(traces, kept, numbers, numbers % stride == 0, extremes)


def choose_scale(previews: Sequence[Preview], channel: str) -> Scale:
    """How the values of "snspd" or "sync" become 16-bit codes, and the codes at which the recorder clips."""
    low = min(preview.extremes[channel][0] for preview in previews)
    high = max(preview.extremes[channel][1] for preview in previews)
    records = [preview.records[channel] for preview in previews]
    dtype = np.result_type(*records)
    values = np.concatenate([part.ravel() for part in records])
    floor, ceiling = _rails(values, low, high)

    stated = [limits for preview in previews if (limits := getattr(preview.traces, f"{channel}_range"))]
    if stated:
        floor = max(floor, min(limits[0] for limits in stated))
        ceiling = min(ceiling, max(limits[1] for limits in stated))
    if dtype.kind in "iu":
        step = adc_step(values)
        floor, ceiling = max(floor, np.iinfo(dtype).min), min(ceiling, np.iinfo(dtype).max + 1 - step)
    if dtype.kind == "i" and dtype.itemsize >= 2 and low >= CODE_MIN and high <= CODE_MAX:
        gain, zero, ceiling = 1.0, 0.0, min(ceiling, CODE_MAX + 1 - step)
    else:
        gain, zero = 2 * CODE_MAX / (HEADROOM * (high - low) or 1), (high + low) / 2
    clip_low, clip_high = np.clip(np.rint((np.array([floor, ceiling]) - zero) * gain), CODE_MIN, CODE_MAX)
    return Scale(gain=gain, zero=zero, clip_low=int(clip_low), clip_high=int(clip_high))


def _rails(values: NDArray[Any], low: float, high: float) -> tuple[float, float]:
    """The extremes, where samples pile up on them as on the end of an ADC's range; else infinite."""
    levels, counts = np.unique(values, return_counts=True)
    baseline = float(levels[np.searchsorted(np.cumsum(counts), len(values) / 2)])

    def piles_up(extreme: float, level: float, inward: NDArray[np.intp]) -> bool:
        is_baseline = abs(extreme - baseline) <= 0.1 * (high - low)
        return level == extreme and not is_baseline and len(inward) > 4 and inward[0] > 10 + inward[1:4].sum()

    floor = low if piles_up(low, levels[0], counts) else -np.inf
    return floor, high if piles_up(high, levels[-1], counts[::-1]) else np.inf
