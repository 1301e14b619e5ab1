"""How the joint fit's parameters place the peaks, and what is expected of them before any data.

The higher peaks crowd together until no histogram tells them apart. So gaps, widths and skews each follow
a smooth law in the photon number, and each peak may depart from it at a price. Lengths are in widths of
the one-photon peak, counted from its centre. Each function takes any number of parameter vectors, on the
last axis.
"""

import numpy as np
import scipy

from .shapes import Floats, Peak

PEAKS = 10  # the last stands for all higher numbers
DEPARTING = 5  # peaks after the first that may depart from the laws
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
    "shoulder": (-3.1, 1.2),  # logit(the share of the one-photon peak's shoulder)
    "shoulder_mean": (0.0, 1.5),  # before it is squashed into its reach
    "shoulder_width": (-1.0, 1.0),  # log(its excess over the least)
    "stray": (-8.0, 3.0),  # logit(the share of strays)
    "halo": (-4.6, 1.2),  # logit(the share of each higher peak that lies in a wide halo)
    "last_gap": (0.0, 0.4),  # log(its excess): the last peak holds several numbers
    "last_width": (0.0, 0.4),  # likewise
    # Only fitted for other light than the recordings': a linear filter levels off, and its noise stays.
    "saturation": (0.04, 0.06),  # by so much more does each log(gap) above the third peak fall
    "widening": (0.02, 0.03),  # and each log(width) rise
}
INDEX = {name: index for index, name in enumerate(_PRIORS)}
# After the named ones come the departures of log(gap), log(width) and skew, from the second peak on.
PRIOR = np.c_[np.transpose(list(_PRIORS.values())), np.repeat([[0, 0, 0], [0.05, 0.05, 0.07]], DEPARTING, 1)]


def places(crowding: Floats) -> Floats:
    """... × PEAKS: each peak's distance from the first, in first gaps."""
    distances = np.log(NUMBERS) * scipy.special.exprel(-crowding[..., None] * np.log(NUMBERS))
    return np.asarray(distances / distances[..., 1:2])


def moments(parameters: Floats) -> Floats:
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
    gaps = np.diff(places(p["crowding"][..., 0])) * np.exp(p["gap"] + departures[0, ..., :-1])
    means = np.cumsum(np.concatenate([p["mean"], gaps], axis=-1), axis=-1)
    stds = np.exp(p["width"] + departures[1]) * NUMBERS ** -p["narrowing"]
    skews = MAX_SKEW * np.tanh(p["skew"] * NUMBERS ** -p["fading"] + departures[2])
    peaks = np.stack([means, stds, skews], axis=-1)
    wings = peaks * [1, HALO_WIDTH, 0]
    wings[..., :1, 0] += SHOULDER_REACH * np.tanh(p["shoulder_mean"]) * stds[..., :1]
    wings[..., :1, 1] = (LEAST_SHOULDER_WIDTH + np.exp(p["shoulder_width"])) * stds[..., :1]
    return np.concatenate([peaks, wings], axis=-2)


def wing_shares(parameters: Floats) -> Floats:
    """... × PEAKS: the share of each peak that lies in its wing."""
    logits = parameters[..., [INDEX["shoulder"]] + [INDEX["halo"]] * (PEAKS - 1)]
    return np.asarray(MAX_SHOULDER * scipy.special.expit(logits))


def stray_share(parameters: Floats) -> Floats:
    return np.asarray(MAX_SHOULDER * scipy.special.expit(parameters[..., INDEX["stray"]]))


def to_peaks(parameters: Floats, centre_ps: float, width_ps: float) -> tuple[Peak, ...]:
    """The peaks of one parameter vector, in ps."""
    rows = (moments(parameters) * [width_ps, width_ps, 1] + [centre_ps, 0, 0]).tolist()
    return tuple(
        Peak(
            mean_ps=mean,
            std_ps=std,
            skew=skew,
            shoulder_share=share,
            shoulder_mean_ps=wing[0],
            shoulder_std_ps=wing[1],
        )
        for (mean, std, skew), wing, share in zip(
            rows[:PEAKS], rows[PEAKS:], wing_shares(parameters).tolist(), strict=True
        )
    )
