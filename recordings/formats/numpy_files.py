"""NumPy's `.npy` and `.npz`, read in slices and never unpickled."""

import io
import math
import zipfile

import numpy as np
from numpy.lib import format as npy

from ...support.errors import InputError
from ..archive import open_member
from ..arrays import contents_of
from ..binary import ByteSource
from ..contents import Contents, InputFile
from ..tree import OUR_CHANNELS, StoredArray, Tree, packed_steps, strided_array

HEADER_BYTES = 10_012  # NumPy's own limit
NOT_NUMBERS = (
    "holds Python objects, text or complex numbers. We never unpickle: save a plain array of real numbers."
)


def read_npy(file: InputFile) -> Contents:
    tree = Tree()
    for name, array in _arrays(file, "").items():
        tree.add(name, array)
    if not tree.arrays:
        raise file.refusal(f"it {NOT_NUMBERS}")
    return contents_of(file, "NumPy", tree)


def read_npz(file: InputFile) -> Contents:
    try:
        with zipfile.ZipFile(file.path) as archive:
            members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise InputError(f"{file.name} is cut short or damaged ({error}). Copy or save it again.") from error
    if not members:
        raise file.refusal("it is a ZIP archive or a workbook without arrays. Unpack it, or save it as CSV.")
    tree = Tree()
    for info in members:
        name = info.filename.removesuffix(".npy")
        found = _arrays(open_member(file, info), name)
        if not found and name in (*OUR_CHANNELS, "sample_rate"):
            raise file.refusal(f"{name} {NOT_NUMBERS}")
        for key, array in found.items():
            tree.add(key, array)
    return contents_of(file, "NumPy", tree)


def _arrays(source: ByteSource, name: str) -> dict[str, StoredArray]:
    """The array, or each field of a structured one. Empty if it does not hold real numbers."""
    head = io.BytesIO(source.read(0, min(source.size, HEADER_BYTES)))
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(head)[0] == 1 else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(head)
    except Exception as error:  # NumPy lets its tokenizer's and parser's errors through
        raise source.damaged("it has no valid NumPy header") from error
    if dtype.hasobject:
        return {}
    if dtype.kind == "b" and not shape:  # a setting, such as clicks_only=True
        dtype = np.dtype(np.uint8)
    if min(shape, default=0) < 0:
        raise source.damaged("its header holds a negative size")
    source.require(head.tell(), math.prod(shape) * dtype.itemsize)
    steps = packed_steps(shape, dtype.itemsize, fortran=fortran_order)
    fields = dtype.fields or {name: (dtype, 0)}
    return {
        key: strided_array(
            source,
            head.tell() + offset,
            shape + kind.shape,
            np.dtype(kind.base),
            steps + packed_steps(kind.shape, kind.base.itemsize),
        )
        for key, (kind, offset, *_) in fields.items()
        if kind.base.kind in "iuf" and kind.base.itemsize <= 8
    }
