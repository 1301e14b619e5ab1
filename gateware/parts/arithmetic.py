"""The multiplier, and a running sum of many terms of which some are ready later than others."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

from amaranth import Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In, Out

from ..config import CoreConfig
from .pipeline import Block, balanced, delayed, flip_flops, registered

Term = TypeVar("Term")


class Multiplier(Block):
    """Gives `sample` × `weight` after `LATENCY` clocks, and takes a new pair in every clock.

    A platform may offer `multiplier(block)`, which returns a vendor's cell to use instead, or None.
    """

    LATENCY = 2

    def __init__(self, config: CoreConfig) -> None:
        super().__init__(
            sample=In(signed(config.sample_bits)),
            weight=In(signed(config.coefficient_bits)),
            product=Out(signed(config.sample_bits + config.coefficient_bits)),
        )

    def elaborate(self, platform: object) -> Module:
        if hasattr(platform, "multiplier") and (native := platform.multiplier(self)) is not None:
            return native
        m = Module()
        m.d.sync += self.product.eq(registered(m, self.sample) * registered(m, self.weight))
        return m


def _gather(
    terms: Sequence[tuple[int, Term]], additions: int, join: Callable[[Sequence[Term]], Term]
) -> tuple[int, list[Term]]:
    """Join neighbours clock by clock, until one more clock can add all that is left to the running sum."""
    clocks, most = [clock for clock, _ in terms], 1 << additions
    clock, partial = min(clocks), list[Term]()
    while True:
        partial = [term for ready, term in terms if ready == clock] + partial
        if clock >= max(clocks) and len(partial) < most:
            return clock, partial
        groups = -(-len(partial) // most)
        ends = [-(-len(partial) * group // groups) for group in range(groups + 1)]
        partial = [join(partial[start:end]) for start, end in pairwise(ends)]
        clock += 1


def accumulator_clocks(ready: Sequence[int], additions: int) -> int:
    """The clock in which `accumulate` has taken in terms that are `ready` in these clocks."""
    return _gather([(clock, None) for clock in ready], additions, lambda _: None)[0] + 1


def accumulate(
    m: Module, total: Signal, terms: Sequence[tuple[int, Value]], additions: int, step: Value
) -> None:
    """Add the terms of each active `step` to `total`, which starts anew at a first one.

    terms: each with the clocks by which it follows its step.
    additions: how many may follow each other in one clock.
    """
    first_clock = min(clock for clock, _ in terms)
    late = {id(term) for clock, term in terms if clock > first_clock}

    def join(group: Sequence[Value]) -> Value:
        # Bits to which nothing is added would otherwise end up in a shift register.
        passes_through = len(group) == 1 or id(group[0]) in late
        return (flip_flops if passes_through else registered)(m, balanced(group), name="partial")

    clock, partial = _gather(terms, additions, join)
    step = delayed(m, step, clock)
    with m.If(step.active):
        m.d.sync += total.eq(balanced([*partial, Mux(step.first, 0, total)]))
