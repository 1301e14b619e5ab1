"""A first pass over a recording: its range of values, and a few records to look at."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.errors import CalibrationError, InputError
from ...support.progress import progress
from ...waveforms.traces import Traces
from ..peaks.histogram import ENOUGH_CLICKS

PREVIEW_SAMPLES = 1 << 21  # of each channel, for each of two recordings; more recordings share twice as many


@dataclass(frozen=True, kw_only=True, eq=False)
class Preview:
    """Some records of `traces`, as recorded.

    numbers: of these records in the recording.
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
    return tuple(scan(traces, 2 * PREVIEW_SAMPLES // max(len(recordings), 2)) for traces in recordings)


def scan(traces: Traces, budget_samples: int) -> Preview:
    """Read all of `traces`, and keep about `budget_samples` of each channel."""
    if not len(traces) or not traces.snspd.shape[1] or (traces.sync is not None and not traces.sync.shape[1]):
        raise CalibrationError(f"{traces.name} holds no records. Check the file.")
    wanted = int(np.clip(budget_samples // traces.snspd.shape[1], 32, 4096))
    stride = math.ceil(len(traces) / wanted)
    extremes: dict[str, tuple[float, float]] = {}
    kept: dict[str, NDArray[Any]] = {}
    swing, numbers, start = np.empty(0), np.empty(0, np.intp), 0
    with progress(f"Reading {traces.name}", len(traces)) as advance:
        for chunk in traces.chunks():
            channels = {"snspd": chunk.snspd[:]} | ({} if chunk.sync is None else {"sync": chunk.sync[:]})
            ranges = {name: _record_ranges(values, name, start, traces) for name, values in channels.items()}
            for name, (low, high) in ranges.items():
                lowest, highest = extremes.get(name, (math.inf, -math.inf))
                extremes[name] = min(lowest, float(low.min())), max(highest, float(high.max()))
            earlier = len(swing)
            swing = np.r_[swing, ranges["snspd"][1] - ranges["snspd"][0]]
            numbers = np.r_[numbers, start : start + len(chunk)]
            keep = numbers % stride == 0
            keep[np.argsort(-swing, kind="stable")[: min(ENOUGH_CLICKS, wanted)]] = True
            for name, values in channels.items():
                old = kept.get(name, values[:0])
                kept[name] = np.concatenate([old[keep[:earlier]], values[keep[earlier:]]])
            swing, numbers, start = swing[keep], numbers[keep], start + len(chunk)
            advance(len(chunk))
    return Preview(
        traces=traces, records=kept, numbers=numbers, spread=numbers % stride == 0, extremes=extremes
    )


def _record_ranges(
    values: NDArray[Any], channel: str, start: int, traces: Traces
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    low, high = values.min(axis=1).astype(np.float64), values.max(axis=1).astype(np.float64)
    for record in np.flatnonzero(~(np.isfinite(low) & np.isfinite(high))):
        raise InputError(
            f"{traces.name} holds NaN or infinite samples, first in record {start + record} of {channel}. "
            "Remove those records."
        )
    return low, high
