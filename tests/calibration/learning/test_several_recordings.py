"""Nothing depends on the order of the recordings, or on being told which of them is dim."""

from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import detector, fresh
from problems import warned

from snspd_pnr import calibrate, synthesize
from snspd_pnr.calibration.projection import project_events


@pytest.fixture(scope="module")
def lights():
    made = [
        synthesize(mu=mu, records=records, samples=128, seed=seed)
        for seed, (mu, records) in enumerate([(0.05, 20_000), (0.8, 8000), (2.5, 6000)])
    ]
    return [replace(light.traces, mu=None) for light in made]


@pytest.fixture(scope="module")
def in_order(lights):
    return calibrate(bright=lights)


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 0, 2)])
def test_any_order_counts_alike(lights, in_order, order):
    other, test = calibrate(bright=[lights[index] for index in order]), fresh().traces
    assert np.mean(project_events(other, test).photons != project_events(in_order, test).photons) < 0.002
    assert other.statistics.error == pytest.approx(in_order.statistics.error, abs=0.001)


def test_the_error_is_that_of_the_bright_recordings_together(in_order):
    dim, *bright = in_order.statistics.recordings
    errors, clicks = np.transpose([(summary.error, summary.clicks) for summary in bright])
    assert dim.error < errors[0] < errors[1]
    assert in_order.statistics.error == pytest.approx(np.average(errors, weights=clicks), abs=0.002)


def test_each_recordings_error_is_true(in_order):
    for mu, summary in zip([0.8, 2.5], in_order.statistics.recordings[1:], strict=True):
        light = fresh(mu=mu)
        counted = project_events(in_order, light.traces).photons
        wrong = counted != light.photons.clip(max=len(in_order.intervals_ps))
        assert summary.error == pytest.approx(wrong[light.photons > 0].mean(), abs=0.012)


@pytest.mark.parametrize("mu", [0.05, 2.5])
def test_a_delay_of_more_than_a_gap_is_measured_whole(lights, mu):
    late = synthesize(detector(delay_ns=6.1), mu=mu, records=12_000, samples=128, seed=3).traces
    with warned("delay_corrected"):
        statistics = calibrate(bright=[replace(late, mu=None), lights[1]]).statistics
    assert statistics.recordings[0].delay_ps == pytest.approx(100, abs=4)
