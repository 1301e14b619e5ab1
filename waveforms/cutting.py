"""Cuts a continuous capture into one record for each sync pulse, without loading it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..support.display import progress
from ..support.errors import InputError, warn
from .edges import level_in_pulse_train
from .lazy import CHUNK_SAMPLES, LazyRecords, Records, block, blocks, is_measured
from .rough_pulses import some_records
from .traces import UNKNOWN_GAP_S, Traces

MANY_PULSES = 32  # a lone record with this many sync pulses is cut even without --cut
SHORTEST_PERIOD = 16
RECORD_S, EARLIEST_S, LATEST_S = 100e-9, 100e-9, 500e-9  # a record, and the core's reach around a trigger
SEARCHED_PULSES = 20_000


def cut_at_sync(
    detectors: list[Traces],
    length: int | None,
    pretrigger: int | None,
    delays_s: Sequence[float],
    asked: bool,
) -> list[Traces]:
    """Each detector's records around the same sync pulses.

    length, pretrigger: the samples in a record and before its sync edge. By default they follow the pulses.
    delays_s: each detector's expected delay against the first one's. It may be empty.
    asked: whether to refuse what is no continuous capture. Otherwise that is returned as it is.
    """
    traces, sync = detectors[0], detectors[0].sync
    if sync is not None and any(sync.shape != other.snspd.shape for other in detectors):
        sync = None
    found = None if sync is None else level_in_pulse_train(some_records(sync).ravel(), traces.trigger_level)
    edges = _edges(sync, found.level, found.height) if sync is not None and found else np.empty(0, np.int64)
    period = int(np.median(np.diff(edges))) if len(edges) > 1 else 0
    if sync is None or not found or period < SHORTEST_PERIOD or (not asked and len(edges) < MANY_PULSES):
        if not asked:
            return detectors
        needs = "a train of pulses on a sync channel as long as the detector's"
        raise InputError(f"{traces.name}: --cut needs {needs}. Check --sync.", "cannot_cut")

    length = length or min(period, max(round(RECORD_S * traces.sample_rate), 64))
    if pretrigger is None:
        sync_offset = -(length // 4)
        delays = [_delay(traces, edges, period)]
        for other, later_s in zip(detectors[1:], delays_s[1:] or repeat(0.0), strict=False):
            delays.append(_delay(other, edges, period, delays[0] + round(later_s * traces.sample_rate)))
        offsets = [delay - length // 3 for delay in delays]
    else:
        sync_offset, offsets = -pretrigger, [-pretrigger] * len(detectors)
    within = edges % traces.snspd.shape[1]
    first, last = min(sync_offset, *offsets), max(sync_offset, *offsets) + length
    whole = edges[(within + first >= 0) & (within + last <= traces.snspd.shape[1])]
    if not len(whole):
        raise InputError(f"{traces.name} is too short for one record. Lower --record-length.", "cannot_cut")
    whose = "detector's" if len(detectors) == 1 else "detectors'"
    warn(
        f"{traces.name}: cut into {len(whole):,} records of {length} samples at its {len(edges):,} sync "
        f"pulses, with the {whose} starting {' and '.join(map(str, offsets))} samples from each. "
        "--record-length, --pretrigger and --no-cut change that.",
        "cut_into_records",
    )
    sync, times_s = _windows(sync, whole + sync_offset, length), _times_s(traces, whole)
    return [
        replace(
            detector,
            snspd=_windows(detector.snspd, whole + offset, length),
            sync=sync,
            trigger_level=found.level,
            snspd_offset=offset,
            sync_offset=sync_offset,
            since_click=None,
            trigger_offset_ps=None,
            trigger_time_s=times_s,
        )
        for detector, offset in zip(detectors, offsets, strict=True)
    ]


def _times_s(capture: Traces, samples: NDArray[np.int64]) -> NDArray[np.float64]:
    """When these samples were taken. They count through the capture as if it were one row."""
    rows, columns = np.divmod(samples, capture.snspd.shape[1])
    row_s = capture.snspd.shape[1] / capture.sample_rate + UNKNOWN_GAP_S
    starts_s = rows * row_s if capture.trigger_time_s is None else capture.trigger_time_s[rows]
    return np.asarray(starts_s + columns / capture.sample_rate)


def _edges(sync: Records, level: float, swing: float) -> NDArray[np.int64]:
    """Each pulse's first sample past the level. The signal must fall back by a fifth before the next."""
    found, position, was_past = [], 0, True
    with progress("Finding sync pulses", sync.shape[0] * sync.shape[1], "samples") as advance:
        for piece in blocks(sync):
            above = (piece.ravel() - np.float64(level)) / swing
            decided = np.flatnonzero((above >= 0) | (above < -0.2))
            past = np.concatenate([[was_past], above[decided] >= 0])
            found.append(decided[past[1:] & ~past[:-1]] + position)
            position, was_past = position + piece.size, bool(past[-1])
            advance(piece.size)
    return np.concatenate(found)


def _delay(traces: Traces, edges: NDArray[np.int64], period: int, beside: int | None = None) -> int:
    """Samples from the sync edge to the detector's steepest one.

    beside: the delay that is expected. Of the laser's periods, that which comes nearest to it is searched.
    """
    earliest = max(round(EARLIEST_S * traces.sample_rate), 16)
    latest = max(round(LATEST_S * traces.sample_rate), 48)
    early = min(period // 4 if beside is None else max(period // 2 - beside, period - latest), earliest)
    span = min(period, early + latest)
    lag = min(max(round(0.4e-9 * traces.sample_rate), 1), span // 4)
    within = edges % traces.snspd.shape[1]
    usable = edges[(within >= early) & (within - early + span + lag <= traces.snspd.shape[1])]
    steepness = np.zeros(span)
    for piece in blocks(_windows(traces.snspd, usable[:SEARCHED_PULSES] - early, span + lag)):
        samples = np.where(is_measured(piece), piece, np.nan).astype(np.float64)
        # A high power lets a few clicks outweigh the noise of many empty records.
        steepness += np.nansum(np.square(np.square(samples[:, lag:] - samples[:, :-lag])) ** 2, axis=0)
    return int(steepness.argmax()) - early + lag // 2


def _windows(capture: Records, starts: NDArray[np.int64], length: int) -> LazyRecords:
    """Records of `length` samples at `starts`, which count through the capture as if it were one row."""

    def read(rows: range, columns: range) -> NDArray[Any]:
        row, column = np.divmod(starts[rows.start : rows.stop] + columns.start, capture.shape[1])
        breaks = np.flatnonzero(np.diff(row) | np.diff(column // CHUNK_SAMPLES)) + 1
        pieces = []
        for at, near in zip(row[np.r_[0, breaks]], np.split(column, breaks), strict=True):
            segment = block(capture, range(at, at + 1), range(near[0], near[-1] + len(columns)))[0]
            pieces.append(sliding_window_view(segment, len(columns))[near - near[0]])
        return np.concatenate(pieces)

    return LazyRecords((len(starts), length), capture.dtype, read)
