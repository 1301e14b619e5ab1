"""Pulses whose height or whose end tells the photon number."""

import numpy as np
import pytest
from lab_recordings import detector, fresh, may_warn, recordings, true_error
from other_detectors import long_pulses, photomultiplier

from snspd_pnr import Calibration, Digitizer, Traces, calibrate, classify, read_events, simulate, write_traces
from snspd_pnr.calibration.projection import project_events
from snspd_pnr.cli.main import main


def agreement(calibration, light):
    classes = len(calibration.intervals_ps)
    return np.mean(classify(calibration, light.traces)["photons"] == light.photons.clip(max=classes))


@pytest.mark.parametrize("seed", [2, 4, 5])
@pytest.mark.parametrize("has_reference", [True, False], ids=["with a reference", "alone"])
def test_two_samples_of_charge_among_dark_counts(has_reference, seed):
    dim = photomultiplier(0.15, 4000, 1).traces if has_reference else None
    with may_warn("noisy_click_test", "relies_on_baseline"):
        calibration = calibrate(dim, photomultiplier(2, 8000, seed).traces, classes=4)
    light, stated = photomultiplier(2, 8000, 3), calibration.statistics.error
    counted, true = project_events(calibration, light.traces).photons, light.photons.clip(max=4)
    clicks = counted != 0
    assert np.mean((counted != true)[clicks]) < stated + 3 * np.sqrt(max(stated, 1e-3) / clicks.sum())
    # A click test that subtracted the baseline would lose a photon to each dark count there.
    assert np.mean((true > 0) & ~clicks) < 0.001
    assert calibration.statistics.projection == "height"
    assert calibration.statistics.centres_ps[:3] == pytest.approx([0, 100, 200], abs=5)
    # Neither a dark count beside the pulse nor any height may cost a click its photon number.
    assert calibration.arrival is None
    assert (classify(calibration, photomultiplier(20, 2000, 3).traces)["photons"] >= 0).all()


@pytest.mark.parametrize("convert", [lambda codes: codes.astype(np.uint8), lambda codes: -1e-3 * codes - 0.3])
@pytest.mark.long
def test_real_photomultiplier_waveforms_in_other_units(shared, convert):
    folder = shared / "recordings/sipm"
    dim, bright = (
        Traces(snspd=convert(np.load(folder / name)["snspd"]), sample_rate=1e6)
        for name in ("dim.npz", "bright.npz")
    )
    with may_warn("noisy_click_test", "relies_on_baseline"):
        calibration = calibrate(dim, bright, classes=4)
    counted = project_events(calibration, bright).photons
    assert np.mean(counted == np.load(folder / "bright_labels.npy").clip(max=4)) > 0.96


def test_height_and_timing_together_beat_either():
    blurred = {"height": 8000, "height_scatter": 0.025, "steepening": 0, "jitter_ps": 20}
    errors = []
    for photons_change in ({"advance_ps": 0, "height_gain": 0.08}, {"advance_ps": 64}, {"height_gain": 0.08}):
        model = detector(**blurred, **photons_change)
        errors.append(true_error(calibrate(*recordings(model), window=32), fresh(model)))
    assert errors[2] < 0.7 * min(errors[:2])


@pytest.mark.parametrize("reference", [["--reference", "dim.npz"], []], ids=["with dim.npz", "alone"])
@pytest.mark.long
def test_real_photomultiplier_waveforms_through_the_gateware(shared, reference, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "recordings/sipm")
    cal, events = str(tmp_path / "cal.json"), str(tmp_path / "events.npy")
    assert main(["calibrate", *reference, "bright.npz", "--classes", "4", "-o", cal]) == 0
    assert main(["simulate", cal, "bright.npz", "-o", events]) == 0
    assert np.mean(read_events(events)["photons"] == np.load("bright_labels.npy").clip(max=4)) > 0.96


@pytest.mark.parametrize("rise_moves_ps", [70, 30, 0], ids=["a good start", "both edges", "the end alone"])
def test_the_window_grows_to_the_end_of_the_pulse_and_can_be_refused(rise_moves_ps, tmp_path, capsys):
    options = {"sample_rate": 5e9, "rise_moves_ps": rise_moves_ps}
    write_traces(tmp_path / "bright.npz", long_pulses(2, 8000, 1, **options).traces)
    command = ["calibrate", str(tmp_path / "bright.npz"), "-o", str(tmp_path / "cal.json")]
    assert main(command) == 0
    calibration, printed = Calibration.load(tmp_path / "cal.json"), capsys.readouterr().out
    assert agreement(calibration, long_pulses(2, 4000, 2, **options)) > 0.985
    assert f"costs {(calibration.snspd.length - 32) / 5:.1f} ns" in printed
    assert "give --window 32" in printed
    # In that window the peaks may merge, or vanish.
    if main([*command, "--window", "32"]) == 0:
        assert Calibration.load(tmp_path / "cal.json").snspd.length == 32


def test_a_window_beyond_the_core_is_decimated_and_takes_the_original_files():
    calibration = calibrate(bright=long_pulses(2, 6000, 1, sample_rate=60e9).traces)
    calibration, light = (
        Calibration.from_json(calibration.to_json()),
        long_pulses(2, 1500, 2, sample_rate=60e9),
    )
    assert (calibration.preparation.average, calibration.sample_rate) == (2, 30e9)
    assert agreement(calibration, light) > 0.98
    few = light.traces.rows(0, 50)
    np.testing.assert_array_equal(simulate(calibration, few), classify(calibration, few))


def test_a_decimation_that_was_asked_for_is_stored_too():
    light = long_pulses(2, 6000, 1, sample_rate=20e9)
    calibration = calibrate(bright=light.traces, digitizer=Digitizer(decimate=4))
    assert calibration.sample_rate == 5e9
    assert agreement(Calibration.from_json(calibration.to_json()), light) > 0.95


def test_a_longer_window_is_never_kept_where_it_is_worse():
    pair = recordings(clicks=300, records=700, samples=640)
    usual, longer = (calibrate(*pair, window=window).statistics.error for window in (32, 400))
    assert longer <= usual
