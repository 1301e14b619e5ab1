"""A recorder's limits, and the marks that it writes for samples beyond them, such as 9.9E+37 or infinity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .lazy import Limits, Records, blocks, elementwise

SMALLEST_MARK = 1e20  # Keysight's 99.999E+30 is the smallest, and may have been scaled from microvolts
MARKS = (-9.9e37, 9.9e37)  # SCPI's infinities, which unlike IEEE's can be filtered and scaled
MARGIN = 0.25  # of the other samples' span, by which an unknown limit is put beyond them


def code_limits(dtype: DTypeLike) -> Limits | None:
    """The range of an integer type. None for floating point."""
    kind: np.dtype[Any] = np.dtype(dtype)
    return None if kind.kind == "f" else (np.iinfo(kind).min, np.iinfo(kind).max)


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

    return moved(records) if isinstance(records, np.ndarray) else elementwise(records, records.dtype, moved)


def limits_for_marks(channels: Sequence[tuple[Records | None, Limits | None]]) -> list[Limits | None]:
    """For one channel of several recordings, each with its stated limits: those that each still needs.

    A recording needs limits if it has marks and states none. It gets those of another recording, or else
    limits beyond the samples of all. This reads all floating-point samples that have no limits.
    """
    low, high, marked = math.inf, -math.inf, set()
    for at, (records, stated) in enumerate(channels):
        if records is not None and records.dtype.kind == "f" and stated is None:
            for samples in blocks(records):
                if not (measured := is_measured(samples)).all():
                    marked.add(at)
                low = min(low, float(samples.min(initial=np.inf, where=measured)))
                high = max(high, float(samples.max(initial=-np.inf, where=measured)))
    margin = MARGIN * (high - low)
    beyond = float(np.float32(low - margin)), float(np.float32(high + margin))
    limits = next((stated for _, stated in channels if stated), beyond)
    return [limits if at in marked and low < high else None for at in range(len(channels))]
