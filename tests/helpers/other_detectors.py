"""Detectors and recorders that the product's own synthetic detector cannot imitate."""

from dataclasses import replace

import numpy as np

from snspd_pnr.sim.detector.records import Synthetic
from snspd_pnr.waveforms.traces import Traces


def photomultiplier(mu, records, seed, *, dark_counts=0.03):
    """Charge in two samples near sample 30, in steps of 20 codes, among `dark_counts` a sample. No sync."""
    rng = np.random.default_rng(seed)
    photons, late = rng.poisson(mu, records), rng.uniform(0.3, 1, records)
    charges = rng.poisson(dark_counts, (records, 64)).astype(float)
    charges[:, 30:32] = np.c_[1 - late, late] * (photons + rng.normal(0, 0.06 * np.sqrt(photons)))[:, None]
    codes = 200 + rng.normal(0, 1, (records, 1)) + 20 * charges + rng.normal(0, 1.2, charges.shape)
    traces = Traces(snspd=np.rint(codes).astype(np.int16), sample_rate=50e6, name="photomultiplier")
    return Synthetic(traces=traces, photons=photons)


def long_pulses(mu, records, seed, *, sample_rate, rise_moves_ps=30):
    """A flat pulse of 9 ns. Jitter moves it all, and each photon makes its end come later. No sync."""
    rng = np.random.default_rng(seed)
    photons, t = rng.poisson(mu, records), np.arange(0, 13_000, 1e12 / sample_rate)
    extra, jitter = np.log2(np.maximum(photons, 1)), rng.normal(0, 15, records)
    rises, falls = 2500 - rise_moves_ps * extra + jitter, 11_000 + 110 * extra + jitter
    pulses = (np.tanh((t - rises[:, None]) / 250) + np.tanh((falls[:, None] - t) / 400)) / 2
    noise = rng.normal(0, 150 * np.sqrt(sample_rate / 5e9), pulses.shape)
    codes = np.rint(12_000 * pulses * (photons > 0)[:, None] + noise + rng.normal(0, 300, (records, 1)))
    traces = Traces(snspd=codes.astype(np.int16), sample_rate=sample_rate, name="long pulses")
    return Synthetic(traces=traces, photons=photons)


def as_segments(traces, *, start_ps=0.0):
    """As an oscilloscope stores it that triggers on the sync pulse, and keeps only when that came."""
    trigger = -traces.sync_offset
    before, after = (traces.sync[:, at].astype(float) for at in (trigger - 1, trigger))
    since_crossing = (after - traces.trigger_level) / (after - before)
    offsets_ps = (traces.snspd_offset + since_crossing) * 1e12 / traces.sample_rate + start_ps
    return Traces(
        snspd=traces.snspd, sample_rate=traces.sample_rate, trigger_offset_ps=offsets_ps, name=traces.name
    )


def joined(*parts):
    """One recording after the other."""
    channels = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ("snspd", "sync")}
    return replace(parts[0], **channels, mu=None)
