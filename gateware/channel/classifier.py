"""Gives an event its photon number: the tests for a click, its arrival and clipping, and the intervals."""

from operator import or_

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In, Out
from numpy.typing import NDArray

from ...calibration.calibration import ArrivalTest
from ..config import CoreConfig
from ..formats import NO_VERDICT, FeedForward, WindowSlice, step_layout
from ..parts.arithmetic import accumulate
from ..parts.pipeline import Block, delayed, fan_out, first_chosen, less, registered, tree
from ..registers import group_signature
from ..stages import stages_of


def check_clicks(
    windows: NDArray[np.int16], signs: NDArray[np.int8], threshold: int, arrival: ArrivalTest | None
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The model of `ClickCheck`: which windows hold a click, and which a stray one."""
    patterns = np.array([signs] if arrival is None else [signs, arrival.signs], np.float32)
    # Single precision holds any sum of 512 samples exactly.
    sums = (patterns @ windows.astype(np.float32).T).astype(np.int32)
    click = sums[0] >= threshold
    if arrival is None:
        return click, np.zeros_like(click)
    return click, click & ((sums[1] < arrival.low) | (sums[1] > arrival.high))


def is_clipped(windows: NDArray[np.int16], low: int, high: int) -> NDArray[np.bool_]:
    """The model of `ClipCheck`: whether each window has a sample at or beyond `low` or `high`."""
    if not windows.size or low < windows.min() <= windows.max() < high:
        return np.zeros(len(windows), np.bool_)
    return np.asarray(((windows <= low) | (windows >= high)).any(axis=1))


def _any_in_window(m: Module, lanes: list[Value], step: Value, ready: int, due: int) -> Value:
    """Whether any of `lanes` was high in an event's steps. They follow by `ready`, and this by `due`."""
    step, found = delayed(m, step, due - 1), Signal(reset_less=True)
    in_step = tree(m, lanes, due - 1 - ready, or_)
    with m.If(step.active):
        m.d.sync += found.eq((found & ~step.first) | in_step)
    return found


class ClickCheck(Block):
    """Compares sums of sign × sample with their bounds, `Stages.click` clocks after an event's last step.

    slice: one clock after its `step`.
    click: the click test's sum reaches the threshold.
    stray: it does, and the arrival test's sum is out of bounds.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config = config
        super().__init__(
            settings=In(group_signature(config, "click")),
            arrival=In(group_signature(config, "arrival")),
            step=In(step_layout(config)),
            slice=In(WindowSlice(config)),
            click=Out(1),
            stray=Out(1),
        )

    def add_logic(self, m: Module) -> None:
        m.d.sync += self.click.eq(~less(self._sum(m, self.slice.signs), self.settings.threshold))
        if not self._config.setup_checks:
            return
        signs = self.slice.arrival_signs
        total = self._sum(m, signs)
        below, above = less(total, self.arrival.low), less(self.arrival.high, total)
        # Without an arrival test there are no signs, and the bounds may be those of an earlier run.
        used = [inside & sign[0] for inside, sign in zip(self.slice.inside, signs, strict=True)]
        tested = _any_in_window(m, used, self.step, 1, stages_of(self._config).click)
        m.d.comb += self.stray.eq(self.click & tested & (registered(m, below) | registered(m, above)))

    def _sum(self, m: Module, signs: list[Value]) -> Value:
        """The window's sum of sign × sample, one clock before the results."""
        # ~x is -x - 1. The bounds' registers make up for the extra 1s.
        lanes = zip(self.slice.inside, self.slice.samples, signs, strict=True)
        terms = [
            (2, registered(m, Mux(inside & sign[0], Mux(sign[1], ~sample, sample), 0), name="term"))
            for inside, sample, sign in lanes
        ]
        total = Signal(signed(self._config.click_bits), reset_less=True)
        accumulate(m, total, terms, stages_of(self._config).additions, self.step)
        return total


class ClipCheck(Block):
    """Detects a sample at the ADC's limits. `clipped` follows an event's last step by `Stages.clipped`.

    slice: one clock after its `step`.
    """

    def __init__(self, config: CoreConfig, channel: str) -> None:
        self._due = stages_of(config).clipped
        super().__init__(
            settings=In(group_signature(config, channel)),
            step=In(step_layout(config)),
            slice=In(WindowSlice(config)),
            clipped=Out(1),
        )

    def add_logic(self, m: Module) -> None:
        samples = self.slice.samples
        lows = fan_out(m, self.settings.clip_low, len(samples))
        highs = fan_out(m, self.settings.clip_high, len(samples))
        lanes = [
            registered(m, inside) & ~(registered(m, less(low, sample)) & registered(m, less(sample, high)))
            for inside, sample, low, high in zip(self.slice.inside, samples, lows, highs, strict=True)
        ]
        m.d.comb += self.clipped.eq(_any_in_window(m, lanes, self.step, 2, self._due))


def photon_numbers(
    projection: NDArray[np.int64],
    click: NDArray[np.bool_],
    stray: NDArray[np.bool_],
    intervals: tuple[tuple[int, int], ...],
) -> NDArray[np.int8]:
    """The model: the number of each projection's first interval; -1 if none or stray, 0 if no click."""
    photons = np.full(len(projection), NO_VERDICT, np.int8)
    for number, (low, high) in reversed(list(enumerate(intervals, 1))):
        photons += (number - photons) * ((projection >= low) & (projection < high))
    photons[stray] = NO_VERDICT
    return photons * click


class Classifier(Block):
    """Finds the interval that holds a `projection`, for one event a clock, in `CLASSIFY_CLOCKS`.

    done: the inputs hold an event. doubtful: it has a flag that raises `doubt`. stray: it gets no number.
    commit: puts `intervals` in force, for events that enter from the next clock on.
    upcoming: what `feed_forward` will be in the next clock, for a register in an I/O cell.
    """

    def __init__(self, config: CoreConfig) -> None:
        super().__init__(
            intervals=In(group_signature(config, "interval")),
            **dict.fromkeys(("commit", "armed", "done", "click", "stray", "doubtful"), In(1)),
            projection=In(signed(config.projection_bits)),
            photons=Out(signed(4)),
            feed_forward=Out(FeedForward()),
            upcoming=Out(FeedForward()),
        )

    def add_logic(self, m: Module) -> None:
        within = []
        for staged in zip(self.intervals.low, self.intervals.high, strict=True):
            low, high = (registered(m, end, enable=self.commit, name="bound") for end in staged)
            within.append(
                ~registered(m, less(self.projection, low)) & registered(m, less(self.projection, high))
            )
        done, click, doubtful = (registered(m, flag) for flag in (self.done, self.click, self.doubtful))

        classes = [(match, Const(number, 3)) for number, match in enumerate(within, 1)]
        counted = registered(m, self.click & ~self.stray)
        number = Mux(counted, first_chosen([*classes, (Const(1), Const(0, 3))]), 0)
        no_verdict = click & ~(counted & Cat(within).any())
        m.d.sync += self.photons.eq(Mux(no_verdict, NO_VERDICT, number))

        out, upcoming = self.feed_forward, self.upcoming
        with m.If(self.armed):
            m.d.comb += [
                upcoming.strobe.eq(done),
                upcoming.number.eq(Mux(done, number, out.number)),
                upcoming.doubt.eq(Mux(done, no_verdict | doubtful, out.doubt)),
            ]
        m.d.sync += [getattr(out, name).eq(getattr(upcoming, name)) for name in FeedForward().members]
