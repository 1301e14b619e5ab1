"""Recordings whose delays differ or drift, references of dark counts, and clocks that run free."""

from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import MU, detector, fresh, may_warn, recordings, true_error
from other_detectors import as_segments, joined
from problems import refused, warned

from snspd_pnr import (
    Calibration,
    Traces,
    calibrate,
    classify,
    open_device,
    simulate,
    synthesize,
    write_traces,
)
from snspd_pnr.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")


@pytest.fixture(scope="module")
def lab():
    return recordings()


def later(ps):
    return detector(delay_ns=6 + ps / 1e3)


@pytest.mark.parametrize("shift_ps", [30, -64, 2330])
def test_a_moved_reference_is_measured_and_does_no_harm(lab, shift_ps):
    with warned("delay_corrected", "dim", "later" if shift_ps > 0 else "earlier"):
        calibration = calibrate(recordings(later(shift_ps))[0], lab[1])
    assert [summary.delay_ps for summary in calibration.statistics.recordings] == pytest.approx(
        [shift_ps, 0], abs=3
    )
    assert true_error(calibration, fresh()) < 0.05


def test_each_bright_recording_may_have_its_own_delay(lab):
    others = [recordings(later(ps), mu=mu)[1] for ps, mu in ((-50, 1), (900, 2))]
    with warned("delay_corrected"):
        calibration = calibrate(lab[0], [*others, lab[1]])
    found_ps = [summary.delay_ps for summary in calibration.statistics.recordings]
    assert found_ps == pytest.approx([0, -50, 900, 0], abs=4)
    assert true_error(calibration, fresh()) < 0.05


@pytest.mark.long
def test_dim_recordings_with_long_tails_get_no_false_delay():
    dim, *others = (
        synthesize("paper", mu=mu, records=8000, samples=96, clicks_only=True, seed=seed).traces
        for seed, mu in enumerate([0.003, 0.02, 0.3, 1.8])
    )
    recordings = calibrate(dim, others).statistics.recordings
    assert [(summary.delay_ps, summary.drift_ps) for summary in recordings] == [(0, 0)] * 4


def test_the_bright_clicks_may_fall_on_only_half_of_the_clocks_phases():
    slow = detector(sample_rate=2.5e9)
    dim, bright = recordings(slow, records=16_000)
    before = bright.sync[:, -bright.sync_offset - 1]
    half = before > np.median(before)
    bright = replace(bright, snspd=bright.snspd[half], sync=bright.sync[half], since_click=None)
    with may_warn("delay_corrected"):  # a small delay is found, though there is none
        assert calibrate(dim, bright).statistics.error < 0.07


@pytest.mark.parametrize("changes", [{}, {"locked_phase": 0.3}], ids=["free clock", "locked clock"])
def test_a_creeping_delay_is_followed_to_the_end(changes):
    creeping = detector(drift_ps=60, drift_s=12_000 / 500e3, **changes)
    with warned("delay_corrected"):
        calibration = calibrate(bright=recordings(creeping, records=12_000)[1])
    assert calibration.statistics.recordings[0].drift_ps == pytest.approx(60, abs=5)
    assert true_error(calibration, fresh(replace(later(60), **changes))) < 0.055


@pytest.fixture(scope="module")
def continuous():
    """One record in three holds a click, at any time."""
    return synthesize(detector(dark_rate=15e6), mu=0, records=4000, samples=128, seed=4).traces


@pytest.mark.parametrize("kind", ["with sync", "without sync", "dead sync", "self-triggered"])
def test_a_reference_of_dark_counts_or_continuous_light(lab, continuous, kind):
    reference = {
        "with sync": continuous,
        "without sync": replace(continuous, sync=None),
        "dead sync": replace(continuous, sync=0 * continuous.sync),
        "self-triggered": replace(lab[0], sync=None),
    }[kind]
    calibration = calibrate(reference, lab[1])
    assert not calibration.statistics.recordings[0].in_fit
    assert calibration.statistics.recordings[0].clicks > 500
    assert true_error(calibration, fresh()) < 0.05


def test_such_a_reference_shows_that_one_photon_pulses_are_missing():
    model = detector("height", height=3500, height_gain=1)
    bright = synthesize(model, mu=2.5, records=12_000, samples=128, seed=2)
    several = bright.photons > 1
    traces = replace(
        bright.traces, snspd=bright.traces.snspd[several], sync=bright.traces.sync[several], mu=None
    )
    with refused("unclear_numbers", "dim"):
        calibrate(replace(recordings(model)[0], sync=None), traces)


@pytest.fixture(scope="module")
def from_segments(lab):
    # The records start far from the trigger, as behind a long cable.
    return calibrate(*(as_segments(traces, start_ps=2e6) for traces in lab))


def test_trigger_offsets_stand_in_for_a_sync_channel(lab, from_segments):
    calibration = Calibration.from_json(from_segments.to_json())
    assert calibration.banks == 8
    error = true_error(calibration, fresh(), lambda traces: as_segments(traces, start_ps=2e6))
    assert error < true_error(calibrate(*lab), fresh()) + 0.01


def test_the_gateware_takes_the_bank_from_the_offsets(from_segments):
    segments = as_segments(fresh(records=200).traces, start_ps=2e6)
    np.testing.assert_array_equal(simulate(from_segments, segments), classify(from_segments, segments))


def test_a_calibration_on_offsets_refuses_what_has_none(from_segments):
    with refused("no_trigger_offsets"):
        classify(from_segments, replace(fresh(records=10).traces, sync=None))
    with open_device(f"sim://?mu={MU}") as device, refused("synthetic_sync"):
        device.load(from_segments)


@pytest.mark.long
def test_a_free_clock_without_offsets_is_named_as_the_cause(lab, tmp_path, capsys):
    paths = [str(tmp_path / f"{traces.name}.npz") for traces in lab]
    for path, traces in zip(paths, lab, strict=True):
        write_traces(path, replace(as_segments(traces), trigger_offset_ps=None))
    assert main(["calibrate", "--reference", *paths, "-o", str(tmp_path / "cal.json")]) == 1
    assert not (tmp_path / "cal.json").exists()
    assert "sample clock is not locked to the laser" in capsys.readouterr().err


def test_a_late_jump_of_the_delay_is_followed():
    def drift_ps(seed):
        before, after = (
            synthesize(detector("paper", delay_ns=ns), mu=MU, records=records, samples=96, seed=seed + part)
            for part, (ns, records) in enumerate([(6, 15_000), (6.08, 2500)])
        )
        with warned("delay_corrected"):
            calibration = calibrate(bright=joined(before.traces, after.traces))
        return calibration.statistics.recordings[0].drift_ps

    assert np.median([drift_ps(seed) for seed in (2, 4, 6)]) == pytest.approx(80, abs=8)


def test_a_clock_that_covers_half_of_the_phases():
    def thinned(traces):
        return Traces(
            snspd=traces.snspd[:, ::2], sync=traces.sync[:, ::2], sample_rate=traces.sample_rate / 2
        )

    calibration = calibrate(*map(thinned, recordings()))
    assert true_error(calibration, fresh(), thinned) < 0.06
