"""A core's counters and histogram, as the host sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..gateware.registers import REGISTERS, Access

COUNTERS = [register for register in REGISTERS.values() if register.access is Access.COUNTER]
# Each count takes a slot of two words.
SLOTS = {register.field: (register.address - COUNTERS[0].address) // 2 for register in COUNTERS}
COUNTER_SLOTS, WAITING_SLOT = SLOTS[COUNTERS[-1].field] + COUNTERS[-1].count, SLOTS["waiting"]
SHARED = tuple(register.field for register in COUNTERS if register.is_shared)


@dataclass(frozen=True, kw_only=True)
class Counters:
    """What the core has counted since it was armed, all at the same instant. See docs/registers.md.

    triggers == read + waiting + filtered + lost + in_flight

    photons: entry n counts the events of n photons, whether or not they reached the FIFO.
    stray: the clicks among `no_verdict` that failed the arrival test.
    gates: for each of the core's gates, the events that have opened it.
    """

    triggers: int
    lost_busy: int
    lost_full: int
    filtered: int
    queued: int
    waiting: int
    clipped: int
    recovery: int
    untrained: int
    no_verdict: int
    photons: tuple[int, ...]
    stray: int = 0
    gates: tuple[int, ...] = ()

    @property
    def read(self) -> int:
        return self.queued - self.waiting

    @property
    def lost(self) -> int:
        return self.lost_busy + self.lost_full

    @property
    def measured(self) -> int:
        """The events that the core computed, whether or not they reached the FIFO."""
        return self.no_verdict + sum(self.photons)

    @property
    def in_flight(self) -> int:
        """Triggers whose windows have not yet passed through the core."""
        return self.triggers - self.lost_busy - self.measured

    def since(self, earlier: "Counters") -> "Counters":
        """The change of each counter since the `earlier` reading."""
        changes = {name: np.subtract(now, vars(earlier)[name]).tolist() for name, now in vars(self).items()}
        return Counters(photons=tuple(changes.pop("photons")), gates=tuple(changes.pop("gates")), **changes)


class CounterSet(dict[str, Counters]):
    """The `Counters` of several detectors by name, all of the same instant.

    What they have in common, such as `triggers`, `lost` and `gates`, is an attribute of the set too.
    """

    def __getattr__(self, name: str) -> Any:
        if name in (*SHARED, "read", "lost", "measured", "in_flight"):
            return getattr(next(iter(self.values())), name)
        if name in Counters.__annotations__:
            raise AttributeError(f"Each detector has its own {name}, as in [{next(iter(self))!r}].{name}.")
        raise AttributeError(name)

    def since(self, earlier: "CounterSet") -> "CounterSet":
        """The change of each counter since the `earlier` reading."""
        return CounterSet({name: own.since(earlier[name]) for name, own in self.items()})


@dataclass(frozen=True, eq=False)
class Histogram:
    """The number of clicks in each bin of `projected_ps`. The outer bins also hold all beyond them."""

    edges_ps: NDArray[np.float64]
    counts: NDArray[np.int64]

    def __repr__(self) -> str:
        return f"<Histogram: {self.counts.sum():,} clicks in {len(self.counts)} bins>"


def wide(words: NDArray[np.uint32]) -> NDArray[np.int64]:
    """Join pairs of words, the low one first, into 64-bit counts."""
    return np.ascontiguousarray(words, "<u4").view("<i8")
