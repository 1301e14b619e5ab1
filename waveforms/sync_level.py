"""Chooses the level and hold-off at which a sync pulse triggers, for cutting, calibration and capture."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .edges import Edge, find_edge

LOWEST_LEVEL = 0.15  # of the pulse's height
BRIGHTER = 1.25  # the laser's power may rise this far before the pulse's ringing comes near the level
SMOOTH_RISE = 6  # samples; a faster edge is only straight enough around its middle


@dataclass(frozen=True)
class SyncLevel:
    """height: of the pulse above its baseline; negative for a negative pulse.
    holdoff: the samples after a trigger in which the pulse or its ringing could trigger again.
    """

    level: float
    height: float
    holdoff: int


def find_sync_level(
    pulse: NDArray[np.float64],
    noise: float,
    near: int | None,
    *,
    polarity: int | None = None,
    stated: float | None = None,
    low: bool = False,
) -> SyncLevel | None:
    """The level at half the height of a mean sync pulse. None if no pulse stands out of the `noise`.

    near, polarity: about the index of its edge, and its sign, where those are known.
    stated: the recorder's own level, which is kept if it is close to ours.
    low: go where a change in the pulse's height moves the crossing least: as low as is safe on a pulse, and
        to the middle of a sine wave.
    """
    edge = find_edge(pulse, near, polarity)
    if edge is None or abs(edge.height) < 4 * noise:
        return None
    shape = _before_the_next(edge.relative(pulse), edge)
    share, margin = 0.5, min(0.05 + 5 * noise / abs(edge.height), 0.2)
    if low and _is_wave(pulse):
        share = (rest_level(pulse, edge) - edge.baseline) / edge.height
    elif low and edge.rise >= SMOOTH_RISE:
        fallen = edge.top + int(np.r_[shape[edge.top :] < margin, True].argmax())
        ringing = np.r_[shape[max(edge.foot - 4 * edge.rise, 0) : edge.foot], shape[fallen:]].max(initial=0)
        share = float(np.clip(max(BRIGHTER * ringing, margin) + margin, LOWEST_LEVEL, 0.5))
    share = _share(stated, edge.baseline, edge.height, share, tolerance=0.1)
    last_below = int(np.flatnonzero(shape[: edge.top] < share).max(initial=0))
    last_near = int(np.flatnonzero(shape > share - margin).max())
    return SyncLevel(edge.baseline + share * edge.height, edge.height, last_near - last_below + 2)


def rest_level(pulse: NDArray[np.float64], edge: Edge) -> float:
    """The level that stays when the height changes: a pulse's baseline, or the middle of a sine wave."""
    return float(pulse.max() + pulse.min()) / 2 if _is_wave(pulse) else edge.baseline


def level_in_pulse_train(samples: NDArray[np.float64], stated: float | None) -> SyncLevel | None:
    """The same for a continuous capture. It has no mean pulse yet, so the height is that of its peaks."""
    baseline, low, high = float(np.median(samples)), float(samples.min()), float(samples.max())
    # A square wave's median may lie on either level, so it is cut at its rising edges.
    square = (samples < low + (high - low) / 4).mean() > 0.25 < (samples > high - (high - low) / 4).mean()
    if square:
        baseline = float(np.median(samples[samples < (low + high) / 2]))
    sign = 1 if square or high - baseline >= baseline - low else -1
    excursion = sign * (samples - baseline)
    size = float(np.quantile(excursion[excursion >= excursion.max() / 2], 0.8))
    noise = 1.4826 * float(np.median(np.abs(excursion[excursion <= size / 2])))
    if not size > 6 * noise:
        return None
    # The user may have set a level that avoids an echo, so a stated one is kept over a wide range.
    height = sign * size
    return SyncLevel(baseline + height * _share(stated, baseline, height, 0.5, tolerance=0.25), height, 0)


def _before_the_next(shape: NDArray[np.float64], edge: Edge) -> NDArray[np.float64]:
    """A pulse up to the foot of the next one, of which the record's end may show only the beginning."""
    has_fallen = np.cumsum(shape < 0.5) > (shape[: edge.top] < 0.5).sum()
    if not has_fallen.any():
        return shape
    again = int(np.r_[has_fallen[:-1] & (shape[:-1] > 0.8), True].argmax())
    start = max(again - 2 * edge.rise - 2, int(has_fallen.argmax()))
    return shape[: start + int(shape[start : again + 1].argmin()) + 1]


def _is_wave(pulse: NDArray[np.float64]) -> bool:
    """Whether the signal swings about its middle, and rests at neither end of its range."""
    levels = (pulse - pulse.min()) / np.ptp(pulse)
    return bool(abs(levels.mean() - 0.5) < 0.1 and max((levels < 0.05).mean(), (levels > 0.95).mean()) < 0.22)


def _share(stated: float | None, baseline: float, height: float, ours: float, tolerance: float) -> float:
    """The level as a share of the height: the stated one if it is close to ours."""
    theirs = ours if stated is None else (stated - baseline) / height
    return theirs if abs(theirs - ours) < tolerance else ours
