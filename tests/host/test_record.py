"""`record` accounts for every trigger, however the run ends."""

import runpy
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from demo_calibrations import calibration_of
from live_bench import PAIR, tapped
from problems import refused, warned

from snspd_pnr import Flag, statistics
from snspd_pnr.host import record_and_monitor
from snspd_pnr.host.device import open_device
from snspd_pnr.host.record_and_monitor import record
from snspd_pnr.results.events.files import read_about, read_events
from snspd_pnr.results.events.growing_file import GrowingFile
from snspd_pnr.support.errors import DeviceError, InputError

URL = "sim://?mu=0.8&laser_rate=25e6"


@pytest.mark.parametrize("name", ["events.csv", "events.npy", "events.h5"])
def test_exactly_the_rows_asked_for_with_all_that_belongs_to_them(tmp_path, name):
    with open_device(URL) as device:
        run = record(device, calibration_of(), tmp_path / name, events=1001)
        assert not device.armed
    events, about, counters = read_events(tmp_path / name), read_about(tmp_path / name), run.counters
    assert events["record"].tolist() == list(range(1001))
    assert np.mean(events["photons"] == 0) == pytest.approx(np.exp(-0.8), abs=0.05)
    assert (run.rows, counters.lost, counters.triggers) == (1001, 0, 1001 + counters.waiting)
    assert (about["ended"], about["build_id"]) == ("complete", device.build_id)
    assert about["counters"]["triggers"] == counters.triggers
    assert sum(about["histogram"]["counts"]) == counters.triggers - counters.photons[0]
    assert about["calibration"]["bias_ps"] == list(calibration_of().bias_ps)


def test_a_slow_reader_loses_rows_but_no_counts(tmp_path):
    polls = iter(range(3, -99, -1))
    with (
        open_device(URL + "&pulses_per_wait=1500") as device,
        warned("lost_full"),
    ):
        run = record(device, calibration_of(), tmp_path / "e.npy", stop=lambda: next(polls) <= 0)
    assert run.ended == "stopped"
    assert run.counters.lost_full > run.rows > 0
    assert run.distribution.events == run.counters.triggers == run.rows + run.counters.lost_full
    assert len(np.load(tmp_path / "e.npy")) == run.rows


@pytest.mark.quick
def test_a_time_limit_and_a_filter(tmp_path):
    with open_device(URL) as device:
        run = record(device, calibration_of(), tmp_path / "e.npy", seconds=0.1, min_photons=1)
    assert run.ended == "complete"
    assert run.counters.triggers == run.rows + run.counters.photons[0]
    assert read_events(tmp_path / "e.npy")["photons"].min() == 1


@pytest.mark.parametrize(
    ("fault", "ended"),
    [
        (DeviceError("The connection was lost."), "failed: The connection was lost."),
        (KeyboardInterrupt(), "interrupted"),
    ],
)
def test_a_pulled_cable_or_an_interrupt_keeps_what_was_read(tmp_path, fault, ended):
    with tapped(URL) as device:

        def fail(*_):
            raise fault

        def pull_the_cable():
            if device.control.run.taken > 500:
                device.registers.transport.read = device.registers.transport.write = fail

        with warned("not_disarmed"), pytest.raises(type(fault)):
            record(device, calibration_of(), tmp_path / "e.h5", stop=pull_the_cable)
    assert len(read_events(tmp_path / "e.h5")) == device.control.run.taken > 500
    assert read_about(tmp_path / "e.h5")["ended"] == ended


@pytest.mark.parametrize("fault", [KeyboardInterrupt, SystemExit, ZeroDivisionError, DeviceError])
def test_every_way_out_disarms_and_accounts_for_each_trigger(tmp_path, fault):
    def fail():
        if device.control.run.taken > 200:
            raise fault("It failed.")

    with open_device(URL) as device:
        with pytest.raises(fault):
            record(device, calibration_of(), tmp_path / "e.h5", gates=["photons=1"], stop=fail)
        assert not device.armed
    about = read_about(tmp_path / "e.h5")
    assert about["counters"]["queued"] - about["counters"]["waiting"] == about["rows"] > 200


def test_a_blocked_beam_and_a_failure_before_the_first_read_disarm(tmp_path, monkeypatch):
    with open_device(URL + "&sync_height=0") as device:
        with refused("no_sync", kind=DeviceError):
            record(device, calibration_of(), tmp_path / "e.h5", timeout_s=0.01)
        assert not device.armed
        monkeypatch.setattr(record_and_monitor, "GrowingFile", None)
        with pytest.raises(TypeError):
            record(device, calibration_of(), tmp_path / "e.h5")
        assert not device.armed


def test_a_core_that_another_program_has_taken_is_left_running(tmp_path):
    def take_over():
        device.registers["token"] = device.control.run.token + 1

    with open_device(URL) as device:
        with refused("taken_over", kind=DeviceError):
            record(device, calibration_of(), tmp_path / "e.h5", stop=take_over)
        assert device.armed


@pytest.mark.parametrize(
    ("url", "options"),
    [
        (URL, {"min_photons": 7}),
        (URL, {"min_photons": 2, "keep": "photons<=1"}),
        ("sim://?light=pairs", {"min_photons": 2, "keep": "herald=1,signal=0"}),
    ],
)
def test_a_filter_that_nothing_can_pass_is_refused(tmp_path, url, options):
    calibration = calibration_of() if url == URL else PAIR
    with open_device(url) as device:
        with refused("nothing_passes", kind=InputError):
            record(device, calibration, tmp_path / "e.h5", seconds=0.1, **options)
        device.load(calibration, **options | {"min_photons": 1})


@pytest.mark.parametrize("options", [{"keep": "photons<=1"}, {"min_photons": 1}])
def test_filtered_rows_say_so_wherever_they_go(tmp_path, options):
    def copy_as_if_killed():
        if path.exists():
            shutil.copy(path, tmp_path / "killed.h5")

    path = tmp_path / "e.h5"
    with open_device(URL) as device, pytest.MonkeyPatch.context() as patch:
        patch.setattr(record_and_monitor, "FLUSH_ROWS", 300)
        record(device, calibration_of(), path, events=1500, stop=copy_as_if_killed, **options)
        device.arm()
        live = next(device.events())
    assert (live["flags"] & Flag.FILTERED).all()
    light = statistics(path)["snspd"]
    assert light.g2 == pytest.approx(1, abs=3 * light.g2_error)
    table = pd.DataFrame(read_events(path))[["record", "photons", "projected_ps", "flags"]]
    table.to_csv(tmp_path / "alone.csv")
    for rows in (read_events(path), table, tmp_path / "alone.csv", tmp_path / "killed.h5"):
        with refused("selected_rows", kind=InputError):
            statistics(rows, calibration_of())


@pytest.mark.parametrize("step", ["append", "_count"])
def test_an_interrupt_while_writing_drops_and_doubles_no_row(tmp_path, monkeypatch, step):
    original, signals = getattr(GrowingFile, step), [signal.SIGINT]

    def interrupted(*arguments):
        if step == "_count":
            original(*arguments)
        if signals:
            signal.raise_signal(signals.pop())
        if step == "append":
            original(*arguments)

    monkeypatch.setattr(GrowingFile, step, interrupted)
    monkeypatch.setattr(record_and_monitor, "FLUSH_ROWS", 100)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with open_device(URL) as device, pytest.raises(KeyboardInterrupt):
            record(device, calibration_of(), tmp_path / "e.npy", events=5000)
    finally:
        signal.signal(signal.SIGINT, before)
    assert read_events(tmp_path / "e.npy")["record"].tolist() == list(range(device.control.run.taken))


@pytest.mark.parametrize("arguments", [{"timeout_s": 0.01}, {"events": 0}, {"events": 2.5}, {"seconds": -1}])
def test_a_run_that_gives_nothing_leaves_the_old_file(tmp_path, arguments):
    (tmp_path / "e.csv").write_text("last night")
    with open_device(URL + "&sync_height=0") as device, pytest.raises((DeviceError, InputError)):
        record(device, calibration_of(), tmp_path / "e.csv", overwrite=True, **arguments)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["last night"]


@pytest.mark.skipif(sys.platform != "linux", reason="the soak needs a pseudo-terminal and /proc")
@pytest.mark.long
def test_a_short_soak(tmp_path):
    soak = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/soak.py"))["soak"]
    figures, failed = soak(150_000, tmp_path, byte_faults=3e-4)
    assert failed == []
    assert figures["bytes dropped or flipped"] > 20
