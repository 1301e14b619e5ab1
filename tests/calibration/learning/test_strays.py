"""Clicks that are not the laser's get no photon number, and the laser's own keep theirs."""

from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import changed, detector, fresh, recordings

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.calibration.projection import UNCLASSIFIED, project_events
from snspd_pnr.sim.detector import synthesize

MODELS = {"demo": detector(), "inverted, with an echo": detector("echo")}


def strays(model, count):
    """Clicks from 0.6 to 4 ns before and after the laser's. Their sync pulses are the usual ones."""
    traces = synthesize(model, mu=0.01, records=count, clicks_only=True, samples=128, seed=4).traces
    late = np.resize(np.r_[-20:-2, 3:21], count)
    snspd = np.take_along_axis(traces.snspd, np.clip(np.arange(128) - late[:, None], 0, 127), axis=1)
    return replace(traces, snspd=snspd)


def lost(calibration, light, convert=lambda traces: traces):
    """The fraction of the laser's clicks without a photon number."""
    return np.mean(
        project_events(calibration, convert(light.traces)).photons[light.photons > 0] == UNCLASSIFIED
    )


@pytest.fixture(scope="module", params=MODELS.values(), ids=MODELS)
def lab(request):
    """A detector, and its calibration on a recording in which strays took the place of some empty records."""
    model = request.param
    dim, bright = recordings(model)
    hit = np.flatnonzero(np.ptp(bright.snspd, axis=1) < 4000)[:150]
    snspd, sync, others = bright.snspd.copy(), bright.sync.copy(), strays(model, len(hit))
    snspd[hit], sync[hit] = others.snspd, others.sync
    return model, calibrate(dim, replace(bright, snspd=snspd, sync=sync))


def test_strays_get_no_number(lab):
    model, calibration = lab
    traces = strays(model, 1600)
    (_, first), *middle, (last, _) = calibration.intervals_ps
    unguarded = replace(calibration, arrival=None, intervals_ps=((-np.inf, first), *middle, (last, np.inf)))
    assert np.mean(project_events(unguarded, traces).photons > 0) > 0.1
    sampling_error = np.sqrt(0.05 * 0.95 / len(traces))
    assert np.mean(project_events(calibration, traces).photons > 0) < 0.05 + 2 * sampling_error


@pytest.mark.parametrize("mu", [0.05, 1.5, 5, 20])
def test_real_clicks_keep_their_number_in_any_light(lab, mu):
    model, calibration = lab
    assert lost(calibration, fresh(model, mu=mu, records=3000, clicks_only=True)) < 0.001


@pytest.mark.parametrize(
    ("delay_ps", "change"),
    [(150, {}), (-150, {}), (0, {"gain": 1.2}), (0, {"gain": 0.8}), (0, {"sync": 1.2}), (0, {"sync": 0.8})],
)
def test_the_arrival_test_survives_a_drift(lab, delay_ps, change):
    model, calibration = lab
    light = fresh(replace(model, delay_ns=model.delay_ns + delay_ps / 1e3), records=3000)
    any_projection = replace(calibration, intervals_ps=((-np.inf, np.inf),))
    assert lost(any_projection, light, lambda traces: changed(traces, **change)) < 0.001


def test_clicks_on_the_tail_of_a_recovering_detector_keep_their_number(lab):
    model, calibration = lab
    assert lost(calibration, fresh(replace(model, recovery_ns=10), records=3000, laser_rate=80e6)) < 0.001


def test_a_projection_outside_all_peaks_gets_no_number(lab):
    model, calibration = lab
    light, width_ps = fresh(model, records=3000), calibration.statistics.widths_ps[0]

    def lost_if_moved(ps):
        return lost(replace(calibration, bias_ps=tuple(np.add(calibration.bias_ps, ps))), light)

    assert lost_if_moved(-2 * width_ps) == lost_if_moved(2 * width_ps) == 0
    assert lost_if_moved(-800) == lost_if_moved(800) == 1
    assert calibration.statistics.efficiency == 1


def test_a_reference_alone_has_no_arrival_test():
    assert calibrate(replace(recordings(clicks=500, records=10)[0], mu=0.01)).arrival is None
