"""Learns the sum that tells the laser's clicks from dark counts and stray light, by when they arrive.

The sum is about 0 for a click on time, whatever its height, and grows as the pulse moves in the window.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..calibration import ArrivalTest, Calibration
from ..peaks.histogram import ENOUGH_CLICKS
from ..peaks.shapes import Floats
from ..peaks.visible import SIGNIFICANT, median_and_width
from ..pulses.click_test import pulse_heights
from ..pulses.placement import default_window
from ..pulses.survey import Survey
from .clusters import SCORES
from .job import Job
from .labels import Labels

# Real clicks must pass after all these changes at once, since nothing moves the bounds later.
DELAY_S, GAIN, SYNC_CHANGE = 150e-12, 1.2, 0.2
TAIL_S = 12.5e-9  # the steepest tail that a click meets, one period of an 80 MHz laser after another
BRIGHTEST = 35  # photons in a pulse, at mu = 20
MOST_CLICKS = 4000  # for the bounds; a tenth of them compare the patterns
OUTERMOST = 0.002  # of the clicks at each end set no bound, since a few strays look on time
FAR_TAILS = 1.6  # times the distance of the others' ends: 4.6 deviations of a Gaussian
LEAST_CAUGHT = 0.2  # of the strays that pass the click test


@dataclass(frozen=True, kw_only=True, eq=False)
class _RealClicks:
    """Upright windows of the laser's clicks, and what else must pass for one.

    brightest: some of them as they would be with `BRIGHTEST` photons.
    tail: what an earlier click may add to a window.
    slack: the samples by which all may move.
    """

    windows: Floats
    brightest: Floats
    tail: Floats
    slack: float

    def bounds(self, patterns: Floats, most: int) -> tuple[Floats, Floats]:
        """For each column of `patterns`, the sums between which these clicks lie, from `most` of them."""

        def ends(windows: Floats, late: float = 0.0) -> Floats:
            sums = _some(windows, most) @ (_delay(late, len(patterns)) @ patterns)
            return np.quantile(sums, [OUTERMOST, 1 - OUTERMOST], axis=0)

        def with_far_tails(windows: Floats) -> Floats:
            seen = ends(windows)
            return np.asarray(seen + (FAR_TAILS - 1) * (seen - seen.mean(axis=0)))

        moved = GAIN * np.vstack([ends(self.windows, -self.slack), ends(self.windows, self.slack)])
        sums = np.vstack([moved, GAIN * with_far_tails(self.windows), with_far_tails(self.brightest)])
        on_tail = np.abs(self.tail @ patterns)
        return sums.min(axis=0, initial=0) - on_tail, sums.max(axis=0, initial=0) + on_tail


def arrival_test(job: Job, labels: Labels) -> ArrivalTest | None:
    """The test that passes the fewest strays and all real clicks. None if no pattern is of much use."""
    if labels.features.counts_by_height:
        return None  # such a detector is not dead after a click, so its dark counts ride on real pulses
    layout, survey = labels.clicks.layout, job.survey
    length = min(layout.snspd.length, default_window(survey))
    real = _real_clicks(job, labels, length)
    patterns = np.transpose([*_patterns(layout, survey, length)])
    strays = _strays(layout, _some(real.windows, ENOUGH_CLICKS // 2))
    if not patterns.size or not len(strays):
        return None
    (lows, highs), sums = real.bounds(patterns, MOST_CLICKS // 10), strays @ patterns
    caught = ((sums < lows) | (highs < sums)).mean(axis=0)
    if caught.max() < LEAST_CAUGHT:
        return None
    best = patterns[:, [caught.argmax()]]
    (low,), (high,) = real.bounds(best, MOST_CLICKS)
    signs = np.pad(layout.recovery.polarity * best[:, 0], (0, layout.snspd.length - length))
    return ArrivalTest(signs=signs.astype(np.int8), low=math.floor(low), high=math.ceil(high))


def _real_clicks(job: Job, labels: Labels, length: int) -> _RealClicks:
    """The first `length` samples of the bright recordings' clicks, without the strays among them."""
    layout, survey = labels.clicks.layout, job.survey
    rows = labels.clicks.some(labels.is_bright, MOST_CLICKS)
    codes, scores = labels.clicks.windows.snspd[rows, :length], labels.posteriors[rows] @ SCORES
    windows, heights = layout.recovery.polarity * codes.astype(np.float64), pulse_heights(layout, codes)
    times = _edge_times(windows, survey.snspd.edge.rise)

    def on_time(lateness: Floats) -> NDArray[np.bool_]:
        usual, width = median_and_width(lateness)
        return np.asarray(
            np.abs(lateness - usual) <= (SIGNIFICANT - 1) * width + DELAY_S * layout.sample_rate
        )

    kept = on_time(times)
    by_score = np.polyfit(scores[kept, 0], times[kept], 1)[0]
    kept = on_time(times - by_score * scores[:, 0])
    windows, scores, heights = windows[kept], scores[kept], heights[kept]

    # Time follows the first score and height the second, so the brightest clicks seen can be carried further.
    high = scores[:, 0] >= np.quantile(scores[:, 0], 0.8)
    growth = np.polyfit(scores[:, 1], heights, 1)
    seen, furthest = scores[high].mean(axis=0), (1 - BRIGHTEST**-0.5, (BRIGHTEST - 1) * SCORES[1, 1])
    taller = max(np.polyval(growth, furthest[1]) / heights[high].mean(), 1)
    sync = job.triggering_edge
    walk = 0.0 if sync is None else sync.walk(1 - SYNC_CHANGE)
    if not labels.features.free_clock:
        walk = math.ceil(walk)  # all triggers then jump at once
    return _RealClicks(
        windows=windows,
        brightest=taller * windows[high] @ _delay(by_score * (furthest[0] - seen[0]), length),
        tail=heights.mean() * np.exp(-np.arange(length) / (TAIL_S * layout.sample_rate)),
        slack=DELAY_S * layout.sample_rate + walk,
    )


def _edge_times(windows: Floats, rise: int) -> Floats:
    """Where each pulse climbs most steeply, in samples."""
    climb = ndimage.gaussian_filter1d(windows, max(rise / 4, 1), order=1, mode="nearest")
    at = 1 + climb[:, 1:-1].argmax(axis=1)
    before, top, after = (climb[np.arange(len(at)), at + step] for step in (-1, 0, 1))
    return np.asarray(
        at + np.clip((after - before) / np.maximum(4 * top - 2 * (before + after), 1e-9), -1, 1)
    )


def _patterns(layout: Calibration, survey: Survey, length: int) -> Iterator[Floats]:
    """Blocks of +1 and -1 around the edge. They add up to 0, and so are blind to the baseline."""
    edge, middle = survey.snspd.edge, survey.snspd.middle - layout.snspd.offset
    step = max(length // 32, 1)
    sizes = np.unique(np.geomspace(1, max(length // 4, 1), 8).round().astype(int))
    for size, place in product(sizes, range(-3 * step, 3 * step + 1, step)):
        # The edge, less the window's start and a part of the top.
        start, stop = middle + place - size, middle + place + size
        if size <= start and stop + size <= length:
            for top in np.unique(np.linspace(stop, length - size, 5).round().astype(int)):
                pattern = np.zeros(length)
                pattern[:size], pattern[start:stop], pattern[top : top + size] = -1, 1, -1
                yield pattern
        # A short pulse has no top: its first half, less its second.
        peak = middle + place + edge.top - edge.middle
        if size <= peak <= length - size:
            yield np.repeat([0.0, 1, -1, 0], [peak - size, size, size, length - peak - size])


def _strays(layout: Calibration, windows: Floats) -> Floats:
    """These clicks at all times at which they still pass the click test."""
    length = windows.shape[1]
    moved = np.vstack([windows @ _delay(late, length) for late in np.linspace(-length, length, 128)])
    response = moved @ (layout.recovery.polarity * layout.click.signs[:length])
    return np.asarray(moved[response >= layout.click.threshold])


def _delay(samples: float, length: int) -> Floats:
    """The matrix that makes windows later. Beyond their ends they are taken to be flat."""
    source = np.clip(np.arange(length) - samples, 0, length - 1)
    return np.asarray(np.maximum(1 - np.abs(np.arange(length)[:, None] - source), 0))


def _some(rows: NDArray[Any], most: int) -> NDArray[Any]:
    return rows[:: -(-len(rows) // most)]
