"""A calibration's pulse template, for the drift check. It changes no count. Levels are in 16-bit codes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..support.errors import InputError
from .peaks.shapes import Floats
from .quality import short_repr

DEGREE = 3  # of the polynomials that give a click's expected pulse
TERMS = (DEGREE + 1) ** 2 + 1


@dataclass(frozen=True, kw_only=True, eq=False)
class SyncTemplate:
    """pulse: the mean sync window.
    baseline: the level that stays when the pulse's height changes. That is the middle of a sine wave.
    scatter: the usual rms of what a pulse's height, baseline and time leave unexplained.
    noise: the part of that which is white noise.
    times: the earliest and the latest usual time of the pulse in its window, in samples.
    """

    pulse: NDArray[np.float64]
    baseline: float
    scatter: float
    noise: float
    times: tuple[float, float]

    __repr__ = short_repr

    @property
    def height(self) -> float:
        return float(np.ptp(self.pulse)) or 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class SnspdTemplate:
    """The pulse to expect of a click, given its projection. That hardly depends on the light.

    clicks: how many it was learned from.
    baseline, height, noise: of a one-photon pulse. The noise is that of white noise as rough as the baseline.
    span_ps: the projections for which it holds.
    pulses: terms × window. The terms are those of `pulse_terms`.
    scatter: the usual rms of a click's departure from its expected pulse.
    light_scatter: the same for the mean of many clicks, as far as light or wander can move that.
    probes: 2 × window. They turn a departure into two scores.
    response: 2 × 2, the scores that a unit of gain (column 0) and a ps of delay (column 1) cause.
    click_covariance, light_covariance: 2 × 2, of the scores of one click, and from light to light.
    """

    clicks: int
    baseline: float
    height: float
    noise: float
    span_ps: tuple[float, float]
    pulses: NDArray[np.float64]
    scatter: float
    light_scatter: float
    probes: NDArray[np.float64]
    response: NDArray[np.float64]
    click_covariance: NDArray[np.float64]
    light_covariance: NDArray[np.float64]

    __repr__ = short_repr

    def __post_init__(self) -> None:
        covariances = self.click_covariance, self.light_covariance
        if self.pulses.shape[:-1] != (TERMS,) or self.probes.shape != (2, self.pulses.shape[1]):
            raise InputError(f"setup.snspd must have {TERMS} pulses and 2 probes, all of one length")
        if any(matrix.shape != (2, 2) for matrix in (self.response, *covariances)):
            raise InputError("the response and the covariances in setup.snspd must be 2 × 2")
        if any((np.linalg.eigvalsh(matrix) <= 0).any() for matrix in covariances):
            raise InputError("the covariances in setup.snspd must be positive definite")
        if not (self.clicks > 0 and self.height > 0 and self.span_ps[0] < self.span_ps[1]):
            raise InputError("clicks, height and the width of span_ps in setup.snspd must be above 0")


@dataclass(frozen=True, kw_only=True)
class Margins:
    """How far each quantity alone may fall and rise before one more click in a hundred gets a wrong number.

    delay_ps: of the SNSPD pulse against the sync pulse.
    gain, sync_height: as fractions, so (-0.03, 0.04) is from 3 % lower to 4 % higher.

    An infinite margin lies beyond what was tried: two samples of delay, and 30 % of a height.
    """

    delay_ps: tuple[float, float]
    gain: tuple[float, float]
    sync_height: tuple[float, float]

    __repr__ = short_repr

    def __post_init__(self) -> None:
        if not all(low < 0 < high for low, high in vars(self).values()):
            raise InputError("each of setup.margins must be one number below 0 and one above")


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    """free_clock: whether laser pulses fall anywhere between two samples.
    since_click: None if the pulses are those of a recovered detector. At a high rate they are of the clicks
        that came from so many to so many samples after another, and hold only for such.
    sync: None without a sync channel.
    margins: None for a calibration without photon numbers.
    """

    free_clock: bool
    since_click: tuple[int, int] | None
    snspd: SnspdTemplate
    sync: SyncTemplate | None
    margins: Margins | None

    __repr__ = short_repr

    @property
    def single_pulse(self) -> NDArray[np.float64]:
        """The SNSPD window of one photon, at the usual time of the sync pulse."""
        time = np.full(1, np.mean(self.sync.times) if self.sync else 0.0)
        return np.asarray(
            pulse_terms(self.snspd.span_ps, self.sync, np.zeros(1), time)[0] @ self.snspd.pulses
        )


def pulse_terms(
    span_ps: tuple[float, float], sync: SyncTemplate | None, projected_ps: Floats, time: Floats
) -> Floats:
    """Clicks × terms: the powers of the projection times those of the sync pulse's time.

    Both are scaled to run from -1 to 1. The last term is the samples by which the time lies beyond that.
    """

    def powers(values: Floats, low: float, high: float) -> Floats:
        scaled = ((2 * values - low - high) / max(high - low, 1e-3)).clip(-1, 1)
        rows = np.ones((DEGREE + 1, len(values)))
        for power in range(DEGREE):
            np.multiply(rows[power], scaled, out=rows[power + 1])
        return rows

    times, terms = sync.times if sync else (0.0, 0.0), np.empty((TERMS, len(time)))
    terms[:-1] = (powers(projected_ps, *span_ps)[:, None] * powers(time, *times)).reshape(TERMS - 1, -1)
    terms[-1] = time - time.clip(*times)
    return terms.T
