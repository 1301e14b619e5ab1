from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from snspd_pnr.calibration.analysis.budget import width_budget
from snspd_pnr.calibration.analysis.offline import learn_offline
from snspd_pnr.calibration.analysis.pca import fit_angle, principal_components
from snspd_pnr.waveforms.edges import parabola_peaks
from snspd_pnr.waveforms.traces import Traces

T = np.arange(128.0)
PERIOD_PS = 200


def bump(t):
    return np.exp(-0.5 * ((t - 30) / 3) ** 2)


def lopsided(t):
    return special.expit((t - 28) / 1.2) * np.exp(-(t - 28) / 9)


def step(t):
    return special.expit((t - 30) / 1.2)


def pulse(t):
    return special.expit((t - 50) / 1.1) * np.exp(-np.logaddexp(t - 50, 0) / 40)


def records(early_ps=0.0, sync=bump, count=400):
    t = T + np.random.default_rng(0).uniform(-0.5, 0.5, (count, 1))
    return Traces(snspd=pulse(t + np.c_[np.atleast_1d(early_ps)] / PERIOD_PS), sync=sync(t), sample_rate=5e9)


def test_the_vertex_of_a_parabola_is_exact_for_either_sign():
    vertices = np.array([19.2, 20.0, 20.7])
    parabolas = 5 - (T - vertices[:, None]) ** 2
    assert parabola_peaks(parabolas, 20, 3) == pytest.approx(vertices)
    assert parabola_peaks(-parabolas, 20, 3) == pytest.approx(vertices)


@pytest.mark.parametrize("sync", [bump, lopsided, step, lambda t: -bump(t)])
def test_trigger_jitter_goes_and_an_early_pulse_reads_its_ps(sync):
    method = learn_offline(records(sync=sync))
    assert method.timing.on_slope == (sync is step)
    on_time, early = (method.project(method.align(records(ps, sync))) for ps in (0, 20))
    assert on_time.std() < (1.5 if sync is step else 1)  # of 58 ps before alignment
    assert on_time.mean() == pytest.approx(0, abs=0.01)
    assert early.mean() == pytest.approx(20, abs=0.3)


def test_baseline_removal_makes_the_projection_blind_to_it():
    clean = records()
    raised = replace(clean, snspd=clean.snspd + 0.5)
    for remove, low, high in ((True, 0, 0.01), (False, 20, np.inf)):
        method = learn_offline(clean, remove_baseline=remove)
        assert low <= abs(method.project(method.align(raised)).mean()) < high


@pytest.mark.quick
def test_the_budget_finds_each_cause_that_was_put_in():
    rng, count = np.random.default_rng(1), 4000
    clean = records(count=count)
    method = learn_offline(clean)
    causes = {
        "jitter_ps": (records(rng.normal(0, 12, count), count=count).snspd - clean.snspd, 0),
        "snspd_noise_ps": (rng.normal(0, 0.02, clean.snspd.shape), 0),
        "baseline_ps": (rng.normal(0, 0.1, (count, 1)), 0),
        "sync_noise_ps": (0, rng.normal(0, 0.01, clean.sync.shape)),
    }

    def spoiled(snspd, sync):
        traces = replace(clean, snspd=clean.snspd + snspd, sync=clean.sync + sync)
        return traces, method.project(method.align(traces)).std()

    traces, total_ps = spoiled(*(sum(parts) for parts in zip(*causes.values(), strict=True)))
    budget = width_budget(traces, method, total_ps)
    for name, cause in causes.items():
        assert getattr(budget, name) == pytest.approx(spoiled(*cause)[1], rel=0.1)


def test_the_first_component_of_shifted_pulses_is_their_derivative():
    rng = np.random.default_rng(2)
    shifted = pulse(T + rng.normal(0, 0.2, (500, 1))) + rng.normal(0, 1e-3, (500, len(T)))
    components = principal_components(shifted)
    assert components.overlaps[0] > 0.99
    assert components.explained[:2] * shifted.var(axis=0).sum() == pytest.approx(
        components.scores(shifted).var(axis=0), rel=1e-3
    )
    assert not components.first_is_baseline
    assert principal_components(shifted + rng.normal(0, 0.1, (500, 1))).first_is_baseline


def test_the_fitted_angle_is_across_the_clusters_and_not_along_their_centres():
    rng = np.random.default_rng(3)
    across, along = np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    cluster = rng.normal(0, 1, (5000, 1)) * across + rng.normal(0, 30, (5000, 1)) * along
    assert fit_angle(cluster, cluster + 5 * across + 5 * along) == pytest.approx(0.5, abs=0.01)
