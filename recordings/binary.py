"""Reads binary files. Each size in a header is checked against the file's own before it is used."""

import os
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..support.errors import InputError
from ..waveforms.lazy import LazyRecords

Pair = tuple[int, int]

SPAN_BYTES = 1 << 24  # the most that is read at once where only part of it is wanted
SEEK_BYTES = 1 << 14  # a gap that is quicker to skip than to read


class ByteSource(ABC):
    """A file, or a member of an archive."""

    name: str
    size: int

    @abstractmethod
    def fill(self, buffers: NDArray[np.uint8], offsets: Sequence[int]) -> None:
        """Read into each row of `buffers` from its offset."""

    def damaged(self, cause: object) -> InputError:
        return InputError(f"{self.name} is damaged: {cause}. Copy or save it again.")

    def cut_short(self, needed: int) -> InputError:
        return InputError(
            f"{self.name} is cut short: its header calls for {needed:,} bytes and it holds {self.size:,}. "
            "Copy or save it again."
        )

    def require(self, offset: int, length: int) -> None:
        if offset < 0 or length < 0:
            raise self.damaged("its header holds a negative size")
        if offset + length > self.size:
            raise self.cut_short(offset + length)

    def read(self, offset: int, length: int) -> bytes:
        self.require(offset, length)
        buffer = np.empty((1, length), np.uint8)
        self.fill(buffer, [offset])
        return buffer.tobytes()

    def unpack(self, offset: int, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.read(offset, struct.calcsize(layout)))

    def records(self, offset: int, shape: Pair, dtype: DTypeLike, steps: Pair | None = None) -> LazyRecords:
        """Records at `offset`, with these steps in bytes from record to record and from sample to sample."""
        item = np.dtype(dtype)
        if min(shape) < 1:
            raise InputError(f"{self.name} holds no samples. Save the waveform itself, with its data.")
        steps = steps or (shape[1] * item.itemsize, item.itemsize)
        if min(steps) < item.itemsize:
            raise self.damaged("its samples overlap")
        self.require(offset, _extent(shape, steps, item))

        def read(rows: range, columns: range) -> NDArray[Any]:
            start = offset + rows.start * steps[0] + columns.start * steps[1]
            if steps[0] < steps[1]:
                return _gather(self, start, (len(columns), len(rows)), (steps[1], steps[0]), item).T
            return _gather(self, start, (len(rows), len(columns)), steps, item)

        return LazyRecords(shape, item, read)

    def values(self, offset: int, count: int, dtype: DTypeLike, step: int) -> NDArray[Any]:
        """One field of a table whose `count` entries are `step` bytes apart."""
        if not count:
            return np.empty(0, dtype)
        return self.records(offset, (count, 1), dtype, (step, np.dtype(dtype).itemsize))[:].ravel()


class BinaryFile(ByteSource):
    """Opens the file for each read, so that a recording can have more files than a process may hold open."""

    def __init__(self, path: Path) -> None:
        status = path.stat()
        self.name, self.size, self._modified = str(path), status.st_size, status.st_mtime_ns
        self.path, self.absolute_path = path, path.absolute()

    def fill(self, buffers: NDArray[np.uint8], offsets: Sequence[int]) -> None:
        with self.absolute_path.open("rb") as file:
            status = os.fstat(file.fileno())
            if (status.st_size, status.st_mtime_ns) != (self.size, self._modified):
                raise InputError(f"{self.name} changed while in use. Read it again once it is complete.")
            for buffer, offset in zip(buffers, offsets, strict=True):
                file.seek(offset)
                if file.readinto(buffer.data) != len(buffer):
                    raise self.cut_short(offset + len(buffer))


def text_field(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1").strip()


def _extent(shape: Pair, steps: Pair, item: np.dtype[Any]) -> int:
    return (shape[0] - 1) * steps[0] + (shape[1] - 1) * steps[1] + item.itemsize


def _gather(source: ByteSource, start: int, shape: Pair, steps: Pair, item: np.dtype[Any]) -> NDArray[Any]:
    """Read a block whose items are `steps` bytes apart along its axes. The first step is the longer one."""
    span, line = _extent(shape, steps, item), _extent((1, shape[1]), steps, item)
    sparse = shape[0] > 1 and steps[0] - line > SEEK_BYTES
    size = shape[0] * line if sparse else span
    if size > max(SPAN_BYTES, 2 * shape[0] * shape[1] * item.itemsize):
        axis = 0 if shape[0] > 1 else 1
        half = shape[axis] // 2
        first, second = (((n, shape[1]) if axis == 0 else (1, n)) for n in (half, shape[axis] - half))
        halves = [(start, first), (start + half * steps[axis], second)]
        return np.concatenate([_gather(source, at, part, steps, item).copy() for at, part in halves], axis)
    buffers = np.empty((shape[0], line) if sparse else (1, span), np.uint8)
    source.fill(buffers, range(start, start + len(buffers) * steps[0], steps[0]))
    return np.ndarray(shape, item, buffers, strides=(line if sparse else steps[0], steps[1]))
