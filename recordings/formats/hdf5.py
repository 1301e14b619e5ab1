"""HDF5: a tree of named arrays, as MATLAB 7.3 writes too, or Keysight's waveforms and their segments."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ...waveforms.lazy import CHUNK_SAMPLES, LazyRecords, as_slice, block, code_limits
from .channels import Contents, FileChannel, join_segments
from .input_file import InputFile
from .named_arrays import NOTE_VALUES, StoredArray, Tree, packed_steps, strided_array
from .vocabulary import rate_from_interval

BAND_BYTES = 1 << 28  # of compressed chunks side by side that are kept unpacked, and so the most of one chunk
TEXT_LENGTH = 256
_tile = lru_cache(maxsize=3)(block)


def read_hdf5(file: InputFile) -> Contents | Tree:
    with file.library_errors(), h5py.File(file.path, "r") as root:
        folder = _members(root).get("Waveforms")
        groups = _members(folder) if isinstance(folder, h5py.Group) else {}
        if waveforms := {name: group for name, group in groups.items() if "XInc" in group.attrs}:
            return "Keysight HDF5", [_keysight(file, *item) for item in waveforms.items()]
        tree = Tree("MATLAB" if file.read(0, 6) == b"MATLAB" else "HDF5")
        _add(tree, file, "", root, set())
    return tree


def _members(group: Any) -> dict[str, Any]:
    """Links to other files are not followed."""
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _note(value: Any) -> Any:
    values = np.asarray(value).ravel().tolist()
    if len(values) != 1:
        return values if len(values) == NOTE_VALUES and np.asarray(value).dtype.kind in "iuf" else None
    return values[0].decode(errors="replace") if isinstance(values[0], bytes) else values[0]


def _add(tree: Tree, file: InputFile, path: str, node: Any, seen: set[object]) -> None:
    if node.id in seen:
        return
    seen.add(node.id)
    file.check_depth(path.count("/"))
    matlab = tree.format == "MATLAB"
    for name in node.attrs:
        with suppress(OSError, TypeError):  # of a type that NumPy lacks
            tree.notes[path][name] = _note(node.attrs[name])
    kind = tree.notes[path].get("MATLAB_class")
    if isinstance(node, h5py.Group):
        for name, member in _members(node).items():
            if not (matlab and name.startswith("#")):
                _add(tree, file, f"{path}/{name}".lstrip("/"), member, seen)
    elif not isinstance(node, h5py.Dataset) or not node.size or "MATLAB_empty" in node.attrs:
        return
    elif kind == "char":
        if node.size <= TEXT_LENGTH:
            tree.note(path, "".join(map(chr, node[()].ravel())))
    elif matlab and h5py.check_ref_dtype(node.dtype) and node.size <= file.size:
        for number, reference in enumerate(node[()].ravel(), 1):
            _add(tree, file, f"{path}/{number}", node.file[reference], seen)
    elif node.size <= NOTE_VALUES and node.dtype.kind in "SO" and node.dtype.itemsize <= TEXT_LENGTH:
        tree.note(path, _note(node[()]))
    elif node.dtype.kind in "iuf" and kind != "logical":
        array = _array(file, node)
        tree.add(path, _reversed_axes(array) if matlab else array)
    elif not matlab:
        for field, (dtype, *_) in (node.dtype.fields or {}).items():
            if dtype.base.kind in "iuf":
                tree.add(f"{path}/{field}", _array(file, node, field))


def _reversed_axes(array: StoredArray) -> StoredArray:
    def other(axis: int | None) -> int | None:
        return None if axis is None else len(array.shape) - 1 - axis

    return StoredArray(array.shape[::-1], array.dtype, lambda y, x, at: array.plane(other(y), other(x), at))


def _array(file: InputFile, dataset: Any, field: str | None = None) -> StoredArray:
    """A dataset, or one field of it. If parts were never written, using it is refused: they read as 0."""
    dtype = dataset.dtype[field] if field else dataset.dtype
    shape, chunks, name = dataset.shape + dtype.shape, dataset.chunks, dataset.name
    if chunks:
        needed = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, chunks, strict=True))
        whole = dataset.id.get_num_chunks() >= needed
    else:
        whole = dataset.id.get_storage_size() >= dataset.nbytes and not dataset.external
    offset = dataset.id.get_offset() if whole and not chunks and not field else None
    fill = 0 if field else dataset.fillvalue.item()
    if offset is not None and dataset.id.get_type() == h5py.h5t.py_create(dtype):
        file.require(offset, dataset.nbytes)
        steps = packed_steps(shape, dtype.itemsize)
        return replace(strided_array(file, offset, shape, dtype, steps), fill=fill)
    packed = bool(chunks and dataset.id.get_create_plist().get_nfilters())
    stored_bytes = dataset.dtype.itemsize

    def plane(rows: int | None, columns: int | None, index: int) -> LazyRecords:
        if not whole:
            raise file.refusal(f"part of {name} is unwritten or elsewhere. Save it again.", "never_written")
        if packed and math.prod(chunks) * stored_bytes > BAND_BYTES:
            raise file.refusal(f"{name} has compressed chunks over 256 MiB. Use smaller ones.", "too_large")
        size = (1 if rows is None else shape[rows], 1 if columns is None else shape[columns])

        def read(wanted_rows: range, wanted_columns: range) -> NDArray[Any]:
            runs = {rows: as_slice(wanted_rows), columns: as_slice(wanted_columns)}
            where = tuple(runs.get(axis, index if length > 1 else 0) for axis, length in enumerate(shape))
            values = _read_dataset(file, name, field, where)
            if rows is None or columns is None:
                return values.reshape(len(wanted_rows), len(wanted_columns))
            return values if rows < columns else values.T

        records = LazyRecords(size, dtype.base, read)
        lengths: dict[int | None, int] = dict(enumerate(chunks if packed else ()))
        height, width = lengths.get(rows, 1), lengths.get(columns, 1)
        if size[1] > CHUNK_SAMPLES and height * width > CHUNK_SAMPLES // 4:  # such a record is read in pieces
            return LazyRecords(size, dtype.base, partial(_from_tiles, records, height, width))
        if height > 64 and height * size[1] * dtype.base.itemsize <= BAND_BYTES:
            return LazyRecords(size, dtype.base, partial(_from_tiles, records, height, size[1]))
        return records

    return StoredArray(shape, dtype.base, plane, fill)


def _read_dataset(file: InputFile, name: str, field: str | None, where: tuple[Any, ...]) -> NDArray[Any]:
    file.read(0, 1)  # refuses a file that has changed
    with file.library_errors(), h5py.File(file.absolute_path, "r") as root:
        dataset = root[name]
        if not field:
            return np.asarray(dataset[where])
        outer = where[: dataset.ndim]
        kept = tuple(slice(None) for part in outer if isinstance(part, slice))
        return np.asarray(dataset.fields(field)[outer][kept + where[dataset.ndim :]])


def _from_tiles(records: LazyRecords, height: int, width: int, rows: range, columns: range) -> NDArray[Any]:
    """Read tiles of whole chunks, and cache them: a compressed chunk only unpacks whole."""
    if len(rows) > 2 * height or len(columns) > 2 * width:
        return block(records, rows, columns)

    def pieces(run: range, step: int) -> list[tuple[range, slice]]:
        starts = range(run.start // step * step, run.stop, step)
        return [(range(at, at + step), slice(max(run.start - at, 0), run.stop - at)) for at in starts]

    down, across = pieces(rows, height), pieces(columns, width)
    return np.block([[_tile(records, y, x)[part, inner] for x, inner in across] for y, part in down])


def _keysight(file: InputFile, name: str, group: Any) -> FileChannel:
    notes = {key: _note(group.attrs[key]) for key in group.attrs}
    numbered = {}
    for key, dataset in _members(group).items():
        if found := re.search(r"(?:Seg\s*(\d+))?\s*Data$", key):
            numbered[int(found[1] or 0)] = dataset
    if len(numbered) > 1:
        numbered.pop(0, None)
    if len(numbered) < max(notes.get("NumSegments", 0), 1) or max(numbered) - min(numbered) >= len(numbered):
        raise file.damaged(f"{name} lacks segments: it has {len(numbered):,}")
    datasets, segments = [numbered[number] for number in sorted(numbered)], []
    for dataset in datasets:
        if dataset.ndim != 1 or dataset.size < notes.get("NumPoints", 0) or dataset.dtype.kind not in "iuf":
            raise file.damaged(f"{dataset.name} does not hold the {notes.get('NumPoints')} samples stated")
        records = _array(file, dataset).plane(None, 0, 0)
        segments.append(FileChannel(name, records, rate_from_interval(notes["XInc"])))
    channel = join_segments(file, segments)
    if channel.records.dtype.kind != "f":  # floating-point samples are volts already, whatever YInc says
        codes = replace(channel, limits=code_limits(channel.records.dtype))
        channel = codes.in_volts(file, notes["YInc"], notes["YOrg"])
    time_tags = [_seconds(dataset, b"SegmentedTimeTag") for dataset in datasets]
    channel = channel.with_trigger_times(np.array(time_tags, np.float64))
    origins = [_seconds(dataset, b"SegmentedXOrg") for dataset in datasets]
    if not any(origins):  # outside segmented mode, the attribute is there but 0
        if (origin := _seconds(group, b"XOrg")) is None:
            return channel
        origins = [origin] * len(datasets)
    return channel.with_trigger_offsets(np.array(origins, np.float64))


def _seconds(node: Any, key: bytes) -> float | None:
    """An attribute, or NaN if it is not one number. `node.attrs` would slow down files of many segments."""
    if not h5py.h5a.exists(node.id, key):
        return None
    with suppress(OSError, TypeError):
        if (attribute := h5py.h5a.open(node.id, key)).get_space().get_simple_extent_npoints() == 1:
            attribute.read(value := np.empty((), np.float64), h5py.h5t.NATIVE_DOUBLE)
            return float(value)
    return math.nan
