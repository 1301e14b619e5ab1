import numpy as np
import pytest
from scipy import stats

from snspd_pnr.calibration.drift.peak_search import likeliest_weights
from snspd_pnr.calibration.peaks.fitter import Fitter

pytestmark = pytest.mark.quick
TIMES = np.arange(40) / 10
WIDE = np.array([[0.0, 0.0], [100, 100]])
COUNTS = np.random.default_rng(0).poisson(np.exp(6 - 0.8 * TIMES)).astype(float)


def decay(parameters):
    return np.exp(parameters[0] - parameters[1] * TIMES)


def test_a_constant_gets_the_mean_and_poissons_error():
    fitter = Fitter(counts=COUNTS, expected=lambda p: np.full(40, np.exp(p[0])), prior=WIDE[:, :1])
    _, found = fitter.fit(np.zeros(1), tolerance=1e-9)
    covariance, spent = fitter.covariance(found)
    assert np.exp(found[0]) == pytest.approx(COUNTS.mean(), rel=1e-5)
    assert covariance[0, 0] == pytest.approx(1 / COUNTS.sum(), rel=1e-4)
    assert spent == pytest.approx([1], rel=1e-4)


def test_the_fit_solves_the_likelihood_equations():
    _, found = Fitter(counts=COUNTS, expected=decay, prior=WIDE).fit(np.array([3.0, 0]), tolerance=1e-9)
    assert decay(found).sum() == pytest.approx(COUNTS.sum(), rel=1e-5)
    assert decay(found) @ TIMES == pytest.approx(COUNTS @ TIMES, rel=1e-5)


@pytest.mark.parametrize("options", [{"limits": np.array([[0, 0], [9, 0.5]])}, {"used": slice(1)}])
def test_a_limited_or_unused_parameter_stays_and_the_other_is_fitted(options):
    fitter = Fitter(counts=COUNTS, expected=decay, prior=WIDE, **options)
    _, found = fitter.fit(np.array([3, 0.5]), tolerance=1e-9)
    assert found[1] == 0.5
    assert decay(found).sum() == pytest.approx(COUNTS.sum(), rel=1e-5)


def test_clear_data_overrule_a_prior_with_heavy_tails_only():
    prior = np.array([[6, 0.6], [100, 0.02]])
    gaussian, heavy = (
        Fitter(counts=COUNTS, expected=decay, prior=prior, **options).fit(np.array([6, 0.75]))[1][1]
        for options in ({}, {"tails": 3})
    )
    assert gaussian < 0.75
    assert heavy == pytest.approx(0.8, abs=0.03)


def test_free_weights_of_fixed_peaks_are_recovered():
    peaks = np.diff(stats.norm.cdf(np.linspace(-6, 12, 60), [[0], [3], [5]]))
    weights = np.array([0.2, 0.5, 0.3])
    assert likeliest_weights(peaks, weights @ peaks, 200) == pytest.approx(weights, abs=1e-4)
