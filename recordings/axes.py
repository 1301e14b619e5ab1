"""Works out the time axis and the unit of plain arrays, and whether their records are rows or columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..waveforms.lazy import LazyRecords, block, scaled
from ..waveforms.traces import TRIGGER_OFFSETS, Records
from . import vocabulary
from .contents import (
    FileChannel,
    InputFile,
    concatenated,
    rate_from_interval,
    with_trigger_offsets,
    with_trigger_times,
)
from .options import SECONDS, VOLTS
from .overloads import is_measured

MOST_CHANNELS = 8  # more similar arrays or columns than this are taken for records, not channels
SLOWEST_RATE = 1e4  # a step of 0.2 ns, in microseconds, gives 5000
LATEST_START_S = 1.0  # a time axis that starts further from 0 does not count from a trigger
CORNER = 512  # rows and columns that are enough to tell which are the records


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A column of times.

    samples: how many pass before time starts again.
    tolerance: the relative uncertainty of `step`.
    uneven_at: the first sample that is out of step, if any.
    starts: each record's first time. It is fitted to all of the record's, which evens out their rounding.
    """

    samples: int
    step: float
    tolerance: float
    uneven_at: int | None
    starts: NDArray[np.float64]


def time_axis(times: NDArray[Any]) -> TimeAxis | None:
    """The axis, if the values rise in even steps. A few faults and the rounding of text are allowed."""
    times = times.astype(np.float64)
    if len(times) < 2 or not (np.abs(times) < 1e100).all():
        return None
    steps = np.diff(times)
    usual = float(np.median(steps))
    if usual <= 0 and (steps >= 0).all():
        usual = float(steps.mean())
    if usual < 1e-100:
        return None
    jumps = np.flatnonzero(np.abs(steps - usual) > 0.5 * usual) + 1
    samples = int(jumps[0]) if len(jumps) else len(times)
    starts = np.arange(samples, len(times), samples)
    # One jump forward in the middle is a lost row; a new record starts earlier or much later.
    regular = np.array_equal(jumps, starts) and samples > 3 and len(times) % samples == 0
    if not len(jumps) or (regular and (np.abs(steps[jumps - 1]) > 2.5 * usual).all()):
        return _fitted(times.reshape(-1, samples))
    if len(jumps) <= max(len(times) // 10, 1) and len(times) > 4:
        odd = np.setdiff1d(jumps, starts)
        return TimeAxis(len(times), usual, 1e-7, int(odd[0] if len(odd) else jumps[-1]), np.empty(0))
    rounded = _fitted(times[None])
    coarse = len(times) >= 16 and (steps >= 0).all() and np.count_nonzero(steps) >= 8
    return rounded if coarse and rounded.tolerance * np.ptp(times) <= 3 * steps.max() else None


def _fitted(records: NDArray[np.float64]) -> TimeAxis:
    """records: the times of each, as rows."""
    times = records[0]
    index = np.arange(len(times)) - (len(times) - 1) / 2
    centred = times - times.mean()
    step = float(index @ centred / (index @ index))
    scatter = float(np.abs(centred - step * index).max())
    tolerance = max(2 * scatter / float(np.ptp(times)), 1e-7)
    return TimeAxis(len(times), step, tolerance, None, records.mean(axis=1) + step * index[0])


def counts_up(values: NDArray[Any]) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..., and so only number the rows."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def seconds_per_unit(axis: TimeAxis, rate: float) -> float | None:
    """The unit in which the axis steps at this rate, if there is one."""
    return next((unit_s for unit_s in SECONDS.values() if abs(axis.step * unit_s * rate - 1) < 0.01), None)


def rate_of(file: InputFile, axis: TimeAxis, unit: str, stated_rate: float | None) -> float | None:
    """The sample rate of a time axis whose unit is written as `unit`, which may be empty."""
    options = file.options
    known = options.time_unit or vocabulary.unit_named(unit)
    if known in SECONDS:
        return rate_from_interval(axis.step * SECONDS[known], min(axis.tolerance, 1e-4))
    if stated_rate and seconds_per_unit(axis, stated_rate):
        return stated_rate
    if options.sample_rate:
        return None
    if unit:
        raise file.refusal(f"time is in {unit!r}, which we do not know. Give --time-unit or --sample-rate.")
    rate = rate_from_interval(axis.step, min(axis.tolerance, 1e-4))
    in_seconds = f"time has no unit and is read as seconds, which gives {rate or 0:.4g} samples a second"
    if (rate or 0) < SLOWEST_RATE:
        raise file.refusal(f"{in_seconds}. That is too slow for a detector's pulse. Give --time-unit.")
    file.assume(f"{in_seconds}. If that is wrong, give --time-unit.")
    return rate


def with_starts(file: InputFile, channel: FileChannel, axis: TimeAxis | None) -> FileChannel:
    """The channel with its records' first times: as trigger offsets or, if time runs on, trigger times."""
    rate, count = channel.sample_rate or file.options.sample_rate, channel.records.shape[0]
    if not (axis and rate and len(axis.starts) in (1, count)) or TRIGGER_OFFSETS in channel.per_record:
        return channel
    # The rate has settled the unit. It is rounded, so it must not scale the times itself.
    unit_s = seconds_per_unit(axis, rate)
    if unit_s is None or axis.samples != channel.records.shape[1]:
        return channel
    if len(axis.starts) > 1 and (np.diff(axis.starts) >= axis.samples * axis.step).all():
        return with_trigger_times(channel, axis.starts * unit_s)
    is_near = np.abs(axis.starts).min() * unit_s < LATEST_START_S
    return with_trigger_offsets(channel, np.resize(axis.starts * unit_s, count)) if is_near else channel


def in_unit(file: InputFile, records: Records, unit: str) -> Records:
    """Volts or codes, from samples whose unit is written as `unit`. Bare integers are codes."""
    known = file.options.unit or vocabulary.unit_named(unit)
    floating = records.dtype.kind == "f"
    if known == "codes":
        return _as_codes(file, records) if floating else records
    if known in VOLTS:
        return records if floating and known == "V" else scaled(records, VOLTS[known])
    if floating:
        problem = f"samples are in {unit!r} but" if unit else "samples have no unit and"
        file.assume(f"{problem} are read as volts. If that is wrong, give --unit.")
    return records


def _as_codes(file: InputFile, records: Records) -> Records:
    def read(rows: range, columns: range) -> NDArray[Any]:
        values = block(records, rows, columns)
        if not ((values == np.rint(values)) & (np.abs(values) < 2**31)).all():
            raise file.refusal("its samples are not whole numbers, so not ADC codes. Give --unit V or mV.")
        return values

    return LazyRecords(records.shape, np.int32, read)


def records_in_columns(file: InputFile, matrices: Sequence[Records], *, expect_rows: bool = False) -> bool:
    """Whether records are columns. The sign is that neighbouring samples correlate, and records do not.

    expect_rows: whether the layout speaks for rows. Unless the samples speak against it, that is no guess.
    """
    if file.options.records_in:
        return file.options.records_in == "columns"
    likeness = max((_downward_likeness(matrix) for matrix in matrices), key=abs)
    if expect_rows and likeness < 0.1:
        return False
    columns = likeness > 0.2
    file.assume(
        f"each {'column' if columns else 'row'} is read as one record. "
        f"If that is wrong, give --records-in {'rows' if columns else 'columns'}."
    )
    return columns


def _downward_likeness(matrix: Records) -> float:
    """How much better neighbours correlate down a column than along a row."""
    corner = block(matrix, range(min(matrix.shape[0], CORNER)), range(min(matrix.shape[1], CORNER)))
    with np.errstate(all="ignore"):
        rest = np.where(is_measured(corner), corner, 0).astype(np.float64)
        # Take out baseline wander and the mean pulse, which are smooth along both axes.
        rest -= rest.mean(axis=0)
        rest -= rest.mean(axis=1, keepdims=True)
        down, along = (rest[1:] * rest[:-1]).sum(), (rest[:, 1:] * rest[:, :-1]).sum()
        return float(np.nan_to_num((down - along) / (rest * rest).sum()))


def gather_numbered(file: InputFile, channels: Sequence[FileChannel]) -> list[FileChannel]:
    """Single records named trace1, trace2 and so on become the records of one channel."""
    families: defaultdict[object, list[FileChannel]] = defaultdict(list)
    for channel in channels:
        single = channel.records.shape[0] == 1
        kind = (_family(channel.name), channel.records.shape, channel.records.dtype.kind, channel.sample_rate)
        families[kind if single else id(channel)].append(channel)
    gathered = []
    for members in families.values():
        family, told = _family(members[0].name), file.options.records_in is not None
        named = vocabulary.RECORD.intersection(vocabulary.tokens(family)) and len(members) > 4
        if len(members) == 1 or not (told or named or len(members) > MOST_CHANNELS):
            gathered += members
            continue
        if not told:
            file.assume(f"{members[0].name} and those like it are read as the records of one channel.")
        members.sort(key=lambda channel: natural_key(channel.name))
        name = re.sub(r"^[\W_]+|[\W_]+$", "", family.replace("\0", ""))
        gathered.append(replace(concatenated(members), name=name))
    return gathered if len(gathered) < len(channels) else list(channels)


def _family(name: str) -> str:
    """The name without its numbers, except one that counts channels."""

    def keep(found: re.Match[str]) -> str:
        return found[0] if vocabulary.plain(found[1]) in vocabulary.CHANNEL else f"{found[1]}{found[2]}\0"

    return re.sub(r"([^\W\d_]{0,40})([\s_]?)\d+", keep, name)


def natural_key(name: object) -> list[tuple[str, float]]:
    """Sorts r2 before r10, and mu0.25 before mu0.5."""
    parts = re.split(r"((?<=mu)\d+\.\d+|(?<=mu[_=-])\d+\.\d+|\d+)", str(name).casefold())
    return list(zip(parts[::2], [*map(float, parts[1::2]), -1], strict=True))
