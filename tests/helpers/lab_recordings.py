"""Recordings of a synthetic detector as a lab would make them, and a calibration's true error on it."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from snspd_pnr.calibration.projection import project_events
from snspd_pnr.sim.detector import DETECTORS, synthesize
from snspd_pnr.support.errors import PnrWarning, hold_warnings

MU = 1.5


def detector(name="demo", **changes):
    return replace(DETECTORS[name], **changes)


def recordings(model="demo", *, clicks=3000, records=8000, mu=MU, samples=128, **options):
    """A reference of clicks and a bright recording, neither of which states its mu."""
    dim = synthesize(model, mu=0.01, records=clicks, clicks_only=True, samples=samples, seed=1, **options)
    bright = synthesize(model, mu=mu, records=records, samples=samples, seed=2, **options)
    return replace(dim.traces, mu=None, name="dim"), replace(bright.traces, mu=None, name="bright")


def fresh(model="demo", *, mu=MU, records=10_000, samples=128, **options):
    return synthesize(model, mu=mu, records=records, samples=samples, seed=3, **options)


def true_error(calibration, light, convert=lambda traces: traces):
    """The fraction of clicks in the wrong one of 1, 2 and 3+. No record may fail the click test."""
    counted = project_events(calibration, convert(light.traces)).photons
    assert np.array_equal(counted == 0, light.photons == 0)
    return np.mean((np.minimum(counted, 3) != np.minimum(light.photons, 3))[light.photons > 0])


def with_samples(traces, convert):
    """The recording with `convert` applied to both channels, and nothing stated about their scale."""
    return replace(
        traces,
        snspd=convert(traces.snspd),
        sync=convert(traces.sync),
        trigger_level=None,
        snspd_range=None,
        sync_range=None,
    )


def in_volts(traces):
    return with_samples(traces, lambda codes: codes.astype(np.float32) / 1e5)


def changed(traces, *, gain=1.0, sync=1.0):
    """The recording with another gain of the SNSPD's amplifier, or another height of the sync pulse."""
    return replace(
        traces,
        snspd=np.rint(gain * traces.snspd).astype(np.int16),
        sync=np.rint(sync * traces.sync).astype(np.int16),
    )


@contextmanager
def may_warn(*codes):
    """The block gives none of our warnings but these."""
    with hold_warnings() as held:
        yield
    ours = [record.message for record in held if isinstance(record.message, PnrWarning)]
    unexpected = {warning.code: str(warning) for warning in ours if warning.code not in codes}
    assert not unexpected, unexpected
