"""Writes recordings as our own `.npz` or HDF5, a few megabytes at a time."""

import math
import os
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from ..support.arguments import as_numbers, as_path
from ..support.atomic import PathLike, atomic_path
from ..support.checksums import SYNTHETIC, seal
from ..support.errors import InputError
from ..support.outputs import check_output
from ..support.progress import progress
from ..support.write_log import WriteLog
from ..waveforms.lazy import blocks
from ..waveforms.traces import (
    ARRAYS,
    PER_RECORD,
    SELECTIONS,
    SETTINGS,
    SHARED_FIELDS,
    TRIGGER_FIELDS,
    TRIGGER_OFFSETS,
    TRIGGER_TIMES,
    Records,
    Traces,
    files_read,
)
from .contents import warn
from .detector_names import LONE
from .recording import DetectorsLike, read_detectors
from .tree import DETECTOR_MARK, stored_name

Recording = Traces | Mapping[str, Traces]
Chunk = Recording | tuple[Recording, Mapping[str, ArrayLike]]
Settings = dict[str, Any]

ATTRIBUTES = ("sample_rate", *SETTINGS, "snspd_range", "sync_range")
COPY_BYTES = 1 << 22
VERSIONS = {TRIGGER_OFFSETS: 2, DETECTOR_MARK: 3, TRIGGER_TIMES: 4}  # by the ending of the entry that is new


@dataclass(frozen=True)
class ArrayBytes:
    """An array with a row for each record, as the bytes to store."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[bytes]


Copy = Callable[[ArrayBytes, IO[bytes]], None]


def check_recording_output(path: PathLike, inputs: Iterable[PathLike] = (), *, overwrite: bool) -> None:
    check_output(path, SYNTHETIC, inputs, overwrite=overwrite)
    if as_path(path).suffix.lower() not in (".npz", ".h5", ".hdf5"):
        raise InputError(f"{path}: recordings are written as .npz or .h5. Use one of these endings.")


def write_traces(
    path: PathLike,
    traces: DetectorsLike | Iterable[Chunk],
    *,
    extra: Mapping[str, ArrayLike] | None = None,
    records: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write a `.npz` or `.h5` file, whole or not at all.

    traces: a recording, its files, or its chunks in order. A recording is `Traces`, or those of several
        detectors by name. A chunk is a recording, or a pair of a recording and its own extra arrays.
    extra: a dictionary or DataFrame of more arrays with one value for each record, such as true `photons`.
    records: how many the chunks hold in all, for the progress bar.
    overwrite: replace any file, and not only unedited synthetic traces.
    """
    check_recording_output(path, overwrite=overwrite)
    inputs, is_synthetic = set[str](), True

    def check_source(recording: Recording) -> None:
        nonlocal is_synthetic
        detectors = [recording] if isinstance(recording, Traces) else recording.values()
        is_synthetic &= all("synthetic" in (detector.source or {}) for detector in detectors)
        if new := set(files_read(detectors)) - inputs:
            inputs.update(new)
            check_recording_output(path, new, overwrite=overwrite)

    write = _write_npz if as_path(path).suffix.lower() == ".npz" else _write_hdf5
    first = next(iter(traces), None) if isinstance(traces, Collection) else traces
    if isinstance(first, str | os.PathLike) or not isinstance(traces, Iterable):
        traces = read_detectors(traces)  # type: ignore[arg-type]
    with atomic_path(path) as scratch, ExitStack() as cleanup:
        if isinstance(traces, Traces | Mapping):
            columns, settings = _stored(path, traces)
            check_source(traces)
        else:
            columns, settings = _spool(path, traces, records, scratch.parent, cleanup, check_source)
        samples = next(iter(columns.values()), None)
        if samples is None or 0 in samples.shape:
            raise InputError(f"{path} was not written: the recording has no records.")
        columns |= _extra_columns(path, {} if extra is None else extra, samples.shape[0], columns, settings)
        # The lowest version that holds the recording, so that earlier releases open what they can.
        needed = [
            since for end, since in VERSIONS.items() for key in (*columns, *settings) if key.endswith(end)
        ]
        settings = {"format_version": max(needed, default=1), **settings}
        size = sum(math.prod(column.shape) * column.dtype.itemsize for column in columns.values())
        with progress(f"Writing {Path(path).name}", size, "bytes") as advance:

            def copy(column: ArrayBytes, file: IO[bytes]) -> None:
                for piece in column.pieces:
                    advance(file.write(piece))

            write(scratch, columns, settings, copy)
        if is_synthetic:
            seal(scratch, SYNTHETIC)


def _bytes_of(values: Records | NDArray[Any]) -> ArrayBytes:
    pieces = blocks(values) if len(values.shape) == 2 else [values[:]]
    return ArrayBytes(values.shape, values.dtype, (np.asarray(one, values.dtype).tobytes() for one in pieces))


def _stored(path: PathLike, recording: Recording) -> tuple[dict[str, ArrayBytes], Settings]:
    """The arrays and the single values of a recording, by their names in the file. Samples come first."""
    detectors = read_detectors(recording)
    is_named = list(detectors) != [LONE]
    columns: dict[str, ArrayBytes] = {}
    settings: Settings = {}
    for place, (detector, traces) in enumerate(detectors.items(), 1):
        fields = {key: value for key in (*ARRAYS, *ATTRIBUTES) if (value := getattr(traces, key)) is not None}
        if is_named:
            fields[f"snspd{DETECTOR_MARK}"] = place
        for key, value in fields.items():
            if place > 1 and key in SHARED_FIELDS:
                continue
            name = stored_name(detector, key) if is_named else key
            is_field = name in (*SHARED_FIELDS, "format_version") or name.endswith(PER_RECORD)
            if name in columns or name in settings or (key == "snspd" and is_field):
                raise InputError(
                    f"{path} was not written: {name} would mean two things. Rename that detector."
                )
            if key in ARRAYS:
                columns[name] = _bytes_of(value)
            else:
                settings[name] = int(value) if isinstance(value, bool) else value
    return columns, settings


def _extra_columns(
    path: PathLike, extra: Any, records: int, *taken: Collection[str]
) -> dict[str, ArrayBytes]:
    if not hasattr(extra, "items"):
        raise InputError(f"extra must be a dictionary or DataFrame, not {type(extra).__name__}.")
    columns = {}
    for key, given in extra.items():
        if key in (*ATTRIBUTES, *ARRAYS, "format_version", *chain(*taken)):
            raise InputError(f"{path} was not written: {key} is a field of the recording. Use another name.")
        values = as_numbers(given, str(key), kinds="biuf")
        if values.shape[:1] != (records,):
            raise InputError(f"{path} was not written: {key} must hold numbers, one for each record.")
        columns[str(key)] = _bytes_of(values)
    return columns


def _spool(
    path: PathLike,
    chunks: Iterable[Any],
    records: int | None,
    folder: Path,
    cleanup: ExitStack,
    check_source: Callable[[Recording], None],
) -> tuple[dict[str, ArrayBytes], Settings]:
    """Collect each array of the chunks in a temporary file, as they cannot grow side by side in one."""
    spools: dict[str, IO[bytes]] = {}
    layout: dict[str, tuple[tuple[int, ...], np.dtype[Any]]] = {}
    settings: Settings = {}
    selections: Settings = {}  # of any chunk
    count, with_field = 0, Counter[str]()
    with progress(f"Collecting {Path(path).name}", records) as advance:
        for chunk in chunks:
            traces, extra = chunk if isinstance(chunk, tuple) and len(chunk) == 2 else (chunk, {})
            if not isinstance(traces, Traces | Mapping):
                raise InputError(f"{path} was not written: it takes Traces or files. Wrap arrays in Traces.")
            columns, own_settings = _stored(path, traces)
            check_source(traces)
            length = next(iter(columns.values())).shape[0]
            columns |= _extra_columns(path, extra, length, columns, own_settings)
            rows = {key: (column.shape[1:], column.dtype) for key, column in columns.items()}
            for key in columns:
                if key.endswith(TRIGGER_FIELDS) and key not in extra:
                    del rows[key]
                    with_field[key] += length
            selections |= {key: own_settings.pop(key) for key in SELECTIONS if key in own_settings}
            if not spools:
                layout, settings = rows, own_settings
            if (rows, own_settings) != (layout, settings):
                raise InputError(f"{path} was not written: its chunks differ in shape, type or settings.")
            for key, column in columns.items():
                if key not in spools:
                    spools[key] = cleanup.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
                spools[key].writelines(column.pieces)
            count += length
            advance(length)
    for key, length in with_field.items():
        if length == count:
            layout[key] = (), np.dtype(np.float64)
        elif length:
            warn(path, f"only some of its chunks have {key}, so it is written without.")
    return {
        key: ArrayBytes((count, *row), dtype, _drain(spools[key])) for key, (row, dtype) in layout.items()
    }, settings | selections


def _drain(spool: IO[bytes]) -> Iterable[bytes]:
    with spool:
        spool.seek(0)
        yield from iter(partial(spool.read, COPY_BYTES), b"")


def _write_npz(path: Path, columns: Mapping[str, ArrayBytes], settings: Settings, copy: Copy) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for key, column in columns.items():
            descr = npy.dtype_to_descr(column.dtype)
            header = {"descr": descr, "fortran_order": False, "shape": column.shape}
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                copy(column, member)
        for key, value in settings.items():
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w") as member:
                np.save(member, value)


def _write_hdf5(path: Path, columns: Mapping[str, ArrayBytes], settings: Settings, copy: Copy) -> None:
    import h5py

    log, offsets = WriteLog(), {}
    with h5py.File(log, "w", track_order=True) as root:
        root.attrs.update(settings)
        for key, column in columns.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = root.create_dataset(key, column.shape, column.dtype, dcpl=creation)
            offsets[key] = dataset.id.get_offset()
    with path.open("wb") as file:
        file.truncate(log.size)
        for offset, data in log.writes:
            file.seek(offset)
            file.write(data)
        for key, column in columns.items():
            file.seek(offsets[key])
            copy(column, file)
