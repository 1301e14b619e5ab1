"""Calibration and analysis take files, lists and DataFrames, and refuse other types in plain words."""

import numpy as np
import pandas as pd
import pytest
from demo_calibrations import calibration_of

import snspd_pnr as pnr
from snspd_pnr.calibration.analysis import budget, confidence, offline, pca, resolution, sweep
from snspd_pnr.calibration.peaks.joint import fit_peaks

DIM = pnr.synthesize(mu=0.003, records=1000, samples=96, clicks_only=True, seed=1).traces
BRIGHT = pnr.synthesize(mu=1.7, records=3000, samples=96, clicks_only=True, seed=2).traces


def test_files_stand_for_calibrations_and_traces(tmp_path):
    calibration, file, dim = calibration_of(), tmp_path / "cal.json", str(tmp_path / "dim.npz")
    calibration.save(file)
    pnr.write_traces(dim, DIM)
    assert np.array_equal(pnr.project(file, dim), pnr.project(calibration, DIM))
    assert pnr.redigitize(dim, pnr.Digitizer(decimate=2)).sample_rate == DIM.sample_rate / 2
    method = offline.learn_offline(dim)
    assert np.array_equal(method.align(dim), offline.learn_offline(DIM).align(DIM))
    assert budget.width_budget(dim, method, 20) == budget.width_budget(DIM, method, 20)


@pytest.mark.parametrize("convert", [pd.DataFrame, np.ndarray.tolist])
def test_tables_give_what_arrays_give(convert):
    rows = np.random.default_rng(0).random((12, 20))
    for function in (
        lambda table: offline.parabola_peaks(table, 10, 3),
        lambda table: offline.fourier_shift(table, [0.3] * 12),
        lambda table: pca.principal_components(table).scores(table),
        lambda table: pca.fit_plane(table, table, rows[0].tolist(), 5e9).derivative_ps,
        lambda table: confidence.humphreys_confidence(table, pd.Series([1 / 12] * 12)),
        confidence.bhattacharyya_confidence,
        confidence.povm,
    ):
        np.testing.assert_allclose(function(convert(rows)), function(rows), atol=1e-6)


def test_peaks_are_fitted_to_series_and_lists():
    method = offline.learn_offline(DIM)
    dim, bright = (method.project(method.align(traces)) for traces in (DIM, BRIGHT))
    assert fit_peaks([pd.Series(dim), bright.tolist()]).peaks == fit_peaks([dim, bright]).peaks


@pytest.mark.parametrize(
    ("call", "facts"),
    [
        (lambda: pnr.calibrate(DIM, np.zeros((5, 96))), "ndarray Traces"),
        (lambda: pnr.calibrate(DIM, pd.DataFrame(np.zeros((5, 96)))), "DataFrame Traces"),
        (lambda: pnr.calibrate(5, BRIGHT), "int Traces"),
        (lambda: pnr.calibrate(DIM, BRIGHT, mu="1.7"), "mu '1.7'"),
        (lambda: pnr.calibrate(DIM, BRIGHT, digitizer=4), "digitizer Digitizer int"),
        (lambda: pnr.analyze(DIM, BRIGHT, efficiency="high"), "efficiency str"),
        (lambda: pnr.analyze(DIM, BRIGHT, at_mu=[1, 2]), "mu list"),
        (lambda: pnr.analyze(DIM, BRIGHT, sweep="no"), "sweep str"),
        (lambda: pnr.calibrate(DIM, BRIGHT, thresholds=np.array([40.0, 80])), "thresholds 40. 'independent'"),
        (lambda: pnr.calibrate(DIM, BRIGHT, rewiring=np.ones(2)), "rewiring Rewiring ndarray"),
        (lambda: pnr.project(DIM, DIM), "calibration Calibration Traces"),
        (lambda: pnr.project(calibration_of(), 5), "int Traces"),
        (lambda: pnr.redigitize(DIM, 2), "digitizer Digitizer int"),
        (lambda: pnr.Digitizer(band_hz=2e9), "band_hz float"),
        (lambda: pnr.Rewiring(delay_ps="2ns"), "delay_ps str"),
        (lambda: pnr.Rewiring(gain="high"), "gain str"),
        (lambda: pnr.summarize("report"), "analysis Analysis str"),
        (lambda: pnr.write_report(calibration_of(), "report"), "analysis Analysis Calibration"),
        (lambda: resolution.resolve([1, 2]), "fit PeakFit list"),
        (lambda: sweep.sweep_digitizer(DIM, 5), "int Traces"),
        (lambda: pca.principal_components(DIM), "aligned Traces"),
        (lambda: fit_peaks(pd.DataFrame({"dim": [1.0], "bright": [2.0]})), "projections_ps list"),
        (lambda: fit_peaks(["dim.npy", "bright.npy"]), "projections_ps str"),
    ],
)
def test_a_wrong_type_is_refused_with_the_argument_and_the_types(call, facts):
    with pytest.raises(pnr.InputError) as refusal:
        call()
    assert [fact for fact in facts.split() if fact not in str(refusal.value)] == [], refusal.value


def test_an_analysis_and_its_parts_show_themselves_briefly():
    analysis = pnr.analyze(DIM, BRIGHT, sweep=False)
    assert f"{analysis.deployed} {analysis.resolutions[analysis.deployed].error:.2%}" in repr(analysis)
    for part in (
        analysis,
        analysis.fits,
        analysis.resolutions,
        analysis.datasets,
        analysis.plane,
        analysis.offline,
    ):
        assert len(repr(part)) < 800
