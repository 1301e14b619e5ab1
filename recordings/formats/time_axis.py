"""A column of times: whether it rises evenly, where it starts again, and the sample rate that it gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .input_file import SECONDS, InputFile
from .vocabulary import rate_from_interval, unit_named

SLOWEST_RATE = 1e4  # a step of 0.2 ns, in microseconds, gives 5000
LATEST_START_S = 1.0  # a time axis that starts further from 0 does not count from a trigger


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

    def seconds_per_unit(self, rate: float) -> float | None:
        """The unit in which the axis steps at this rate, if there is one."""
        return next((unit for unit in SECONDS.values() if abs(self.step * unit * rate - 1) < 0.01), None)

    def rate(self, file: InputFile, unit: str, stated_rate: float | None) -> float | None:
        """The sample rate, if the unit of the times is written as `unit`, which may be empty."""
        known = file.options.time_unit or unit_named(unit)
        if known in SECONDS:
            return rate_from_interval(self.step * SECONDS[known], min(self.tolerance, 1e-4))
        if stated_rate and self.seconds_per_unit(stated_rate):
            return stated_rate
        if file.options.sample_rate:
            return None
        if unit:
            raise file.refusal(f"time is in the unknown unit {unit!r}. Give --time-unit.", "no_time_unit")
        rate = rate_from_interval(self.step, min(self.tolerance, 1e-4))
        in_seconds = f"time has no unit and is read as seconds, which gives {rate or 0:.4g} samples a second"
        if (rate or 0) < SLOWEST_RATE:
            raise file.refusal(f"{in_seconds}. That is too slow. Give --time-unit.", "no_time_unit")
        file.assume(f"{in_seconds}. If that is wrong, give --time-unit.", "assumed_time_unit")
        return rate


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


def even_axis(times: NDArray[Any]) -> TimeAxis | None:
    """The axis, if it has no fault and no new start."""
    axis = time_axis(times)
    return axis if axis and axis.uneven_at is None and axis.samples == len(times) else None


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
