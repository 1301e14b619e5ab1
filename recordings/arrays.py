"""Finds channels, sample rate and settings among the named arrays of a NumPy, HDF5 or MATLAB file."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from ..support.arguments import is_one_of
from ..support.errors import InputError
from ..waveforms.lazy import block, rows_of, transposed
from ..waveforms.traces import CHUNK_SAMPLES, PER_RECORD, Records
from . import axes, vocabulary
from .contents import Contents, FileChannel, InputFile, code_limits, in_volts
from .tree import (
    EVERY_CHANNEL,
    OUR_CHANNELS,
    Notes,
    StoredArray,
    Tree,
    number,
    per_record_of,
    settings_of,
    stated_limits,
)

NamedRecords = tuple[list[tuple[str, Records]], axes.TimeAxis | None]  # channels, and their time axis

TIMES_CHECKED = 1 << 14
TALL = 4


def contents_of(file: InputFile, format: str, tree: Tree, *, rows_are_records: bool = True) -> Contents:
    """rows_are_records: False where even arrays named snspd and sync may hold their records in columns."""
    tree.drop_idle_notes()
    arrays = {path: array for path, array in tree.arrays.items() if not path.endswith(PER_RECORD)}
    if detectors := tree.detectors:
        arrays = {path: arrays[path] for path in (*detectors, "sync") if path in arrays}
    times = {key: arrays.pop(key) for key in list(arrays) if not detectors and _is_time(key, arrays[key])}
    asks_for_ours = is_one_of(file.options.snspd, None, EVERY_CHANNEL, *OUR_CHANNELS)
    is_lone = not detectors and "snspd" in arrays and asks_for_ours
    arrays = _our_channels(file, arrays) if is_lone else _samples_among(arrays)
    ours = is_lone or bool(detectors)
    if not arrays:
        raise file.refusal("it holds no array of samples. Save real numbers, records × samples.")
    rates = {vocabulary.stated_rate(notes) for notes in tree.notes.values()} - {None}
    only_rate = rates.pop() if len(rates) == 1 else None
    time_vectors = {
        array.extent[-1]: (path, array)
        for path, array in times.items()
        if _may_time_samples(array, only_rate)
    }
    turned: dict[tuple[int, ...], bool] = {}
    axis_and_rate = cache(partial(_axis_and_rate, file, tree))
    channels = []
    for path, array in arrays.items():
        notes = tree.notes_for(path)
        settings, per_record = settings_of(file, tree, path), per_record_of(file, tree, path)
        trusted = ours and rows_are_records
        rate = vocabulary.stated_rate(notes) or only_rate
        if ours and "sample_rate" in notes:
            rate = number(file, notes, "sample_rate")
        expect_rows = rows_are_records and bool(path) and ("sync" in arrays or _is_tall(array))
        planes, axis = _planes(
            file, path, array, set(time_vectors), turned, trusted=trusted, expect_rows=expect_rows
        )
        if axis is not None:
            rate = axes.rate_of(file, axis, "", rate)
        elif vector := time_vectors.get(planes[0][1].shape[1]):
            axis, rate = axis_and_rate(*vector, rate)
            if axis and vector[1].extent == planes[0][1].shape:  # each record has its own times
                axis = replace(axis, starts=_first_column(vector[1]))
        for name, records in planes:
            channel = FileChannel(
                name,
                records,
                settings=settings,
                per_record=per_record,
                is_detector=path in detectors,
                fill=array.fill,
            )
            channel = _scaled(file, channel, notes, volts=ours)
            limits = stated_limits(file, notes, f"{path}_range") or channel.limits
            channels.append(axes.with_starts(file, replace(channel, sample_rate=rate, limits=limits), axis))
    return format, channels if detectors else axes.gather_numbered(file, channels)


def _is_time(path: str, array: StoredArray) -> bool:
    name = path.rpartition("/")[2]
    if name.casefold() == "x" and len(array.extent) == 1 and 0 not in array.shape:
        return axes.time_axis(array.first_row(4096)) is not None
    return vocabulary.is_time(name) and bool(array.extent) and 0 not in array.shape


def _may_time_samples(array: StoredArray, rate: float | None) -> bool:
    """Times that do not step at the stated rate belong to the records, as their time stamps or delays do."""
    if rate is None:
        return True
    try:
        axis = axes.time_axis(array.first_row(TIMES_CHECKED))
    except InputError:  # the samples are of use without them
        return False
    return axis is not None and axes.seconds_per_unit(axis, rate) is not None


def _is_tall(array: StoredArray) -> bool:
    """Whether it has many more rows than columns, as a recording of short records has."""
    return len(array.extent) == 2 and array.extent[0] >= TALL * array.extent[1]


def _our_channels(file: InputFile, arrays: Mapping[str, StoredArray]) -> dict[str, StoredArray]:
    """`snspd` and `sync` and, if every channel is asked for, the other matrices with as many records."""

    def is_shown(array: StoredArray) -> bool:
        is_alike = len(array.extent) == 2 and array.extent[:1] == arrays["snspd"].extent[:1]
        return is_alike and 0 not in array.shape and is_one_of(file.options.snspd, EVERY_CHANNEL)

    return {path: array for path, array in arrays.items() if path in OUR_CHANNELS or is_shown(array)}


def _samples_among(arrays: Mapping[str, StoredArray]) -> dict[str, StoredArray]:
    """Leave out each vector that is as long as a side of a matrix: it labels that side."""
    sides = {side for array in arrays.values() if len(array.extent) > 1 for side in array.extent}
    return {
        path: array
        for path, array in arrays.items()
        if not (len(array.extent) == 1 and array.extent[0] in sides)
    }


def _planes(
    file: InputFile,
    path: str,
    array: StoredArray,
    time_lengths: set[int],
    turned: dict[tuple[int, ...], bool],
    *,
    trusted: bool,
    expect_rows: bool,
) -> NamedRecords:
    """The array's channels, and its time axis if it has one.

    turned: for each shape seen so far, whether records are columns. Arrays of one shape are read alike.
    trusted, expect_rows: whether its rows are known to be records, and whether they are likely to be.
    """
    long, told = array.long_axes, file.options.records_in
    name = path.removesuffix("/Data") if path.count("/") else path
    if 0 in array.shape:
        raise file.refusal(f"{path or 'the array'} holds no samples. Record again.")
    if len(long) < 2:
        return [(name, array.plane(None, long[0] if long else None, 0))], None
    count = 1
    if len(long) > 2:
        across = min(long, key=lambda axis: array.shape[axis])
        count = array.shape[across]
        long.remove(across)
    if len(long) > 2 or count > axes.MOST_CHANNELS:
        raise file.refusal(
            f"{path or 'the array'} has the shape {array.shape}. Save records × samples, for each channel."
        )
    matrices = [array.plane(long[0], long[1], index) for index in range(count)]
    shape = matrices[0].shape
    if count == 1 and not trusted and (table := _table(file, name, matrices[0], time_lengths)):
        return table
    if shape not in turned:
        timed = [side in time_lengths for side in shape]
        if not told and (trusted or timed[0] != timed[1]):
            turned[shape] = timed == [True, False]
        else:
            turned[shape] = axes.records_in_columns(file, matrices, expect_rows=expect_rows)
    if turned[shape]:
        matrices = [array.plane(long[1], long[0], index) for index in range(count)]
    names = [name] if count == 1 else [f"{name} {index + 1}".strip() for index in range(count)]
    return list(zip(names, matrices, strict=True)), None


def _table(file: InputFile, name: str, matrix: Records, time_lengths: set[int]) -> NamedRecords | None:
    """Read a matrix that starts with a column or row of times, or has a few long columns. Else None."""
    told = file.options.records_in
    for way, lines in (("columns", transposed(matrix)), ("rows", matrix)):
        count, length = lines.shape
        if length < 16 or told not in (None, way) or count in time_lengths:
            continue
        few = count <= axes.MOST_CHANNELS + 1 and not told
        axis = _times_in(lines, 0) if lines.dtype.kind == "f" else None
        if (
            axis
            and not (few and way == "columns")
            and (axes.counts_up(block(lines, range(1), range(16))[0]) or _times_in(lines, 1))
        ):
            axis = None  # it numbers the records, or is one of them
        if axis and not few:
            return [(name, rows_of(lines, range(1, count)))], axis
        if axis or (few and way == "columns"):
            if not axis:
                file.assume("each column is read as a channel. For records, give --records-in columns.")
            rows = range(axis is not None, count)
            names = [name] if len(rows) == 1 else [f"{name} {at + 1}".strip() for at in range(len(rows))]
            return [(one, rows_of(lines, rows[at : at + 1])) for at, one in enumerate(names)], axis
    return None


def _times_in(lines: Records, row: int) -> axes.TimeAxis | None:
    times = block(lines, range(row, row + 1), range(min(lines.shape[1], TIMES_CHECKED)))[0]
    axis = axes.time_axis(times)
    return axis if axis and axis.uneven_at is None and axis.samples == len(times) else None


def _axis_and_rate(
    file: InputFile, tree: Tree, path: str, array: StoredArray, stated_rate: float | None
) -> tuple[axes.TimeAxis | None, float | None]:
    axis = axes.time_axis(array.first_row(CHUNK_SAMPLES))
    if axis is None or axis.uneven_at is not None:
        if file.options.sample_rate or stated_rate:
            return None, stated_rate
        raise file.refusal(f"{path} does not rise in even steps. If the samples do, give --sample-rate.")
    unit = (
        vocabulary.split_unit(path.rpartition("/")[2])[1]
        or vocabulary.stated_text(tree.notes.get(path, {}), vocabulary.SAMPLE_UNIT)
        or vocabulary.stated_text(tree.notes_for(path), vocabulary.TIME_UNIT)
    )
    return axis, stated_rate or axes.rate_of(file, axis, unit, None)


def _first_column(array: StoredArray) -> NDArray[np.float64]:
    matrix = array.plane(array.long_axes[0], array.long_axes[1], 0)
    return block(matrix, range(matrix.shape[0]), range(1))[:, 0].astype(np.float64)


def _scaled(file: InputFile, channel: FileChannel, notes: Notes, *, volts: bool) -> FileChannel:
    """volts: whether floating-point samples are known to be in volts."""
    records = channel.records
    if "YInc" in notes and records.dtype.kind != "f":  # as Keysight writes MATLAB files
        gain, offset = number(file, notes, "YInc"), number(file, {"YOrg": 0, **notes}, "YOrg")
        return in_volts(file, replace(channel, limits=code_limits(records.dtype)), gain, offset)
    unit = vocabulary.stated_text(notes, vocabulary.SAMPLE_UNIT) or vocabulary.split_unit(channel.name)[1]
    if records.dtype.kind != "f" and vocabulary.unit_named(unit) == "V":
        unit = ""  # these codes become volts only by a scaling that the file does not give
    if volts and not unit and records.dtype.kind == "f":
        unit = "V"
    return replace(channel, records=axes.in_unit(file, records, unit))
