"""Finds the SNSPD's pulse: its polarity, its delay, and a test that tells it from an empty record."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from ...calibration.calibration import CODE_MAX, EDGE_LAG
from ...calibration.pulses.placement import default_window, lay_out
from ...calibration.pulses.survey import survey
from ...support.errors import DeviceError, PnrWarning
from ...support.timeout import IdleTimeout
from ...waveforms.edges import Edge, find_edge
from ...waveforms.traces import Traces
from .levels import change_noise, check_clipping
from .scope import Scope, View

EDGE_SIGMAS = 4.5
MIN_EDGES = 8
SPREAD = 7  # samples within which one pulse's edges fall
TRIAL_RECORDS, TRIAL_SAMPLES = 64, 160
TRIAL_SIGNS = np.array([-1] * 4 + [0] * (EDGE_LAG - 4) + [1] * 4, np.int8)
STEEPER = 1.5  # the least ratio at which another edge is taken instead


@dataclass(frozen=True, kw_only=True, eq=False)
class TimedEdges:
    """SNSPD edges that keep a fixed delay from the triggers.

    delays: in samples, nearest first. A periodic laser gives one for each period that the core can reach.
    period: the usual samples between two triggers.
    rounds: how many rounds the search took.
    """

    polarity: int
    delays: list[int]
    period: float
    rounds: int


@dataclass(frozen=True, kw_only=True, eq=False)
class FoundPulse:
    """view: records of the window that a calibration would use, with its click test and its timer.

    edge: the mean pulse's edge in that window.
    shifts: what to add to the view's delay to pair the clicks with other sync pulses, the nearest first.
    """

    view: View
    edge: Edge
    period: float
    shifts: list[int]

    @property
    def delay(self) -> int:
        """The samples from the trigger to the edge's middle. Each is the first sample past its level."""
        return self.view.snspd_offset + self.edge.middle

    def delayed(self, shift: int) -> "FoundPulse":
        """The same pulse, paired with the sync pulse of one of its `shifts`."""
        return replace(self, view=self.view.delayed(shift), shifts=[by - shift for by in self.shifts])


def find_pulse(scope: Scope, trigger: View, free_running: Traces, near: int) -> FoundPulse:
    """The steepest pulse at a fixed time from the trigger, in the laser period nearest to delay `near`."""
    noise_level = round(EDGE_SIGMAS * change_noise(free_running.snspd[:], EDGE_LAG))
    timed = _find_edges(scope, trigger, noise_level, near, None)
    if timed is None:
        check_clipping(free_running, "snspd", refuse=True)
        raise DeviceError(
            f"No light: the SNSPD input shows no pulse of {noise_level} codes or more in time with the sync. "
            "Check the light, the bias current and the cable. For very rare clicks, raise --timeout."
        )
    records = _trial_records(scope, trigger, timed, noise_level)
    # What was found may be a trailing edge, or crosstalk from the sync. The real edge is steeper.
    while (level := round(STEEPER * _steepness(records, timed, noise_level))) < CODE_MAX:
        steeper = _find_edges(scope, trigger, level, near, timed.rounds + 1)
        if steeper is None or _same_edge(steeper, timed):
            break
        timed, noise_level = steeper, max(noise_level, level // 2)
        records = _trial_records(scope, trigger, timed, noise_level)
    if records is None or len(records) < TRIAL_RECORDS:
        raise DeviceError(
            "No light: the clicks stopped, or are very rare. Check the light, or raise --timeout."
        )
    check_clipping(records, "snspd", refuse=True)
    return _place_window(scope, trigger, records, timed)


def _find_edges(
    scope: Scope, trigger: View, level: int, near: int, most_rounds: int | None
) -> TimedEdges | None:
    """Correlate the SNSPD's edges of either polarity with the triggers, until some delays stand out."""
    config, timeout = scope.config, IdleTimeout(scope.timeout_s)
    first, last = -config.max_before + 2 * EDGE_LAG, config.max_after + EDGE_LAG
    counts: dict[int, NDArray[np.int64]] = {}
    rounds = reach = 0
    while not rounds or (not timeout.overdue() if most_rounds is None else rounds < most_rounds):
        rounds += 1
        for polarity in (1, -1):
            triggers, edges = scope.edges(trigger, polarity * min(level, CODE_MAX))
            period = float(np.median(np.diff(triggers)))
            reach = reach or int(np.clip(period, max(last, -first), config.since_limit)) + SPREAD
            counts[polarity] = counts.get(polarity, 0) + _correlate(triggers, edges, reach)
        polarity = max(counts, key=lambda sign: _sliding_sums(counts[sign]).max())
        if delays := sorted((at - reach for at in _peaks(counts[polarity])), key=lambda at: abs(at - near)):
            if reachable := [delay for delay in delays if first <= delay <= last]:
                return TimedEdges(polarity=polarity, delays=reachable, period=period, rounds=rounds)
            ns = 1e9 / scope.sample_rate
            raise DeviceError(
                f"The SNSPD's pulse comes {delays[0] * ns:+.0f} ns from the sync, and the core reaches from "
                f"{first * ns:+.0f} to {last * ns:+.0f} ns. Add cable to the channel that comes first."
            )
    return None


def _correlate(triggers: NDArray[np.int64], edges: NDArray[np.int64], reach: int) -> NDArray[np.int64]:
    """How often an edge lies at each delay from -`reach` to `reach` from a trigger."""
    delays = np.concatenate([(edge - triggers)[np.abs(edge - triggers) <= reach] for edge in edges] or [[]])
    return np.bincount(delays.astype(np.int64) + reach, minlength=2 * reach + 1)


def _sliding_sums(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.convolve(counts, np.ones(SPREAD, np.int64), "same")


def _peaks(counts: NDArray[np.int64]) -> list[int]:
    """The positions of the highest peaks, if they stand clear of dark counts and noise."""
    sums = _sliding_sums(counts)
    background = np.median(sums)
    if sums.max() < background + 7 * np.sqrt(background + 0.5) + MIN_EDGES / 2:
        return []
    tall = sums >= (sums.max() + background) / 2
    smooth = ndimage.gaussian_filter1d(counts.astype(np.float64), SPREAD / 4)
    return [int(at) for at in signal.find_peaks(smooth, distance=2 * SPREAD)[0] if tall[at]]


def _trial_records(scope: Scope, trigger: View, timed: TimedEdges, level: int) -> Traces | None:
    """Trial records around those edges, picked by a click test that is just clear of the noise."""
    samples, delay = min(TRIAL_SAMPLES, scope.longest), timed.delays[0]
    lead = max(min(samples // 3, round(timed.period / 2)), EDGE_LAG + 1)
    view = replace(
        trigger,
        samples=samples,
        snspd_offset=scope.reachable(delay - lead),
        sync_offset=scope.reachable(-lead),
        clicks_only=True,
        signs=timed.polarity * TRIAL_SIGNS,
        signs_offset=delay - EDGE_LAG - 1,
        threshold=2 * level,
        lookback=delay,
    )
    return scope.look(view, TRIAL_RECORDS)


def _steepness(records: Traces | None, timed: TimedEdges, least: int) -> float:
    """The usual change over `EDGE_LAG` samples on those edges."""
    if records is None:
        return least
    at, codes = timed.delays[0] - (records.snspd_offset or 0), records.snspd[:].astype(np.int32)
    changes = timed.polarity * (codes[:, EDGE_LAG:] - codes[:, :-EDGE_LAG])
    return max(float(np.median(changes[:, max(at - EDGE_LAG, 0) : at + EDGE_LAG].max(axis=1))), least)


def _same_edge(one: TimedEdges, other: TimedEdges) -> bool:
    """Whether both are one edge. If so, the steeper has only more photons, and must not set the level."""
    return one.polarity == other.polarity and min(abs(one.delays[0] - at) for at in other.delays) <= SPREAD


def _place_window(scope: Scope, trigger: View, records: Traces, timed: TimedEdges) -> FoundPulse:
    """Place everything as `pnr calibrate` will, so that `since_click` means the same here and later."""
    found = survey([replace(records, since_click=None)])  # the click timer had no level yet
    with warnings.catch_warnings(action="ignore", category=PnrWarning):
        layout = lay_out(found, default_window(found), for_banks=False)
    window, signs = layout.snspd, layout.click.signs
    start = window.offset - (records.snspd_offset or 0)
    windows = records.snspd[:][:, start : start + window.length]
    if (edge := find_edge(windows.mean(axis=0))) is None:
        raise DeviceError("No light: the SNSPD input shows no pulse with an edge. Check its amplifier.")
    view = replace(
        trigger,
        samples=window.length,
        snspd_offset=window.offset,
        sync_offset=scope.reachable(-1),
        signs=signs,
        signs_offset=window.offset,
        threshold=layout.click.threshold,
        edge_level=layout.recovery.edge_level,
        lookback=layout.recovery.lookback,
    )
    shifts = [delay - timed.delays[0] for delay in timed.delays]
    shifts = [by for by in shifts if not by or scope.reachable(window.offset + by) == window.offset + by]
    return FoundPulse(view=view, edge=edge, period=timed.period, shifts=shifts)
