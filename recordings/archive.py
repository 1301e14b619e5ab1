"""Random access to deflated data and ZIP members, which the standard library reads only from the start."""

import tempfile
import threading
import weakref
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import InputError
from .binary import BinaryFile, ByteSource

DEFLATE_BEST_RATIO = 1032
CHECKED_BYTES = 1 << 25  # a stored member up to this size has its checksum tested when it is opened
BOOKMARK_BYTES = 1 << 22
INPUT_BYTES = 1 << 16
OUTPUT_BYTES = 1 << 20


def open_member(file: BinaryFile, info: zipfile.ZipInfo) -> ByteSource:
    signature, name_length, extra_length = file.unpack(info.header_offset, "<4s22xHH")
    start = info.header_offset + 30 + name_length + extra_length
    file.require(start, info.compress_size)
    if signature != b"PK\3\4":
        raise file.damaged(f"{info.filename} is not where its directory says")
    if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{file.name} is encrypted or packed in an unusual way. Save it with numpy.savez.")
    if info.compress_type == zipfile.ZIP_DEFLATED:
        return Deflated(file, start, info.compress_size, info.file_size, info.CRC)
    if info.file_size > info.compress_size:
        raise file.damaged(f"{info.filename} claims more bytes than it holds")
    return _Stored(file, start, info)


class _Stored(ByteSource):
    """Its checksum is summed along with reading from start to end, so that this takes no pass of its own."""

    def __init__(self, file: BinaryFile, start: int, info: zipfile.ZipInfo) -> None:
        self.name, self.size = file.name, info.file_size
        self._file, self._start, self._info = file, start, info
        self._summed = 0, 0  # bytes, and their checksum
        if self.size <= CHECKED_BYTES:
            self.read(0, self.size)

    def fill(self, buffers: NDArray[np.uint8], offsets: Sequence[int]) -> None:
        self._file.fill(buffers, [self._start + offset for offset in offsets])
        for buffer, offset in zip(buffers, offsets, strict=True):
            summed, checksum = self._summed
            if offset <= summed < (stop := offset + len(buffer)):
                checksum = zlib.crc32(buffer[summed - offset :].data, checksum)
                if stop == self.size and checksum != self._info.CRC:
                    raise self.damaged(f"{self._info.filename} fails its checksum")
                self._summed = stop, checksum


@dataclass
class _Cursor:
    inflater: Any
    produced: int = 0
    consumed: int = 0
    checksum: int = 0

    def copy(self) -> "_Cursor":
        return replace(self, inflater=self.inflater.copy())


class Deflated(ByteSource):
    """Compressed bytes. It saves its state every few megabytes, so that going back need not start over.

    checksum: a ZIP member's CRC, or None for a zlib stream, which carries its own.
    """

    def __init__(
        self, file: ByteSource, start: int, packed_size: int, size: int, checksum: int | None
    ) -> None:
        if size > packed_size * DEFLATE_BEST_RATIO:
            raise file.damaged("a compressed array claims more bytes than it can hold")
        self.name, self.size = file.name, size
        self._file, self._start, self._packed_size, self._checksum = file, start, packed_size, checksum
        self._cursor = _Cursor(zlib.decompressobj(zlib.MAX_WBITS if checksum is None else -zlib.MAX_WBITS))
        self._bookmarks = [self._cursor.copy()]
        self._spacing = max(BOOKMARK_BYTES, self.size // 1024)
        self._skipped = 0
        self._unpacked: Any = None
        self._lock = threading.Lock()

    def fill(self, buffers: NDArray[np.uint8], offsets: Sequence[int]) -> None:
        with self._lock:
            for buffer, offset in zip(buffers, offsets, strict=True):
                if self._unpacked is None and self._skipped > 4 * max(self.size, BOOKMARK_BYTES):
                    self._unpacked = self._unpack()
                if self._unpacked is not None:
                    self._unpacked.seek(offset)
                    self._unpacked.readinto(buffer.data)
                    continue
                self._seek(offset)
                done = 0
                while done < len(buffer):
                    piece = self._inflate(len(buffer) - done)
                    buffer[done : done + len(piece)] = np.frombuffer(piece, np.uint8)
                    done += len(piece)

    def _unpack(self) -> Any:
        """Inflate all into a temporary file, for records in columns, where each slice spans the stream."""
        unpacked = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, unpacked.close)
        self._seek(0)
        while self._cursor.produced < self.size:
            unpacked.write(self._inflate(self.size - self._cursor.produced))
        return unpacked

    def _seek(self, offset: int) -> None:
        nearest = self._bookmarks[bisect_right(self._bookmarks, offset, key=lambda mark: mark.produced) - 1]
        if not nearest.produced <= self._cursor.produced <= offset:
            self._cursor = nearest.copy()
        self._skipped += offset - self._cursor.produced
        while self._cursor.produced < offset:
            self._inflate(offset - self._cursor.produced)

    def _inflate(self, most: int) -> bytes:
        cursor = self._cursor
        length = min(INPUT_BYTES, self._packed_size - cursor.consumed)
        packed = self._file.read(self._start + cursor.consumed, length)
        try:
            piece: bytes = cursor.inflater.decompress(packed, min(most, OUTPUT_BYTES))
        except zlib.error as error:
            raise self.damaged("a compressed array does not unpack") from error
        if not piece and (cursor.inflater.eof or not packed):
            raise self.damaged("a compressed array is shorter than its header says")
        cursor.consumed += length - len(cursor.inflater.unconsumed_tail)
        cursor.produced += len(piece)
        cursor.checksum = zlib.crc32(piece, cursor.checksum)
        if cursor.produced == self.size and self._checksum not in (None, cursor.checksum):
            raise self.damaged("a compressed array fails its checksum")
        if cursor.produced >= self._bookmarks[-1].produced + self._spacing:
            self._bookmarks.append(cursor.copy())
        return piece
