"""A run owns its output and its device, and the driver never runs with settings that were not asked for."""

import numpy as np
import pytest
from demo_calibrations import calibration_of
from live_bench import Tap
from problems import refused

from snspd_pnr import Device, DeviceError, capture, monitor, open_device, record, write_events
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.results.counters import COUNTERS
from snspd_pnr.results.events.table import LIVE

URL = "sim://?mu=1.5&laser_rate=25e6"


@pytest.fixture
def programs(tmp_path):
    """Two programs with the same core, as over UIO."""
    with open_device(URL) as device:
        links = Tap(device.registers.transport), Tap(device.registers.transport)
        for link in links:
            link.identity = str(tmp_path)
        yield [*map(Device, links)]


def test_others_can_only_look_on_at_a_run(programs, tmp_path):
    (owner, other), calibration, tried = programs, calibration_of(), []

    def interfere():
        if not tried:
            tried.extend(monitor(other, calibration, seconds=0.01))
            for attempt in (
                lambda: other.load(calibration),
                other.disarm,
                other.read_events,
                lambda: capture(other, 10),
                lambda: next(monitor(other, calibration, track=True)),
                lambda: record(other, calibration, tmp_path / "other.npy", events=10),
            ):
                with refused("device_owned", kind=DeviceError):
                    attempt()
            with open_device(URL) as third, refused("in_use", "e.npy"):
                record(third, calibration, tmp_path / "." / "e.npy", events=10)
            with refused("in_use", "e.npy"):
                write_events(tmp_path / "e.npy", np.zeros(3, LIVE), overwrite=True)
            assert set(other.registers.transport.written) == {address_of("snapshot")}
        return False

    assert record(owner, calibration, tmp_path / "e.npy", events=300, stop=interfere).rows == 300
    assert tried[-1].attached
    assert record(other, calibration, tmp_path / "e.npy", events=10, overwrite=True).rows == 10


def test_a_monitor_that_started_a_run_does_not_own_it(programs):
    next(monitor(programs[0], calibration_of(), interval_s=0.01))
    programs[1].load(calibration_of())
    assert not programs[1].armed


def test_a_captures_settings_are_never_armed():
    with open_device(URL) as device:
        device.load(calibration_of())
        capture(device, 20)
        with refused("not_loaded", "capture", kind=DeviceError):
            device.arm()
        assert not device.armed


@pytest.mark.parametrize("options", [{"events": 0}, {"events": 2.5}, {"timeout_s": 0}])
def test_a_refused_run_writes_nothing(options, programs, tmp_path):
    with refused("bad_option" if "timeout_s" in options else "out_of_range"):
        record(programs[0], calibration_of(), tmp_path / "e.npy", **options)
    assert programs[0].registers.transport.written == []
    programs[0].load(calibration_of())
    with refused("bad_option" if "timeout_s" in options else "out_of_range"):
        programs[0].events(options.get("events"), timeout_s=options.get("timeout_s", 1))
    assert not programs[0].armed


def test_an_onlooker_takes_a_new_run_for_no_wrap():
    class Narrow(Tap):
        def read(self, address, count):
            words = super().read(address, count)
            return words & 0xFFFF if address in (COUNTERS[0].address, address_of("histogram")) else words

    with open_device(URL) as owner:
        onlooker = Device(Narrow(owner.registers.transport, counter_bits=16))
        owner.load(calibration_of())
        for waits in (3, 1):
            owner.arm()
            for _ in range(waits):
                owner.registers.transport.wait()
            owner.disarm()
            owner.registers.transport.wait()
            assert np.array_equal(onlooker.control.histogram(), owner.control.histogram())
            assert onlooker.counters() == owner.counters()
