"""Finds the detector's pulse where it keeps time with the laser, among empty records and dark counts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...waveforms.edges import Edge, find_edge
from ..peaks.histogram import ENOUGH_CLICKS, MIN_CLICKS
from ..peaks.visible import SIGNIFICANT
from .click_test import guard_samples, respond
from .scale import Scale

LEAST_STEP = 0.2  # of the large swings; a smaller pulse is pick-up from the laser or the sync channel
ONE_PEAK = 1.5  # times the smallest pulse's response; larger pulses hold more photons
LEAST_PERIOD_S = 5e-9  # of a laser; edges that are closer belong to one click, as an echo's does


@dataclass(frozen=True, eq=False)
class MeanPulse:
    """One channel of one recording, over some samples around the trigger.

    offset: the first of those samples, counted from the trigger.
    records: a sample of its records, in codes.
    mean, edge: of those that hold a pulse. Where pulses differ in height, of the smallest kind.
    count: how many those are.
    repeats: whether the records hold the clicks of other laser pulses too.
    """

    scale: Scale
    offset: int
    records: NDArray[np.int16]
    mean: NDArray[np.float64]
    edge: Edge
    count: int
    repeats: bool = False

    @property
    def middle(self) -> int:
        """The edge's place, counted from the trigger."""
        return self.offset + self.edge.middle

    @property
    def half_height_at(self) -> float:
        """The same to a part of a sample."""
        around = self.edge.relative(self.mean)[self.edge.middle - 1 : self.edge.middle + 1]
        return self.middle + float(np.interp(0.5, around, np.arange(len(around)) - 1))


def find_sync_pulse(records: NDArray[np.int16], scale: Scale, offset: int) -> MeanPulse | None:
    mean = records.mean(axis=0)
    if (edge := find_edge(mean, -offset)) is None or not _stands_out(records, edge):
        return None
    return MeanPulse(scale, offset, records, mean, edge, len(records))


def find_detector_pulse(
    records: NDArray[np.int16],
    spread: NDArray[np.bool_],
    scale: Scale,
    offset: int,
    sample_rate: float,
    like: MeanPulse | None = None,
    own: Callable[[NDArray[np.float64], int], int] | None = None,
) -> MeanPulse | None:
    """None if no pulse stands out at a fixed time.

    spread: which records are a fair sample. The others were picked for their large swing.
    like: another recording's pulse. Of several edges, the one of its polarity that is nearest to it is taken.
    own: without `like`, chooses among the clicks of several laser pulses. It takes the mean record and
        the pulses' polarity, and gives about the index of the right edge.
    """
    if len(records) < MIN_CLICKS:
        return None
    swing = np.ptp(records.astype(np.int32), axis=1)
    spread = spread if spread.sum() >= MIN_CLICKS else np.ones_like(spread)
    near, polarity = (None, None) if like is None else (like.middle - offset, like.edge.polarity)
    for chosen in _likely_pulses(swing, spread):
        mean = records[chosen].mean(axis=0)
        edge = find_edge(mean, near, polarity)
        repeats = edge is not None and _repeats(mean, edge, sample_rate)
        if edge is not None and repeats and own is not None and like is None:
            edge = find_edge(mean, own(mean, edge.polarity), edge.polarity)
        if edge is None or not _stands_out(records[chosen], edge):
            continue
        if _large(edge.polarity * _steps(records, edge)) < LEAST_STEP * _large(swing):
            continue
        reach = 2 * edge.rise + guard_samples(sample_rate) + 8
        cut = slice(max(edge.foot - reach, 0), min(edge.top + reach, len(mean)))
        found = respond(records, mean, edge, cut, sample_rate)
        smallest = (found.level <= found.values) & (found.values <= ONE_PEAK * found.smallest)
        if (smallest & spread).sum() >= ENOUGH_CLICKS:
            smallest &= spread
        # The lowest pulses of a recovering detector may be lost on the tail of the last.
        for rows in filter(np.any, (smallest, found.level <= found.values)):
            mean = records[rows].mean(axis=0)
            # They also follow another laser pulse's click, whose edge is then the steeper.
            nearby = mean[np.arange(len(mean)).clip(cut.start, cut.stop - 1)]
            nearby = nearby if repeats or like is not None else mean
            if (sharper := find_edge(nearby, edge.middle, edge.polarity)) is not None:
                return MeanPulse(scale, offset, records, mean, sharper, int(rows.sum()), repeats)
    return None


def _repeats(mean: NDArray[np.float64], edge: Edge, sample_rate: float) -> bool:
    """Whether the mean record has such an edge for several laser pulses."""
    first, last = ((find_edge(mean, end, edge.polarity) or edge).middle for end in (0, len(mean)))
    return last - first > max(LEAST_PERIOD_S * sample_rate, 4 * edge.rise)


def _likely_pulses(swing: NDArray[np.int32], spread: NDArray[np.bool_]) -> Iterator[NDArray[np.bool_]]:
    """First all records, in whose mean dark counts cancel. Then, for very dim light, those that swing far."""
    yield spread
    quiet, usual = np.quantile(swing[spread], [0.25, 0.5])
    active = swing > usual + max(0.2 * (_large(swing) - usual), 6 * (usual - quiet))
    if active.sum() > 1:
        yield active


def _large(values: NDArray[np.int32]) -> int:
    return int(np.sort(values)[-MIN_CLICKS // 2])


def _steps(records: NDArray[np.int16], edge: Edge) -> NDArray[np.int32]:
    return records[:, edge.top].astype(np.int32) - records[:, edge.foot]


def _stands_out(records: NDArray[np.int16], edge: Edge) -> bool:
    """Whether the step from foot to top is far larger than chance would make it."""
    steps = _steps(records, edge)
    return bool(abs(steps.mean()) * np.sqrt(len(steps)) > SIGNIFICANT * steps.std())
