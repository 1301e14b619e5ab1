"""Finds the peaks that anyone would see in a histogram, with no model of them."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

BINS = 1024
BLURS = (1.5, 3, 6, 12, 24, 48)  # in bins; narrow peaks show at the first, and faint ones at the last
SIGNIFICANT = 5  # standard errors, beyond which nothing is put down to chance
MOST_SPIKES = 12  # more than so many are a comb, and fewer may be very sharp peaks
LEAST_SHARE = 0.004


def median_and_width(values: NDArray[Any]) -> tuple[float, float]:
    """The width is that of a Gaussian with the same quartiles, so outliers leave it alone."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return float(median), float(high - low) / (2 * float(scipy.special.ndtri(0.75)))


def visible_peaks(values: NDArray[Any]) -> list[tuple[float, float]]:
    """The centre and rough width of each peak, the lowest first. There is always at least one."""
    low, high = np.quantile(values, [0.002, 0.998])
    if not high - low > 1e-9 * abs(high):
        return [(float(low), 0.0)]
    counts, edges = np.histogram(values, BINS, (low - (high - low) / 4, high + (high - low) / 4))
    step = edges[1] - edges[0]
    # Values that are whole codes form a comb, which the least blur must hide.
    teeth = np.flatnonzero(counts > counts.max() / 20)
    comb = np.quantile(np.diff(teeth), 0.75) if len(teeth) > MOST_SPIKES else 0.0
    found: list[tuple[float, float]] = []
    for blur in np.unique(np.maximum(BLURS, min(0.7 * comb, BLURS[-1]))):
        smooth = scipy.ndimage.gaussian_filter1d(counts.astype(np.float64), blur, mode="constant")
        # The root of a count has a standard error of a half, whatever the count.
        roots = np.sqrt(smooth * 2 * np.sqrt(np.pi) * blur + 3 / 8)
        tops, _ = scipy.signal.find_peaks(roots, prominence=SIGNIFICANT * np.sqrt(0.5))
        halves = [top - np.flatnonzero(smooth[:top] < smooth[top] / 2).max(initial=0) for top in tops]
        gaps = np.diff(tops, prepend=-BINS)
        for top, half_width, gap in zip(tops, halves, gaps, strict=True):
            width = min(half_width, gap / 2) / np.sqrt(2 * np.log(2))
            holds = smooth[top] * width * np.sqrt(2 * np.pi) >= LEAST_SHARE * len(values)
            is_new = all(abs(top - other) > 1.5 * max(width, other_width) for other, other_width in found)
            if holds and is_new:
                found.append((top, width))
    peaks = [(float(edges[0] + (top + 0.5) * step), float(width * step)) for top, width in sorted(found)]
    return peaks or [median_and_width(values)]
