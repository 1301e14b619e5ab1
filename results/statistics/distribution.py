"""P(n) from a core's counters, beside Poisson's."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc

from ..counters import Counters


@dataclass(frozen=True, kw_only=True)
class Distribution:
    """P(n): the share of all measured light pulses that had n photons, from n = 0.

    counts, probabilities, errors: entry n is for n photons, and the last for that many or more. The errors
        are the counting errors alone: clicks in the wrong class are not corrected for.
    no_verdict: the share of events that are clicks without a number. With the probabilities, it adds up to 1.
    mu: the mean photon number of a laser with this P(0); None if no pulse was empty.
    poisson: that laser's P(n), in the same classes; None without `mu`.
    """

    events: int
    counts: tuple[int, ...]
    probabilities: tuple[float, ...]
    errors: tuple[float, ...]
    no_verdict: float
    mu: float | None
    poisson: tuple[float, ...] | None


def distribution(counters: Counters, classes: int) -> Distribution:
    """P(n) for a calibration whose top class is `classes` photons or more."""
    counts, events = np.array(counters.photons[: classes + 1]), max(counters.measured, 1)
    shares = counts / events
    mu = math.log(events / counts[0]) if counts[0] else None
    poisson = None
    if mu is not None:
        at_least = np.r_[1, pdtrc(np.arange(max(classes, 1)), mu)]
        poisson = tuple((at_least - np.append(at_least[1:], 0))[: classes + 1].tolist())
    return Distribution(
        events=counters.measured,
        counts=tuple(counts.tolist()),
        probabilities=tuple(shares.tolist()),
        errors=tuple(np.sqrt(shares * (1 - shares) / events).tolist()),
        no_verdict=counters.no_verdict / events,
        mu=mu,
        poisson=poisson,
    )
