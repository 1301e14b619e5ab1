"""A second pass over a recording: counts its clicks, and keeps the windows of a bounded sample of them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...support.progress import progress
from ...waveforms.traces import Traces
from ..calibration import Calibration
from ..projection import is_click, is_clipped
from ..windows import Windows, cut_windows, take_windows, to_codes
from .mean_pulse import MeanPulse

MAX_CLICKS = 150_000  # of all recordings together
MAX_SAMPLES = 12_000_000  # likewise, for long windows
LONG_AGO = 1 << 16  # samples; stands for any longer or unknown time since a click
TAIL_GROUPS = 24  # the pulse after the window is kept as the means of so many groups of samples


@dataclass(frozen=True)
class RecordingCounts:
    """A whole recording in numbers. `triggered` counts its records with a usable trigger.

    keeps_time: whether the clicks follow the laser. If not, each window is cut at its own pulse.
    """

    name: str
    mu: float | None
    records: int
    triggered: int
    clicks: int
    clipped: int
    keeps_time: bool = True


@dataclass(frozen=True, kw_only=True, eq=False)
class ClickWindows(Windows):
    """Of clicks spread evenly over a recording. `since_click` is at most `LONG_AGO`, and never unknown.

    tails: clicks × groups, the rest of each pulse.
    record: each one's number in its recording.
    records_since_click: 1 if the record before it had a click too, and so on.
    """

    tails: NDArray[np.float32]
    record: NDArray[np.intp]
    records_since_click: NDArray[np.intp]


Gathered = tuple[RecordingCounts, ClickWindows]


def click_limit(layout: Calibration, recordings: int) -> int:
    """How many clicks to keep of each recording. A lone one needs no more than one of a pair."""
    budget = min(MAX_CLICKS, MAX_SAMPLES // sum(channel.length for channel in layout.channels))
    return max(int(budget / max(recordings, 1.5)), 1)


def tail_group(samples: int) -> int:
    """The samples that are averaged into each column of a tail of this length."""
    return max(math.ceil(samples / TAIL_GROUPS), 1)


def gather(layout: Calibration, traces: Traces, limit: int, tail: int = 0) -> Gathered:
    """At most `limit` clicks, each with the `tail` samples after its window."""
    snspd = replace(layout.snspd, weights_ps=np.zeros((1, layout.snspd.length + tail)))
    whole = replace(
        layout, snspd=snspd, click=replace(layout.click, signs=np.pad(layout.click.signs, (0, tail)))
    )
    kept: list[ClickWindows] = []
    repeats, last_click, stride = _Repeats(), -LONG_AGO, 1
    done = triggered = clicks = clipped = seen = 0
    with progress(f"Finding clicks in {traces.name}", len(traces)) as advance:
        for chunk in traces.chunks():
            windows = cut_windows(layout, chunk)
            rows = np.flatnonzero(is_click(layout, windows))
            gaps, new = np.diff(done + rows, prepend=last_click), repeats.first_seen(windows.snspd[rows])
            chosen = new[-seen % stride :: stride]
            own, longer = windows.rows(rows[chosen]), cut_windows(whole, chunk[rows[chosen]])
            own.since_click[(own.since_click < 0) | (own.since_click > LONG_AGO)] = LONG_AGO
            tails = group_means(longer.snspd[:, layout.snspd.length :], tail_group(tail))
            part = ClickWindows(
                **vars(own), tails=tails, record=done + rows[chosen], records_since_click=gaps[chosen]
            )
            kept.append(part.rows(longer.found))
            triggered, clicks = triggered + int(windows.found.sum()), clicks + len(rows)
            clipped += int(is_clipped(layout, windows)[rows].sum())
            last_click, done, seen = last_click + int(gaps.sum()), done + len(chunk), seen + len(new)
            while seen > limit * stride:
                kept, stride = [ClickWindows.joined(kept).rows(slice(None, None, 2))], 2 * stride
            advance(len(chunk))
    counts = RecordingCounts(traces.name, traces.mu, len(traces), triggered, clicks, clipped)
    return counts, ClickWindows.joined(kept)


def gather_untimed(layout: Calibration, pulse: MeanPulse, traces: Traces, limit: int, tail: int) -> Gathered:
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
            codes = to_codes(chunk.snspd[:], channel.gain, channel.zero, traces.name)
            starts = steepest(codes.astype(np.float32)) - lead
            inside = (starts >= 0) & (starts <= codes.shape[1] - channel.length)
            snspd = take_windows(codes, starts, channel.length)
            snspd = snspd[inside & (snspd @ layout.click.signs.astype(np.int32) >= layout.click.threshold)]
            kept.append(snspd[: max(limit - clicks, 0)])
            clicks += len(snspd)
            advance(len(chunk))
    windows = replace(blank_windows(layout, sum(map(len, kept))), snspd=np.concatenate(kept))
    tails = np.full((len(windows.found), tail // tail_group(tail)), np.nan, np.float32)
    sample = ClickWindows(
        **vars(windows), tails=tails, record=np.arange(len(tails)), records_since_click=windows.since_click
    )
    return RecordingCounts(traces.name, None, len(traces), len(traces), clicks, 0, keeps_time=False), sample


def blank_windows(layout: Calibration, count: int) -> Windows:
    """Of clicks that follow no trigger."""
    snspd, sync = (np.zeros((count, c.length if c else 0), np.int16) for c in (layout.snspd, layout.sync))
    nothing, long_ago = np.zeros(count, np.int16), np.full(count, LONG_AGO)
    return Windows(
        found=nothing > 0, snspd=snspd, sync=sync, before=nothing, after=nothing, since_click=long_ago
    )


def group_means(records: NDArray[np.number], group: int) -> NDArray[np.float32]:
    """Each `group` neighbouring samples as one. Any that are left over at the end are dropped."""
    if group == 1:
        return records.astype(np.float32, copy=False)
    columns = records.shape[1] // group
    grouped = records[:, : columns * group].reshape(len(records), columns, group)
    return np.asarray(np.einsum("ijk->ij", grouped.astype(np.float32)) / np.float32(group))


class _Repeats:
    """Finds records that a recording holds more than once. Counted twice, they would understate the noise."""

    def __init__(self) -> None:
        self._seen = np.empty(0, np.int64)

    def first_seen(self, samples: NDArray[np.int16]) -> NDArray[np.intp]:
        """The rows that were not met before."""
        if 2 * np.count_nonzero(samples[:, 0] != samples[:, 1]) <= len(samples):
            return np.arange(len(samples))  # with so little noise, different clicks may look the same
        factors = np.random.default_rng(0).integers(1 << 40, size=samples.shape[1])
        prints, first = np.unique(samples @ factors, return_index=True)
        at = np.searchsorted(self._seen, prints)
        is_new = self._seen.take(at, mode="clip") != prints if len(self._seen) else np.ones(len(at), np.bool_)
        if len(self._seen) < MAX_CLICKS:
            self._seen = np.insert(self._seen, at[is_new], prints[is_new])
        return np.sort(first[is_new])
