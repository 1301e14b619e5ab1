"""A second pass over the recordings: counts their clicks, and keeps the windows of a bounded sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.display import progress
from ...waveforms.edges import timing_filter
from ...waveforms.shifts import delayed, take_windows
from ...waveforms.traces import Traces
from ..calibration import Calibration, delay_by_whole_samples
from ..peaks.shapes import Floats
from ..projection import LONG_AGO, Windows, blank_windows, cut_windows, is_click, is_clipped, with_since_click
from ..pulses.click_test import pulse_heights
from ..pulses.placement import tail_length
from ..pulses.survey import MeanPulse, Survey
from .regression import predicted

MAX_CLICKS = 150_000  # of all recordings together
MAX_SAMPLES = 12_000_000  # likewise, for long windows
TAIL_GROUPS = 24  # the pulse after the window is kept as the means of so many groups of samples
DIMMING = 4  # about the power of its pulses' height with which a recovering detector's efficiency grows
SAMPLED_CLICKS = 12_000  # enough for any search
RESOLVED_RISE = 3  # an edge of fewer samples cannot be interpolated
FAR_FROM_DIM = 0.6  # of the records have a click; dim light stays below that even on a pair of detectors


@dataclass(frozen=True)
class RecordingCounts:
    """A whole recording in numbers. `triggered` counts its records with a usable trigger.

    is_timed: whether the clicks follow the laser. If not, each window is cut at its own pulse.
    """

    name: str
    mu: float | None
    records: int
    triggered: int
    clicks: int
    clipped: int
    is_timed: bool = True

    def is_brighter_than(self, fraction: float) -> bool:
        """Whether its stated mu, or else its empty records, show that over `fraction` of the pulses click."""
        if self.mu is not None:
            return -math.expm1(-self.mu) > fraction
        return fraction * self.triggered < self.clicks < 0.99 * self.triggered


@dataclass(frozen=True, eq=False)
class ClickWindows(Windows):
    """The windows of clicks from all over a recording. An unknown `since_click` is `LONG_AGO`.

    tails: clicks × groups, the rest of each pulse.
    record: each one's number in its recording.
    gap: the records since the last click; 1 if the record before it had one too.
    """

    tails: NDArray[np.float32]
    record: NDArray[np.intp]
    gap: NDArray[np.intp]


Sampled = tuple[RecordingCounts, ClickWindows]


def tail_group(samples: int) -> int:
    """The samples that are averaged into each column of a tail of this length."""
    return max(math.ceil(samples / TAIL_GROUPS), 1)


def sample_recording(layout: Calibration, traces: Traces, limit: int, tail: int = 0) -> Sampled:
    """The recording's counts, and at most `limit` clicks, each with the `tail` samples after its window."""
    snspd = replace(layout.snspd, weights_ps=np.zeros((1, layout.snspd.length + tail)))
    click = replace(layout.click, signs=np.pad(layout.click.signs, (0, tail)))
    whole = replace(layout, snspd=snspd, click=click)
    kept: list[ClickWindows] = []
    met, last_click, stride = set[int](), -LONG_AGO, 1
    done = triggered = clicks = clipped = seen = 0
    with progress(f"Finding clicks in {traces.name}", len(traces)) as advance:
        for chunk in traces.chunks():
            windows = cut_windows(layout, chunk)
            rows = np.flatnonzero(is_click(layout, windows))
            gaps, new = np.diff(done + rows, prepend=last_click), _first_seen(windows.snspd[rows], met)
            chosen = new[-seen % stride :: stride]
            inside, longer = windows.rows(rows[chosen]), cut_windows(whole, chunk[rows[chosen]])
            inside.since_click[(inside.since_click < 0) | (inside.since_click > LONG_AGO)] = LONG_AGO
            tails = group_means(longer.snspd[:, layout.snspd.length :], tail_group(tail))
            part = ClickWindows(**vars(inside), tails=tails, record=done + rows[chosen], gap=gaps[chosen])
            kept.append(part.rows(longer.found))
            triggered, clicks = triggered + int(windows.found.sum()), clicks + len(rows)
            clipped += int(is_clipped(layout, windows)[rows].sum())
            last_click, done, seen = last_click + int(gaps.sum()), done + len(chunk), seen + len(new)
            while seen > limit * stride:
                kept, stride = [ClickWindows.joined(kept).rows(slice(None, None, 2))], 2 * stride
            advance(len(chunk))
    counts = RecordingCounts(traces.name, traces.mu, len(traces), triggered, clicks, clipped)
    return counts, ClickWindows.joined(kept)


def _sample_untimed(layout: Calibration, pulse: MeanPulse, traces: Traces, limit: int, tail: int) -> Sampled:
    """The same for dark counts or continuous light: each record's steepest edge, cut as if it were on time.

    Records may end soon after it, so the tails are unknown: NaN.
    """
    channel, lag = layout.snspd, max(pulse.edge.rise // 2, 1)

    def steepest(records: NDArray[np.floating]) -> NDArray[np.intp]:
        return np.asarray((pulse.edge.polarity * (records[..., lag:] - records[..., :-lag])).argmax(axis=-1))

    lead = steepest(pulse.mean[channel.offset - pulse.offset :][: channel.length])
    kept, clicks = [np.zeros((0, channel.length), np.int16)], 0
    with progress(f"Finding clicks in {traces.name}", len(traces)) as advance:
        for chunk in traces.chunks() if traces.snspd.shape[1] >= channel.length else ():
            codes = channel.codes(chunk.snspd[:], traces.name)
            starts = steepest(codes.astype(np.float32)) - lead
            inside = (starts >= 0) & (starts <= codes.shape[1] - channel.length)
            snspd = take_windows(codes, starts, channel.length)
            snspd = snspd[inside & layout.click.passes(snspd)]
            kept.append(snspd[: max(limit - clicks, 0)])
            clicks += len(snspd)
            advance(len(chunk))
    windows = replace(blank_windows(layout, sum(map(len, kept))), snspd=np.concatenate(kept))
    tails = np.full((len(windows.found), tail // tail_group(tail)), np.nan, np.float32)
    sample = ClickWindows(**vars(windows), tails=tails, record=np.arange(len(tails)), gap=windows.since_click)
    return RecordingCounts(traces.name, None, len(traces), len(traces), clicks, 0, is_timed=False), sample


def group_means(records: NDArray[np.number], group: int) -> NDArray[np.float32]:
    """Each `group` neighbouring samples as one. Any that are left over at the end are dropped."""
    if group == 1:
        return records.astype(np.float32, copy=False)
    columns = records.shape[1] // group
    grouped = records[:, : columns * group].reshape(len(records), columns, group)
    return np.asarray(np.einsum("ijk->ij", grouped.astype(np.float32)) / np.float32(group))


def _first_seen(samples: NDArray[np.int16], met: set[int]) -> NDArray[np.intp]:
    """The rows whose hashes are new to `met`, which gains them. Repeats would understate the noise."""
    if 2 * np.count_nonzero(samples[:, 0] != samples[:, 1]) <= len(samples):
        return np.arange(len(samples))  # with so little noise, different clicks may be equal
    factors = np.random.default_rng(0).integers(1 << 40, size=samples.shape[1])
    hashes, first = np.unique(samples @ factors, return_index=True)
    is_new = np.array([value not in met for value in hashes.tolist()])
    if len(met) < MAX_CLICKS:
        met.update(hashes.tolist())
    return np.sort(first[is_new])


class RecoveryCurve(NamedTuple):
    """The bias current recovers exponentially. Any effect on a pulse is a power series in its shortfall.

    shortest: the shortest usual wait between two clicks. time: the recovery time, in the same unit.
    """

    shortest: float
    time: float

    @classmethod
    def of(cls, waits: NDArray[np.integer], heights: Floats) -> "RecoveryCurve":
        shortest = max(float(np.quantile(waits, 0.002)), 1)
        curves = [cls(shortest, time) for time in shortest * np.geomspace(0.5, 12, 25)]
        return max(curves, key=lambda curve: predicted(curve.terms(waits, (1,)), heights).var())

    def terms(self, waits: NDArray[Any], powers: tuple[int, ...] = (1, 2, 3, 6)) -> Floats:
        """Waits × terms, in per cent. They vanish long after a click."""
        return np.asarray(100 * np.exp(-np.outer(np.maximum(waits - self.shortest, 0) / self.time, powers)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Clicks:
    """The clicks that a calibration learns from: those of all recordings, in one array.

    layout: a calibration with no filter yet, whose windows these are.
    counts: of each whole recording.
    recording: for each click, the index of its recording.
    reference: 0 if the first recording is a reference, and else None.
    delays_ps: for each recording, the delays that were taken out of equal parts of it.
    """

    layout: Calibration
    counts: tuple[RecordingCounts, ...]
    windows: ClickWindows
    recording: NDArray[np.intp]
    reference: int | None
    delays_ps: tuple[Floats, ...]

    @property
    def timed(self) -> tuple[int, ...]:
        """The recordings whose clicks follow the laser."""
        return tuple(index for index, counts in enumerate(self.counts) if counts.is_timed)

    @property
    def bright(self) -> tuple[int, ...]:
        return tuple(index for index in self.timed if index != self.reference)

    @cached_property
    def is_timed(self) -> NDArray[np.bool_]:
        return self.among(self.timed)

    @cached_property
    def is_bright(self) -> NDArray[np.bool_]:
        return self.among(self.bright)

    @property
    def knows_last_clicks(self) -> bool:
        """Whether every bright recording gives the time since the last click."""
        return all((part < LONG_AGO).any() for part in self.parts(self.windows.since_click, self.bright))

    @property
    def waits(self) -> NDArray[np.integer]:
        """Samples since the last click. Where those are unknown, records: they may be consecutive pulses."""
        return self.windows.since_click if self.knows_last_clicks else self.windows.gap

    @cached_property
    def heights(self) -> Floats:
        return np.maximum(pulse_heights(self.layout, self.windows.snspd), 1)

    @cached_property
    def baselines(self) -> Floats:
        return np.asarray(self.windows.snspd[:, : self.layout.baseline_samples].mean(axis=1))

    @cached_property
    def laser_times(self) -> Floats:
        """How many samples later than usual each laser pulse lies in its window."""
        sync, rate = self.windows.sync, self.layout.sample_rate
        if self.layout.sync is None:
            return np.zeros(len(sync))
        mean = sync[self.is_timed].mean(axis=0)
        weights = timing_filter(mean, rate) * 1e-12 * rate
        return np.asarray(self.is_timed * (mean @ weights - np.einsum("ij,j->i", sync, weights)))

    @cached_property
    def recovery(self) -> RecoveryCurve:
        rows = self.some(self.is_bright)
        return RecoveryCurve.of(self.waits[rows], self.heights[rows])

    @cached_property
    def places(self) -> Floats:
        """Where in its recording each click lies, from 0 to 1."""
        records = np.take([counts.records for counts in self.counts], self.recording)
        return np.asarray((self.windows.record + 0.5) / records)

    def rows(self, recording: int) -> slice:
        return slice(*np.searchsorted(self.recording, [recording, recording + 1]))

    def among(self, recordings: Sequence[int]) -> NDArray[np.bool_]:
        return np.isin(self.recording, recordings)

    def parts(self, values: NDArray[Any], recordings: Sequence[int]) -> list[NDArray[Any]]:
        """From a value for each click, those of each of these recordings."""
        return [values[self.rows(recording)] for recording in recordings]

    def some(self, among: NDArray[np.bool_], most: int = SAMPLED_CLICKS) -> NDArray[np.intp]:
        """About `most` of these clicks, evenly spread; the same in any order of the recordings."""
        rank = np.arange(len(among)) - np.searchsorted(self.recording, self.recording)
        return np.flatnonzero(among & (rank % max(math.ceil(among.sum() / most), 1) == 0))


def collect(survey: Survey, layout: Calibration, *, has_reference: bool) -> Clicks:
    """Read the recordings, and keep a sample of each one's clicks."""
    budget = min(MAX_CLICKS, MAX_SAMPLES // sum(channel.length for channel in layout.channels))
    limit = max(int(budget / max(len(survey.recordings), 1.5)), 1)  # a lone recording does not need it all
    tail = tail_length(survey, layout)

    def sampled(traces: Traces, delay: int | None) -> Sampled:
        if delay is None:
            return _sample_untimed(layout, survey.snspd, traces, limit, tail)
        moved = delay_by_whole_samples(layout, delay)
        return sample_recording(moved, with_since_click(moved, traces), limit, tail)

    counts, samples = zip(*map(sampled, survey.recordings, survey.delays), strict=True)
    return Clicks(
        layout=layout,
        counts=counts,
        windows=ClickWindows.joined(samples),
        recording=np.repeat(np.arange(len(samples)), [len(sample.found) for sample in samples]),
        reference=0 if has_reference and not counts[0].is_brighter_than(FAR_FROM_DIM) else None,
        delays_ps=tuple(np.array([(delay or 0) * 1e12 / layout.sample_rate]) for delay in survey.delays),
    )


def cut_again(clicks: Clicks, survey: Survey, layout: Calibration, *, free_clock: bool) -> Clicks:
    """The same clicks in the windows of `layout`, with their `delays_ps` taken out.

    Those of a recording that is not timed by the laser stay as they were or, in other windows, are lost.
    free_clock: whether the sync pulse may be moved in place of an edge that is too steep to interpolate.
    """
    parts, move_sync = [], free_clock and survey.snspd.edge.rise <= RESOLVED_RISE
    for index, (traces, whole) in enumerate(zip(survey.recordings, survey.delays, strict=True)):
        old = clicks.windows.rows(clicks.rows(index))
        if whole is None or not len(old.found):
            blank = blank_windows(layout, len(old.found))
            parts.append(old if layout is clicks.layout else replace(old, **vars(blank)))
            continue
        late = clicks.delays_ps[index] * 1e-12 * layout.sample_rate - whole
        moved = delayed(traces, -late, move_sync=move_sync) if np.abs(late).max() > 1e-6 else traces
        placed = delay_by_whole_samples(layout, whole)
        new = Windows.joined([cut_windows(placed, chunk) for chunk in moved[old.record].chunks()])
        since_click = old.since_click // round(clicks.layout.sample_rate / layout.sample_rate)
        parts.append(replace(old, **vars(replace(new, since_click=since_click))))
    return replace(clicks, layout=layout, windows=ClickWindows.joined(parts))
