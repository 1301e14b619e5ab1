"""MATLAB files up to version 7. SciPy's reader loads whole arrays, and a damaged file can crash it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...waveforms.lazy import LazyRecords, block
from ..archive import Deflated
from ..arrays import contents_of
from ..binary import BinaryFile, ByteSource, text_field
from ..contents import Contents, InputFile
from ..tree import StoredArray, Tree, check_depth, strided_array

HEADER_BYTES = 128
STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
CLASS_TYPES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, CHAR = 1, 2, 4
COMPLEX_OR_LOGICAL = 0x0A00
TEXT_BYTES, NAMES_BYTES = 256, 1 << 20


@dataclass(frozen=True)
class Element:
    """A tagged stretch of bytes: a variable, or a part of one."""

    source: ByteSource
    order: str
    kind: int
    start: int
    size: int

    def read(self, most: int) -> bytes:
        return self.source.read(self.start, min(self.size, most))

    def integers(self) -> list[int]:
        data = self.read(256)
        return [int(value) for value in np.frombuffer(data, self.order + "i4", len(data) // 4)]

    def parts(self) -> Iterator["Element"]:
        position, stop = self.start, self.start + self.size
        while position < stop:
            kind, size = self.source.unpack(position, self.order + "II")
            if kind >> 16:  # up to four bytes share the tag
                yield replace(self, kind=kind & 0xFFFF, start=position + 4, size=min(kind >> 16, 4))
                position += 8
                continue
            self.source.require(position + 8, size)
            if not kind or position + 8 + size > stop:
                raise self.source.damaged("a variable overruns its place")
            yield replace(self, kind=kind, start=position + 8, size=size)
            position += 8 + size + (0 if kind == COMPRESSED else -size % 8)


def read_matlab(file: InputFile) -> Contents:
    tree = Tree()
    if 0 in file.read(0, 4):
        _add_version_4(tree, file)
    else:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(HEADER_BYTES - 2, 2))
        if order is None:
            raise file.refusal("it is not a MATLAB file. If it is text, rename it to .txt.")
        for element in Element(file, order, 0, HEADER_BYTES, file.size - HEADER_BYTES).parts():
            _add(tree, _inflated(element) if element.kind == COMPRESSED else element, None)
    return contents_of(file, "MATLAB", tree, rows_are_records=False)


def _inflated(packed: Element) -> Element:
    kind, size = Deflated(packed.source, packed.start, packed.size, 8, None).unpack(0, packed.order + "II")
    source = Deflated(packed.source, packed.start, packed.size, 8 + size, None)
    return Element(source, packed.order, kind, 8, size)


def _add(tree: Tree, matrix: Element, path: str | None) -> None:
    """Add a variable to the tree: at `path` if it is inside another, or else under its own name."""
    check_depth(matrix.source, (path or "").count("/"))
    if matrix.kind != MATRIX or not matrix.size:
        return
    parts = matrix.parts()

    def part() -> Element:
        if (found := next(parts, None)) is None:
            raise matrix.source.damaged("a variable is incomplete")
        return found

    flags, *_ = *part().integers(), 0
    kind = flags & 0xFF
    if kind not in (CELL, STRUCT, CHAR, *CLASS_TYPES) or flags & COMPLEX_OR_LOGICAL:
        return
    shape, name = tuple(part().integers()), text_field(part().read(TEXT_BYTES))
    if not (path := path or name) or min(shape, default=0) < 1:
        return
    if kind == CHAR:
        tree.note(path, part().read(TEXT_BYTES).replace(b"\0", b"").decode(errors="replace"))
    elif kind == CELL:
        for number, cell in enumerate(parts, 1):
            _add(tree, cell, f"{path}/{number}")
    elif kind == STRUCT:
        width, names = max([1, *part().integers()]), part().read(NAMES_BYTES)
        fields = [text_field(names[at : at + width]) for at in range(0, len(names), width)]
        for place, value in enumerate(parts if fields else ()):
            element = f"/{place // len(fields) + 1}" if math.prod(shape) > 1 else ""
            _add(tree, value, f"{path}{element}/{fields[place % len(fields)]}")
    else:
        tree.add(path, _numbers(part(), shape, np.dtype(CLASS_TYPES[kind])))


def _numbers(data: Element, shape: tuple[int, ...], dtype: np.dtype[Any]) -> StoredArray:
    """An array of `dtype`, which MATLAB may have stored in a narrower type."""
    stored = np.dtype(data.order + STORED_TYPES.get(data.kind, "V1"))
    narrower = "iuf" if dtype.kind == "f" else "iu"
    if stored.kind not in narrower or math.prod(shape) * stored.itemsize != data.size:
        raise data.source.damaged(f"{data.size:,} bytes are not an array of shape {shape}")
    array = strided_array(data.source, data.start, shape, stored)

    def plane(rows: int | None, columns: int | None, index: int) -> LazyRecords:
        narrow = array.plane(rows, columns, index)
        return LazyRecords(narrow.shape, dtype, lambda *runs: block(narrow, *runs))

    return StoredArray(shape, dtype, plane)


def _add_version_4(tree: Tree, file: BinaryFile) -> None:
    """Add the variables of a version 4 file, which PicoScope still writes."""
    position = 0
    while position < file.size:
        order = "<" if file.unpack(position, "<I")[0] < 1000 else ">"
        code, rows, columns, imaginary, name_length = file.unpack(position, order + "5I")
        precision, kind = divmod(code % 1000, 10)
        if code >= 2000 or precision >= len(VERSION_4_TYPES) or not 0 < name_length <= TEXT_BYTES:
            raise file.damaged(f"no MATLAB variable starts at byte {position:,}")
        dtype, shape = np.dtype(order + VERSION_4_TYPES[precision]), (rows, columns)
        start, size = position + 20 + name_length, rows * columns * dtype.itemsize * (2 if imaginary else 1)
        file.require(start, size)
        if not kind and not imaginary:
            array = strided_array(file, start, shape, dtype)
            tree.add(text_field(file.read(position + 20, name_length)), array)
        position = start + size
