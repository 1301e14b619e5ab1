import numpy as np
import pytest

from snspd_pnr.calibration.learning.regression import BankedRegression, typical


def test_smooth_records_with_hardly_any_noise_have_typical_clicks():
    rng = np.random.default_rng(0)
    features = rng.normal(0, 1e4, (2000, 10)) @ rng.normal(size=(10, 300))
    features[7, 5] += 1000
    assert np.flatnonzero(~typical(features, np.arange(2000))).tolist() == [7]


def test_held_out_values_are_those_of_a_fit_without_the_click():
    rng = np.random.default_rng(0)
    features, bank = rng.normal(0, 30, (120, 6)), rng.integers(4, size=120)
    targets = features[:, :2] + rng.normal(0, 20, (120, 2)) + bank[:, None]
    importance = rng.uniform(0.2, 1, 120)
    held_out = BankedRegression(features, importance, bank).fit(targets).held_out
    for click in (0, 17, 119):
        without = BankedRegression(features, importance * (np.arange(120) != click), bank).fit(targets)
        expected = features[click] @ without.weights[bank[click]] + without.biases[bank[click]]
        assert held_out[click] == pytest.approx(expected)
