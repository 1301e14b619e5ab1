"""A running core's set-up is watched, warned of, and with tracking followed."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from demo_calibrations import calibration_of
from live_bench import Truth, tapped, wrong_share
from problems import refused, warned

from snspd_pnr import (
    CalibrationError,
    Flag,
    monitor,
    open_device,
    read_about,
    read_events,
    record,
)
from snspd_pnr.host import acquisition, record_and_monitor
from snspd_pnr.results.events import files

URL = "sim://?mu=1.5&laser_rate=20e6"
NO_DARK = (
    "&dark_rate=0"  # where no warning may come: a dark count just before a pulse rightly gives correction
)


def run(path, url, events, track):
    with open_device(url) as device:
        truth = Truth(device)
        done = record(device, calibration_of(), path, events=events, track=track)
    rows = read_events(path)
    assert done.counters.lost == 0
    return rows, truth.photons(rows)


@pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
@pytest.mark.long
def test_60_ps_of_tracked_drift_cost_less_than_one_point(tmp_path):
    still, true_still = run(tmp_path / "still.npy", URL + NO_DARK, 25_000, track=False)
    events, true = run(tmp_path / "tracked.npy", URL + NO_DARK + "&drift=60", 120_000, track=True)
    errors = [
        wrong_share(*pair)
        for pair in [(still, true_still), (events, true), (events[100_000:], true[100_000:])]
    ]
    print("undrifted, tracked, tracked at the full 60 ps:", errors)
    assert max(errors[1:]) < errors[0] + 0.01

    corrections = read_about(tmp_path / "tracked.npy")["corrections"]
    assert corrections[-1]["bias_ps"] == pytest.approx(60, abs=3)
    # The pulses are followed in steps of 10 ps, so they lag by up to that. Their standard error is 1.3 ps.
    assert 45 < corrections[-1]["followed"]["delay_ps"] < 65
    applied = [correction for correction in corrections if correction["first_record"] is not None]
    changes = np.flatnonzero(np.diff(events["revision"])) + 1
    assert [(correction["first_record"], correction["revision"]) for correction in applied] == [
        (at, events["revision"][at]) for at in changes
    ]


def test_untracked_drift_is_warned_of(tmp_path):
    with warned("drift", " ps", "--track"):
        events, true = run(tmp_path / "e.npy", URL + "&drift=30&drift_s=0", 15_000, track=False)
    # The warning rests on the first 150 spots, and the finding on 1,000.
    (finding,) = read_about(tmp_path / "e.npy")["findings"]
    assert finding["changes"]["delay_ps"] == pytest.approx(30, abs=4)
    assert not events["revision"].any()
    assert wrong_share(events, true) > 0.25
    assert (events["flags"] & Flag.MISFIT).all()


def test_corrections_keep_their_events_when_the_revision_wraps():
    with open_device(URL + "&drift=-40&drift_s=4e-4") as device:
        device.load(calibration_of())
        device.arm()
        device.registers["revision"] = 254
        device.control.take()
        events = np.concatenate(list(stream := device.events(8000, track=True)))
    corrections = stream.corrections[:3]
    assert [correction.revision for correction in corrections] == [255, 256, 257]
    for correction in corrections:
        assert events["record"][events["revision"] == correction.revision % 256][0] == correction.first_record


def test_a_reference_alone_cannot_be_tracked():
    with open_device("sim://") as device:
        device.load(calibration_of(form="no sync"))
        with refused("no_peaks", kind=CalibrationError):
            device.events(track=True)


@pytest.mark.parametrize(
    ("change", "moved", "fact"),
    [
        ("gain_drift=-0.3", {"gain": 0.7}, "--track"),
        ("sync_drift=-0.25", {"sync_gain": 0.75}, "--track"),
        ("height=-14000", {}, "inverted"),
        ("drift=-2000", {}, "no click"),
        ("drift=20000", {}, "no click"),
    ],
)
def test_a_change_is_named_and_flagged_without_ending_the_run(tmp_path, change, moved, fact):
    with open_device(f"{URL}&{change}&drift_s=0") as device, warned("drift", fact):
        done = record(device, calibration_of(), tmp_path / "e.csv", events=1500)
    assert (done.rows, done.ended, done.counters.lost) == (1500, "complete", 0)
    assert (read_events(tmp_path / "e.csv")["flags"] & Flag.MISFIT).all()
    (finding,) = read_about(tmp_path / "e.csv")["findings"]
    assert (finding["first_record"], finding["last_record"]) == (0, 1499)
    assert {name: finding["changes"][name] for name in moved} == pytest.approx(moved, abs=0.015)


@pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
@pytest.mark.parametrize(
    "light", ["mu=0.05", "mu=5", "mu=1.5&light=thermal", "mu=1&light=squeezed&efficiency=0.8"]
)
def test_other_light_raises_no_alarm(light):
    with open_device(f"sim://?laser_rate=20e6&{light}{NO_DARK}") as device:
        device.load(calibration_of())
        events = np.concatenate(list(stream := device.events(4000)))
    assert not (events["flags"] & Flag.MISFIT).any()
    assert stream.findings == []


@pytest.mark.parametrize("method", ["optimal", "paper"])
def test_a_step_of_gain_laser_power_and_delay_is_flagged_until_it_is_followed(tmp_path, method):
    step = "&gain_drift=0.2&sync_drift=-0.25&drift=-40&drift_s=0&drift_after_s=2e-4"  # after 4000 pulses
    with open_device(URL + step) as device, warned("drift"):
        truth = Truth(device)
        done = record(device, calibration_of(method=method), tmp_path / "e.npy", events=22_000, track=True)
    events = read_events(tmp_path / "e.npy")
    true, flagged = truth.photons(events), events["flags"] & Flag.MISFIT > 0
    assert done.counters.lost == 0
    # No trigger was lost or doubled. The step and each new level move it once, by less than a sample.
    off = np.abs(np.diff(events["timestamp"]) - 250)
    assert off.max() <= 2
    assert np.count_nonzero(off == 2) <= 1 + len(done.corrections)
    assert not flagged[:1500].any()
    assert flagged[4000:5000].all()
    assert not flagged[-4000:].any()
    assert wrong_share(events[~flagged], true[~flagged]) < 0.055
    followed = done.corrections[-1].followed
    assert (followed.gain, followed.sync_gain) == pytest.approx((1.2, 0.75), abs=0.015)


@pytest.mark.parametrize("name", ["e.npy", "e.h5", "e.csv"])
def test_clicks_that_vanish_in_mid_run_are_flagged_in_the_file_itself(tmp_path, monkeypatch, name):
    monkeypatch.setattr(record_and_monitor, "FLUSH_ROWS", 200)
    with (
        open_device(URL + "&gain_drift=-0.7&drift_s=0&drift_after_s=1.5e-4") as device,
        warned("drift"),
    ):
        (finding,) = record(device, calibration_of(), tmp_path / name, events=6500).findings
    monkeypatch.setattr(files, "flag_misfits", lambda *_: None)  # as any other reader sees the file
    events = read_events(tmp_path / name)
    assert finding.first_record <= np.flatnonzero(events["photons"])[-1] + 1
    assert np.flatnonzero(events["flags"] & Flag.MISFIT).tolist() == list(range(finding.first_record, 6500))


def test_read_events_is_watched_too():
    with open_device(URL + "&drift=60&drift_s=0") as device, warned("drift", " ps"):
        device.load(calibration_of())
        device.arm()
        chunks = [device.read_events()]
        while sum(map(len, chunks)) < 5000:
            chunks.append(device.read_events())
    assert np.mean(np.concatenate(chunks)["flags"] & Flag.MISFIT > 0) > 0.7
    assert chunks[-1].findings[0].first_record == 0


def test_the_monitor_reports_the_change():
    with open_device(URL + "&sync_drift=-0.25&drift_s=0") as device, warned("drift"):
        reading = next(
            now for now in monitor(device, calibration_of(), interval_s=0.01) if now.changes["snspd"]
        )
    assert reading.changes["snspd"].sync_gain == pytest.approx(0.75, abs=0.01)
    assert reading.findings[-1].changes.sync_gain == pytest.approx(0.75, abs=0.01)


def test_on_a_real_link_drift_is_checked_beside_the_reading(monkeypatch):
    monkeypatch.setattr(acquisition, "CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(acquisition, "WAVEFORMS_EVERY_S", 0)
    with tapped(URL + "&gain_drift=-0.3&drift_s=0") as device, warned("drift", "%"):
        device.load(calibration_of())
        device.registers.transport.simulated = False
        stream = device.events(track=True)
        for _ in range(3000):
            device.registers.transport.wait()
            stream.poll()
            if stream.corrections:
                break
        assert device.counters().lost == 0
    assert stream.corrections[0].threshold_scale == pytest.approx(0.7, abs=0.03)


def test_a_calibration_without_a_pulse_template_is_tracked_by_its_peaks():
    with open_device(URL + "&drift=25&drift_s=0") as device, warnings.catch_warnings(action="ignore"):
        device.load(replace(calibration_of(), setup=None))
        list(stream := device.events(5000, track=True))
    assert stream.corrections[-1].bias_ps == pytest.approx(25, abs=4)
