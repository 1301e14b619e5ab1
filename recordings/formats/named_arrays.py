"""NumPy and MATLAB files as a `Tree` of named arrays and notes, which HDF5 files give too.

Arrays are read in slices and never unpickled. SciPy's reader of MATLAB files loads whole arrays, and a
damaged file can crash it, so versions 4 to 7 are parsed here.
"""

import io
import math
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...waveforms.lazy import Records, block, elementwise
from .input_file import ByteSource, Deflated, InputFile, open_member, text_field

Sizes = tuple[int, ...]

NOTE_VALUES = 2  # an array with no more values than this is also a note
HEADER_BYTES = 10_012  # NumPy's own limit
NOT_NUMBERS = "holds Python objects, text or complex numbers. Nothing is unpickled: save real numbers."
# MATLAB's layout
MATLAB_HEADER_BYTES = 128
STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
CLASS_TYPES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, CHAR = 1, 2, 4
COMPLEX_OR_LOGICAL = 0x0A00
TEXT_BYTES, NAMES_BYTES = 256, 1 << 20


@dataclass(frozen=True)
class StoredArray:
    """An array of any dimension in a file.

    plane: gives a matrix of it, from the axis for its rows, the axis for its columns (None for a single row
        or column), and the index along the remaining axis.
    fill: what an item that was never written reads as.
    """

    shape: Sizes
    dtype: np.dtype[Any]
    plane: Callable[[int | None, int | None, int], Records]
    fill: float = 0

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.shape) if length != 1]

    @property
    def extent(self) -> Sizes:
        return tuple(self.shape[axis] for axis in self.long_axes)

    def first_row(self, most: int) -> NDArray[Any]:
        records = self.plane(None, self.long_axes[-1] if self.long_axes else None, 0)
        return block(records, range(1), range(min(records.shape[1], most))).ravel()


def strided_array(
    source: ByteSource, offset: int, shape: Sizes, dtype: np.dtype[Any], steps: Sizes | None = None
) -> StoredArray:
    """steps: in bytes, along each axis. By default the array is packed in Fortran's order, as by MATLAB."""
    steps = steps or packed_steps(shape, dtype.itemsize, fortran=True)

    def plane(rows: int | None, columns: int | None, index: int) -> Records:
        others = [axis for axis, length in enumerate(shape) if length > 1 and axis not in (rows, columns)]
        start = offset + index * sum(steps[axis] for axis in others)
        width, column_step = (1, dtype.itemsize) if columns is None else (shape[columns], steps[columns])
        height, row_step = (1, width * column_step) if rows is None else (shape[rows], steps[rows])
        return source.records(start, (height, width), dtype, (row_step, column_step))

    return StoredArray(shape, dtype, plane)


def packed_steps(shape: Sizes, itemsize: int, *, fortran: bool = False) -> Sizes:
    return tuple(math.prod(shape[:at] if fortran else shape[at + 1 :]) * itemsize for at in range(len(shape)))


@dataclass
class Tree:
    """A file's arrays by their path, and its notes by the path of the array or group that they belong to.

    A note is an attribute, a text or a single value.
    """

    format: str
    arrays: dict[str, StoredArray] = field(default_factory=dict)
    notes: defaultdict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, path: str, array: StoredArray) -> None:
        self.arrays[path] = array
        if 0 < math.prod(array.shape) <= NOTE_VALUES:
            values = array.first_row(NOTE_VALUES).tolist()
            self.note(path, values[0] if len(values) == 1 else values)

    def note(self, path: str, value: object) -> None:
        folder, _, name = path.rpartition("/")
        self.notes[folder][name] = value


def read_npy(file: InputFile) -> Tree:
    if not _add_npy(tree := Tree("NumPy"), file, ""):
        raise file.refusal(f"it {NOT_NUMBERS}", "not_numbers")
    return tree


def read_npz(file: InputFile) -> Tree:
    try:
        with zipfile.ZipFile(file.path) as archive:
            members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise file.damaged(f"it is no whole ZIP archive ({error})") from error
    if not members:
        raise file.unsupported("it is a ZIP archive or a workbook. Unpack it, or save it as CSV.")
    tree = Tree("NumPy")
    for info in members:
        name = info.filename.removesuffix(".npy")
        if not _add_npy(tree, open_member(file, info), name) and name in ("snspd", "sync", "sample_rate"):
            raise file.refusal(f"{name} {NOT_NUMBERS}", "not_numbers")
    return tree


def npy_header(head: bytes) -> tuple[int, Sizes, bool, np.dtype[Any]]:
    """Where the array of a .npy file starts, its shape, whether it is in Fortran's order, and its type."""
    version, _ = npy.read_magic(stream := io.BytesIO(head))
    read = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0, 3: npy.read_array_header_2_0}[version]
    shape, fortran_order, dtype = read(stream)
    if version == 3 and dtype.names:  # it is version 2 in UTF-8, and NumPy offers no reader of its header
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    return stream.tell(), shape, fortran_order, dtype


def _add_npy(tree: Tree, source: ByteSource, name: str) -> bool:
    """Add the array, or each field of a structured one. Return whether it holds real numbers."""
    head = source.read(0, min(source.size, HEADER_BYTES))
    try:
        start, shape, fortran_order, dtype = npy_header(head)
    except Exception as error:  # NumPy lets its tokenizer's and parser's errors through
        raise source.damaged("it has no valid NumPy header") from error
    if dtype.hasobject:
        return False
    if dtype.kind == "b" and not shape:  # a setting, such as clicks_only=True
        dtype = np.dtype(np.uint8)
    if min(shape, default=0) < 0:
        raise source.damaged("its header holds a negative size")
    source.require(start, math.prod(shape) * dtype.itemsize)
    steps = packed_steps(shape, dtype.itemsize, fortran=fortran_order)
    members = (dtype.fields or {name: (dtype, 0)}).items()
    numeric = {
        key: found for key, found in members if found[0].base.kind in "iuf" and found[0].base.itemsize <= 8
    }
    for key, (kind, offset, *_) in numeric.items():
        all_steps = steps + packed_steps(kind.shape, kind.base.itemsize)
        tree.add(key, strided_array(source, start + offset, shape + kind.shape, kind.base, all_steps))
    return bool(numeric)


@dataclass(frozen=True)
class Element:
    """A tagged run of bytes in a MATLAB file: a variable, or a part of one."""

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


def read_matlab(file: InputFile) -> Tree:
    tree = Tree("MATLAB")
    if 0 in file.read(0, 4):
        _add_matlab_4(tree, file)
    else:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(MATLAB_HEADER_BYTES - 2, 2))
        if order is None:
            raise file.refusal("it is not a MATLAB file. If it is text, rename it to .txt.", "unknown_format")
        for element in Element(file, order, 0, MATLAB_HEADER_BYTES, file.size - MATLAB_HEADER_BYTES).parts():
            _add_matlab(tree, _inflated(element) if element.kind == COMPRESSED else element, None)
    return tree


def _inflated(packed: Element) -> Element:
    kind, size = Deflated(packed.source, packed.start, packed.size, 8, None).unpack(0, packed.order + "II")
    source = Deflated(packed.source, packed.start, packed.size, 8 + size, None)
    return Element(source, packed.order, kind, 8, size)


def _add_matlab(tree: Tree, matrix: Element, path: str | None) -> None:
    """Add a variable to the tree: at `path` if it is inside another, or else under its own name."""
    matrix.source.check_depth((path or "").count("/"))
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
            _add_matlab(tree, cell, f"{path}/{number}")
    elif kind == STRUCT:
        width, names = max([1, *part().integers()]), part().read(NAMES_BYTES)
        fields = [text_field(names[at : at + width]) for at in range(0, len(names), width)]
        for place, value in enumerate(parts if fields else ()):
            element = f"/{place // len(fields) + 1}" if math.prod(shape) > 1 else ""
            _add_matlab(tree, value, f"{path}{element}/{fields[place % len(fields)]}")
    else:
        tree.add(path, _numbers(part(), shape, np.dtype(CLASS_TYPES[kind])))


def _numbers(data: Element, shape: tuple[int, ...], dtype: np.dtype[Any]) -> StoredArray:
    """An array of `dtype`, which MATLAB may have stored in a narrower type."""
    stored = np.dtype(data.order + STORED_TYPES.get(data.kind, "V1"))
    narrower = "iuf" if dtype.kind == "f" else "iu"
    if stored.kind not in narrower or math.prod(shape) * stored.itemsize != data.size:
        raise data.source.damaged(f"{data.size:,} bytes are not an array of shape {shape}")
    array = strided_array(data.source, data.start, shape, stored)
    return StoredArray(shape, dtype, lambda *where: elementwise(array.plane(*where), dtype, np.asarray))


def _add_matlab_4(tree: Tree, file: InputFile) -> None:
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
