"""The tolerance buys indifference to gain and laser power, and costs no more than it says."""

import pytest
from lab_recordings import changed, detector, fresh, recordings, true_error
from problems import refused

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.cli.main import main
from snspd_pnr.recordings import write_traces

# Photons steepen its edge, as a higher gain does, and its sync pulse is slow, so the trigger walks far.
MODEL = detector(rise_ps=700, steepening=0.12, advance_ps=20, jitter_ps=20, noise=150, sync_fwhm_ns=2.5)
TOLERANCES = (0, 0.003, 0.02)


@pytest.fixture(scope="module")
def calibrations():
    lab = recordings(MODEL, records=12_000)
    return [calibrate(*lab, window=32, tolerance=tolerance) for tolerance in TOLERANCES]


@pytest.fixture(scope="module")
def light():
    return fresh(MODEL, records=30_000)


def test_the_cost_is_within_the_tolerance_and_is_predicted(calibrations, light):
    errors = [true_error(calibration, light) for calibration in calibrations]
    for calibration, error, tolerance in zip(calibrations, errors, TOLERANCES, strict=True):
        assert error <= errors[0] + tolerance
        assert calibration.statistics.error == pytest.approx(error, abs=0.012)


@pytest.mark.parametrize(
    ("change", "left"), [({"gain": 0.9}, 0.1), ({"gain": 1.1}, 0.1), ({"sync": 0.85}, 0.7)], ids=str
)
def test_a_change_adds_less_error_with_more_tolerance(calibrations, light, change, left):
    sharpest, usual, tolerant = (
        true_error(calibration, light, lambda traces: changed(traces, **change))
        - true_error(calibration, light)
        for calibration in calibrations
    )
    assert tolerant < usual < sharpest
    assert tolerant < left * sharpest


@pytest.mark.parametrize("tolerance", [-0.001, 0.3, float("nan"), "0.01", None])
def test_a_tolerance_that_is_no_small_fraction_is_refused(tolerance):
    with refused("bad_tolerance"):
        calibrate(None, "bright.npz", tolerance=tolerance)


def test_the_command_hands_its_tolerance_on(tmp_path, capsys):
    write_traces(tmp_path / "bright.npz", fresh(records=10).traces)
    assert main(
        ["calibrate", str(tmp_path / "bright.npz"), "--tolerance", "1", "-o", str(tmp_path / "cal.json")]
    )
    assert "such as 0.01 for one point" in capsys.readouterr().err
