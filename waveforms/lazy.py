"""Records that stay on disk until rows are asked for, and ways to rearrange and convert them there.

For a sample beyond its limits, a recorder may write an overload mark, such as 9.9E+37 or infinity.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, Protocol, TypeGuard

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..support.errors import InputError

CHUNK_SAMPLES = 1 << 21
SKIPPED_ROWS = 32  # a gap between wanted rows that is quicker to skip than to read
SMALLEST_MARK = 1e20  # Keysight's 99.999E+30 is the smallest, and may have been scaled from microvolts
MARKS = (-9.9e37, 9.9e37)  # SCPI's infinities, which unlike IEEE's can be filtered and scaled

ReadBlock = Callable[[range, range], NDArray[Any]]
Limits = tuple[float, float]  # the lowest and highest value that a recorder can give
Convert = Callable[[NDArray[Any], int], NDArray[np.floating]]


class Records(Protocol):
    """Records × samples: an array, or a file that reads a slice of rows on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


class LazyRecords:
    """Records × samples that index like an array. `read` gives the block for a range of rows and columns."""

    ndim = 2

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, read: ReadBlock) -> None:
        self.shape = tuple(int(length) for length in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self._read = read

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} {self.dtype} samples, read on demand>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any, /) -> NDArray[Any]:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        if isinstance(rows, int | np.integer):
            row = range(len(self))[rows]
            return np.asarray(self[row : row + 1][0, columns])
        if not (_is_run(rows) and _is_run(columns)):
            return rows_of(self, np.arange(len(self))[rows])[:][:, columns]
        rows, columns = range(len(self))[rows], range(self.shape[1])[columns]
        if not rows or not columns:
            return np.empty((len(rows), len(columns)), self.dtype)
        return np.ascontiguousarray(self._read(rows, columns), self.dtype)


def _is_run(index: object) -> TypeGuard[slice]:
    return isinstance(index, slice) and index.step in (None, 1)


def as_slice(run: range) -> slice:
    return slice(run.start, run.stop)


def block(records: Records, rows: range, columns: range) -> NDArray[Any]:
    """Part of the records, without reading more of a long one than is needed."""
    if isinstance(records, LazyRecords | np.ndarray):
        return records[as_slice(rows), as_slice(columns)]
    return records[as_slice(rows)][:, as_slice(columns)]


def rows_per_chunk(records: Records) -> int:
    return max(CHUNK_SAMPLES // max(records.shape[1], 1), 1)


def blocks(records: Records) -> Iterator[NDArray[Any]]:
    """All samples in order, a few megabytes at a time. A longer record comes in pieces."""
    (count, samples), step = records.shape, rows_per_chunk(records)
    for row in range(0, count, step):
        for column in range(0, samples, CHUNK_SAMPLES):
            rows = range(row, min(row + step, count))
            yield block(records, rows, range(column, min(column + CHUNK_SAMPLES, samples)))


def elementwise(records: Records, dtype: DTypeLike, convert: Callable[[NDArray[Any]], Any]) -> LazyRecords:
    """Records of the same shape, whose samples pass through `convert` when they are read."""
    return LazyRecords(records.shape, dtype, lambda rows, columns: convert(block(records, rows, columns)))


def scaled(records: Records, gain: float, offset: float = 0.0) -> LazyRecords:
    """`records * gain + offset`. Single precision is ample for an ADC's codes."""
    dtype = np.float64 if records.dtype.itemsize > 4 else np.float32

    def convert(samples: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            return (samples.astype(np.float64) * gain + offset).astype(dtype)

    return elementwise(records, dtype, convert)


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


def transposed(records: Records) -> LazyRecords:
    return LazyRecords(records.shape[::-1], records.dtype, lambda *runs: block(records, *runs[::-1]).T)


def rows_of(records: Records, kept: range | NDArray[np.intp]) -> LazyRecords:
    """The records with these numbers, in this order. Those that lie close together are read together."""
    step = rows_per_chunk(records)

    def read(rows: range, columns: range) -> NDArray[Any]:
        wanted = kept[as_slice(rows)]
        if isinstance(wanted, range) and wanted.step == 1:
            return block(records, wanted, columns)
        wanted, order = np.asarray(wanted), np.argsort(wanted)
        apart = (np.diff(wanted[order]) > SKIPPED_ROWS) | (np.diff(wanted[order] // step) > 0)
        picked = np.empty((len(wanted), len(columns)), records.dtype)
        for places in np.split(order, np.flatnonzero(apart) + 1):
            near = wanted[places]
            picked[places] = block(records, range(near[0], near[-1] + 1), columns)[near - near[0]]
        return picked

    return LazyRecords((len(kept), records.shape[1]), records.dtype, read)


def mapped_records(
    source: Records, convert: Convert, samples: int, dtype: np.dtype[Any], name: str
) -> LazyRecords:
    """Records that pass through `convert`, and then round and saturate as an ADC of `dtype` would.

    convert: takes some rows of `source` and the number of the first, and gives rows of `samples` values.
    name: what messages call the recording.
    """
    step = max(CHUNK_SAMPLES // max(source.shape[1], samples), 1)

    def read(rows: range, columns: range) -> NDArray[Any]:
        converted = np.empty((len(rows), samples), dtype)
        for at in range(0, len(rows), step):
            values = convert(source[as_slice(rows[at : at + step])], rows[at])
            if dtype.kind != "f":
                if not np.isfinite(values).all():
                    raise InputError(f"{name} holds NaN or infinity. Remove those records.", "not_finite")
                values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
            converted[at : at + step] = values
        return converted[:, as_slice(columns)]

    return LazyRecords((source.shape[0], samples), dtype, read)


def stacked(parts: Sequence[Records]) -> Records:
    """The records of each part, one after the other."""
    if len(parts) == 1:
        return parts[0]
    starts = [0, *accumulate(part.shape[0] for part in parts)]

    def read(rows: range, columns: range) -> NDArray[Any]:
        pieces = []
        for at in range(bisect_right(starts, rows.start) - 1, bisect_right(starts, rows.stop - 1)):
            first, stop = max(rows.start, starts[at]), min(rows.stop, starts[at + 1])
            pieces.append(block(parts[at], range(first - starts[at], stop - starts[at]), columns))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    dtype = np.result_type(*{part.dtype for part in parts})
    return LazyRecords((starts[-1], parts[0].shape[1]), dtype, read)


def folded(flat: Records, samples: int) -> LazyRecords:
    """Split one long row, which holds records back to back, into records of this length."""

    def read(rows: range, columns: range) -> NDArray[Any]:
        start = rows.start * samples
        if len(rows) == 1:
            return block(flat, range(1), range(start + columns.start, start + columns.stop))
        run = block(flat, range(1), range(start, rows.stop * samples))
        return run.reshape(len(rows), samples)[:, as_slice(columns)]

    return LazyRecords((flat.shape[1] // samples, samples), flat.dtype, read)
