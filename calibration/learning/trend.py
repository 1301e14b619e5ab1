"""Fits a slow change through a recording to noisy measurements of it."""

import numpy as np
from numpy.typing import NDArray

from ..peaks.shapes import Floats
from ..peaks.visible import median_and_width

MOST_BLOCKS, BLOCK_CLICKS = 48, 250
KNOT_PENALTY = 10.0  # in chi-square


def block_starts(clicks: int) -> NDArray[np.intp]:
    """Where each block of clicks begins."""
    blocks = int(np.clip(clicks // BLOCK_CLICKS, 1, MOST_BLOCKS))
    return np.arange(blocks) * clicks // blocks


def block_means(values: Floats, starts: NDArray[np.intp]) -> Floats:
    sizes = np.diff(starts, append=len(values))
    return np.asarray((np.add.reduceat(values, starts).T / sizes).T)


def smooth_trend(places: Floats, values: Floats, least_error: float, at: Floats) -> Floats:
    """The simplest broken line or single jump through `values`, at `at`. All places lie from 0 to 1."""
    if len(values) < 4:
        return np.full(len(at), values.mean())
    error = max(median_and_width(np.diff(values, 2))[1] / np.sqrt(6), least_error)

    def line(pieces: int) -> tuple[float, Floats]:
        knots = np.linspace(0, 1, pieces + 1)
        terms = np.transpose([np.interp(places, knots, row) for row in np.eye(len(knots))])
        # A knot in a stretch without clicks follows its neighbours.
        ties = 0.01 * np.diff(np.eye(len(knots)), axis=0)
        heights = np.linalg.lstsq(np.r_[terms, ties], np.r_[values, np.zeros(pieces)])[0]
        cost = (((terms @ heights - values) / error) ** 2).sum() + KNOT_PENALTY * pieces
        return float(cost), np.interp(at, knots, heights)

    def jump(first: int) -> tuple[float, Floats]:
        before, after = values[:first], values[first:]
        cost = (before.var() * len(before) + after.var() * len(after)) / error**2 + 2 * KNOT_PENALTY
        return float(cost), np.where(
            at < places[first - 1 : first + 1].mean(), np.median(before), np.median(after)
        )

    lines = [line(pieces) for pieces in (0, *2 ** np.arange(6)) if pieces <= 2 * len(values) / 3]
    # A broken line rings after a jump, and the value at the end is the one that matters.
    return min(*lines, *map(jump, range(1, len(values))), key=lambda found: found[0])[1]
