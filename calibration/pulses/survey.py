"""Finds the trigger, the mean sync and detector pulses, and each recording's delay, from the previews."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...support.errors import CalibrationError
from ...waveforms.edges import Edge, crossing_time, find_edge, find_sync_level, rest_level
from ...waveforms.shifts import take_windows
from ...waveforms.traces import Traces
from ..calibration import EDGE_LAG, Scale, Trigger
from ..peaks.histogram import ENOUGH_CLICKS, MIN_CLICKS, SIGNIFICANT
from ..projection import find_triggers, snspd_lead, stated_trigger
from .click_test import best_click_test, guard_samples
from .preview import Preview, choose_scale, scan_all

LEAST_STEP = 0.2  # of the large swings; a smaller pulse is pick-up from the laser or the sync channel
ONE_PEAK = 1.5  # times the smallest pulse's response; larger pulses hold more photons
LEAST_PERIOD_S = 5e-9  # of a laser; edges that are closer belong to one click, as an echo's does
TRIGGER_MARGIN = 2  # a later recording's trigger may land this many samples from the ones seen
MOST_ADVANCE_S = 0.25e-9  # by which more light may bring the mean pulse forward
MIN_SHARED = 8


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
        """`middle` to a fraction of a sample."""
        return self.offset + self.edge.half_height_at(self.mean)


def find_detector_pulse(
    records: NDArray[np.int16],
    spread: NDArray[np.bool_],
    scale: Scale,
    offset: int,
    sample_rate: float,
    like: MeanPulse | None = None,
    choose: Callable[[NDArray[np.float64], int], int] | None = None,
) -> MeanPulse | None:
    """The mean pulse, among empty records and dark counts. None if none stands out at a fixed time.

    spread: which records are a fair sample. The others were picked for their large swing.
    like: another recording's pulse. Of several edges, the one of its polarity that is nearest to it is taken.
    choose: without `like`, chooses among the clicks of several laser pulses. It takes the mean record and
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
        if edge is not None and repeats and choose is not None and like is None:
            edge = find_edge(mean, choose(mean, edge.polarity), edge.polarity)
        if edge is None or not _stands_out(records[chosen], edge):
            continue
        if _large(edge.polarity * _steps(records, edge)) < LEAST_STEP * _large(swing):
            continue
        reach = 2 * edge.rise + guard_samples(sample_rate) + 8
        cut = slice(max(edge.foot - reach, 0), min(edge.top + reach, len(mean)))
        found = best_click_test(records, mean, edge, cut, sample_rate)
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
    """A high value that a few outliers do not move."""
    return int(np.sort(values)[-MIN_CLICKS // 2])


def _steps(records: NDArray[np.int16], edge: Edge) -> NDArray[np.int32]:
    return records[:, edge.top].astype(np.int32) - records[:, edge.foot]


def _stands_out(records: NDArray[np.int16], edge: Edge) -> bool:
    """Whether the step from foot to top is far larger than chance would make it."""
    steps = _steps(records, edge)
    return bool(abs(steps.mean()) * np.sqrt(len(steps)) > SIGNIFICANT * steps.std())


def choose_trigger(preview: Preview, scale: Scale, *, for_banks: bool) -> Trigger | None:
    """The core's trigger, or None without a sync pulse. `for_banks` sets it low, where it walks least."""
    traces, records = preview.traces, scale.codes(preview.records["sync"])
    found = find_sync_level(
        records.mean(axis=0),
        noise=float(np.median(records.std(axis=0))),
        near=stated_trigger(traces),
        stated=None if traces.trigger_level is None else (traces.trigger_level - scale.zero) * scale.gain,
        low=for_banks,
    )
    if found is None:
        return None
    return Trigger(level=round(found.level), rising=found.height > 0, holdoff=found.holdoff)


@dataclass(frozen=True, eq=False)
class TriggeringEdge:
    """A sync pulse and its trigger, which the laser's power moves against each other."""

    pulse: MeanPulse
    trigger: Trigger

    def scaled(self, codes: NDArray[np.float64], height: float) -> NDArray[np.float64]:
        """These samples at this fraction of the pulse's height."""
        rest = rest_level(self.pulse.mean, self.pulse.edge)
        return rest + height * (codes - rest)

    def walk(self, height: float) -> float:
        """The samples by which the trigger comes later at this fraction of the pulse's height."""
        edge, mean = self.pulse.edge, self.pulse.mean
        changed, usual = (
            crossing_time(edge.polarity * pulse[edge.foot : edge.top + 1], edge.polarity * self.trigger.level)
            for pulse in (self.scaled(mean, height), mean)
        )
        return changed - usual


@dataclass(frozen=True, eq=False)
class Survey:
    """The trigger and the mean pulses of some recordings.

    snspd, sync: the pulses over the samples that all recordings hold, at the last recording's delay.
    delays: for each recording, how many samples later than that its pulses come, where that is plain to
        see. None for a reference whose clicks are not timed by the laser.
    """

    recordings: tuple[Traces, ...]
    snspd: MeanPulse
    sync: MeanPulse | None
    trigger: Trigger | None
    record_offset: int
    delays: tuple[int | None, ...]

    @property
    def sample_rate(self) -> float:
        return self.recordings[0].sample_rate


@dataclass(frozen=True, eq=False)
class _Placed:
    """One channel of a preview, with each record's trigger as an index into it, or NaN."""

    preview: Preview
    channel: str
    triggers: NDArray[np.float64]

    @property
    def usual(self) -> tuple[int, int]:
        """The first and the last trigger position to allow for."""
        first, last = np.nanquantile(self.triggers, [0.02, 0.98], method="nearest")
        margin = TRIGGER_MARGIN * (self.preview.traces.sync is not None)
        return int(first) - margin, int(last) + margin

    @property
    def usable(self) -> NDArray[np.bool_]:
        return (self.usual[0] <= self.triggers) & (self.triggers <= self.usual[1])

    def cut(self, scale: Scale, span: range) -> NDArray[np.int16]:
        """The samples of `span` around each usual trigger."""
        codes = scale.codes(self.preview.records[self.channel][self.usable])
        return take_windows(codes, self.triggers[self.usable].astype(np.intp) + span.start, len(span))

    def detector_pulse(
        self, scale: Scale, span: range, beside: int | None, like: MeanPulse | None = None
    ) -> MeanPulse | None:
        records, traces = self.cut(scale, span), self.preview.traces

        def triggered_edge(mean: NDArray[np.float64], polarity: int) -> int:
            """Where the pulse of the trigger's own laser pulse lies, among those of its neighbours."""
            if traces.since_click is not None:
                since = traces.since_click[self.preview.numbers[self.usable]]
                if (at := _after_last_clicks(polarity * records.astype(np.float32), since)) is not None:
                    return at
            if beside is not None:
                return beside - span.start
            # The detector's pulse follows the sync pulse. Records that start later were moved by that delay.
            start = int(np.clip(-span.start - snspd_lead(traces) - TRIGGER_MARGIN, 0, len(mean) - MIN_SHARED))
            edge = find_edge(mean[start:], 0, polarity)
            return start + (edge.middle if edge else 0)

        spread, rate = self.preview.spread[self.usable], traces.sample_rate
        return find_detector_pulse(records, spread, scale, span.start, rate, like, triggered_edge)


def _after_last_clicks(upright: NDArray[np.float32], since: NDArray[np.int64]) -> int | None:
    """The sample that each record's `since` counts to: that long before it, they all show a click's edge."""
    lag, samples = EDGE_LAG, upright.shape[1]
    rows = np.flatnonzero((since > lag) & (since < samples - lag))
    climbs = upright[:, lag:] - upright[:, :-lag]
    has_edge = climbs[rows] > np.quantile(climbs.max(axis=1), 0.9) / 6
    places = (since[rows, None] + np.arange(samples - lag) + lag // 2).ravel()
    edges, counts = (np.bincount(places, weights, samples)[:samples] for weights in (has_edge.ravel(), None))
    # Other laser pulses click often too, but at the right place far fewer records lack the edge.
    misses, by_chance = 1 - edges / (counts + 1), 1 - has_edge.sum(axis=0).max() / (len(rows) + 1)
    if counts.max() < ENOUGH_CLICKS or by_chance < 0.1:
        return None
    # If none stands out, it has no laser pulse before it in the records.
    return int(misses.argmin()) if misses.min() < 0.75 * by_chance else 0


def survey(recordings: Sequence[Traces], *, has_reference: bool = True, for_banks: bool = False) -> Survey:
    """Read the recordings once, and find their pulses. The options are those of `locate_pulses`."""
    return locate_pulses(scan_all(recordings), has_reference=has_reference, for_banks=for_banks)


def locate_pulses(
    previews: Sequence[Preview], *, has_reference: bool, for_banks: bool, first: Survey | None = None
) -> Survey:
    """Find the trigger, the mean pulses and each recording's delay. It reads no file.

    has_reference: whether the first recording is a reference, which need not be timed by the laser.
    for_banks: whether the trigger is to choose among banks of coefficients.
    first: of several detectors, the first one's survey. It sets the trigger, the sync channel's scale, and
        which of a record's laser pulses is meant.
    """
    # The order in which recordings were given must not matter, so they are sorted from dim to bright.
    swings = [np.ptp(p.records["snspd"][p.spread].astype(np.float64), axis=1).mean() for p in previews]
    order = sorted(range(len(previews)), key=lambda index: (index >= has_reference, swings[index]))
    given, previews = tuple(preview.traces for preview in previews), [previews[index] for index in order]
    may_be_untimed, brightest = has_reference and len(previews) > 1, previews[-1].traces
    scale, sync, trigger, record_offset = choose_scale(previews, "snspd"), None, None, 0
    if brightest.sync is None:
        stated = [preview.traces.snspd_offset for preview in previews]
        record_offset = next((offset for offset in stated if offset is not None), 0)
        starts = (-float(record_offset if offset is None else offset) for offset in stated)
        placed = [_Placed(p, "snspd", np.full(len(p.spread), next(starts))) for p in previews]
    else:
        trigger, sync, on_sync = _survey_sync(previews, may_be_untimed, for_banks, first)
        placed = [_Placed(p.preview, "snspd", p.triggers + snspd_lead(p.preview.traces)) for p in on_sync]

    may_be_untimed = may_be_untimed and len(placed) == len(previews)
    seen, delays = _find_delays(placed, scale, may_be_untimed, first.snspd.middle if first else None)
    placed = placed[len(placed) - len(delays) :]
    moved = [replace(p, triggers=p.triggers + delay) for p, delay in zip(placed, delays, strict=True)]
    # All recordings together show the smallest pulse, which a bright one alone may lack.
    span, rate = _shared_span(moved), previews[0].traces.sample_rate
    records = np.vstack([part.cut(scale, span) for part in moved])
    spread = np.concatenate([part.preview.spread[part.usable] for part in moved])
    if (snspd := find_detector_pulse(records, spread, scale, span.start, rate, seen)) is None:
        raise _no_pulse(brightest, "snspd")
    by_index = dict(zip(order[-len(delays) :], delays, strict=True))
    last = by_index[len(given) - 1]
    from_last = tuple(by_index[index] - last if index in by_index else None for index in range(len(given)))
    return Survey(given, replace(snspd, offset=snspd.offset + last), sync, trigger, record_offset, from_last)


def _survey_sync(
    previews: Sequence[Preview], may_be_untimed: bool, for_banks: bool, first: Survey | None
) -> tuple[Trigger, MeanPulse, list[_Placed]]:
    """The trigger, the mean sync pulse and each recording's triggers. A reference without any is skipped."""
    trigger = None
    if previews[0].traces.sync is not None:
        scale = first.sync.scale if first and first.sync else choose_scale(previews, "sync")
        trigger = choose_trigger(previews[0], scale, for_banks=for_banks)
    if trigger is None and may_be_untimed:
        return _survey_sync(previews[1:], False, for_banks, first)
    if trigger is None:
        raise CalibrationError(
            f"{previews[0].traces.name}: the sync channel shows no pulse at a fixed place in the records. "
            "Check the photodiode, that the recorder triggers on it, and that the channels are not swapped.",
            "no_sync_pulse",
        )
    trigger = first.trigger if first and first.trigger else trigger
    placed = [_Placed(p, "sync", _trigger_positions(p, scale, trigger)) for p in previews]
    span = _shared_span(placed)
    records = placed[0].cut(scale, span)
    edge = find_edge(mean := records.mean(axis=0), -span.start)
    if edge is None or not _stands_out(records, edge):
        raise _no_pulse(previews[0].traces, "sync")
    return trigger, MeanPulse(scale, span.start, records, mean, edge, len(records)), placed


def _find_delays(
    placed: Sequence[_Placed], scale: Scale, may_be_untimed: bool, beside: int | None
) -> tuple[MeanPulse, list[int]]:
    """The brightest recording's pulse, and each one's delay against it. An untimed reference is left out."""
    pulses: list[MeanPulse | None] = []
    for part in reversed(placed):  # the brightest shows which edge is meant in the others
        like = next(filter(None, reversed(pulses)), None)
        pulses.insert(0, part.detector_pulse(scale, _shared_span([part]), beside, like))
    seen = list(filter(None, pulses))
    if not seen:
        raise _no_pulse(placed[0].preview.traces, "snspd")
    # Clicks at random times have no mean pulse, or one with a far slower edge than their own.
    if may_be_untimed and (pulses[0] is None or pulses[0].edge.rise > 1.5 * seen[-1].edge.rise + 2):
        return _find_delays(placed[1:], scale, False, beside)
    plain = max(round(MOST_ADVANCE_S * placed[0].preview.traces.sample_rate), 1)
    delays = [round(pulse.half_height_at - seen[-1].half_height_at) if pulse else 0 for pulse in pulses]
    return seen[-1], [delay * (abs(delay) > plain) for delay in delays]


def _trigger_positions(preview: Preview, scale: Scale, trigger: Trigger) -> NDArray[np.float64]:
    traces, codes = preview.traces, scale.codes(preview.records["sync"])
    at, found = find_triggers(codes, trigger, 1, codes.shape[1] - 1, stated_trigger(traces))
    if found.mean() < 0.5:
        raise CalibrationError(
            f"{traces.name}: the sync channel crosses the other recordings' trigger level in only "
            f"{found.mean():.0%} of the records. Record all files with the same sync pulse and gain.",
            "different_sync",
        )
    return np.where(found, at, np.nan)


def _shared_span(placed: Sequence[_Placed]) -> range:
    """The samples around the trigger that all these recordings hold."""
    stop = min(part.preview.records[part.channel].shape[1] - part.usual[1] for part in placed)
    span = range(max(-part.usual[0] for part in placed), stop)
    if len(span) < MIN_SHARED:
        raise CalibrationError(
            f"The {placed[0].channel} records of {', '.join(p.preview.traces.name for p in placed)} "
            f"share under {MIN_SHARED} samples around the trigger. Record longer ones, all with the pulse.",
            "records_too_short",
        )
    return span


def _no_pulse(traces: Traces, channel: str) -> CalibrationError:
    return CalibrationError(
        f"{traces.name}: too few clicks. No pulse on {channel} stands out of the noise at a fixed time after "
        f"the trigger, and at least {MIN_CLICKS} are needed. Check the light and the channels, and that the "
        "records of all files hold the pulse's rising edge. Continuous (CW) light and dark counts have no "
        "fixed time: they serve only as the --reference, beside a recording of a pulsed laser.",
        "too_few_clicks",
    )
