"""The clicks that a calibration learns from: those of all recordings, in one array."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...waveforms.traces import Traces
from ..calibration import Calibration
from ..peaks.shapes import Floats
from ..pulses.click_test import baseline_samples, pulse_heights
from ..pulses.gather import (
    LONG_AGO,
    ClickWindows,
    Gathered,
    RecordingCounts,
    blank_windows,
    click_limit,
    gather,
    gather_untimed,
)
from ..pulses.placement import tail_length
from ..pulses.survey import Survey
from ..rewiring import delay_by_whole_samples, delayed
from ..windows import Windows, cut_windows, with_since_click
from .recovery import RecoveryCurve

SAMPLED_CLICKS = 12_000  # are enough for any search
RESOLVED_RISE = 3  # an edge of fewer samples cannot be interpolated
FAR_FROM_DIM = 0.6  # the share of records with a click, which even a pair of detectors' dim light stays below


@dataclass(frozen=True, kw_only=True, eq=False)
class Clicks:
    """layout: a calibration with no filter yet, whose windows these are.

    counts: of each whole recording.
    recording: for each click, the index of its recording.
    reference: 0 if the first recording is a reference, and else None.
    delays_ps: that were taken out of each recording, for equal parts of it.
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
        return tuple(index for index, counts in enumerate(self.counts) if counts.keeps_time)

    @property
    def bright(self) -> tuple[int, ...]:
        return tuple(index for index in self.timed if index != self.reference)

    @property
    def knows_last_clicks(self) -> bool:
        """Whether every bright recording says how long ago its clicks' last ones were."""
        return all((part < LONG_AGO).any() for part in self.parts(self.windows.since_click, self.bright))

    @property
    def waits(self) -> NDArray[np.integer]:
        """Samples since the last click. Where those are unknown, records: they may be consecutive pulses."""
        return self.windows.since_click if self.knows_last_clicks else self.windows.records_since_click

    @cached_property
    def heights(self) -> Floats:
        return np.maximum(pulse_heights(self.layout, self.windows.snspd), 1)

    @cached_property
    def baselines(self) -> Floats:
        return np.asarray(self.windows.snspd[:, : baseline_samples(self.layout)].mean(axis=1))

    @cached_property
    def recovery(self) -> RecoveryCurve:
        rows = self.some(self.among(self.bright))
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
    limit, tail = click_limit(layout, len(survey.recordings)), tail_length(survey, layout)

    def gathered(traces: Traces, delay: int | None) -> Gathered:
        if delay is None:
            return gather_untimed(layout, survey.snspd, traces, limit, tail)
        own = delay_by_whole_samples(layout, delay)
        return gather(own, with_since_click(own, traces), limit, tail)

    counts, samples = zip(*map(gathered, survey.recordings, survey.delays), strict=True)
    return Clicks(
        layout=layout,
        counts=counts,
        windows=ClickWindows.joined(samples),
        recording=np.repeat(np.arange(len(samples)), [len(sample.found) for sample in samples]),
        reference=0 if has_reference and not is_bright(counts[0], FAR_FROM_DIM) else None,
        delays_ps=tuple(np.array([(delay or 0) * 1e12 / layout.sample_rate]) for delay in survey.delays),
    )


def is_bright(counts: RecordingCounts, share: float) -> bool:
    """Whether its stated mu, or else its empty records, show clicks from over `share` of the pulses."""
    if counts.mu is not None:
        return -math.expm1(-counts.mu) > share
    return share * counts.triggered < counts.clicks < 0.99 * counts.triggered


def cut_again(clicks: Clicks, survey: Survey, layout: Calibration, *, free_clock: bool) -> Clicks:
    """The same clicks in the windows of `layout`, with their `delays_ps` taken out.

    Those of a recording that keeps no time stay as they were or, in other windows, are lost.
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
        own = delay_by_whole_samples(layout, whole)
        new = Windows.joined([cut_windows(own, chunk) for chunk in moved[old.record].chunks()])
        since_click = old.since_click // round(clicks.layout.sample_rate / layout.sample_rate)
        parts.append(replace(old, **vars(replace(new, since_click=since_click))))
    return replace(clicks, layout=layout, windows=ClickWindows.joined(parts))
