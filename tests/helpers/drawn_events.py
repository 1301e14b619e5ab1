"""Events of any light, drawn from the counted clicks of a synthetic detector whose photons are known."""

from dataclasses import replace
from functools import cache

import numpy as np
from demo_calibrations import calibration_of

from snspd_pnr import classify, synthesize
from snspd_pnr.results.events.table import Events, joined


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
    events["record"], events["since_click"] = np.arange(len(photons)), -1
    return events.view(Events)


def events_of_several(**photons):
    """The events, and the calibrations that counted them."""
    by_name = {name: events_of(numbers, seed) for seed, (name, numbers) in enumerate(photons.items())}
    return joined(by_name), dict.fromkeys(photons, calibration_of())


def recovering(light, efficiency, period_ns=12.5, seed=0):
    """The events and photons of a detector with this `efficiency` against the ns since its last click."""
    rng, efficiencies = np.random.default_rng([5, seed]), efficiency(period_ns * np.arange(1000))
    photons, clicks, last = np.zeros_like(light), [], -1000
    for pulse in np.flatnonzero(light).tolist():
        if absorbed := rng.binomial(light[pulse], efficiencies[min(pulse - last, 999)]):
            photons[pulse], last = absorbed, pulse
            clicks.append(pulse)
    events, pulses = events_of(photons, seed), np.arange(len(light))
    earlier = np.r_[-1000, clicks][np.searchsorted(clicks, pulses)]
    events["since_click"] = np.rint((pulses - earlier) * period_ns * 1e-9 * calibration_of().sample_rate)
    return events, photons


def with_laser(efficiency, period_ns=12.5, seed=0):
    """The calibration, had it been made on such a detector."""
    calibration, (events, _) = (
        calibration_of(),
        recovering(np.random.default_rng(seed).poisson(1.2, 40_000), efficiency, period_ns, seed),
    )
    since, places = np.unique(events["since_click"][1:], return_inverse=True)
    counts = np.bincount(places), np.bincount(places, events["photons"][1:] != 0)
    waits = np.c_[0 * since, since * 1e9 / calibration.sample_rate, *counts][:40]
    return replace(calibration, statistics=replace(calibration.statistics, waits=waits))


def thermal(mean, count=30_000, seed=0):
    return np.random.default_rng(seed).geometric(1 / (1 + mean), count) - 1


def lossy(photons, efficiency, seed=1):
    return np.random.default_rng(seed).binomial(photons, efficiency)


def shares(photons, top=4):
    return np.bincount(photons, minlength=top)[:top] / len(photons)


def g2(photons):
    return np.mean(photons * (photons - 1)) / photons.mean() ** 2
