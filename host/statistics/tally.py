"""Counts how often each outcome came: in the rows of events, or from what a core counted itself."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...calibration.calibration import Calibration
from ...calibration.peaks.shapes import Floats
from ...gateware.formats import Flag
from ..driver.counters import Counters, Histogram
from ..events.table import Events, in_ranges
from .outcomes import Outcomes

Herald = tuple[str, int]
# None of these depends on the photons in the pulse itself, so the other rows stay a fair sample.
UNFIT = {
    "no_trigger": Flag.NO_TRIGGER,
    "misfit": Flag.MISFIT,
    "untrained": Flag.UNTRAINED,
    "recovery": Flag.RECOVERY,
}
LEAST_BINS = 8  # a histogram with fewer over the peaks says no more than the verdicts do


class Counted(NamedTuple):
    """One detector's count of each outcome. The `strays` are among those without a click."""

    outcomes: Outcomes
    counts: Floats
    strays: float = 0


@dataclass(frozen=True, eq=False)
class TriggerTally:
    """The counts of one set of triggers.

    verdicts: with an axis for each detector: no click, each class, and no verdict.
    pairs: the joint counts of two detectors' outcomes, where more than their verdicts are known.
    """

    each: dict[str, Counted]
    verdicts: Floats
    pairs: dict[tuple[str, str], Floats] = field(default_factory=dict)

    @classmethod
    def of_verdicts(cls, calibrations: Mapping[str, Calibration], verdicts: Floats) -> "TriggerTally":
        tally = cls({}, verdicts)
        for axis, (name, calibration) in enumerate(calibrations.items()):
            counts = np.moveaxis(verdicts, axis, 0).reshape(verdicts.shape[axis], -1).sum(axis=1)
            tally.each[name] = Counted(Outcomes.verdicts(calibration), counts)
        return tally

    @property
    def triggers(self) -> int:
        return int(self.verdicts.sum())

    def verdicts_of(self, *names: str) -> Floats:
        others = tuple(axis for axis, name in enumerate(self.each) if name not in names)
        return np.asarray(self.verdicts.sum(axis=others))


@dataclass(frozen=True, kw_only=True, eq=False)
class RunTallies:
    """heralded: the triggers at which the herald counted its number, if there is one.

    left_out: the rows that are in neither, by cause. flagged: those that are in them despite a flag.
    load_warnings: what loading the calibration warned of, as the file has kept it.
    gaps: how often the rows' numbers skip a record.
    """

    calibrations: dict[str, Calibration]
    source: Literal["events", "counters"]
    whole: TriggerTally
    heralded: TriggerTally | None
    left_out: dict[str, int]
    flagged: dict[str, int]
    load_warnings: Sequence[str] = ()
    gaps: int = 0


class RowReading(NamedTuple):
    """How to read one detector's rows.

    columns: what the names of its columns begin with.
    ranges: the first and last records that `calibration` counted, if it did not count all.
    scales: the first record of each scale that tracking gave the thresholds, and that scale.
    """

    calibration: Calibration
    columns: str
    ranges: Sequence[tuple[float, float]] = ()
    scales: Sequence[tuple[int, float]] = ()

    def projections_ps(self, rows: Events) -> Floats:
        projected_ps = rows[f"{self.columns}projected_ps"]
        if not self.scales:
            return projected_ps
        firsts, scales = np.transpose([(-1, 1.0), *self.scales])
        return np.asarray(projected_ps / scales[np.searchsorted(firsts, rows["record"], "right") - 1])

    def covers(self, rows: Events) -> NDArray[np.bool_]:
        return in_ranges(rows["record"], self.ranges)


def tally_rows(
    chunks: Iterable[Events], readings: Mapping[str, RowReading], herald: Herald | None, with_misfits: bool
) -> RunTallies:
    outcomes = {name: Outcomes.fine(one.calibration) for name, one in readings.items()}
    unfit = {cause: flag for cause, flag in UNFIT.items() if not (with_misfits and flag is Flag.MISFIT)}
    left_out, flagged = dict.fromkeys([*unfit, "other_calibration"], 0), {"clipped": 0, "misfit": 0}
    whole, heralded, gaps = _RowCounter(outcomes), _RowCounter(outcomes), 0
    for rows in chunks:
        gaps += int(np.count_nonzero(np.diff(rows["record"]) > 1))
        flags = np.bitwise_or.reduce([rows[f"{one.columns}flags"] for one in readings.values()])
        faults = [(cause, flags & flag.value > 0) for cause, flag in unfit.items() if flags.any()]
        faults += [("other_calibration", ~one.covers(rows)) for one in readings.values() if one.ranges]
        kept = np.ones(len(rows), np.bool_)
        for cause, found in faults:
            left_out[cause] += int(np.count_nonzero(kept & found))
            kept &= ~found
        for cause, flag in (("clipped", Flag.CLIPPED), ("misfit", Flag.MISFIT)):
            flagged[cause] += int(np.count_nonzero(flags[kept] & flag.value)) if faults else 0
        sorted_rows = {name: _sorted(rows, one, outcomes[name]) for name, one in readings.items()}
        whole.add(sorted_rows, slice(None) if kept.all() else np.flatnonzero(kept))
        if herald:
            heralded.add(sorted_rows, np.flatnonzero(kept & (sorted_rows[herald[0]].verdict == herald[1])))
    return RunTallies(
        calibrations={name: one.calibration for name, one in readings.items()},
        source="events",
        whole=whole.tally(),
        heralded=heralded.tally() if herald else None,
        left_out={cause: count for cause, count in left_out.items() if count},
        flagged={cause: count for cause, count in flagged.items() if count},
        gaps=gaps,
    )


def tally_chip(
    calibrations: Mapping[str, Calibration],
    counters: Mapping[str, Counters],
    histograms: Mapping[str, Histogram],
    joint_counts: NDArray[np.int64],
    herald: Herald | None,
) -> RunTallies:
    """`joint_counts` has an axis for each of the `calibrations`, as `Device.joint_counts` gives it."""
    known = (np.r_[: len(one.intervals_ps) + 1, -1] for one in calibrations.values())
    whole = TriggerTally.of_verdicts(calibrations, joint_counts[np.ix_(*known)].astype(np.float64))
    for name, calibration in calibrations.items():
        if len((histogram := histograms[name]).counts) > LEAST_BINS:
            outcomes = Outcomes.fine(calibration, histogram.edges_ps[1:-1])
            if len(outcomes.edges_ps) > LEAST_BINS:
                whole.each[name] = _rebinned(outcomes, counters[name], histogram)
    heralded = None
    if herald:
        axis, verdicts = list(calibrations).index(herald[0]), np.zeros_like(whole.verdicts)
        np.moveaxis(verdicts, axis, 0)[herald[1]] = whole.verdicts.take(herald[1], axis)
        heralded = TriggerTally.of_verdicts(calibrations, verdicts)
    causes = ("clipped", "recovery", "untrained")
    flagged = {cause: max(getattr(counters[name], cause) for name in calibrations) for cause in causes}
    return RunTallies(
        calibrations=dict(calibrations),
        source="counters",
        whole=whole,
        heralded=heralded,
        left_out={},
        flagged={cause: count for cause, count in flagged.items() if count},
    )


def _rebinned(outcomes: Outcomes, counters: Counters, histogram: Histogram) -> Counted:
    below = np.cumsum(histogram.counts)
    at_edges = below[np.searchsorted(histogram.edges_ps[1:], outcomes.edges_ps)]
    empty = counters.photons[0] + counters.stray
    # The histogram of a running core is read a little later than its counters.
    scale = (counters.measured - empty) / max(below[-1], 1)
    return Counted(
        outcomes, np.r_[empty, scale * np.diff(at_edges, prepend=0, append=below[-1])], counters.stray
    )


class _Sorted(NamedTuple):
    """For each row of one detector."""

    outcome: NDArray[np.intp]
    verdict: NDArray[np.intp]
    is_stray: NDArray[np.bool_]


def _sorted(rows: Events, reading: RowReading, outcomes: Outcomes) -> _Sorted:
    photons, edges_ps = np.ascontiguousarray(rows[f"{reading.columns}photons"]), outcomes.edges_ps
    is_stray = rows[f"{reading.columns}flags"] & Flag.STRAY.value > 0
    places = reading.projections_ps(rows) - edges_ps[0]
    places *= 1 / (edges_ps[1] - edges_ps[0])
    places += 2
    outcome = np.minimum(np.fmax(places, 1, out=places), len(edges_ps) + 1, out=places).astype(np.intp)
    outcome *= (photons != 0) & ~is_stray
    # As an unsigned number, "no verdict" lies above all classes.
    verdict = np.minimum(photons.astype(np.uint8), len(reading.calibration.intervals_ps) + 1)
    return _Sorted(outcome, verdict.astype(np.intp), is_stray)


class _RowCounter:
    def __init__(self, outcomes: Mapping[str, Outcomes]) -> None:
        self._outcomes, self._strays = outcomes, dict.fromkeys(outcomes, 0)
        groups = [*combinations(outcomes, 1), *combinations(outcomes, 2)]
        self._counts = {names: np.zeros([outcomes[name].count for name in names]) for names in groups}
        self._verdicts = np.zeros([len(one.calibration.intervals_ps) + 2 for one in outcomes.values()])

    def add(self, rows: Mapping[str, _Sorted], chosen: slice | NDArray[np.intp]) -> None:
        for names, counts in self._counts.items():
            _count_into(counts, [rows[name].outcome[chosen] for name in names])
        _count_into(self._verdicts, [one.verdict[chosen] for one in rows.values()])
        for name, one in rows.items():
            self._strays[name] += int(np.count_nonzero(one.is_stray[chosen]))

    def tally(self) -> TriggerTally:
        each = {
            name: Counted(outcomes, self._counts[name,], self._strays[name])
            for name, outcomes in self._outcomes.items()
        }
        return TriggerTally(
            each, self._verdicts, {pair: self._counts[pair] for pair in combinations(each, 2)}
        )


def _count_into(counts: Floats, indices: Sequence[NDArray[np.intp]]) -> None:
    flat = indices[0]
    for size, index in zip(counts.shape[1:], indices[1:], strict=True):
        flat = flat * size + index
    counts += np.bincount(flat, minlength=counts.size).reshape(counts.shape)
