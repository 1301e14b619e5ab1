"""Each option of `calibrate` does to fresh records what it promises."""

from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import detector, fresh, in_volts, may_warn, recordings, true_error, with_samples
from problems import refused

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.calibration.learning.clicks import sample_recording
from snspd_pnr.calibration.preparation import Rewiring, redigitize
from snspd_pnr.calibration.projection import cut_windows, project, project_events
from snspd_pnr.calibration.pulses.placement import lay_out
from snspd_pnr.calibration.pulses.survey import survey
from snspd_pnr.waveforms.digitizer import Digitizer


@pytest.fixture(scope="module")
def lab():
    return recordings()


@pytest.fixture(scope="module")
def plain(lab):
    return calibrate(*lab, method="paper")


@pytest.mark.parametrize("mu", [0, 0.05])
def test_a_dim_last_recording_does_not_set_the_thresholds(lab, plain, mu):
    last = replace(fresh(mu=mu, records=3000).traces, mu=None)
    with may_warn("no_clicks"):
        calibration, light = calibrate(lab[0], [lab[1], last], method="paper"), fresh()
    assert calibration.statistics.mu == pytest.approx(1.5, abs=0.08)
    assert true_error(calibration, light) == pytest.approx(true_error(plain, light), abs=0.005)


def test_reject_zones_trade_efficiency_for_purity(lab, plain):
    calibration, light = calibrate(*lab, method="paper", reject=0.15), fresh()
    counted = project_events(calibration, light.traces).photons[light.photons > 0]
    truth, kept, statistics = (
        light.photons[light.photons > 0].clip(max=3),
        counted > 0,
        calibration.statistics,
    )
    assert statistics.efficiency == pytest.approx(0.85, abs=0.005)
    assert np.isfinite(calibration.intervals_ps).all()
    assert kept.mean() == pytest.approx(0.85, abs=0.02)
    assert np.mean(counted[kept] != truth[kept]) == pytest.approx(statistics.error, abs=0.006)
    assert statistics.error < statistics.error_without_rejection / 3
    assert statistics.error_without_rejection == plain.statistics.error
    seen = [[np.mean(counted[truth == n] == number) for number in (1, 2, 3, -1)] for n in (1, 2, 3)]
    np.testing.assert_allclose(statistics.confusion, seen, atol=0.05)


def test_thresholds_for_another_mu_do_better_there(lab, plain):
    dim_light = fresh(mu=0.3, records=40_000)
    suited = calibrate(*lab, method="paper", thresholds=0.3)
    assert suited.statistics.mu == 0.3
    assert true_error(suited, dim_light) < true_error(plain, dim_light)


def test_independent_thresholds_lie_where_neighbouring_peaks_cross(lab):
    calibration = calibrate(*lab, method="paper", thresholds="independent", classes=4)
    grid, densities = calibration.statistics.grid_ps, calibration.statistics.densities
    assert len(calibration.intervals_ps) == 4
    for n, (_, threshold) in enumerate(calibration.intervals_ps[:-1]):
        below, above = (np.interp(threshold, grid, density) for density in densities[n : n + 2])
        assert below == pytest.approx(above, rel=0.05)


def test_a_short_window_states_its_cost(lab):
    calibration = calibrate(*lab, window=8)
    assert [channel.length for channel in calibration.channels] == [8, 8]
    assert calibration.statistics.error == pytest.approx(true_error(calibration, fresh()), abs=0.02)
    assert calibration.statistics.default_window_error < calibration.statistics.error - 0.01


def test_a_given_mu_is_used(lab):
    calibration = calibrate(*lab, method="paper", mu=[0.01, 1.52])
    assert [summary.mu for summary in calibration.statistics.recordings] == [0.01, 1.52]


@pytest.mark.parametrize("delay_ps", [2370, -90])
def test_delay_suits_another_cable(lab, delay_ps):
    calibration = calibrate(*lab, method="paper", rewiring=Rewiring(delay_ps=delay_ps))
    assert true_error(calibration, fresh(detector(delay_ns=6 + delay_ps / 1e3))) < 0.055


def test_gain_converts_volts_to_another_adc(lab):
    volts = [in_volts(traces) for traces in lab]
    with refused("different_unit", "--gain"):
        project(calibrate(volts[0]), lab[1])
    rewiring = Rewiring(gain=(-5e4, 1.5e5), zero=(0, -3000))
    calibration = calibrate(*volts, method="paper", rewiring=rewiring)
    assert (calibration.unit, calibration.snspd.gain, calibration.sync.zero) == ("codes", 1, 0)

    def other_adc(traces):
        return with_samples(
            replace(traces, snspd=traces.snspd / -2, sync=traces.sync * 1.5 - 3000),
            lambda values: np.rint(values).astype(np.int16),
        )

    assert true_error(calibration, fresh(), other_adc) < 0.055


def test_decimation_calibrates_a_slower_core():
    digitizer = Digitizer(decimate=4, bits=12)
    # The synthetic clock's phase and the decimation's both follow the record's number, and would beat.
    shuffled = [
        with_samples(traces, lambda records: np.random.default_rng(0).permutation(records))
        for traces in recordings(detector(sample_rate=20e9), samples=512)
    ]
    calibration = calibrate(*shuffled, digitizer=digitizer)
    assert calibration.sample_rate == 5e9
    assert true_error(calibration, fresh(), lambda traces: redigitize(traces, Digitizer(bits=12))) < 0.055


@pytest.mark.parametrize(
    "convert",
    [
        in_volts,
        lambda traces: with_samples(traces, lambda codes: (codes.astype(int) + 32768).astype(np.uint16)),
    ],
)
def test_other_units_give_the_same_numbers(lab, convert):
    plain = calibrate(*(replace(traces, trigger_level=None) for traces in lab), method="paper")
    calibration, traces = calibrate(*map(convert, lab), method="paper"), fresh().traces
    assert (
        np.mean(project_events(calibration, convert(traces)).photons != project_events(plain, traces).photons)
        < 0.003
    )


def test_16_bit_codes_stay_as_they_are_and_clip_where_the_adc_does(lab):
    channel = calibrate(with_samples(lab[0], lambda codes: codes)).snspd
    assert (channel.gain, channel.zero, channel.clip_low, channel.clip_high) == (1, 0, -32768, 32764)


def test_a_long_recording_is_thinned_evenly(lab, monkeypatch):
    monkeypatch.setattr("snspd_pnr.waveforms.lazy.CHUNK_SAMPLES", 128 * 333)
    layout = lay_out(survey(lab[:1]), 32, for_banks=False)
    counts, sample = sample_recording(layout, lab[0], 500)
    assert counts.clicks == 3000
    np.testing.assert_array_equal(sample.snspd, cut_windows(layout, lab[0]).snspd[::8])
