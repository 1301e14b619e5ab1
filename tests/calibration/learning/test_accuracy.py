"""Calibrations of many kinds of detector, tested on fresh records with known photon numbers."""

import importlib
import warnings
from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import MU, detector, fresh, recordings, true_error

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.calibration.projection import project, project_events
from snspd_pnr.host.classify import classify
from snspd_pnr.recordings import read_traces

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")


def assert_predicted(calibration, error, clicks):
    """The true error lies within three standard errors of the predicted one: the fit's and the sample's."""
    statistics = calibration.statistics
    noise = np.hypot(statistics.error_uncertainty, np.sqrt(error * (1 - error) / clicks))
    assert statistics.error == pytest.approx(error, abs=min(3 * noise, 0.02))


@pytest.mark.parametrize(
    ("model", "most"),
    [
        pytest.param(detector(), 0.05, id="timing", marks=pytest.mark.quick),
        pytest.param(detector("height"), 0.05, id="height"),
        pytest.param(detector("echo"), 0.085, id="reflection, negative, before the sync"),
        pytest.param(detector(sample_rate=1e9), 0.12, id="1 GS/s"),
        pytest.param(detector(sample_rate=10e9), 0.045, id="10 GS/s"),
        pytest.param(detector(locked_phase=0.3), 0.055, id="locked clock"),
        pytest.param(detector(sync_height=-12000, baseline=-9000, wander=1500), 0.05, id="negative sync"),
    ],
)
def test_error_is_low_and_predicted(model, most):
    calibration = calibrate(*recordings(model))
    light = fresh(model)
    error = true_error(calibration, light)
    assert error < most
    assert_predicted(calibration, error, np.count_nonzero(light.photons))
    assert calibration.statistics.mu == pytest.approx(MU, rel=0.05)


@pytest.mark.parametrize("name", ["shift", "slope", "noisy"])
def test_benchmark_detectors_through_the_integer_model(name, shared, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(shared / "bench")
    detectors, score = map(importlib.import_module, ("detectors", "score"))
    detectors.write(detectors.DETECTORS[name], tmp_path, 24_000, 128, seed=5)
    yardsticks, truth = score.yardsticks(tmp_path), np.load(tmp_path / "truth.npz")["photons"].clip(max=3)
    errors = {}
    for method in ("paper", "optimal"):
        with warnings.catch_warnings(record=True, action="always") as held:
            calibration = calibrate(tmp_path / "reference.npz", tmp_path / "bright.npz", method=method)
        assert {warning.message.code for warning in held} <= (set() if name == "shift" else {"merged_peaks"})
        counted = classify(calibration, read_traces(tmp_path / "test.npz"))["photons"].clip(max=3)
        assert np.sum((counted == 0) != (truth == 0)) <= len(truth) / 10_000
        errors[method] = np.mean((counted != truth)[truth > 0])
        assert_predicted(calibration, errors[method], np.count_nonzero(truth))
    assert errors["paper"] < yardsticks["hybrid"] + 0.02
    assert errors["optimal"] < min(yardsticks["supervised"] + 0.01, errors["paper"] + 0.003)


def test_paper_projection_is_the_advance_in_ps():
    light = fresh(detector(steepening=0))
    projected_ps = project(calibrate(*recordings(detector(steepening=0)), method="paper"), light.traces)
    assert projected_ps[light.photons == 1].mean() == pytest.approx(0, abs=1.5)
    # Two photons come 64 ps early, and their 10 ps tail is shorter by a factor of √2.
    assert projected_ps[light.photons == 2].mean() == pytest.approx(64 + 10 * (1 - 2**-0.5), rel=0.05)


def test_a_locked_clock_leaves_banks_untrained():
    model = detector("height", locked_phase=0.4)
    calibration = calibrate(*recordings(model))
    assert calibration.banks == 8
    assert 1 <= sum(calibration.trained) <= 2
    assert true_error(calibration, fresh(model)) < 0.05


def test_a_recorder_that_triggers_on_the_laser_needs_no_sync():
    def without_sync(traces):
        return replace(traces, sync=None)

    model = detector(locked_phase=0.4)
    calibration = calibrate(*map(without_sync, recordings(model)))
    assert calibration.trigger is None
    assert true_error(calibration, fresh(model), without_sync) < 0.055


def test_a_reference_may_be_nearly_all_empty():
    dim = replace(fresh(mu=0.003, records=50_000).traces, mu=None)
    calibration = calibrate(dim, recordings()[1], method="paper")
    assert calibration.statistics.recordings[0].mu == pytest.approx(0.003, rel=0.3)
    assert true_error(calibration, fresh()) < 0.055


def test_well_resolved_numbers_get_their_own_classes():
    model = detector("height", height=3500, height_gain=1)
    calibration, light = calibrate(*recordings(model, mu=2.5)), fresh(model, mu=2.5)
    classes = len(calibration.intervals_ps)
    assert classes >= 5
    assert (
        np.mean(project_events(calibration, light.traces).photons == light.photons.clip(max=classes)) > 0.995
    )


def test_a_change_of_gain_is_not_taken_for_photons():
    model = detector(sample_rate=1e9)
    dim, bright = recordings(model)
    calibration = calibrate(replace(dim, snspd=np.rint(dim.snspd * 1.04).astype(np.int16)), bright)
    assert calibration.method == "optimal"
    assert true_error(calibration, fresh(model)) < 0.15


def test_recordings_with_other_offsets_and_lengths_combine():
    dim, bright = recordings()
    cut = replace(
        bright,
        snspd=bright.snspd[:, 30:110],
        sync=bright.sync[:, 9:70],
        snspd_offset=bright.snspd_offset + 30,
        sync_offset=bright.sync_offset + 9,
    )
    whole, combined = (calibrate(dim, traces, method="paper") for traces in (bright, cut))
    assert combined.snspd.offset == whole.snspd.offset
    assert true_error(combined, fresh()) == pytest.approx(true_error(whole, fresh()), abs=0.002)


def test_recovery_correction_removes_most_of_the_added_error():
    model = detector(recovery_ns=30)
    slow, fast = fresh(model), fresh(model, laser_rate=20e6)
    plain = calibrate(*recordings(model), method="paper")
    added = true_error(plain, fast) - (base := true_error(plain, slow))
    assert added > 0.1
    assert not plain.recovery.corrections_ps
    assert plain.recovery.flag_below == pytest.approx(model.samples(model.fall_ns) * np.log(50), rel=0.2)
    for method in ("paper", "optimal"):
        corrected = calibrate(*recordings(model, records=16_000, laser_rate=20e6), method=method)
        assert true_error(corrected, fast) - base < added / 4
        # Nothing was seen sooner than one laser period, 250 samples, after a click.
        assert 200 < corrected.recovery.flag_below < 245


def test_real_pulses_follow_the_oscilloscope_trigger_offsets(shared):
    path = shared / "recordings/lecroy/pulse_sequence.trc"
    content = path.read_bytes()
    start = content.index(b"WAVEDESC")
    descriptor_bytes, text_bytes = np.frombuffer(content, "<i4", 2, start + 36)
    offsets_ps = 1e12 * np.frombuffer(content, "<f8", 40, start + descriptor_bytes + text_bytes)[1::2]
    events = classify(calibrate(path), read_traces(path))
    assert (events["photons"] == -1).all()
    assert np.corrcoef(offsets_ps, events["projected_ps"])[0, 1] >= 0.95
    assert 0.85 <= np.polyfit(offsets_ps, events["projected_ps"], 1)[0] <= 1.15
