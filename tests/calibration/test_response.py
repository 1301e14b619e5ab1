"""The one model of a calibration's peaks agrees with their shapes, and with real pulses."""

from dataclasses import replace

import numpy as np
import pytest
from demo_calibrations import calibration_of

from snspd_pnr import project, synthesize
from snspd_pnr.calibration.response import response_of

EDGES_PS = np.linspace(-80, 200, 41)


def test_the_fractions_are_those_of_the_stored_peaks():
    statistics = calibration_of().statistics
    below = np.cumsum(response_of(statistics).fractions(EDGES_PS), axis=1)[:, :-1]
    assert below == pytest.approx(np.array([peak.cdf(EDGES_PS) for peak in statistics.peaks]), abs=1e-9)


def test_the_slopes_are_the_derivatives_of_the_fractions():
    response = response_of(calibration_of().statistics)
    amounts, steps = 0.5 ** np.arange(len(response.fields)), 1e-4 * np.eye(len(response.directions))
    by_steps = amounts @ (response.fractions(EDGES_PS, steps) - response.fractions(EDGES_PS, -steps)) / 2e-4
    assert response.slopes(EDGES_PS, 0 * steps[0], amounts) == pytest.approx(by_steps, abs=1e-5)


def test_wider_gaps_give_the_light_of_merged_peaks_lower_numbers():
    response = response_of(calibration_of().statistics)
    same, wider, narrower = response.renumbering(np.array([0.0, 1, -1])) @ np.arange(1, 11)
    assert same == pytest.approx(np.arange(1, 11))
    assert (
        wider[:3] == pytest.approx(same[:3])
        and (wider[5:9] < same[5:9]).all()
        and (narrower[5:9] > same[5:9]).all()
    )


def test_the_merged_peaks_of_bright_light_of_an_untested_kind_are_far_less_sure():
    tested = calibration_of().statistics
    untested = replace(tested, light="free", peak_shares=(0.03, 0.15, 0.4, 0.42, 0, 0, 0))
    assert response_of(untested).gap_errors[3] > 10 * response_of(tested).gap_errors[3] > 0


def test_a_file_with_only_a_table_of_its_peaks_gives_the_same_response():
    statistics = calibration_of().statistics
    new, old = map(response_of, (statistics, replace(statistics, peaks=(), peak_deviations=None)))
    assert old.fractions(EDGES_PS)[:3] == pytest.approx(new.fractions(EDGES_PS)[:3], abs=0.01)


@pytest.mark.parametrize(
    ("shift_ps", "stretch", "blur_ps"), [(0, 0, 0), (-12, 0, 0), (0, -0.15, 0), (0, 0, 10)]
)
def test_the_error_of_moved_peaks_is_that_of_real_pulses(shift_ps, stretch, blur_ps):
    calibration, rng = calibration_of(), np.random.default_rng(0)
    moved = response_of(calibration.statistics).moved(shift_ps, stretch, blur_ps**2)
    for photons, expected in zip((1, 2), moved.miscounted(calibration.intervals_ps), strict=False):
        traces = synthesize(mu=photons, light="number", records=5000, samples=128, seed=photons).traces
        low, high = calibration.intervals_ps[photons - 1]
        projected_ps = (1 + stretch) * project(calibration, traces) + rng.normal(shift_ps, blur_ps, 5000)
        assert np.mean((projected_ps < low) | (projected_ps >= high)) == pytest.approx(expected, abs=0.025)
