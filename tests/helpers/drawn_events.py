"""Events of any light, drawn from the counted clicks of a synthetic detector whose photons are known."""

from dataclasses import replace
from functools import cache

import numpy as np
from demo_calibrations import calibration_of

from snspd_pnr import classify, synthesize
from snspd_pnr.host.events.table import Events, joined


@cache
def counted_clicks():
    made = synthesize(mu=1.6, light="thermal", records=40_000, samples=128, clicks_only=True, seed=7)
    return np.asarray(classify(calibration_of(), replace(made.traces, clicks_only=None))), made.photons


def events_of(photons, seed=0):
    """One row for each of these photon numbers. No click is used twice while there are others."""
    (clicks, true), rng = counted_clicks(), np.random.default_rng(seed)
    events = np.zeros(len(photons), clicks.dtype)
    for number in np.unique(photons[photons > 0]):
        rows = photons == number
        events[rows] = np.resize(rng.permutation(clicks[true == min(number, 10)]), rows.sum())
    events["record"] = np.arange(len(photons))
    return events.view(Events)


def events_of_several(**photons):
    """The events, and the calibrations that counted them."""
    each = {name: events_of(numbers, seed) for seed, (name, numbers) in enumerate(photons.items())}
    return joined(each), dict.fromkeys(photons, calibration_of())


def thermal(mean, count=30_000, seed=0):
    return np.random.default_rng(seed).geometric(1 / (1 + mean), count) - 1


def lossy(photons, efficiency, seed=1):
    return np.random.default_rng(seed).binomial(photons, efficiency)


def shares(photons, top=4):
    return np.bincount(photons, minlength=top)[:top] / len(photons)


def g2(photons):
    return np.mean(photons * (photons - 1)) / photons.mean() ** 2
