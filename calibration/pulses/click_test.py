"""Tells clicks from empty records: the top of the pulse, as a rule less the baseline before it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from ...waveforms.edges import Edge
from ..calibration import Calibration
from ..peaks.histogram import ENOUGH_CLICKS, median_and_width, visible_peaks

GUARD_S = 0.4e-9  # how much earlier than one photon's the edge of many may begin
CLICK_LEVEL = 0.35  # of the smallest pulse's response: below half, for the sake of partly recovered pulses
CLEAR = 3.5  # standard deviations of the noise
LEAST_PULSE = 0.03  # of the large ones; a peak below this is pick-up from the sync channel
TOP_LEVELS = (0.6, 0.4, 0.2, 0.04)  # of the mean pulse's height; the samples above it are added up
FEW_AMBIGUOUS = 0.01  # ambiguous records for each click
MOST_HIDDEN = 4  # single photons for each dip; a recording may lack most of its empty records


@dataclass(frozen=True, kw_only=True, eq=False)
class Responses:
    """Each record's sum in the click test, for one pattern of weights of +1, 0 and -1.

    values: one for each record, counted from `pedestal`, which is the response to no pulse.
    noise: their standard deviation where there is no pulse.
    smallest: the centre of the lowest peak of real pulses.
    """

    signs: NDArray[np.int8]
    values: NDArray[np.int32]
    pedestal: int
    noise: float
    smallest: float

    @property
    def ambiguous(self) -> float:
        """The ratio of records that are neither plainly empty nor plainly clicks, to the latter."""
        ends = self.smallest * np.array([-np.inf, -1 / 3, 1 / 3, 2 / 3, 3 / 2, np.inf])
        dips, empty, between, singles, higher = np.histogram(self.values, ends)[0]
        # A dark count in the baseline makes a dip of an empty record, and as often hides a single photon.
        hidden = dips * min(singles / max(empty, 1), MOST_HIDDEN)
        return float((dips + hidden + between) / max(singles + higher, 1))

    @property
    def is_noisy(self) -> bool:
        return self.smallest / 2 < CLEAR * self.noise

    @property
    def level(self) -> int:
        """The least value of a click: low where the noise allows, and else in the valley."""
        low = CLICK_LEVEL * self.smallest
        return max(round(low if low > CLEAR * self.noise else self._valley()), 1)

    def _valley(self) -> float:
        """Where the fewest records lie between no click and the smallest pulse."""
        percent = np.histogram(self.values, 100, (0, max(self.smallest, 1)))[0].astype(np.float64)
        if percent[:25].sum() < 0.02 * len(self.values):  # the empty records were thrown away
            return self.smallest / 2
        middle = np.arange(35, 65)
        density = scipy.ndimage.gaussian_filter1d(percent, 8, mode="nearest")[middle]
        density += 1e-3 * abs(middle - 50)
        return float(self.smallest * middle[density.argmin()] / 100 + 0.5)


def guard_samples(sample_rate: float) -> int:
    return math.ceil(GUARD_S * sample_rate)


def last_quiet_sample(edge: Edge, cut: slice, sample_rate: float) -> int:
    """The last sample of the window that lies before every click."""
    return int(max(edge.foot - guard_samples(sample_rate), (cut.start + edge.foot) // 2, cut.start))


def best_click_test(
    records: NDArray[np.int16], mean: NDArray[np.float64], edge: Edge, cut: slice, sample_rate: float
) -> Responses:
    """The click test within `cut` that best separates these records, of which `mean` is the mean pulse."""
    quiet = last_quiet_sample(edge, cut, sample_rate)
    shape = edge.relative(mean)[: cut.stop]
    end = edge.middle + int(np.r_[shape[edge.middle :] < 0.3, True].argmax())
    highest = quiet + 1 + np.argsort(-shape[quiet + 1 : max(end, edge.middle + 1)], kind="stable")

    def responses(count: int, taken: int) -> Responses:
        """The sum of `count` samples of the top, less that of `taken` samples of the baseline."""
        signs = np.zeros(len(mean), np.int8)
        signs[highest[:count]], signs[quiet + 1 - taken : quiet + 1] = edge.polarity, -edge.polarity
        values = np.asarray(records[:, cut] @ signs[cut].astype(np.int32), np.int32)
        level, noise = median_and_width(values[empty]) if taken < count else (0, _noise(records, edge, count))
        values -= (pedestal := round(level))
        smallest = _smallest_pulse(values, noise)
        return Responses(signs=signs[cut], values=values, pedestal=pedestal, noise=noise, smallest=smallest)

    room = quiet - cut.start + 1
    counts = [max(int((shape[highest] >= fraction * shape[highest[0]]).sum()), 1) for fraction in TOP_LEVELS]
    balanced = [min(count, room) for count in counts]
    if (best := responses(balanced[0], balanced[0])).ambiguous < FEW_AMBIGUOUS:
        return best
    # A pulse of a sample or two moves its charge between them, and only their sum is steady.
    best = min(map(responses, balanced, balanced), key=lambda found: found.ambiguous)
    empty, dips = best.values < best.level, np.mean(best.values < -best.smallest / 3)
    if empty.sum() < ENOUGH_CLICKS or not (best.is_noisy or dips > FEW_AMBIGUOUS / 2):
        return best
    # A steady baseline only adds its noise and its dark counts. The last click's tail has fallen by the top.
    trials = {(n, 0) for n in counts} | {(n, n * eighths // 8) for n in balanced for eighths in (5, 6, 7)}
    other = min((responses(*trial) for trial in sorted(trials)), key=lambda found: found.ambiguous)
    return other if other.ambiguous < best.ambiguous - FEW_AMBIGUOUS else best


def pulse_heights(layout: Calibration, windows: NDArray[np.int16]) -> NDArray[np.float64]:
    """How far each pulse's top stands out of its baseline."""
    polarity = layout.recovery.polarity
    top = np.flatnonzero(layout.click.signs == polarity)
    # A dark count hardly moves the median.
    baseline = np.median(windows[:, : layout.baseline_samples], axis=1)
    return np.asarray(polarity * (windows[:, top].mean(axis=1) - baseline))


def baseline_noise(records: NDArray[np.int16], edge: Edge, lag: int) -> float:
    """The deviation of the difference between two baseline samples `lag` apart."""
    baseline = records[:, : max(edge.foot - 1, 2)].astype(np.float32)
    lag = min(lag, baseline.shape[1] - 1)
    return float(np.quantile(np.abs(baseline[:, lag:] - baseline[:, :-lag]), 0.68))


def _noise(records: NDArray[np.int16], edge: Edge, count: int) -> float:
    """The deviation of `count` baseline samples less as many before them. Neighbours' noise is correlated."""
    end = max(edge.foot - 1, 2)
    taken = min(count, end // 2)
    sums = records[:, end - 2 * taken : end].astype(np.float64) @ np.repeat([-1, 1], taken)
    return median_and_width(sums)[1] * math.sqrt(count / taken)


def _smallest_pulse(values: NDArray[np.int32], noise: float) -> float:
    large = float(np.sort(values)[-min(5, len(values))])
    floor = max(CLEAR * noise, LEAST_PULSE * large)
    for centre, width in visible_peaks(values):
        if centre > max(floor, 2 * width):
            return centre
    return float(np.median(values[values >= min(max(floor, large / 4), large)]))
