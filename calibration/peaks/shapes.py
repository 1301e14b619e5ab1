"""The shape of one peak: an exponentially modified Gaussian (EMG), with or without a Gaussian shoulder."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
MIN_TAIL = 1e-3  # of the standard deviation; a shorter tail changes the density by under 1e-8


def _standard_emg(x: ArrayLike, mean: ArrayLike, std: ArrayLike, skew: ArrayLike) -> tuple[Floats, ...]:
    """The tail's side and length, the Gaussian's variable, and log(tail length × density).

    Staying with logarithms keeps exp(large) × erfc(large) finite, however far out x lies.
    """
    side = np.where(np.less(skew, 0), -1.0, 1.0)
    tail = np.maximum(np.cbrt(np.abs(skew) / 2), MIN_TAIL)
    sigma = np.sqrt(1 - tail**2)
    z = (side * np.subtract(x, mean) / std + tail) / sigma
    rate = sigma / tail
    return side, np.asarray(tail * std), z, rate * (rate / 2 - z) + scipy.special.log_ndtr(z - rate)


def emg_log_pdf(x: ArrayLike, mean: ArrayLike, std: ArrayLike, skew: ArrayLike) -> Floats:
    """The log density of the EMG with these moments. `skew` lies between -2 and 2; 0 is a Gaussian."""
    _, tail, _, log_scaled = _standard_emg(x, mean, std, skew)
    return np.asarray(log_scaled - np.log(tail))


def emg_cdf(x: ArrayLike, mean: ArrayLike, std: ArrayLike, skew: ArrayLike) -> Floats:
    """The distribution function of the same EMG, at finite x."""
    side, _, z, log_scaled = _standard_emg(x, mean, std, skew)
    return np.asarray(scipy.special.ndtr(side * z) - side * np.exp(log_scaled))


def emg_cdf_slopes(x: Floats, mean: Floats, std: Floats, skew: Floats) -> Floats:
    """On a new first axis: `emg_cdf`, and its derivatives by mean, standard deviation and skew."""
    side, tail, z, log_scaled = _standard_emg(x, mean, std, skew)
    scaled = np.exp(log_scaled)
    below, density = scipy.special.ndtr(side * z) - side * scaled, scaled / tail
    step = MIN_TAIL / 10  # this derivative alone has no short formula
    by_skew = (emg_cdf(x, mean, std, skew + step) - below) / step
    return np.stack([below, -density, -density * (x - mean) / std, by_skew])


def gaussian_cdf_slopes(x: Floats, mean: Floats, std: Floats) -> Floats:
    """The same for a Gaussian, at far less cost."""
    z = (x - mean) / std
    density = np.exp(-(z**2) / 2) / (std * np.sqrt(2 * np.pi))
    return np.stack([scipy.special.ndtr(z), -density, -density * z, np.zeros_like(z)])


@dataclass(frozen=True, kw_only=True)
class Peak:
    """The projections of one photon number.

    mean_ps, std_ps, skew: the moments of the EMG. A negative skew puts the tail on the left.
    shoulder_share: the share of events that lie in a Gaussian shoulder instead.
    """

    mean_ps: float
    std_ps: float
    skew: float = 0.0
    shoulder_share: float = 0.0
    shoulder_mean_ps: float = 0.0
    shoulder_std_ps: float = 1.0

    @property
    def is_possible(self) -> bool:
        widths_ps = self.std_ps, self.shoulder_std_ps
        return min(widths_ps) > 0 and abs(self.skew) < 2 and 0 <= self.shoulder_share < 1

    def log_pdf(self, x_ps: ArrayLike) -> Floats:
        main = emg_log_pdf(x_ps, self.mean_ps, self.std_ps, self.skew)
        if not self.shoulder_share:
            return main
        shoulder = emg_log_pdf(x_ps, self.shoulder_mean_ps, self.shoulder_std_ps, 0)
        share = self.shoulder_share
        return np.asarray(np.logaddexp(main + np.log1p(-share), shoulder + np.log(share)))

    def pdf(self, x_ps: ArrayLike) -> Floats:
        """The probability density, in 1/ps."""
        return np.exp(self.log_pdf(x_ps))

    def cdf(self, x_ps: ArrayLike) -> Floats:
        """The share of events below `x_ps`, which may be infinite."""
        x = np.clip(np.asarray(x_ps, np.float64), *self.span_ps(50))
        below = emg_cdf(x, self.mean_ps, self.std_ps, self.skew)
        if self.shoulder_share:
            shoulder = scipy.special.ndtr((x - self.shoulder_mean_ps) / self.shoulder_std_ps)
            below = below + self.shoulder_share * (shoulder - below)
        return np.clip(below, 0, 1)

    def span_ps(self, widths: float) -> tuple[float, float]:
        """The range that reaches this many standard deviations beyond both the peak and its shoulder."""
        parts = [(self.mean_ps, self.std_ps)]
        if self.shoulder_share:
            parts.append((self.shoulder_mean_ps, self.shoulder_std_ps))
        return min(m - widths * s for m, s in parts), max(m + widths * s for m, s in parts)

    @property
    def fwhm_ps(self) -> float:
        """The full width at half maximum, shoulder included."""
        x = self.mean_ps + self.std_ps * np.linspace(-4, 4, 2001)
        density = self.pdf(x)
        top, half = int(density.argmax()), density.max() / 2
        left = np.interp(half, np.maximum.accumulate(density[: top + 1]), x[: top + 1])
        right = np.interp(-half, np.maximum.accumulate(-density[top:]), x[top:])
        return float(right - left)
