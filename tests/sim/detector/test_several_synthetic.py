import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import refused

from snspd_pnr import Detector, several_detectors, synthesize
from snspd_pnr.sim.detector import DetectorStream


def absorbed(detector="demo", **options):
    return np.array(list(synthesize(detector, records=30_000, samples=8, **options).photons.values()))


def test_pairs_are_thermal_and_thinned_in_each_arm():
    photons = absorbed(light="pairs", mu=0.5, efficiency=(0.8, 0.4))
    assert photons.mean(axis=1) == pytest.approx([0.4, 0.2], rel=0.06)
    assert np.cov(photons)[0, 1] == pytest.approx(0.8 * 0.4 * 0.5 * 1.5, rel=0.1)
    assert_array_equal(*absorbed(light="pairs", mu=0.5))


def test_split_light_keeps_its_photons_and_a_laser_stays_independent():
    assert (absorbed(several_detectors(4), light="number", mu=3).sum(axis=0) == 3).all()
    photons = absorbed(several_detectors(3), mu=2, efficiency=(1, 0.5, 0.5))
    assert np.cov(photons) == pytest.approx(np.diag([1, 0.5, 0.5]), abs=0.05)


def test_clicks_only_keeps_the_pulses_that_any_detector_saw():
    clicked = absorbed(several_detectors(), mu=0.01, clicks_only=True) > 0
    assert clicked.any(axis=0).all()
    assert clicked.mean(axis=1) == pytest.approx([0.5, 0.5], abs=0.02)


def test_a_stream_has_each_detectors_pulses_behind_one_sync_however_it_is_cut():
    def stream():
        return DetectorStream({"a": "demo", "b": "echo"}, light="pairs", mu=1, efficiency=0.6, seed=2)

    whole, cut = stream().read(300_000), stream()
    pieces = [cut.read(samples) for samples in (7, 140_000, 159_993)]
    at = whole.times[:-1].astype(int)
    assert (whole.sync[at + 2] > 8000).all()
    for name, delay in (("a", 30), ("b", -150)):
        assert_array_equal(np.concatenate([piece.snspds[name] for piece in pieces]), whole.snspds[name])
        assert_array_equal(abs(whole.snspds[name][at + delay + 5]) > 5000, whole.absorbed[name][:-1] > 0)
    with refused("several_detectors", "snspds"):
        _ = whole.snspd


@pytest.mark.parametrize(
    ("detector", "options", "code", "fact"),
    [
        (several_detectors(3), {"light": "pairs"}, "detector_count", "pairs"),
        (several_detectors(3), {"efficiency": (1, 1)}, "detector_count", "efficiencies"),
        ({"a": "demo", "b": Detector(sample_rate=1e9)}, {}, "detectors_differ", "sample_rate"),
        ({"a": "demo", "b": Detector(sync_noise=1)}, {}, "detectors_differ", "sync_noise"),
    ],
)
def test_an_impossible_set_up_is_refused(detector, options, code, fact):
    with refused(code, fact):
        synthesize(detector, mu=1, records=1, **options)
