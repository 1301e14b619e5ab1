"""Samples beyond an instrument's range, for which it writes a mark such as 9.9E+37 or infinity."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..waveforms.lazy import LazyRecords, block, blocks
from ..waveforms.traces import Limits, Records, Traces

SMALLEST_MARK = 1e20  # Keysight's 99.999E+30 is the smallest, and may have been scaled from microvolts
MARKS = (-9.9e37, 9.9e37)  # SCPI's infinities, which unlike IEEE's can be filtered and scaled
MARGIN = 0.25  # of the other samples' span, by which an unknown limit is put beyond them


def is_measured(samples: NDArray[Any]) -> NDArray[np.bool_]:
    """Which samples are neither a mark nor NaN."""
    with np.errstate(all="ignore"):
        return np.asarray(np.abs(samples) < SMALLEST_MARK)


def marks_at(records: Records, limits: Limits | None) -> Records:
    """The records with each mark at a limit. Without limits they stay far out, and so clip on any scale."""
    if records.dtype.kind != "f" or records.dtype.itemsize < 4:
        return records

    def moved(samples: NDArray[Any]) -> NDArray[Any]:
        if not samples.size or -SMALLEST_MARK < samples.min() <= samples.max() < SMALLEST_MARK:
            return samples
        return np.where(is_measured(samples), samples, np.clip(samples, *limits or MARKS))

    if isinstance(records, np.ndarray):
        return moved(records)
    return LazyRecords(records.shape, records.dtype, lambda *runs: moved(block(records, *runs)))


def with_common_limits(recordings: Sequence[Traces], channel: str) -> list[Traces]:
    """One detector's recordings, with limits where `channel` has marks and none are stated.

    A calibration takes its scale from the extremes, which a mark would ruin. This reads all samples.
    """
    low, high, marked = math.inf, -math.inf, set()
    unstated = [traces for traces in recordings if getattr(traces, f"{channel}_range") is None]
    for traces in unstated:
        records = getattr(traces, channel)
        for samples in blocks(records) if records is not None and records.dtype.kind == "f" else ():
            if not (measured := is_measured(samples)).all():
                marked.add(traces)
            low = min(low, float(samples.min(initial=np.inf, where=measured)))
            high = max(high, float(samples.max(initial=-np.inf, where=measured)))
    stated = [limits for traces in recordings if (limits := getattr(traces, f"{channel}_range"))]
    margin = MARGIN * (high - low)
    limits = stated[0] if stated else (float(np.float32(low - margin)), float(np.float32(high + margin)))

    def limited(traces: Traces) -> Traces:
        fields: dict[str, Any] = {
            channel: marks_at(getattr(traces, channel), limits),
            f"{channel}_range": limits,
        }
        return replace(traces, **fields)

    return [limited(traces) if traces in marked and low < high else traces for traces in recordings]
