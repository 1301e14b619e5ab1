"""P(n) starts from n = 0, and accounts for every event."""

import pickle

import numpy as np
import pytest
from demo_calibrations import calibration_of
from scipy.stats import poisson

from snspd_pnr import open_device, record
from snspd_pnr.results.counters import ByDetector, Counters, Histogram, distribution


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


@pytest.mark.quick
def test_a_lone_detectors_attributes_are_those_of_its_dictionary():
    histogram = Histogram(np.arange(3.0), np.array([4, 5]))
    lone = pickle.loads(pickle.dumps(ByDetector(herald=histogram)))
    assert lone.counts.tolist() == lone["herald"].counts.tolist() == [4, 5]
    assert "edges_ps" in dir(lone) and not hasattr(lone, "triggers") and not hasattr(ByDetector(), "counts")
    assert not lone.since(lone).counts.any()


@pytest.mark.quick
def test_several_detectors_have_only_their_shared_counters_as_attributes():
    zeros = dict.fromkeys(
        ("lost_busy", "filtered", "waiting", "clipped", "recovery", "untrained", "no_verdict"), 0
    )
    counters = ByDetector(
        {
            name: Counters(triggers=9, queued=7, lost_full=2, photons=photons, **zeros)
            for name, photons in (("herald", (4, 5)), ("signal", (8, 1)))
        }
    )
    assert (counters.triggers, counters.lost, counters.read, counters.in_flight) == (9, 2, 7, 0)
    with pytest.raises(AttributeError, match=r"\['herald'\]\.photons"):
        _ = counters.photons
