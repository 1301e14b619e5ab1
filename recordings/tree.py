"""The named arrays and single values of a NumPy, HDF5 or MATLAB file, and our own settings among them."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import InputError
from ..waveforms.lazy import block
from ..waveforms.traces import PER_RECORD, SETTINGS, SHARED_FIELDS, TRIGGER_FIELDS, Limits, Records
from .binary import ByteSource
from .contents import InputFile, PerRecord
from .vocabulary import METADATA, key_of

FORMAT_VERSION = 4  # the latest that is read
DETECTOR_MARK = "_detector"  # NAME_detector is the place of the detector whose samples are NAME
OUR_CHANNELS = ("snspd", "sync")
EVERY_CHANNEL = "*"  # as the option `snspd`, it shows the matrices beside our own channels too
NOTE_VALUES = 2  # an array with no more values than this is a note, not samples
MOST_RECORDS = 1 << 28
DEEPEST = 32  # groups, structs or lists within each other
USED_ENDINGS = (*SETTINGS, "_offset", "_range", DETECTOR_MARK, "format_version", "YInc", "YOrg")  # of notes
Sizes = tuple[int, ...]
Notes = Mapping[str, Any]  # single values and attributes, by name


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
    return tuple(
        math.prod(shape[:axis] if fortran else shape[axis + 1 :]) * itemsize for axis in range(len(shape))
    )


@dataclass
class Tree:
    """A file's arrays by their path, and its notes by the path of the array or group that they belong to."""

    arrays: dict[str, StoredArray] = field(default_factory=dict)
    notes: defaultdict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, path: str, array: StoredArray) -> None:
        size = math.prod(array.shape)
        if size > NOTE_VALUES or path in ("", *OUR_CHANNELS) or path.endswith(PER_RECORD):
            self.arrays[path] = array
        elif size:
            values = array.first_row(NOTE_VALUES).tolist()
            self.note(path, values[0] if size == 1 else values)

    def note(self, path: str, value: object) -> None:
        folder, _, name = path.rpartition("/")
        self.notes[folder][name] = value

    def drop_idle_notes(self) -> None:
        """Each array's notes are searched, which would be slow in a file with a note for each array."""
        for path, notes in self.notes.items():
            used = (name for name in notes if name.endswith(USED_ENDINGS) or key_of(name) in METADATA)
            self.notes[path] = {name: notes[name] for name in used}

    @cached_property
    def detectors(self) -> list[str]:
        """The names, if this is our own file of named detectors. The tree must be complete."""
        notes = self.notes.get("", {})
        marked = [path for path in self.arrays if isinstance(notes.get(path + DETECTOR_MARK), int)]
        return sorted(marked, key=lambda path: notes[path + DETECTOR_MARK]) * ("format_version" in notes)

    @property
    def has_our_fields(self) -> bool:
        return "snspd" in self.arrays or bool(self.detectors)

    def notes_for(self, path: str) -> Notes:
        """The array's own notes, and then those of each group above it. The nearest of a name counts."""
        found: dict[str, Any] = {}
        for depth in range(path.count("/") + 1, -1, -1):
            above = self.notes.get("/".join(path.split("/")[:depth]), {})
            found |= {key: value for key, value in above.items() if key not in found}
        return found


def check_depth(source: ByteSource, depth: int) -> None:
    if depth > DEEPEST:
        raise InputError(f"{source.name} is nested more than {DEEPEST} levels deep. Save plain arrays.")


def number(file: InputFile, notes: Notes, key: str) -> float:
    value = notes[key]
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise file.refusal(f"{key} is {str(value)[:40]!r}. Store one finite number there.")
    return float(value)


def stated_limits(file: InputFile, notes: Notes, key: str) -> Limits | None:
    if key not in notes or file.options.unit:
        return None
    if not (isinstance(notes[key], list) and notes[key][0] < notes[key][1]):
        raise file.refusal(f"{key} must hold the lowest and the highest value. Correct or remove it.")
    return notes[key][0], notes[key][1]


def stored_name(detector: str, key: str) -> str:
    """What a file of named detectors calls a field of `Traces`: herald, herald_offset, herald_mu, sync."""
    if key in SHARED_FIELDS:
        return key
    return detector + key.removeprefix("snspd") if key.startswith("snspd") else f"{detector}_{key}"


def _stored_names(tree: Tree, path: str, keys: Sequence[str]) -> dict[str, str]:
    """Where the file has these fields for the channel at `path`."""
    if tree.detectors:
        return {key: stored_name(path, key) for key in keys}
    # Another detector beside `snspd` has not clicked at the same times.
    return {key: key for key in keys if key != "since_click" or path in OUR_CHANNELS}


def settings_of(file: InputFile, tree: Tree, path: str) -> dict[str, Any]:
    notes = tree.notes.get("", {})
    versioned = tree.has_our_fields and "format_version" in notes
    if versioned and number(file, notes, "format_version") > FORMAT_VERSION:
        raise file.refusal(
            f"it has format version {notes['format_version']}, and this snspd-pnr reads up to "
            f"{FORMAT_VERSION}. Upgrade snspd-pnr."
        )
    # NaN is how an array says "unknown".
    known = {
        key: value for key, value in notes.items() if not (isinstance(value, float) and math.isnan(value))
    }
    if not tree.has_our_fields:  # in someone else's file, these names may mean anything
        return {"mu": known["mu"]} if isinstance(known.get("mu"), int | float) else {}
    names = _stored_names(tree, path, SETTINGS)
    return {key: number(file, known, name) for key, name in names.items() if name in known}


def per_record_of(file: InputFile, tree: Tree, path: str) -> PerRecord:
    if not tree.has_our_fields:
        return {}
    names = {key: name for key, name in _stored_names(tree, path, PER_RECORD).items() if name in tree.arrays}
    found = {"since_click": _vector(file, tree, names["since_click"], path)} if "since_click" in names else {}
    for key in names.keys() & TRIGGER_FIELDS:
        try:
            with np.errstate(all="ignore"):
                found[key] = np.asarray(_vector(file, tree, names[key], path), np.float64)
        except InputError:  # the samples are of use without them
            found[key] = np.empty(0)
    return found


def _vector(file: InputFile, tree: Tree, key: str, channel: str) -> NDArray[Any]:
    array, most = tree.arrays[key], min(max(tree.arrays[channel].shape, default=1), MOST_RECORDS)
    if len(array.extent) > 1 or math.prod(array.shape) > most:
        raise file.refusal(f"{key} must hold one value for each record. Correct or remove it.")
    return array.first_row(MOST_RECORDS)
