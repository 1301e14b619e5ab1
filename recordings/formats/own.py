"""Reads and writes our own recordings: `.npz` or HDF5, with arrays named as the fields of `Traces`."""

import math
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...support.arguments import PathLike, as_numbers
from ...support.display import progress
from ...support.errors import InputError, too_new, warn
from ...support.outputs import WriteLog
from ...waveforms.lazy import blocks
from ...waveforms.traces import ARRAYS, PER_RECORD, SELECTIONS, SETTINGS, TRIGGER_FIELDS, Traces
from .channels import Contents
from .guess_arrays import channels_in, sample_arrays, stated_number
from .input_file import InputFile
from .named_arrays import Tree

FORMAT_VERSION = 4
DETECTOR_MARK = "_detector"  # NAME_detector is the place of the detector whose samples are NAME
ATTRIBUTES = ("sample_rate", *SETTINGS, "snspd_range", "sync_range")
SHARED_FIELDS = ("sync", "sample_rate", "trigger_level", "sync_offset", "sync_range", *SELECTIONS)
MOST_RECORDS = 1 << 28
FLOAT_ROW: Any = (), np.dtype(np.float64)  # the shape and type of one trigger offset or time
COPY_BYTES = 1 << 22

Settings = dict[str, Any]


def stored_name(detector: str, key: str) -> str:
    """What a file of named detectors calls a field of `Traces`: herald, herald_offset, herald_mu, sync."""
    if key in SHARED_FIELDS:
        return key
    return detector + key.removeprefix("snspd") if key.startswith("snspd") else f"{detector}_{key}"


def is_own(tree: Tree) -> bool:
    return "snspd" in tree.arrays or bool(_named_detectors(tree))


def _named_detectors(tree: Tree) -> list[str]:
    notes = tree.notes[""] if "format_version" in tree.notes[""] else {}
    marked = [path for path in tree.arrays if isinstance(notes.get(path + DETECTOR_MARK), int)]
    return sorted(marked, key=lambda path: notes[path + DETECTOR_MARK])


def read_own(file: InputFile, tree: Tree) -> Contents:
    """The channels of our own file, each with the fields of `Traces` that are stored for it."""
    # NaN is how an array says "unknown".
    notes = {key: value for key, value in tree.notes[""].items() if value == value}
    if "format_version" in notes and stated_number(file, notes, "format_version") > FORMAT_VERSION:
        raise too_new(file.name, notes["format_version"], FORMAT_VERSION)
    if detectors := _named_detectors(tree):
        paths = [path for path in (*detectors, "sync") if path in tree.arrays]
    else:
        further = _further_arrays(tree) if file.options.all_arrays else set()
        paths = [path for path in tree.arrays if path in ("snspd", "sync") or path in further]
    # In a file that we wrote, an array of times is one of `extra`, and says nothing of the samples.
    samples = replace(tree, arrays={p: tree.arrays[p] for p in paths}) if "format_version" in notes else tree
    channels = []
    for path, channel in channels_in(file, samples, paths, is_known=True):
        names = {key: stored_name(path, key) if detectors else key for key in (*SETTINGS, *PER_RECORD)}
        settings = {key: stated_number(file, notes, names[key]) for key in SETTINGS if names[key] in notes}
        stored = [key for key in PER_RECORD if names[key] in tree.arrays]
        if "since_click" in stored and path not in (*detectors, "snspd", "sync"):
            stored.remove("since_click")  # a further array is of a detector that clicked at other times
        per_record = {**channel.per_record, **{key: _vector(file, tree, names[key], path) for key in stored}}
        marked = path in detectors
        channels.append(replace(channel, settings=settings, per_record=per_record, is_detector=marked))
    return tree.format, channels


def _further_arrays(tree: Tree) -> set[str]:
    """Those that may be channels beside `snspd`: with as many dimensions and as many records."""
    wanted = tree.arrays["snspd"].extent
    extents = {path: array.extent for path, array in sample_arrays(tree).items()}
    return {path for path, has in extents.items() if len(has) == len(wanted) and has[:1] == wanted[:1]}


def _vector(file: InputFile, tree: Tree, name: str, channel: str) -> NDArray[Any]:
    """The values for each record. Damaged trigger offsets or times come back empty: the samples need none."""
    array, most = tree.arrays[name], min(max(tree.arrays[channel].shape, default=1), MOST_RECORDS)
    is_optional = name.endswith(TRIGGER_FIELDS)
    try:
        if len(array.extent) > 1 or math.prod(array.shape) > most:
            raise file.refusal(f"{name} must hold one value for each record. Correct it.", "bad_field")
        with np.errstate(all="ignore"):
            return np.asarray(array.first_row(MOST_RECORDS), np.float64 if is_optional else None)
    except InputError:
        if is_optional:
            return np.empty(0)
        raise


@dataclass(frozen=True)
class ArrayBytes:
    """An array with a row for each record, as the bytes to store."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[bytes]

    @classmethod
    def of(cls, values: Any) -> "ArrayBytes":
        pieces = blocks(values) if len(values.shape) == 2 else [values[:]]
        return cls(values.shape, values.dtype, (np.asarray(part, values.dtype).tobytes() for part in pieces))


@dataclass
class Entries:
    """What a file will hold, by name: the arrays, with samples first, and the single values."""

    path: PathLike  # for messages
    arrays: dict[str, ArrayBytes] = field(default_factory=dict)
    settings: Settings = field(default_factory=dict)

    def __len__(self) -> int:
        return next((array.shape[0] for array in self.arrays.values()), 0)

    def refusal(self, cause_and_remedy: str, code: str) -> InputError:
        return InputError(f"{self.path} was not written: {cause_and_remedy}", code)

    def add_detectors(self, detectors: Mapping[str, Traces]) -> None:
        is_named = list(detectors) != ["snspd"]
        for place, (detector, traces) in enumerate(detectors.items(), 1):
            values = {key: getattr(traces, key) for key in (*ARRAYS, *ATTRIBUTES)}
            values[f"snspd{DETECTOR_MARK}"] = place if is_named else None
            for key, value in values.items():
                if value is None or (place > 1 and key in SHARED_FIELDS):
                    continue
                name = stored_name(detector, key) if is_named else key
                is_field = name in (*SHARED_FIELDS, "format_version") or name.endswith(PER_RECORD)
                if name in self.arrays or name in self.settings or (key == "snspd" and is_field):
                    raise self.refusal(f"{name} would mean two things. Rename that detector.", "bad_name")
                if key in ARRAYS:
                    self.arrays[name] = ArrayBytes.of(value)
                else:
                    self.settings[name] = int(value) if isinstance(value, bool) else value

    def add_extra(self, extra: Any) -> None:
        if not hasattr(extra, "items"):
            raise self.refusal(f"extra is a {type(extra).__name__}. Give a dict or DataFrame.", "wrong_type")
        for key, given in extra.items():
            if key in (*ATTRIBUTES, *ARRAYS, "format_version", *self.arrays, *self.settings):
                raise self.refusal(f"{key} is a field of the recording. Use another name.", "bad_name")
            values = as_numbers(given, str(key), kinds="biuf")
            if values.shape[:1] != (len(self),):
                raise self.refusal(f"{key} must hold numbers, one for each record.", "bad_field")
            self.arrays[str(key)] = ArrayBytes.of(values)

    def add_chunks(self, chunks: Iterable["Entries"], folder: Path, cleanup: ExitStack) -> None:
        """Collect each array of the chunks in a temporary file, as they cannot grow side by side in one."""
        spools: dict[str, IO[bytes]] = {}
        rows, counts, first = dict[str, Any](), Counter[str](), None
        for chunk in chunks:
            self.settings |= chunk.settings
            layout = {key: (array.shape[1:], array.dtype) for key, array in chunk.arrays.items()}
            rows |= layout
            # Only these may be absent from a chunk.
            optional = [key for key in layout if key.endswith(TRIGGER_FIELDS) and layout[key] == FLOAT_ROW]
            fixed = {k: v for k, v in (layout | chunk.settings).items() if k not in (*optional, *SELECTIONS)}
            if fixed != (first := first or fixed):
                raise self.refusal("its chunks differ in shape, type or settings.", "mismatched_chunks")
            for key, array in chunk.arrays.items():
                if key not in spools:
                    spools[key] = cleanup.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
                spools[key].writelines(array.pieces)
                counts[key] += len(chunk)
        for key, (row, dtype) in rows.items():
            if counts[key] == max(counts.values()):
                self.arrays[key] = ArrayBytes((counts[key], *row), dtype, _drain(spools[key]))
            elif counts[key]:
                warn(f"{self.path}: only some of its chunks have {key}, so it is left out.", "field_left_out")

    def write(self, path: Path) -> None:
        """Write the file a few megabytes at a time, in the format that its ending names."""
        settings = {"format_version": FORMAT_VERSION, **self.settings}
        size = sum(math.prod(array.shape) * array.dtype.itemsize for array in self.arrays.values())
        with progress(f"Writing {Path(self.path).name}", size, "bytes") as advance:
            write = _write_npz if path.suffix.lower() == ".npz" else _write_hdf5
            write(path, self.arrays, settings, advance)


def _drain(spool: IO[bytes]) -> Iterable[bytes]:
    with spool:
        spool.seek(0)
        yield from iter(partial(spool.read, COPY_BYTES), b"")


def _write_npz(path: Path, arrays: Mapping[str, ArrayBytes], settings: Settings, advance: Any) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for key, array in arrays.items():
            descr = npy.dtype_to_descr(array.dtype)
            header = {"descr": descr, "fortran_order": False, "shape": array.shape}
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                for piece in array.pieces:
                    advance(member.write(piece))
        for key, value in settings.items():
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w") as member:
                np.save(member, value)


def _write_hdf5(path: Path, arrays: Mapping[str, ArrayBytes], settings: Settings, advance: Any) -> None:
    import h5py  # slow to import

    log, offsets = WriteLog(), {}
    with h5py.File(log, "w", track_order=True) as root:
        root.attrs.update(settings)
        for key, array in arrays.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = root.create_dataset(key, array.shape, array.dtype, dcpl=creation)
            offsets[key] = dataset.id.get_offset()
    with path.open("wb") as file:
        file.truncate(log.size)
        for offset, data in log.writes:
            file.seek(offset)
            file.write(data)
        for key, array in arrays.items():
            file.seek(offsets[key])
            for piece in array.pieces:
                advance(file.write(piece))
