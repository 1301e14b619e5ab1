"""Describes each click by when its edge came, by its height and shape, and by what came before it.

The core cuts its windows by the trigger, so in them jitter, a low pulse and a change of shape are partly
alike. Here they are not: a click's delay is one feature, and its height another.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from ...waveforms.edges import zero_crossings
from ...waveforms.shifts import shifted_each
from ..peaks.histogram import SIGNIFICANT, median_and_width
from ..peaks.shapes import Floats
from .clicks import RESOLVED_RISE, Clicks, group_means
from .regression import TIME_STEPS, follow_singles, least_squares, noise_of, predicted, typical

TIME, HEIGHT = 0, 1  # among the columns
LOCKED_SPREAD = 0.07  # samples, of the laser's place between two
EDGE_SAMPLES = 8  # an edge of more is averaged down; one of fewer has a bank for each of so many places
IN_PULSE = 0.04  # of its height
WHOLE_STEP = 1.5  # only a second photon makes a pulse this much higher
BLOCK_CLICKS = 250  # neighbouring clicks, over which the light and the delay are taken as constant


@dataclass(frozen=True, kw_only=True, eq=False)
class Features:
    """Numbers that describe each click. Labelling uses nothing else of the waveforms.

    columns: clicks × features, in units of their noise: the time, the height, then the shape, and last the
        `history`. The time is how early the edge came, in units of `step_ps`.
    history_columns: how many of them are known before the pulse: its baseline, and any terms in the time
        since the last click.
    in_pulse: which of them show the pulse's shape. before_pulse: which are the samples before it.
    tail_columns: how many, before the history, lie beyond the default window.
    heights: in codes, divided by the `gains`.
    gains: how much higher than usual the time since the last click makes each pulse.
    is_usual: which clicks resemble the rest. A dark count beside the pulse would sway a fit.
    bank: by the edge's place between two samples, which changes the shape of an edge of few samples.
    counts_by_height: whether a second photon is taken to double the pulse. Otherwise each shape is divided
        by its own height, which a recovering detector lowers.
    free_clock: whether the laser pulses fall anywhere between two samples, as the sync channel shows.
    is_aligned: whether the shapes were moved to their own edges.
    rough_drift_ps: what was added to each time, to take a drift out.
    """

    columns: Floats
    step_ps: float
    history_columns: int
    tail_columns: int
    in_pulse: NDArray[np.bool_]
    before_pulse: NDArray[np.bool_]
    heights: Floats
    gains: Floats
    steepness: Floats
    is_usual: NDArray[np.bool_]
    bank: NDArray[np.int64]
    counts_by_height: bool
    free_clock: bool
    is_aligned: bool
    rough_drift_ps: Floats

    @property
    def early_ps(self) -> Floats:
        return self.columns[:, TIME] * self.step_ps

    @property
    def history(self) -> Floats:
        return self.columns[:, -self.history_columns :]

    @property
    def shows_recovery(self) -> bool:
        return self.history_columns > 1


def describe_clicks(clicks: Clicks, rise: int) -> Iterator[Features]:
    """Each set of features that may suit these clicks, the likeliest first. Their edge has `rise` samples."""
    is_bright, timed, laser = clicks.is_bright, clicks.is_timed, clicks.laser_times
    heights, (recovery, gains) = clicks.heights, _recovery(clicks)
    low, high = np.quantile((heights / gains)[timed], [0.05, 0.95])
    if high > (WHOLE_STEP + 0.1) * low:
        yield _features(clicks, rise, recovery, gains, counts_by_height=True, align=False)
    # If the last click's tail predicts heights better than any known wait, a pulse's height is its history.
    # A saturating amplifier's pulses follow a wandering baseline too, but that is Gaussian.
    logs = np.log(heights)
    by_tail, by_time = (predicted(terms, logs, timed)[timed].std() for terms in (clicks.baselines, recovery))
    follows_baseline = by_tail > max(2 * IN_PULSE, 1.3 * by_time)
    if follows_baseline and np.abs(scipy.stats.describe(clicks.baselines[timed])[-2:]).max() > 0.25:
        gains = np.clip(heights / np.median(heights[is_bright]), 0.2, 5)
        recovery = 100 * np.vander(gains - 1, 4)[:, :-1]
    # A clock that is neither free nor locked leaves the edge's place between two samples to stand for both.
    free_clock, is_locked = _is_free(laser[is_bright]), median_and_width(laser[is_bright])[1] < LOCKED_SPREAD
    can_align = free_clock or (rise >= RESOLVED_RISE and is_locked) or rise > EDGE_SAMPLES
    if can_align:
        yield _features(clicks, rise, recovery, gains, counts_by_height=False, align=True)
    if not can_align or rise <= RESOLVED_RISE:
        yield _features(clicks, rise, recovery, gains, counts_by_height=False, align=False)


def _features(
    clicks: Clicks, rise: int, recovery: Floats, gains: Floats, *, counts_by_height: bool, align: bool
) -> Features:
    """One set of features. `recovery` and `gains` are as from `_recovery`. `Features` has the options."""
    layout, head, is_bright, timed = clicks.layout, clicks.windows.snspd, clicks.is_bright, clicks.is_timed
    group, polarity = max(rise // EDGE_SAMPLES, 1), layout.recovery.polarity
    top, quiet = np.flatnonzero(layout.click.signs == polarity), layout.baseline_samples
    ends = np.r_[max(quiet - len(top), 0) : quiet, top]
    half_height = head[:, ends].mean(axis=1, keepdims=True, dtype=np.float32)
    levels = polarity * (group_means(head, group) - half_height)
    edges = zero_crossings(levels, (quiet - 1) // group)
    middle = round(float(np.median(edges[is_bright])))
    shapes = shifted_each(levels, edges - middle) if align else levels
    shapes = group_means(shapes, math.ceil(shapes.shape[1] / (EDGE_SAMPLES**2)))
    climbs = np.diff(shapes.take([middle - 1, middle + 1], axis=1, mode="clip"))[:, 0]

    heights, laser = clicks.heights, clicks.laser_times
    scales = gains if counts_by_height else heights / np.median(heights[timed])
    shapes = np.hstack([shapes, polarity * (clicks.windows.tails - half_height)])
    shapes -= shapes[:, : shapes.shape[1] - clicks.windows.tails.shape[1]].mean(axis=1, keepdims=True)
    shapes /= np.maximum(scales, 0.1)[:, None]
    pulse = shapes[is_bright].mean(axis=0, dtype=np.float64)
    shapes[~timed] = np.where(np.isnan(shapes[~timed]), pulse, shapes[~timed])
    size = heights / gains if counts_by_height else np.log(heights / gains) * np.median(heights[timed])
    baseline = clicks.baselines * math.sqrt(quiet)
    columns = np.column_stack([(laser - group * edges) * TIME_STEPS, size, shapes, baseline, recovery])

    # With a locked clock the edge's phase is its time, and banks would each hold one photon number.
    free_clock, terms, phase, banks = _is_free(laser[is_bright]), np.ones((len(timed), 1)), 0 * laser, 1
    by_phase = np.vander(laser.clip(-1.5, 1.5), 4)  # the sampling phase's effect is taken out
    if align and free_clock and group == 1:
        turns = 2 * np.pi * edges[:, None] * [1, 2]
        terms = np.c_[by_phase, np.cos(turns), np.sin(turns)]
        phase, banks = edges % 1, EDGE_SAMPLES
    elif not align and median_and_width(laser[is_bright])[1] > LOCKED_SPREAD:
        terms, phase, banks = by_phase, laser.argsort().argsort() / len(laser), EDGE_SAMPLES
    columns -= terms @ least_squares(terms, columns, is_bright)
    columns[:, TIME] *= timed
    measured = slice(HEIGHT, columns.shape[1] - recovery.shape[1])
    columns[:, measured] /= noise_of(columns[clicks.some(timed), measured])
    in_pulse = scipy.ndimage.binary_dilation(abs(pulse - pulse[0]) > IN_PULSE * np.ptp(pulse))
    around = (2, 1 + recovery.shape[1])
    return Features(
        columns=columns,
        step_ps=1e12 / layout.sample_rate / TIME_STEPS,
        history_columns=1 + recovery.shape[1],
        tail_columns=clicks.windows.tails.shape[1],
        in_pulse=np.pad(in_pulse, around),
        before_pulse=np.pad(np.arange(len(pulse)) < in_pulse.argmax() - 1, around),
        heights=heights / gains,
        gains=gains,
        steepness=climbs / heights,
        bank=np.minimum(phase * banks, banks - 1).astype(np.int64),
        is_usual=typical(columns, clicks.some(timed)) & timed,
        rough_drift_ps=0 * laser,
        counts_by_height=counts_by_height,
        free_clock=free_clock,
        is_aligned=align,
    )


def _recovery(clicks: Clicks) -> tuple[Floats, Floats]:
    """Terms in the wait since the last click, and each pulse's gain by that, against the usual one.

    There are no terms unless the heights depend on them.
    """
    is_bright, timed = clicks.is_bright, clicks.is_timed
    terms, logs = clicks.recovery.terms(clicks.waits), np.log(clicks.heights)
    # Brighter light has both shorter waits and more photons, so only neighbouring clicks are compared.
    parts = clicks.parts(logs, range(len(clicks.counts)))
    logs -= np.concatenate([scipy.ndimage.uniform_filter1d(part, BLOCK_CLICKS) for part in parts])
    fraction = predicted(terms, logs, is_bright)[is_bright].var() / logs[is_bright].var()
    if not fraction * is_bright.sum() > terms.shape[1] + SIGNIFICANT**2:
        return terms[:, :0], np.ones(len(logs))
    # The last click's tail falls while the pulse rises, which makes that seem lower than it is.
    tails = clicks.layout.recovery.polarity * clicks.baselines
    known = np.c_[np.ones(len(terms)), terms, tails - np.quantile(tails[timed], 0.05)]
    singles = known[:, :-1] @ follow_singles(clicks.heights, known, is_bright, timed & ~is_bright)[:-1]
    return terms, np.clip(singles / np.median(singles[is_bright]), 0.2, 5)


def _is_free(laser: Floats) -> bool:
    """Whether the clock runs free: the phases' mean on the unit circle is then 0, and 1 if it is locked."""
    return bool(abs(np.exp(2j * np.pi * laser).mean()) < 0.5)
