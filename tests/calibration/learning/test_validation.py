"""Recordings that cannot give a right count get a message that names the cause."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import detector, fresh, in_volts, may_warn, recordings, true_error
from problems import refused, warned

from snspd_pnr import Traces, synthesize
from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.calibration.learning.validation import HERALD, NO_INFORMATION
from snspd_pnr.calibration.peaks.model import NO_PEAKS
from snspd_pnr.calibration.projection import project_events
from snspd_pnr.cli.main import main
from snspd_pnr.recordings import write_traces
from snspd_pnr.support.errors import CalibrationError, InputError, PnrWarning


@pytest.fixture(scope="module")
def lab():
    return recordings(clicks=1500, records=4000)


@pytest.mark.parametrize("method", ["paper", "optimal"])
def test_no_peaks_are_invented(method):
    with pytest.raises(CalibrationError) as refusal:
        calibrate(*recordings("blind"), method=method)
    assert refusal.value.code in NO_PEAKS


@pytest.mark.parametrize("change", [{"delay_ns": 5.93}, {"height": 15000}])
@pytest.mark.long
def test_a_drift_between_recordings_is_not_photon_number(change):
    with pytest.raises(CalibrationError) as refusal:
        calibrate(recordings("blind")[0], recordings(detector("blind", **change))[1])
    assert refusal.value.code in (*NO_INFORMATION, "poor_fit")


def test_the_paper_method_points_to_the_other_for_height():
    with refused("no_earlier_arrival", "'optimal'"):
        calibrate(*recordings(detector("height", jitter_exponent=0)), method="paper")


def test_ten_clicks_give_a_click_test_and_nine_do_not(lab):
    light = fresh(records=500)
    counted = project_events(calibrate(lab[0].rows(0, 10)), light.traces).photons
    np.testing.assert_array_equal(counted, np.where(light.photons > 0, -1, 0))
    with refused("too_few_clicks", "dim:"):
        calibrate(lab[0].rows(0, 9))


def test_continuous_light_alone_is_refused_and_sent_to_the_reference():
    traces = synthesize(detector(dark_rate=2e6), mu=0, records=4000, laser_rate=10e6, seed=4).traces
    with refused("too_few_clicks", "CW", "--reference"):
        calibrate(bright=traces)


def test_darkness_has_too_few_clicks(lab):
    dark = replace(fresh(mu=0, records=2000).traces, name="dark")
    for pair in ((dark, lab[1]), (lab[0], dark)):
        with refused("too_few_clicks", "dark:"):
            calibrate(*pair)


@pytest.mark.parametrize("convert", [lambda traces: traces, in_volts], ids=["codes", "volts"])
def test_clipping(convert):
    with refused("clipped", "dim:"):
        calibrate(convert(recordings(detector(height=45000), clicks=500, records=1)[0]))


def test_a_nan_outside_the_windows_is_named(lab):
    dim, bright = map(in_volts, lab)
    bright.sync[3210, -1] = np.nan
    with refused("not_finite", "bright", 3210, "sync", kind=InputError):
        calibrate(dim, bright)


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda traces: replace(traces, sample_rate=4e9), "other_sample_rate"),
        (in_volts, "different_unit"),
        (lambda traces: replace(traces, sync=None), "no_sync"),
        (lambda traces: replace(traces, sync=traces.sync // 8), "different_sync"),
        (lambda traces: replace(traces, snspd=traces.snspd[:, :40]), "too_few_clicks"),
        (lambda traces: traces.rows(0, 0), "no_records"),
    ],
)
def test_mismatched_recordings(lab, spoil, code):
    with refused(code, kind=CalibrationError):
        calibrate(lab[0], spoil(lab[1]))


def test_a_sample_rate_in_gigasamples_is_refused(lab):
    with refused("bad_sample_rate", "dim", "5 Hz"):
        calibrate(*(replace(traces, sample_rate=5.0) for traces in lab))


def test_only_merged_peaks_get_a_warning(lab):
    with warnings.catch_warnings(action="error", category=PnrWarning):
        calibrate(*lab, method="paper")
    with warned("merged_peaks"):
        calibrate(*recordings(detector(jitter_ps=45), clicks=1500, records=4000), method="paper")


@pytest.mark.long
def test_no_gain_is_invented_where_jitter_hides_a_mere_shift():
    model, light = detector("paper", jitter_ps=45), {"mu": 1.77, "samples": 96}
    with may_warn("merged_peaks"):
        calibration = calibrate(*recordings(model, clicks=5000, records=12_000, **light))
    assert calibration.method == "paper"
    assert calibration.statistics.error == pytest.approx(
        true_error(calibration, fresh(model, **light)), abs=0.02
    )


@pytest.mark.parametrize(
    "command", ["calibrate --reference dim.npz b*.npz", "convert dim.npz --sync bright.npz"]
)
def test_no_recording_is_overwritten_however_it_is_named(lab, command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for traces in lab:
        write_traces(f"{traces.name}.npz", traces.rows(0, 400))
    before = (tmp_path / "bright.npz").read_bytes()
    assert main([*command.split(), "-o", "bright.npz"]) == 1
    assert "is also an input" in capsys.readouterr().err
    assert (tmp_path / "bright.npz").read_bytes() == before


@pytest.mark.quick
def test_a_dead_sync_channel(lab):
    with refused("no_sync_pulse", "dim"):
        calibrate(replace(lab[0], sync=np.zeros_like(lab[0].sync)))


def test_records_without_a_trigger_are_counted(lab):
    sync = lab[1].sync.copy()
    sync[:7] = 0
    with warned("no_trigger", "7 of 4000"):
        calibration = calibrate(lab[0], replace(lab[1], sync=sync), method="paper")
    assert calibration.statistics.recordings[1].triggered == 3993


def test_empty_records_overrule_a_wrong_mu(lab):
    with warned("wrong_mu", "bright", 2.4):
        calibration = calibrate(*lab, method="paper", mu=2.4)
    assert calibration.statistics.mu == pytest.approx(1.5, abs=0.08)


def test_without_them_the_peaks_show_a_wrong_mu(lab):
    with warned("wrong_mu", 1.9):
        calibration = calibrate(lab[0], fresh(clicks_only=True).traces, method="paper", mu=1.9)
    assert calibration.statistics.mu == pytest.approx(1.5, abs=0.1)


def test_a_sync_pulse_of_another_height_is_noticed(lab):
    with warned("sync_height", "-10%"):
        calibrate(lab[0], recordings(detector(sync_height=14400))[1], method="paper")


@pytest.mark.parametrize(
    "option",
    [
        {"method": "best"},
        {"window": 7},
        {"window": 513},
        {"classes": 2},
        {"thresholds": "any"},
        {"thresholds": float("nan")},
        {"reject": 10},
        {"mu": [1, 2, 3]},
        {"mu": -1},
    ],
)
def test_bad_options(lab, option):
    with refused(f"bad_{next(iter(option))}", kind=InputError):
        calibrate(*lab, **option)


def test_a_lone_bright_recording_keeps_its_refusal():
    with refused("no_separate_peaks"):
        calibrate(recordings("blind")[1])


@pytest.mark.parametrize(("light", "mu"), [("laser", 6.0), ("number", 2.94)])
def test_light_with_hardly_any_single_photons_needs_a_reference(light, mu):
    efficiency = 0.98 if light == "number" else 1.0
    traces = replace(fresh(mu=mu, light=light, efficiency=efficiency).traces, mu=None)
    with pytest.raises(CalibrationError) as refusal:
        calibrate(bright=traces)
    assert refusal.value.code in ("unclear_numbers", "no_separate_peaks")


def test_a_herald_is_no_sync():
    pairs = synthesize(mu=0.8, light="pairs", efficiency=0.8, records=15_000, samples=128, seed=1)
    (herald, photons), (signal, _) = ((pairs.traces[name], pairs.photons[name]) for name in pairs.traces)
    traces = Traces(snspd=signal.snspd[photons > 0], sync=herald.snspd[photons > 0], sample_rate=5e9)
    with pytest.raises(CalibrationError) as refusal:
        calibrate(bright=traces)
    assert refusal.value.code in ("herald_as_sync", "unclear_numbers", "poor_fit", *NO_INFORMATION)
    assert HERALD in str(refusal.value)


def test_lossless_squeezed_light_does_not_pass_for_single_photons():
    with refused("unclear_numbers"):
        calibrate(bright=replace(fresh(light="squeezed", efficiency=0.995).traces, mu=None))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_free_clock_without_the_sync_is_named(seed):
    traces = synthesize(mu=1.5, records=8000, samples=128, seed=seed).traces
    with pytest.raises(CalibrationError, match="--delay") as refusal:
        calibrate(bright=replace(traces, mu=None, sync=None, sync_offset=None, trigger_level=None))
    assert refusal.value.code in ("free_clock", "no_separate_peaks", "unclear_numbers", "error_too_large")
