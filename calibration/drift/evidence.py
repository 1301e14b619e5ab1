"""Measures what each record says of the set-up, and finds the records at which any of that steps."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration import Calibration
from ..learning.paper import slope_per_ps
from ..peaks.shapes import Floats
from ..projection import banks_of, is_clipped
from ..windows import Windows
from .readings import Sight, SyncReadings, is_telling, read_pulses, rms, white_noise

MOST_STRETCHES = 64
CLEAR_STEP = 40  # chi-square
LEAST_VALUES, LEAST_EVENTS = 30, 8  # on either side of a step
SAMPLED_RECORDS, SAMPLED_WINDOWS = 32_000, 768  # of a recording that is being counted, or of each million


class Reading(NamedTuple):
    """The rising numbers of the records that have it, and their values."""

    rows: NDArray[np.intp]
    values: NDArray[Any]


class Evidence(dict[str, Reading]):
    """Readings by name."""

    def __missing__(self, name: str) -> Reading:
        return Reading(np.empty(0, np.intp), np.empty(0))

    def between(self, start: int, stop: int) -> "Evidence":
        parts = {name: slice(*np.searchsorted(rows, [start, stop])) for name, (rows, _) in self.items()}
        return Evidence({name: Reading(*(x[part] for x in self[name])) for name, part in parts.items()})


def measure(calibration: Calibration, sight: Sight, numbers: NDArray[np.intp] | None = None) -> Evidence:
    """The evidence of these records, which have these `numbers` in their recording."""
    windows, setup, evidence = sight.windows, calibration.setup, Evidence()
    rows = np.arange(len(sight.click)) if numbers is None else numbers

    def read(among: NDArray[np.bool_], **readings: NDArray[Any]) -> None:
        evidence.update({name: Reading(rows[among], values) for name, values in readings.items()})

    found, telling = windows.found, sight.telling
    read(found, click=sight.click[found], on_time=sight.on_time[found])
    read(found, since_click=windows.since_click[found])
    read(sight.click, clipped=is_clipped(calibration, windows)[sight.click])
    clicks, projected_ps = windows.rows(telling), sight.projected_ps[telling]
    read(telling, projected_ps=projected_ps, moves=np.c_[projected_ps, _moves(calibration, clicks)])
    if setup is None:
        return evidence
    if setup.sync is not None:
        sync = SyncReadings.of(setup.sync.pulse, setup.sync.baseline, windows.sync[found])
        read(found, sync_height=sync.height, sync_baseline=sync.baseline, sync_departures=sync.departures)
    if setup.since_click is not None:  # a pulse depends on its history far more than its projection does
        alike = (setup.since_click[0] <= windows.since_click) & (windows.since_click <= setup.since_click[1])
        clicks, projected_ps = windows.rows(telling := telling & alike), sight.projected_ps[telling]
    read(telling, **read_pulses(setup, clicks, projected_ps)._asdict())
    read(telling, noise=white_noise(calibration, clicks.snspd))
    return evidence


class Sample:
    """Keeps a little of each chunk of a recording of so many `records`, as that is counted."""

    def __init__(self, calibration: Calibration, records: int) -> None:
        self._calibration, self._seen = calibration, 0
        self._share = max(records / 1e6, 1) / max(records, 1)
        self._readings: dict[str, list[Reading]] = {"click": [], "on_time": [], "projected_ps": []}
        self._windows: list[tuple[NDArray[np.intp], Windows]] = []

    def add(
        self, windows: Windows, projected_ps: Floats, click: NDArray[np.bool_], on_time: NDArray[np.bool_]
    ) -> None:
        def some(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
            return rows[:: 1 + int(len(rows) / (most * self._share * len(click) + 1))]

        records, clicks = (some(np.flatnonzero(rows), SAMPLED_RECORDS) for rows in (windows.found, on_time))
        clicks = clicks[is_telling(self._calibration, windows.since_click[clicks])]
        self._readings["click"].append(Reading(self._seen + records, click[records]))
        self._readings["on_time"].append(Reading(self._seen + records, on_time[records]))
        self._readings["projected_ps"].append(Reading(self._seen + clicks, projected_ps[clicks]))
        clicks = some(clicks, SAMPLED_WINDOWS)
        self._windows.append((self._seen + clicks, windows.rows(clicks)))
        self._seen += len(click)

    def evidence(self) -> Evidence:
        numbers, windows = zip(*self._windows, strict=True)
        sight = Sight.in_windows(self._calibration, Windows.joined(windows))
        evidence = measure(self._calibration, sight, np.concatenate(numbers))
        for name, parts in self._readings.items():
            evidence[name] = Reading(*map(np.concatenate, zip(*parts, strict=True)))
        return evidence


def find_steps(calibration: Calibration, parts: Iterable[Evidence], records: int, cells: int) -> list[int]:
    """The records at which stretches begin, and last the end. The clearest steps are cut first.

    parts: the evidence of all `records`. cells: the most places at which to cut.
    """
    cell = -(-records // cells)
    cells, sums = -(-records // cell), np.zeros(())
    for evidence in parts:
        series = [*_series(calibration, evidence)]
        sums = sums + [[np.bincount(1 + at // cell, x**n, cells + 1) for at, x in series] for n in range(3)]
    running, is_event = np.cumsum(sums, axis=2), np.reshape([x.dtype == bool for _, x in series], (-1, 1, 1))

    def clearest(first: int, last: int) -> tuple[float, int]:
        """The chi-square of the likeliest step between these cells, and the cell at which it lies."""
        count, total, squares = (running[..., [last]] - running[..., [first]])[..., None] + 1e-9
        variance = np.maximum(squares / count - (total / count) ** 2, 1e-12)
        # A brief change is two steps that hide each other, except from close by.
        at, reach = np.arange(first, last), (last - first) // np.array([[1], [8], [64]])
        ends = (at - reach).clip(first), at[None], (at + reach).clip(max=last)
        low, middle, high = (running[:2, :, end] for end in ends)
        (before, earlier), (after, later) = middle - low, high - middle
        steps = (earlier * after - later * before) ** 2 / np.maximum(before * after * (before + after), 1)
        steps *= np.minimum(before, after) >= np.where(is_event, LEAST_EVENTS / variance, LEAST_VALUES)
        chi_squares = (steps / variance).sum(axis=0).max(axis=0)
        return float(chi_squares.max()), first + int(chi_squares.argmax())

    steps = {(0, cells): clearest(0, cells)}
    while len(steps) < MOST_STRETCHES and steps[ends := max(steps, key=steps.__getitem__)][0] > CLEAR_STEP:
        cut = steps.pop(ends)[1]
        steps |= {part: clearest(*part) for part in ((ends[0], cut), (cut, ends[1]))}
    return [*sorted(start * cell for start, _ in steps), records]


def _series(calibration: Calibration, evidence: Evidence) -> Iterator[Reading]:
    """The numbers in which to look for steps. They are limited, so that a few odd pulses make none."""
    yield from (evidence[name] for name in ("on_time", "noise", "sync_height", "sync_baseline"))
    rows, projected_ps = evidence["projected_ps"]
    if (statistics := calibration.statistics) is not None:
        # A wider peak has more clicks below it, even where the mean stays.
        yield Reading(rows, projected_ps < -statistics.widths_ps[0])
        low_ps, high_ps = statistics.grid_ps[[0, -1]]
        projected_ps = projected_ps.clip(2 * low_ps - high_ps, 2 * high_ps - low_ps)
    yield Reading(rows, projected_ps)
    # In bright light, more jitter shows only in the width of the merged peaks.
    yield Reading(rows, np.abs(projected_ps - np.median(projected_ps if len(rows) else 0)))
    for rows, departures in (evidence["sync_departures"], evidence["departures"]):
        yield Reading(rows, np.log1p(rms(departures)))
    if setup := calibration.setup:
        scores = departures.reshape(-1, calibration.snspd.length) @ setup.snspd.probes.T
        scores /= 2 * np.sqrt(setup.snspd.click_covariance.diagonal())
        yield from (Reading(rows, score) for score in np.arcsinh(scores).T)


def _moves(calibration: Calibration, clicks: Windows) -> Floats:
    """Clicks × 2: how far a unit of gain, and a ps of delay, would move each projection."""
    weights, rest = calibration.snspd.weights_ps, calibration.setup.snspd.baseline if calibration.setup else 0
    later = -weights @ slope_per_ps(np.eye(calibration.snspd.length), calibration.sample_rate)
    moves = np.tensordot(clicks.snspd - float(rest), np.stack([weights, later], axis=1), (1, 2))
    return np.asarray(moves[np.arange(len(moves)), banks_of(calibration, clicks)])
