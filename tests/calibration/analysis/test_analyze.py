import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from problems import warned

from snspd_pnr.calibration.analysis import methods
from snspd_pnr.calibration.analysis.analyze import analyze
from snspd_pnr.calibration.analysis.summary import summarize
from snspd_pnr.calibration.analysis.sweep import sweep_digitizer
from snspd_pnr.sim.detector import DETECTORS, synthesize
from snspd_pnr.support.errors import InputError
from snspd_pnr.waveforms.digitizer import PAPER_BAND_HZ, Digitizer


def recorded(detector="demo", *, mu=1.77, records=6000, seed=1, samples=96, **options):
    traces = synthesize(detector, mu=mu, records=records, samples=samples, seed=seed, **options).traces
    return replace(traces, mu=None)


def pair(detector="demo", **options):
    return recorded(detector, mu=0.003, records=3000, seed=0, clicks_only=True, **options), recorded(
        detector, **options
    )


def summary_of(*recordings, **options):
    summary = summarize(analyze(recordings[0], recordings[1:], sweep=False, **options))
    return json.loads(json.dumps(summary, allow_nan=False))


@pytest.fixture(scope="module")
def plain():
    return summary_of(*pair())


def test_the_shift_detector_gives_its_known_figures(shared, tmp_path):
    command = [sys.executable, shared / "bench" / "detectors.py", "shift", tmp_path, "--records", "100000"]
    subprocess.run(command, check=True)
    summary = summary_of(tmp_path / "reference.npz", tmp_path / "bright.npz")
    offline = summary["methods"]["offline"]
    assert offline["confidence"][0]["bhattacharyya"] == pytest.approx(0.83, abs=0.03)
    assert offline["confidence"][1]["bhattacharyya"] == pytest.approx(0.56, abs=0.08)
    assert offline["fwhm_ps"] == pytest.approx(48, abs=4)
    assert summary["datasets"][1]["mu"] == pytest.approx(1.77, abs=0.05)


def test_the_stated_error_is_the_true_one_by_every_method():
    without_dark_counts = replace(DETECTORS["demo"], dark_rate=0)  # so that each click has a true class
    bright = synthesize(without_dark_counts, mu=1.77, records=20_000, samples=96, seed=5)
    analysis = analyze(pair()[0], replace(bright.traces, mu=None), sweep=False)
    true_class = np.minimum(bright.photons[bright.photons > 0], 3)
    for name in ("offline", "paper", "optimal"):
        found = analysis.resolutions[name]
        counted = 1 + np.searchsorted(found.thresholds_ps, analysis.datasets[1].projections_ps[name])
        assert found.error == pytest.approx(np.mean(counted != true_class), abs=0.01)
    assert analysis.warnings == ()
    assert all(name in analysis.fits for name in ("offline", "paper", "optimal", "pca"))


def test_negative_volts_give_what_codes_give(plain):
    def in_volts(traces):
        snspd, sync = 0.3 - 1e-5 * traces.snspd, -2e-5 * traces.sync
        return replace(traces, snspd=snspd, sync=sync, trigger_level=None, snspd_range=None, sync_range=None)

    summary = summary_of(*map(in_volts, pair()))
    offline, expected = summary["methods"]["offline"], plain["methods"]["offline"]
    assert offline["fwhm_ps"] == pytest.approx(expected["fwhm_ps"], abs=0.2)
    assert offline["error"] == pytest.approx(expected["error"], abs=0.002)
    assert summary["error"] == pytest.approx(plain["error"], abs=plain["error_uncertainty"])


def test_a_recorder_that_triggers_on_the_laser_needs_no_sync(plain):
    summary = summary_of(
        *(replace(traces, sync=None) for traces in pair(replace(DETECTORS["demo"], locked_phase=0.3)))
    )
    assert summary["fwhm_ps"] == pytest.approx(plain["fwhm_ps"], abs=2)
    assert summary["width_budget"]["sync_noise_ps"] == 0


def test_a_nearly_empty_reference_and_a_dark_recording():
    reference, dark = recorded(mu=0.003, records=50_000, seed=0), recorded(mu=0, records=300)
    with warned("few_clicks") as held:
        summary = summary_of(reference, recorded(), dark)
    assert summary["warnings"] == [str(warning.message) for warning in held]
    assert summary["datasets"][0]["mu"] == pytest.approx(0.003, rel=0.25)
    assert summary["datasets"][2]["probabilities"] == []
    assert summary["at_mu"] == pytest.approx(1.77, abs=0.08)


def test_efficiency_turns_mu_and_the_povm_to_arriving_photons(plain):
    summary = summary_of(*pair(), efficiency=0.5, mu=3.54, at_mu=2.0, classes=4)
    assert (summary["datasets"][1]["mu"], summary["at_mu"]) == (3.54, 2.0)
    assert summary["datasets"][1]["poisson"][:2] == pytest.approx(
        plain["datasets"][1]["poisson"][:2], abs=0.02
    )
    assert summary["povm"][0][:3] == pytest.approx([1, 0.5, 0.25])
    assert np.sum(summary["povm"], axis=0) == pytest.approx(1)
    assert plain["povm"][0][:3] == [1, 0, 0]


@pytest.mark.quick
def test_a_wrong_mu_is_called_out():
    with warned("wrong_mu", 0.6):
        summary = summary_of(*pair(), mu=0.6)
    assert not summary["datasets"][1]["mu_given"]
    assert summary["at_mu"] == summary["datasets"][1]["mu"] == pytest.approx(1.77, abs=0.08)


def test_a_blind_detector_gets_a_headline_and_no_confidences():
    with warned("no_calibration"):
        summary = summary_of(*pair("blind"))
    assert summary["verdict"][0] == "These recordings show no photon number."
    assert summary["confidence"] == summary["datasets"][1]["probabilities"] == []
    assert summary["datasets"][0]["mu"] is None


def test_a_detector_that_only_grows_taller_resolves_with_the_optimal_filter():
    summary = summary_of(*pair("height", samples=256))
    assert summary["methods"]["offline"]["confidence"] == []
    assert (summary["method"], summary["projection"]) == ("optimal", "height")
    assert summary["confidence"][0]["bhattacharyya"] > 0.9


def test_a_fast_oscilloscope_is_analysed_as_the_papers_digitizer(plain):
    fast = replace(DETECTORS["demo"], sample_rate=40e9)
    summary = summary_of(*pair(fast, samples=768), digitizer=Digitizer(band_hz=PAPER_BAND_HZ, decimate=8))
    assert summary["sample_rate_hz"] == 5e9
    width, plain_width = (found["methods"]["offline"]["fwhm_ps"] for found in (summary, plain))
    assert width == pytest.approx(plain_width, abs=3)


class Metered:
    """Records that note the most rows read at once."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

    def __getitem__(self, rows):
        self.most = max(self.most, len(self.array[rows]))
        return self.array[rows]


def test_recordings_are_read_in_chunks_and_only_a_sample_is_kept(monkeypatch, plain):
    monkeypatch.setattr("snspd_pnr.waveforms.lazy.CHUNK_SAMPLES", 96 * 700)
    monkeypatch.setattr(methods, "SAMPLE_BUDGET", 512 * 1100)
    reference, bright = (replace(traces, snspd=Metered(traces.snspd)) for traces in pair())
    analysis = analyze(reference, bright, sweep=False)
    assert bright.snspd.most == 700
    assert 550 <= len(analysis.plane.scores) <= 1100
    assert analysis.datasets[1].tally.used == plain["datasets"][1]["used"]
    assert analysis.offline.project(analysis.edges) == pytest.approx(
        analysis.edge_projections_ps["offline"], abs=1e-2
    )


def test_the_sweep_finds_where_each_resource_runs_short():
    bright = recorded(records=3000, clicks_only=True)
    points = sweep_digitizer(pair()[0], bright, [0.003, 1.77])
    found = {(point.axis, round(point.value)): (*point.bhattacharyya, 0)[0] for point in points}
    as_recorded = found["sample_rate_hz", 5e9]
    assert found["bits", 12] == pytest.approx(as_recorded, abs=0.005)
    assert found["bandwidth_hz", 2e9] == pytest.approx(as_recorded, abs=0.03)
    for poor in (("sample_rate_hz", 1e9), ("bandwidth_hz", 1e8), ("bits", 3)):
        assert found[poor] < as_recorded - 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"classes": 1},
        {"classes": 8},
        {"at_mu": 0},
        {"efficiency": 0},
        {"procedure": "best"},
        {"light": "sun"},
    ],
)
def test_bad_options_are_refused_before_any_file_is_read(options):
    with pytest.raises(InputError) as refusal:
        analyze("absent.npz", **options)
    assert "absent" not in str(refusal.value)
