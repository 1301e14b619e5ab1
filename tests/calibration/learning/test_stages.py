"""Each stage between the clicks and the filter, against the photon numbers that the detector absorbed."""

from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import detector

from snspd_pnr import synthesize
from snspd_pnr.calibration.calibrate import label_all, start_job
from snspd_pnr.calibration.learning.clicks import RecoveryCurve
from snspd_pnr.calibration.learning.delays import measure_delays, smooth_trend
from snspd_pnr.calibration.learning.features import describe_clicks
from snspd_pnr.calibration.learning.labelling import first_directions
from snspd_pnr.calibration.learning.labels import labelled_error
from snspd_pnr.calibration.learning.regression import follow_singles, predicted
from snspd_pnr.calibration.learning.training import best_window, train
from snspd_pnr.calibration.learning.validation import validate_filter, validate_labels


def start(model="demo", **options):
    """The job, and the true number of each of its clicks."""
    light = synthesize(model, mu=1.5, records=8000, samples=128, seed=4, **options)
    job = start_job(None, light.traces)
    return job, light.photons[job.clicks.windows.record]


def described(job):
    return next(describe_clicks(job.clicks, job.survey.snspd.edge.rise))


@pytest.fixture(scope="module")
def lab():
    job, photons = start()
    return job, photons, label_all(job)


def test_the_clicks_are_the_records_with_photons(lab):
    job, photons, _ = lab
    assert photons.min() == 1
    assert len(photons) == job.clicks.counts[0].clicks == pytest.approx(8000 * -np.expm1(-1.5), rel=0.02)


def test_the_time_feature_has_the_detectors_advance_and_jitter():
    job, photons = start(detector(steepening=0.0, tail_ps=0.0))
    features = described(job)
    single, double = (features.early_ps[photons == n] for n in (1, 2))
    assert double.mean() - single.mean() == pytest.approx(64, abs=3)
    assert single.std() == pytest.approx(12, abs=3)
    assert not features.shows_recovery


def test_a_recovering_detectors_heights_are_freed_of_the_time_since_the_last_click():
    job, _ = start(detector(recovery_ns=30.0), laser_rate=80e6)
    features = described(job)
    assert features.shows_recovery
    assert features.heights.std() < (features.heights * features.gains).std() / 3


def test_the_first_direction_already_parts_the_photon_numbers(lab):
    job, photons, labels = lab
    weights = next(first_directions(labels.features, job.clicks, labels.is_bright, labels.is_reference))
    assert labelled_error(labels.features.columns @ weights, np.eye(20)[photons - 1], 3) < 0.06


@pytest.mark.quick
def test_the_labels_are_as_often_right_as_they_claim(lab):
    _, photons, labels = lab
    posteriors = np.add.reduceat(labels.posteriors, [0, 1, 2], axis=1)
    right = np.mean(posteriors.argmax(axis=1) + 1 == photons.clip(max=3))
    assert right > 0.95
    assert posteriors.max(axis=1).mean() == pytest.approx(right, abs=0.01)
    assert validate_labels(labels) == (labels, [], [])


@pytest.mark.quick
def test_validation_finds_peaks_that_the_history_predicts(lab):
    *_, labels = lab
    columns = labels.features.columns.copy()
    columns[:, -1] = labels.values
    first, *_ = validate_labels(replace(labels, features=replace(labels.features, columns=columns))).refusals
    assert first.code == "recovery_peaks"


@pytest.mark.quick
def test_validation_finds_peaks_that_follow_the_sample_clock(lab):
    *_, labels = lab
    features = replace(labels.features, bank=labels.posteriors.argmax(axis=1))
    (problem,) = validate_labels(replace(labels, features=features)).refusals
    assert problem.code == "sampling_peaks"


@pytest.mark.quick
def test_validation_finds_a_peak_that_comes_and_goes(lab):
    *_, labels = lab
    problems = validate_labels(replace(labels, values=np.sort(labels.values))).refusals
    assert "unsteady" in [problem.code for problem in problems]


def test_a_steady_recording_needs_no_delay_and_no_longer_window(lab):
    job, _, labels = lab
    assert measure_delays(labels) == {}
    assert best_window(job, labels) == 32


def test_the_trained_filter_errs_as_its_peaks_predict(lab):
    job, photons, labels = lab
    trained = train(job, labels)
    thresholds = trained.peaks.fit.thresholds(3, trained.peaks.fit.fractions)
    true = labelled_error(trained.peaks.values, np.eye(20)[photons - 1], 3, thresholds)
    assert sum(trained.errors(3)) == pytest.approx(true, abs=0.008)
    assert list(validate_filter(trained)) == []


def test_the_recovery_is_followed_along_the_single_photons_whatever_their_fraction():
    rng = np.random.default_rng(0)
    since = 62 * rng.geometric(0.4, 20_000)
    singles = -300 * np.exp(-since / 150)
    values = singles + 60 * rng.poisson(1.2 * -np.expm1(-since / 150)) + rng.normal(0, 8, len(since))
    terms = np.c_[np.ones(len(since)), RecoveryCurve(62, 150).terms(since)]
    assert np.std(terms @ follow_singles(values, terms, since > 0, since < 0) - singles) < 3
    assert np.std(predicted(terms, values) - singles) > 10


@pytest.mark.parametrize("drift", [np.zeros_like, lambda at: 40 * at, lambda at: 30.0 * (at > 0.5)])
def test_a_trend_follows_a_creep_or_a_jump_and_not_the_noise(drift):
    places = (np.arange(40) + 0.5) / 40
    measured = drift(places) + np.random.default_rng(0).normal(0, 3, 40)
    assert smooth_trend(places, measured, 3, places) == pytest.approx(drift(places), abs=2)
