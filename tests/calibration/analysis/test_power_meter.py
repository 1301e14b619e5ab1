"""The efficiency is fitted to a power meter's values."""

import warnings
from types import SimpleNamespace

import pytest
from problems import warned

from snspd_pnr import analyze, summarize, synthesize
from snspd_pnr.calibration.analysis.analyze import fitted_efficiency

FIT = SimpleNamespace(law="laser", mu=(0.6, 1.2, 2.4), mu_error=(0.006, 0.012, 0.024))


def test_a_sweep_gives_the_efficiency_and_counts_arriving_photons():
    arriving = [1.2, 2.8]
    sweep = [
        synthesize(mu=0.62 * mu, records=5000, samples=96, seed=seed).traces
        for seed, mu in enumerate(arriving)
    ]
    with warnings.catch_warnings(record=True, action="always") as held:
        analysis = analyze(bright=sweep, mu=arriving, sweep=False)
    summary = summarize(analysis)
    assert abs(summary["efficiency"] - 0.62) < 3 * summary["efficiency_error"] < 0.04
    assert analysis.mu == pytest.approx(arriving, rel=0.05)
    assert analysis.povm[0, 1] == pytest.approx(1 - analysis.efficiency)
    assert "power meter" in summary["verdict"][-1]
    assert "wrong_mu" not in [getattr(warning.message, "code", "") for warning in held]


@pytest.mark.parametrize("arriving", [(0.6, 1.21, 2.4), (0.3, 0.6, 1.2), (None, 0, None)])
def test_values_that_are_not_above_the_absorbed_ones_give_none(arriving):
    assert fitted_efficiency(arriving, FIT) is None


def test_a_reference_outside_the_fit_is_passed_over_and_scatter_widens_the_error():
    value, error = fitted_efficiency((0.01, 1.2, None, 4.8), FIT)
    assert (value, error) == pytest.approx((0.5, 0.0036), rel=0.01)
    with warned("efficiency_varies", 0.4, 0.6):
        assert fitted_efficiency((1, 2.4, 6), FIT)[1] > 0.04
