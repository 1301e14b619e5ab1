"""Recordings of the synthetic detector whose set-up has changed, in all records or in some."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import signal

from snspd_pnr import DETECTORS, Flag, PnrWarning, classify, synthesize


def recorded(records=6000, *, mu=1.7, light="laser", seed=3, model="demo", **changes):
    options = {"mu": mu, "light": light, "efficiency": 1 if light == "laser" else 0.85}
    return synthesize(replace(DETECTORS[model], **changes), records=records, seed=seed, **options)


def one_after_another(*parts):
    """The traces of several recordings as one, and their true photon numbers."""
    arrays = {
        name: np.concatenate([part.traces.arrays()[name] for part in parts])
        for name in parts[0].traces.arrays()
    }
    return replace(parts[0].traces, **arrays), np.concatenate([part.photons for part in parts])


def ac_coupled(traces, corner_hz=40e6):
    snspd = signal.lfilter(
        *signal.butter(1, corner_hz, "high", fs=traces.sample_rate), traces.snspd[:] - traces.snspd[:, :1]
    )
    return replace(traces, snspd=np.rint(snspd).astype(np.int16))


def counted(calibration, traces, **options):
    """The events, and all warnings as one text."""
    with warnings.catch_warnings(record=True, action="always", category=PnrWarning) as caught:
        events = classify(calibration, traces, **options)
    return events, " ".join(str(warning.message) for warning in caught)


def wrong(events, photons):
    return np.mean((events["photons"].clip(max=3) != photons.clip(max=3))[photons > 0])


def misfit(events):
    return events["flags"] & Flag.MISFIT > 0
