"""What the recordings look like: their scales, the trigger, and the mean pulse on each channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...support.errors import CalibrationError
from ...waveforms.edges import find_edge
from ...waveforms.traces import Traces
from ..calibration import EDGE_LAG, Trigger
from ..peaks.histogram import ENOUGH_CLICKS, MIN_CLICKS
from ..windows import find_triggers, snspd_lead, take_windows
from .mean_pulse import MeanPulse, find_detector_pulse, find_sync_pulse
from .scale import Scale, choose_scale
from .scan import Preview, scan_all
from .trigger import choose_trigger

TRIGGER_MARGIN = 2  # a later recording's trigger may land this many samples from the ones seen
MOST_ADVANCE_S = 0.25e-9  # by which more light may bring the mean pulse forward
MIN_SHARED = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey:
    """snspd, sync: the pulses over the samples that all recordings hold, at the last recording's delay.

    delays: for each recording, how many samples later than that its pulses come, where that is plain to
        see. None for a reference whose clicks keep no time with the laser.
    """

    recordings: tuple[Traces, ...]
    snspd: MeanPulse
    sync: MeanPulse | None
    trigger: Trigger | None
    record_offset: int
    delays: tuple[int | None, ...]

    @property
    def timed(self) -> list[Traces]:
        return [one for one, delay in zip(self.recordings, self.delays, strict=True) if delay is not None]


@dataclass(frozen=True)
class SharedSync:
    """What is chosen once for all detectors on one sync."""

    trigger: Trigger
    scale: Scale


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

        def own(mean: NDArray[np.float64], polarity: int) -> int:
            """Where the pulse of the trigger's own laser pulse lies, among those of its neighbours."""
            if traces.since_click is not None:
                since = traces.since_click[self.preview.numbers[self.usable]]
                if (at := _after_last_clicks(polarity * records.astype(np.float32), since)) is not None:
                    return at
            if beside is not None:
                return beside - span.start
            # The detector answers after the sync pulse. Records that start later were moved by that delay.
            start = int(np.clip(-span.start - snspd_lead(traces) - TRIGGER_MARGIN, 0, len(mean) - MIN_SHARED))
            edge = find_edge(mean[start:], 0, polarity)
            return start + (edge.middle if edge else 0)

        spread = self.preview.spread[self.usable]
        return find_detector_pulse(records, spread, scale, span.start, traces.sample_rate, like, own)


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
    previews: Sequence[Preview],
    *,
    has_reference: bool,
    for_banks: bool,
    shared: SharedSync | None = None,
    beside: int | None = None,
) -> Survey:
    """Find the trigger, the mean pulses and each recording's delay. It reads no file.

    has_reference: whether the first recording is a reference, which need not keep time with the laser.
    for_banks: whether the trigger is to choose among banks of coefficients.
    shared: the trigger and the sync channel's scale, if they are already settled.
    beside: another detector's edge, in samples from the trigger. It chooses among a record's laser pulses.
    """
    # The order in which recordings were given must not matter, so the dimmest is always looked at first.
    swings = [np.ptp(p.records["snspd"][p.spread].astype(np.float64), axis=1).mean() for p in previews]
    order = sorted(range(len(previews)), key=lambda index: (index >= has_reference, swings[index]))
    given, previews = tuple(preview.traces for preview in previews), [previews[index] for index in order]
    recordings = [preview.traces for preview in previews]
    may_be_untimed = has_reference and len(recordings) > 1
    snspd_scale = choose_scale(previews, "snspd")
    sync = trigger = None
    if recordings[-1].sync is None:
        record_offset = next((one.snspd_offset for one in recordings if one.snspd_offset is not None), 0)
        starts = [record_offset if one.snspd_offset is None else one.snspd_offset for one in recordings]
        placed = [
            _Placed(one, "snspd", np.full(len(one.spread), -float(start)))
            for one, start in zip(previews, starts, strict=True)
        ]
    else:
        record_offset = 0
        trigger, sync, on_sync = _survey_sync(previews, may_be_untimed, for_banks, shared)
        placed = [
            _Placed(one.preview, "snspd", one.triggers + snspd_lead(one.preview.traces)) for one in on_sync
        ]

    may_be_untimed = may_be_untimed and len(placed) == len(previews)
    seen, delays = _find_delays(placed, snspd_scale, may_be_untimed, beside)
    placed = placed[len(placed) - len(delays) :]
    moved = [replace(one, triggers=one.triggers + delay) for one, delay in zip(placed, delays, strict=True)]
    # All recordings together show the smallest pulse, which a bright one alone may lack.
    span, rate = _shared_span(moved), recordings[0].sample_rate
    records = np.vstack([part.cut(snspd_scale, span) for part in moved])
    spread = np.concatenate([part.preview.spread[part.usable] for part in moved])
    if (snspd := find_detector_pulse(records, spread, snspd_scale, span.start, rate, seen)) is None:
        raise _no_pulse(recordings[-1], "snspd")
    by_index = dict(zip(order[-len(delays) :], delays, strict=True))
    last = by_index[len(given) - 1]
    return Survey(
        recordings=given,
        snspd=replace(snspd, offset=snspd.offset + last),
        sync=sync,
        trigger=trigger,
        record_offset=record_offset,
        delays=tuple(by_index[index] - last if index in by_index else None for index in range(len(given))),
    )


def _survey_sync(
    previews: Sequence[Preview], may_be_untimed: bool, for_banks: bool, shared: SharedSync | None
) -> tuple[Trigger, MeanPulse, list[_Placed]]:
    """The trigger, the mean sync pulse and each recording's triggers. A reference without any is skipped."""
    trigger = None
    if previews[0].traces.sync is not None:
        scale = shared.scale if shared else choose_scale(previews, "sync")
        trigger = choose_trigger(previews[0], scale, for_banks=for_banks)
    if trigger is None and may_be_untimed:
        return _survey_sync(previews[1:], False, for_banks, shared)
    if trigger is None:
        raise CalibrationError(
            f"{previews[0].traces.name}: the sync channel shows no pulse at a fixed place in the records. "
            "Check the photodiode, that the recorder triggers on it, and that the channels are not swapped."
        )
    trigger = shared.trigger if shared else trigger
    placed = [_Placed(one, "sync", _trigger_positions(one, scale, trigger)) for one in previews]
    span = _shared_span(placed)
    if (pulse := find_sync_pulse(placed[0].cut(scale, span), scale, span.start)) is None:
        raise _no_pulse(previews[0].traces, "sync")
    return trigger, pulse, placed


def _find_delays(
    placed: Sequence[_Placed], scale: Scale, may_be_untimed: bool, beside: int | None
) -> tuple[MeanPulse, list[int]]:
    """The brightest recording's pulse, and each one's delay against it. An untimed reference is left out."""
    pulses: list[MeanPulse | None] = []
    for part in reversed(placed):  # the brightest shows which edge to look for in the others
        like = next(filter(None, reversed(pulses)), None)
        pulses.insert(0, part.detector_pulse(scale, _shared_span([part]), beside, like))
    seen = list(filter(None, pulses))
    if not seen:
        raise _no_pulse(placed[0].preview.traces, "snspd")
    # Clicks at random times have no mean pulse, or one with a far slower edge than their own.
    if may_be_untimed and (pulses[0] is None or pulses[0].edge.rise > 1.5 * seen[-1].edge.rise + 2):
        return _find_delays(placed[1:], scale, False, beside)
    plain = max(round(MOST_ADVANCE_S * placed[0].preview.traces.sample_rate), 1)
    delays = [
        0 if pulse is None else round(pulse.half_height_at - seen[-1].half_height_at) for pulse in pulses
    ]
    return seen[-1], [delay * (abs(delay) > plain) for delay in delays]


def _trigger_positions(preview: Preview, scale: Scale, trigger: Trigger) -> NDArray[np.float64]:
    traces, codes = preview.traces, scale.codes(preview.records["sync"])
    stated = None if traces.sync_offset is None else -traces.sync_offset
    at, found = find_triggers(codes, trigger, 1, codes.shape[1] - 1, stated)
    if found.mean() < 0.5:
        raise CalibrationError(
            f"{traces.name}: the sync channel crosses the other recordings' trigger level in only "
            f"{found.mean():.0%} of the records. Record all files with the same sync pulse and gain."
        )
    return np.where(found, at, np.nan)


def _shared_span(placed: Sequence[_Placed]) -> range:
    """The samples around the trigger that all these recordings hold."""
    span = range(
        max(-one.usual[0] for one in placed),
        min(one.preview.records[one.channel].shape[1] - one.usual[1] for one in placed),
    )
    if len(span) < MIN_SHARED:
        raise CalibrationError(
            f"The {placed[0].channel} records of {', '.join(one.preview.traces.name for one in placed)} "
            f"share fewer than {MIN_SHARED} samples around the trigger. Record longer traces, with the "
            "pulse in all of them."
        )
    return span


def _no_pulse(traces: Traces, channel: str) -> CalibrationError:
    return CalibrationError(
        f"{traces.name}: too few clicks. No pulse on {channel} stands out of the noise at a fixed time after "
        f"the trigger, and at least {MIN_CLICKS} are needed. Check the light and the channels, and "
        "that the records of all files hold the pulse's rising edge."
    )
