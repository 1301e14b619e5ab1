"""Calibrations from one recording, and from light that is not a laser's."""

import importlib
from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import MU, detector, fresh, in_volts, recordings, true_error
from other_detectors import joined
from problems import refused

from snspd_pnr import (
    DETECTORS,
    Traces,
    calibrate,
    synthesize,
    write_traces,
)
from snspd_pnr.cli.main import main
from snspd_pnr.sim.detector.records import Synthetic

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
MULTI_PIXEL = detector("height", height=3500, height_gain=1)
LIGHTS = {
    "laser": ({"mu": MU}, "laser"),
    "thermal": ({"mu": MU, "light": "thermal"}, "thermal"),
    "squeezed": ({"mu": 1.2, "light": "squeezed", "efficiency": 0.8}, "free"),
    "number": ({"mu": 1.8, "light": "number", "efficiency": 0.6}, "free"),
}


@pytest.fixture(scope="module")
def dim():
    return recordings()[0]


def lit(model="demo", *, records=12_000, **light):
    return replace(synthesize(model, records=records, samples=128, seed=2, **light).traces, name="bright")


def assert_honest(calibration, error):
    assert error <= 1.3 * calibration.statistics.error + 0.01
    assert calibration.statistics.error <= 2 * error + 0.01


@pytest.mark.parametrize("has_reference", [True, False], ids=["with a reference", "alone"])
@pytest.mark.parametrize("name", LIGHTS)
def test_the_distribution_is_recognised_and_the_error_is_honest(name, has_reference, dim):
    light, kind = LIGHTS[name]
    calibration = calibrate(dim if has_reference else None, replace(lit(**light), mu=None))
    error = true_error(calibration, fresh(**light))
    assert calibration.statistics.light == kind
    assert calibration.statistics.mu == pytest.approx(light["mu"], rel=0.15 if kind == "free" else 0.04)
    assert error < (0.085 if name == "number" else 0.05)
    assert_honest(calibration, error)


def test_a_stated_mu_of_thermal_light_is_believed(dim):
    assert calibrate(dim, lit(mu=MU, light="thermal")).statistics.mu == MU


@pytest.mark.parametrize("is_stated", [True, False], ids=["stated", "estimated"])
def test_records_kept_for_another_detectors_click_are_no_count_of_the_empty_ones(is_stated):
    three = dict.fromkeys("abc", DETECTORS["demo"])
    reference = synthesize(three, mu=0.06, records=3000, samples=96, clicks_only=True, seed=1).traces["a"]
    bright = synthesize(three, mu=1.5, records=6000, samples=96, clicks_only=is_stated, seed=2).traces["a"]
    if not is_stated:
        reference, bright = replace(reference, mu=None), replace(bright, mu=None)
    statistics = calibrate(reference, bright, method="paper").statistics
    assert statistics.light == "laser"
    assert [summary.mu for summary in statistics.recordings] == pytest.approx([0.02, 0.5], abs=0.02)


@pytest.mark.parametrize(("light", "named"), [("thermal", "laser"), ("laser", "thermal")])
def test_a_distribution_that_the_light_does_not_follow_is_refused(dim, light, named):
    with refused("wrong_light", named, "--light auto"):
        calibrate(dim, replace(lit(mu=MU, light=light), mu=None), light=named, window=32)


def test_free_weights_need_no_reference_where_single_photons_abound():
    calibration = calibrate(bright=lit(mu=MU), light="free")
    assert true_error(calibration, fresh()) < 0.055


@pytest.mark.parametrize("model", ["blind", detector("blind", shoulder_share=0.1, tail_ps=40)])
def test_one_recording_of_a_single_peak_is_refused(model):
    with refused("no_separate_peaks"):
        calibrate(bright=recordings(model)[1])


def test_a_bright_recording_as_the_only_reference_keeps_its_one_photon_pulses():
    calibration = calibrate(lit(MULTI_PIXEL, mu=3))
    assert true_error(calibration, fresh(MULTI_PIXEL, mu=3)) < 0.002
    assert calibration.statistics.error < 0.01


@pytest.mark.parametrize("has_reference", [True, False], ids=["with a reference", "alone"])
def test_a_jump_of_the_gain_is_not_taken_for_a_photon(dim, has_reference):
    jumped = joined(lit(detector(height=11_000), mu=MU), lit(mu=MU))
    calibration = calibrate(dim if has_reference else None, jumped, window=32)
    error = true_error(calibration, fresh())
    assert error < 0.05
    assert_honest(calibration, error)


@pytest.mark.long
def test_nor_is_a_jump_by_half(dim):
    calibration = calibrate(dim, joined(lit(detector(height=9000), mu=MU), lit(mu=MU)), window=32)
    error = true_error(calibration, fresh())
    assert error < 0.06
    assert_honest(calibration, error)


def test_light_that_changes_is_no_drift(dim):
    calibration = calibrate(dim, joined(lit(mu=0.6), lit(mu=MU)))
    assert calibration.statistics.recordings[1].drift_ps == 0
    assert true_error(calibration, fresh()) < 0.05


@pytest.mark.parametrize("model", ["demo", MULTI_PIXEL], ids=["timing", "height"])
@pytest.mark.parametrize("unit", ["codes", "volts"])
@pytest.mark.long
def test_the_last_bit_changes_no_class_and_no_threshold(model, unit):
    pair, rng = recordings(model, mu=2.5), np.random.default_rng(0)
    if unit == "volts":
        pair = [in_volts(traces) for traces in pair]

    def disturbed(values):
        if unit == "codes":
            return values ^ rng.integers(2, size=values.shape, dtype=np.int16)
        return np.nextafter(values, rng.choice(np.float32([-1, 1]), values.shape))

    plain = calibrate(*pair)
    for _ in range(2):
        other = calibrate(
            *(replace(traces, snspd=disturbed(traces.snspd), sync=disturbed(traces.sync)) for traces in pair)
        )
        assert len(other.intervals_ps) == len(plain.intervals_ps)
        found, wanted = np.ravel(other.intervals_ps), np.ravel(plain.intervals_ps)
        np.testing.assert_allclose(found[1:-1], wanted[1:-1], atol=0.005 * plain.statistics.centres_ps[1])
        # The outer ends are extrapolated to where no click lies.
        np.testing.assert_allclose(found[[0, -1]], wanted[[0, -1]], rtol=0.02)


def test_the_command_says_which_light_it_took_and_suggests_more_classes(tmp_path, capsys):
    write_traces(tmp_path / "bright.npz", lit(replace(MULTI_PIXEL, height=1000), mu=3))
    command = ["calibrate", str(tmp_path / "bright.npz"), "--classes", "3", "-o", str(tmp_path / "cal.json")]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "Light: laser" in printed
    assert "projected_ps is no time on this detector. It measures the pulse's height" in printed
    assert "up to --classes 7" in printed


def test_nothing_to_calibrate_on_and_unknown_light(dim):
    with refused("no_recordings"):
        calibrate()
    with refused("bad_light", "squeezed"):
        calibrate(dim, light="squeezed")


def test_records_that_repeat_count_once(dim):
    bright = lit(mu=MU, records=4000)
    once, repeated = calibrate(dim, bright), calibrate(dim, joined(*[bright] * 12))
    assert repeated.statistics.recordings[1].clicks == 12 * once.statistics.recordings[1].clicks
    assert repeated.statistics.error == pytest.approx(once.statistics.error, abs=0.005)


def test_the_steps_of_a_coarse_adc_are_not_taken_for_photons(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "bench")
    lab = importlib.import_module("lab")
    case, rng = lab.STEADY["8-bit"], np.random.default_rng(1)
    arrays, truth = lab.record(
        lab.DETECTORS["shift"], case.bright_light, [case.steady], 20_000, rng, samples=96
    )
    traces = Traces(**arrays)
    calibration = calibrate(bright=traces)
    assert calibration.statistics.light == "laser"
    assert true_error(calibration, Synthetic(traces=traces, photons=truth["photons"])) < 0.1
