"""A calibration's peaks are found again in a histogram, whatever the light."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from demo_calibrations import calibration_of
from live_bench import PAIR
from scipy.special import ndtri

from snspd_pnr import DETECTORS, project, synthesize
from snspd_pnr.calibration.drift.peak_search import PeakSearch
from snspd_pnr.results.counters import Histogram

EDGES_PS = np.linspace(-150, 250, 257)


@cache
def projections(photons, drift_ps=0):
    """Of new pulses with exactly this many photons. They owe nothing to the peak model that is fitted."""
    detector = replace(DETECTORS["demo"], drift_ps=drift_ps)
    made = synthesize(detector, mu=photons, light="number", records=10_000, seed=100 + photons)
    return project(calibration_of(), made.traces)


def drawn(weights, shift_ps, clicks=2000, scale=1, drift_ps=0):
    """A histogram of light with these weights for 1, 2, ... photons, moved and stretched."""
    counts = np.random.default_rng(0).multinomial(clicks, np.divide(weights, sum(weights)))
    values = np.concatenate([projections(n, drift_ps)[:count] for n, count in enumerate(counts, 1)])
    return Histogram(EDGES_PS, np.histogram((scale * values + shift_ps).clip(-149, 249), EDGES_PS)[0])


def found_in(histogram, empty=0.2):
    return PeakSearch(calibration_of().statistics).find(histogram, empty)


@pytest.mark.parametrize("drift_ps", [-30, 12])
def test_a_later_pulse_shows_as_a_negative_shift(drift_ps):
    found = found_in(drawn((43, 32, 16, 6, 2), 0, 8000, drift_ps=drift_ps))
    assert found.movement.shift_ps == pytest.approx(-drift_ps, abs=2)


@pytest.mark.parametrize("shift_ps", [-66, -9, 0, 3, 66])  # 66 ps is the distance of the first two peaks
@pytest.mark.parametrize(
    "weights", [(40, 1), (1, 9), (43, 32, 16, 6, 2), (8, 4, 2, 1, 1), (2, 4, 5, 5, 4, 2, 2)]
)
def test_the_shift_does_not_depend_on_the_light(weights, shift_ps):
    found = found_in(drawn(weights, shift_ps))
    assert found.movement.shift_ps == pytest.approx(shift_ps, abs=4 * found.errors[0])
    assert found.errors[0] < 3


@pytest.mark.parametrize("weights", [(1,), (0, 1)])
def test_a_lone_peak_keeps_its_number_nearby(weights):
    found = found_in(drawn(weights, -9), empty=0)
    assert found.movement.shift_ps == pytest.approx(-9, abs=2)
    assert found.weights.argmax() == len(weights) - 1


def test_the_stretch_is_measured_only_between_two_peaks():
    shift_ps, stretch, _ = found_in(drawn((43, 32, 16, 6, 2), -20, 20_000, scale=1.06)).movement
    assert (shift_ps, stretch) == (pytest.approx(-20, abs=1), pytest.approx(0.06, abs=0.015))
    assert found_in(drawn((1,), 0, scale=1.06)).movement.stretch == 0


def test_a_histogram_without_the_first_peaks_gives_no_shift():
    assert found_in(Histogram(EDGES_PS, np.full(256, 10))).residual > 0.2
    assert not found_in(drawn((0, 0, 0, 1, 2, 3, 9), 0), empty=0).anchored


def test_a_few_pairs_that_could_pass_for_two_closer_peaks_are_no_clear_stretch():
    # By chance, the clicks of several photons in an unchanged simulated run once fell like this.
    several_ps = (
        "37 37 38 40 42 45 46 47 47 49 50 51 52 53 53 54 55 55 56 59 59 60 61 62 62 63 63 64 64 64 66 67 70 "
        "70 70 70 72 72 73 73 73 74 74 76 77 77 77 77 79 80 80 80 81 81 82 82 83 84 84 86 87 88 89 92 93 97 "
        "99 108 110 113"
    )
    peaks, singles_ps = PeakSearch(PAIR["herald"].statistics), 16 * ndtri((np.arange(278) + 0.5) / 278)
    found = peaks.find(peaks.binned(np.r_[singles_ps, np.array(several_ps.split(), float)]), 0.5)
    assert abs(found.movement.stretch) < 3.5 * found.errors[1]
    truly_closer = found_in(drawn((80, 16, 3, 1), 0, scale=0.85))
    assert truly_closer.movement.stretch < -6 * truly_closer.errors[1]
