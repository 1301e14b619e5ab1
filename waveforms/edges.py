"""Finds the leading edge of a mean pulse, of either polarity and at any sample rate."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class Edge:
    """A pulse's leading edge.

    foot, middle, top: the last sample at the baseline, the first past half height, and the top.
    height: of the top above the baseline; negative for a negative pulse.
    """

    foot: int
    middle: int
    top: int
    baseline: float
    height: float

    @property
    def polarity(self) -> int:
        return 1 if self.height > 0 else -1

    @property
    def rise(self) -> int:
        return self.top - self.foot

    def relative(self, pulse: NDArray[np.float64]) -> NDArray[np.float64]:
        """The pulse, with its baseline at 0 and its top at 1."""
        return (pulse - self.baseline) / self.height


def find_edge(
    pulse: NDArray[np.float64], near: int | None = None, polarity: int | None = None
) -> Edge | None:
    """The first of the steep edges, or the one nearest to index `near`. None if `pulse` has no edge.

    polarity: 1 or -1, to look only at rising or at falling edges.
    """
    if near is None and polarity is None:
        polarity = _first_departure(pulse)
    width, steps = _steps(pulse, polarity)
    size = np.abs(steps)
    if not size.any():
        return None
    steep = np.flatnonzero(size >= 0.6 * size.max())
    at = int(steep[0] if near is None else steep[np.abs(steep - near).argmin()])
    polarity = int(np.sign(steps[at]))
    start = max(at - 2 * width, 0)
    at = start + int((polarity * steps[start : at + 2 * width + 1]).argmax())

    upright = polarity * pulse
    top = at + int(upright[at : at + 5 * width + 2].argmax())
    baseline = float(np.median(upright[max(at - 4 * width - 3, 0) : max(at - 2 * width, 1)]))
    height = float(upright[top]) - baseline
    if height <= 0:
        return None
    level = (upright[: top + 1] - baseline) / height
    middle = int(np.flatnonzero(level < 0.5).max(initial=0)) + 1
    return Edge(
        foot=int(np.flatnonzero(level[:middle] < 0.05).max(initial=0)),
        middle=middle,
        top=middle + int((level[middle:] > 0.95).argmax()),
        baseline=float(polarity * baseline),
        height=float(polarity * height),
    )


def _first_departure(pulse: NDArray[np.float64]) -> int | None:
    """1 or -1, as the pulse first leaves its baseline. None if it starts without a flat baseline."""
    away = (pulse - np.median(pulse[:3])) / (np.ptp(pulse) or 1)
    far = int((np.abs(away) > 0.7).argmax())
    if not far:
        return None
    left = int(np.flatnonzero(np.abs(away[:far]) < 0.1).max(initial=0))
    is_flat = left >= max(2, (far - left) / 2) and np.abs(away[:left]).max() < 0.4
    # A record of a fast laser may start on the top of a pulse. It then decays, and far steeper edges follow.
    steps = np.sign(away[far]) * np.diff(pulse)
    against = np.flatnonzero(-steps > 3 * steps.max())
    return int(np.sign(away[far])) if is_flat and not (np.diff(against) > far).any() else None


def _steps(pulse: NDArray[np.float64], polarity: int | None) -> tuple[int, NDArray[np.float64]]:
    """At each index, the mean of the next `width` samples less that of the `width` before it.

    The width is the least that sees a good part of the pulse's swing, so noise cannot pass for an edge.
    """
    total = np.r_[0, np.cumsum(pulse - pulse[0])]
    width, steps = 1, np.zeros(len(pulse))
    while 2 * width < len(pulse):
        inner = (total[2 * width :] - 2 * total[width:-width] + total[: -2 * width]) / width
        if polarity is not None:
            inner[polarity * inner < 0] = 0
        steps = np.pad(inner, (width, width - 1))
        if np.abs(inner).max() >= 0.4 * np.ptp(pulse):
            break
        width += max(width // 2, 1)
    return width, steps
