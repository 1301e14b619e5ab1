"""Right or refused: on detectors and light that are drawn at random, no calibration understates its error."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from snspd_pnr import CalibrationError, Detector, calibrate, synthesize
from snspd_pnr.calibration.projection import project_events

LABORATORIES = 12


def laboratory(seed):
    """A function that records so many pulses of bright or dim light, and whether there is a reference."""
    rng = np.random.default_rng([20, seed])
    is_fast = rng.random() < 0.5
    detector = Detector(
        sample_rate=rng.choice([4e9, 5e9, 10e9]),
        adc_bits=int(rng.choice([8, 12, 14])),
        noise=rng.uniform(40, 200),
        height=rng.choice([-1, 1]) * rng.uniform(8000, 14_000),
        rise_ps=rng.uniform(500, 1500),
        fall_ns=rng.uniform(4, 12),
        jitter_ps=rng.uniform(6, 18),
        advance_ps=rng.uniform(50, 120),
        steepening=rng.uniform(0, 0.06),
        delay_ns=rng.uniform(-10, 10),
        recovery_ns=rng.uniform(5, 30) * is_fast,
    )
    mu, light = rng.uniform(0.8, 2.2), rng.choice(["laser", "laser", "thermal"])

    def record(records, part, *, dim=False):
        options = {"light": light, "laser_rate": 80e6 if is_fast else None, "seed": 3 * seed + part}
        made = synthesize(detector, mu=0.03 if dim else mu, records=records, clicks_only=dim, **options)
        return replace(made, traces=replace(made.traces, mu=None))

    return record, rng.random() < 0.5


@pytest.fixture(scope="module")
def outcomes():
    """For each laboratory that was not refused: its seed, the true error and the predicted one."""
    found = []
    for seed in range(LABORATORIES):
        record, has_reference = laboratory(seed)
        reference = record(2000, 0, dim=True).traces if has_reference else None
        try:
            with warnings.catch_warnings(action="ignore"):
                calibration = calibrate(reference, record(8000, 1).traces, classes=3)
        except CalibrationError:
            continue
        test = record(5000, 2)
        counted = project_events(calibration, test.traces).photons
        true = np.mean((counted != test.photons.clip(max=3))[test.photons > 0])
        found.append((seed, true, calibration.statistics.error))
    return found


def test_no_calibration_errs_much_more_than_it_predicts(outcomes):
    assert [row for row in outcomes if row[1] > 1.3 * row[2] + 0.015] == []


def test_few_laboratories_are_refused_and_the_others_count_well(outcomes):
    assert len(outcomes) >= LABORATORIES - 2
    assert np.median([true for _, true, _ in outcomes]) < 0.04
