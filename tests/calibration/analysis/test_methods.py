"""The report is about the filter that `calibrate` gives, and says the same of it everywhere."""

from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import detector, recordings
from matplotlib.text import Text
from other_detectors import as_segments, long_pulses
from problems import refused, warned

from snspd_pnr import analyze, calibrate, draw_figures, summarize, synthesize
from snspd_pnr.calibration.analysis import html_report, sweep
from snspd_pnr.calibration.analysis.resolution import resolve
from snspd_pnr.calibration.analysis.summary import conclusions
from snspd_pnr.calibration.peaks.joint import fit_peaks
from snspd_pnr.cli.main import main
from snspd_pnr.recordings import write_traces

STEEPENING = detector(steepening=0.06, advance_ps=50.0, jitter_ps=17.0)


def lit(light, model=STEEPENING, **options):
    made = synthesize(model, mu=1.5, light=light, records=6000, samples=96, seed=2, **options)
    return replace(made.traces, mu=None), np.bincount(np.minimum(made.photons, 3))[1:]


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.fixture(scope="module")
def dim():
    return recordings(STEEPENING, clicks=2000, records=10, samples=96)[0]


@pytest.fixture(scope="module")
def thermal(dim):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "POINTS", 1)  # each setting takes a calibration
        patch.setattr(sweep, "BITS", (5, 6))
        patch.setattr(sweep, "TOO_POOR", 0.002)
        return analyze(dim, lit("thermal")[0])


def test_the_figures_are_those_of_calibrate(dim, thermal):
    calibration, summary = calibrate(dim, lit("thermal")[0]), summarize(thermal)
    statistics = calibration.statistics
    assert (summary["deployed"], summary["method"], summary["light"]) == ("optimal", "optimal", "thermal")
    assert summary["at_mu"] == summary["datasets"][1]["mu"] == pytest.approx(statistics.mu)
    assert summary["error"] == pytest.approx(statistics.error)
    assert summary["error_uncertainty"] == pytest.approx(statistics.error_uncertainty)
    assert summary["confusion"] == pytest.approx(statistics.confusion[:, :-1])
    assert summary["thresholds_ps"] == pytest.approx([low for low, _ in calibration.intervals_ps[1:]])


def test_headline_matrix_povm_and_sweep_agree(thermal):
    summary, figures = summarize(thermal), draw_figures(thermal)
    assert summary["methods"]["offline"]["error"] > 1.3 * summary["error"]
    assert f"resolve, with {100 * summary['error']:.1f} %" in summary["verdict"][0]
    for fraction in np.diagonal(summary["confusion"]):
        assert f"{100 * fraction:.1f} % for" in summary["verdict"][1]
        assert f"{100 * fraction:.1f}" in texts(figures["response"])
    assert pytest.approx(np.array(summary["confusion"][:2])) == np.array(summary["povm"])[1:, 1:3].T
    assert summary["sweep"][0]["error"] == pytest.approx(summary["error"], abs=0.01)
    for name, figure in figures.items():
        label = "offline projection" if name in ("scree", "planes") else "optimal filter (deployed)"
        assert label in " ".join(texts(figure)).lower(), name


def test_a_sweep_ends_where_the_digitizer_is_too_poor(thermal):
    (coarse,) = (point for point in thermal.sweep if point.axis == "bits")
    assert coarse.value == 6 and coarse.miscounted > thermal.sweep[0].miscounted


def test_light_that_is_no_lasers_gets_its_true_fractions(dim, thermal):
    squeezed, counts = lit("squeezed", efficiency=0.85)
    free = summarize(analyze(dim, squeezed, sweep=False))
    assert free["light"] == "free" and "no distribution assumed" in free["verdict"][1]
    for summary, true in ((summarize(thermal), lit("thermal")[1]), (free, counts)):
        found = summary["datasets"][1]
        assert found["probabilities"] == pytest.approx(true / true.sum(), abs=0.03)
        assert max(found["probability_errors"]) < 0.025
    assert thermal.mu[1] == pytest.approx(1.5, abs=3 * thermal.mu_errors[1])
    assert free["datasets"][1]["mu_error"] is None


def test_a_named_light_that_does_not_fit_is_refused(dim, tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("dim.npz", "thermal.npz")]
    for path, traces in zip(files, (dim, lit("thermal")[0]), strict=True):
        write_traces(path, traces)
    assert main(["analyze", "--reference", *files, "--light", "laser", "-o", str(tmp_path / "out")]) == 1
    assert "--light auto" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_nothing_resolves_above_a_poor_fit_or_a_large_error(thermal):
    good = thermal.resolutions["optimal"]
    as_a_laser = resolve(
        fit_peaks([dataset.projections_ps["optimal"] for dataset in thermal.datasets], [0.01, 0.5])
    )
    merged = resolve(thermal.fits["offline"], mu=0.5)
    assert merged.error < 0.12 and merged.confusion.diagonal().min() > 0.6
    for poor, headline in (
        (as_a_laser, "The peaks fit poorly"),
        (replace(good, error=0.19), "1, 2 and 3+ photons overlap, with 19.0 %"),
        (replace(good, error_uncertainty=0.07), "1, 2 and 3+ photons overlap"),
        (merged, "1, 2 and 3+ photons overlap"),
    ):
        paragraphs = conclusions(replace(thermal, resolutions=thermal.resolutions | {"optimal": poor}))
        assert paragraphs[0].startswith(headline)
        assert "resolve" not in " ".join(paragraphs)


def test_the_papers_filter_is_not_called_optimal():
    model = detector(steepening=0, height_scatter=0, wander=0, locked_phase=0.3)
    analysis = analyze(*recordings(model, clicks=1000, records=2000, samples=96), sweep=False)
    summary = summarize(analysis)
    assert summary["deployed"] == summary["methods"]["optimal"]["method"] == "paper"
    assert "a learned one showed no gain" in summary["verdict"][1]
    words = [*summary["verdict"], repr(analysis)]
    words += [text for figure in draw_figures(analysis).values() for text in texts(figure)]
    assert "optimal" not in " ".join(words).lower()


def test_the_pulse_plot_reaches_a_late_falling_edge():
    dim = long_pulses(0.2, 1000, 0, sample_rate=100e9).traces
    with warned("few_clicks"):
        analysis = analyze(dim)
    assert analysis.times_ns[-1] < 10.5  # the offline method sees no further
    times_ns, signal = html_report.pulse(analysis).axes[0].lines[-1].get_data()
    assert times_ns[signal > signal.max() / 2][-1] == pytest.approx(11, abs=0.1)


def test_no_reference_is_needed_and_trigger_offsets_are_used():
    bright = as_segments(recordings(clicks=10, records=3000, samples=96)[1])
    analysis = analyze(bright=bright, sweep=False)
    assert analysis.resolutions["offline"].fwhm_ps == pytest.approx(35, abs=4)  # a sample is 200 ps
    assert summarize(analysis)["datasets"][0]["probabilities"][:2] == pytest.approx([0.431, 0.323], abs=0.04)
    assert "one_photon" not in draw_figures(analysis)
    with refused("no_reference"):
        resolve(analysis.fits["offline"], procedure="paper")


def test_a_reference_of_dark_counts_is_in_no_figure():
    dark = synthesize(detector(dark_rate=2e7), mu=0, records=4000, samples=96, laser_rate=1e7, seed=1).traces
    with warned("reference_set_aside"):
        analysis = analyze(dark, recordings(clicks=10, records=3000, samples=96)[1], sweep=False)
    reference, bright = summarize(analysis)["datasets"]
    assert (reference["mu"], reference["probabilities"], reference["records"]) == (None, [], 4000)
    assert bright["mu"] == pytest.approx(1.5, abs=0.1)
    assert "peak_fit" in draw_figures(analysis)
