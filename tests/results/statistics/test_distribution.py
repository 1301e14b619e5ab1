"""P(n) starts from n = 0, and accounts for every event."""

import numpy as np
import pytest
from demo_calibrations import calibration_of
from scipy.stats import poisson

from snspd_pnr import open_device, record
from snspd_pnr.results.counters import Counters
from snspd_pnr.results.statistics.distribution import distribution


def test_the_distribution_hides_no_event():
    zeros = dict.fromkeys(("filtered", "waiting", "clipped", "recovery", "untrained"), 0)
    counters = Counters(
        triggers=1100,
        lost_busy=100,
        lost_full=600,
        queued=400,
        no_verdict=50,
        photons=(400, 300, 150, 100, 0),
        **zeros,
    )
    found = distribution(counters, 3)
    assert (found.probabilities, found.no_verdict) == ((0.4, 0.3, 0.15, 0.1), 0.05)
    assert found.mu == pytest.approx(-np.log(0.4))
    assert found.poisson == pytest.approx([*poisson.pmf([0, 1, 2], found.mu), poisson.sf(2, found.mu)])
    assert distribution(counters.since(counters), 3).poisson is None


def test_entry_n_is_the_chance_of_n_photons_in_a_pulse(tmp_path):
    with open_device("sim://?mu=0.5&laser_rate=20e6") as device:
        found = record(device, calibration_of(), tmp_path / "events.npy", events=5000).distribution
    for n in range(3):
        assert found.probabilities[n] == pytest.approx(poisson.pmf(n, 0.5), abs=4 * found.errors[n] + 0.005)
    assert sum(found.probabilities) + found.no_verdict == pytest.approx(1)
