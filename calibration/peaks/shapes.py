"""The shape of each photon number's peak, and the parameters by which the joint fit places all of them.

A peak is an exponentially modified Gaussian (EMG), with or without a Gaussian shoulder. The higher peaks
crowd together until no histogram tells them apart. So gaps, widths and skews are smooth functions of the
photon number, and a prior limits how far each peak departs from those.

The parameters measure lengths in widths of the one-photon peak, from its centre. Functions of them take any
number of parameter vectors, on the last axis.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
MIN_TAIL = 1e-3  # of the standard deviation; a shorter tail changes the density by under 1e-8

MIN_CLASSES, MAX_CLASSES = 3, 7
PEAKS = 10  # the last stands for all higher numbers
DEPARTING = 5  # peaks after the first that may depart from the smooth functions
MAX_CROWDING = 1.1  # beyond this, one peak could pass for those of all higher numbers
MAX_SKEW = 1.9
MAX_SHOULDER = 0.2  # of a peak; and of all clicks, for the strays
HALO_WIDTH = 2.5  # of its peak's
# In widths of its peak. A shoulder that is further out or narrower would be a hump: a peak of its own.
SHOULDER_REACH, LEAST_SHOULDER_WIDTH = 3.0, 1.3
NUMBERS = np.arange(1, PEAKS + 1)

_PRIORS = {  # the centre and the width of each
    "mean": (0.0, 30.0),  # of one photon
    "gap": (1.0, 2.0),  # log(gap between one and two photons)
    "crowding": (0.45, 0.2),  # p: means follow 1 - n**-p. About 0.5 for hotspots in series; -1 if even
    "width": (0.0, 1.0),  # log(one photon's width)
    "narrowing": (0.15, 0.2),  # q: widths follow n**-q
    "skew": (0.0, 0.4),  # of one photon, before it is squashed into ±MAX_SKEW
    "fading": (0.4, 0.4),  # r: skews follow n**-r
    "shoulder": (-3.1, 1.2),  # logit(the fraction of the one-photon peak's shoulder)
    "shoulder_mean": (0.0, 1.5),  # before it is squashed into its reach
    "shoulder_width": (-1.0, 1.0),  # log(its excess over the least)
    "stray": (-8.0, 3.0),  # logit(the fraction of strays)
    "halo": (-4.6, 1.2),  # logit(the fraction of each higher peak that lies in a wide halo)
    "last_gap": (0.0, 0.4),  # log(its excess): the last peak holds several numbers
    "last_width": (0.0, 0.4),  # likewise
    # Only fitted for other light than the recordings': a linear filter levels off, and its noise stays.
    "saturation": (0.04, 0.06),  # by so much more does each log(gap) above the third peak fall
    "widening": (0.02, 0.03),  # and each log(width) rise
}
INDEX = {name: index for index, name in enumerate(_PRIORS)}
# After the named ones come the departures of log(gap), log(width) and skew, from the second peak on.
PRIOR = np.c_[np.transpose(list(_PRIORS.values())), np.repeat([[0, 0, 0], [0.05, 0.05, 0.07]], DEPARTING, 1)]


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


@dataclass(frozen=True)
class Peak:
    """The projections of one photon number.

    mean_ps, std_ps, skew: the moments of the EMG. A negative skew puts the tail on the left.
    shoulder_share: the fraction of events that lie in a Gaussian shoulder instead.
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
        fraction = self.shoulder_share
        return np.asarray(np.logaddexp(main + np.log1p(-fraction), shoulder + np.log(fraction)))

    def pdf(self, x_ps: ArrayLike) -> Floats:
        """The probability density, in 1/ps."""
        return np.exp(self.log_pdf(x_ps))

    def cdf(self, x_ps: ArrayLike) -> Floats:
        """The fraction of events below `x_ps`, which may be infinite."""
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


def peak_places(crowding: Floats) -> Floats:
    """... × PEAKS: each peak's distance from the first, in first gaps."""
    distances = np.log(NUMBERS) * scipy.special.exprel(-crowding[..., None] * np.log(NUMBERS))
    return np.asarray(distances / distances[..., 1:2])


def peak_moments(parameters: Floats) -> Floats:
    """... × 2 PEAKS × 3: the mean, standard deviation and skew of each peak, and then of each one's wing.

    The wing is a Gaussian: a shoulder on the first peak, and a centred halo on the others.
    """
    p = dict(zip(_PRIORS, np.moveaxis(parameters[..., None], -2, 0), strict=False))
    departures = np.zeros((3, *parameters.shape[:-1], PEAKS))
    for kind, start in enumerate(range(len(_PRIORS), PRIOR.shape[1], DEPARTING)):
        departures[kind, ..., 1 : DEPARTING + 1] = parameters[..., start : start + DEPARTING]
    departures[0, ..., -2:-1], departures[1, ..., -1:] = p["last_gap"], p["last_width"]
    departures[0] -= p["saturation"] * np.maximum(NUMBERS - 3, 0)
    departures[1] += p["widening"] * np.maximum(NUMBERS - 3, 0)
    gaps = np.diff(peak_places(p["crowding"][..., 0])) * np.exp(p["gap"] + departures[0, ..., :-1])
    means = np.cumsum(np.concatenate([p["mean"], gaps], axis=-1), axis=-1)
    stds = np.exp(p["width"] + departures[1]) * NUMBERS ** -p["narrowing"]
    skews = MAX_SKEW * np.tanh(p["skew"] * NUMBERS ** -p["fading"] + departures[2])
    peaks = np.stack([means, stds, skews], axis=-1)
    wings = peaks * [1, HALO_WIDTH, 0]
    wings[..., :1, 0] += SHOULDER_REACH * np.tanh(p["shoulder_mean"]) * stds[..., :1]
    wings[..., :1, 1] = (LEAST_SHOULDER_WIDTH + np.exp(p["shoulder_width"])) * stds[..., :1]
    return np.concatenate([peaks, wings], axis=-2)


def wing_fractions(parameters: Floats) -> Floats:
    """... × PEAKS: the fraction of each peak that lies in its wing."""
    logits = parameters[..., [INDEX["shoulder"]] + [INDEX["halo"]] * (PEAKS - 1)]
    return np.asarray(MAX_SHOULDER * scipy.special.expit(logits))


def stray_fraction(parameters: Floats) -> Floats:
    return np.asarray(MAX_SHOULDER * scipy.special.expit(parameters[..., INDEX["stray"]]))


def to_peaks(parameters: Floats, centre_ps: float, width_ps: float) -> tuple[Peak, ...]:
    """The peaks of one parameter vector, in ps."""
    rows = (peak_moments(parameters) * [width_ps, width_ps, 1] + [centre_ps, 0, 0]).tolist()
    parts = zip(rows[:PEAKS], wing_fractions(parameters).tolist(), rows[PEAKS:], strict=True)
    return tuple(Peak(mean, std, skew, fraction, *wing[:2]) for (mean, std, skew), fraction, wing in parts)
