"""An input on another tile than the sync, whose delay changes by half samples when the converter starts."""

import re

import pytest
from demo_calibrations import calibration_of
from problems import refused, warned

from snspd_pnr import (
    DETECTORS,
    CalibrationError,
    Device,
    DeviceError,
    open_device,
    read_about,
    record,
)
from snspd_pnr.host.capture import pulse_search
from snspd_pnr.host.transports.urls import open_transport


def load(late_ps, mu=1.0, detector="demo"):
    delay_ns = DETECTORS[detector].delay_ns + late_ps / 1e3
    with open_device(f"sim://?detector={detector}&mu={mu}&delay_ns={delay_ns}") as device:
        device.registers.transport.unaligned_inputs = (0,)
        try:
            device.load(calibration_of(detector))
        finally:
            assert not device.armed
        return device.control.run.borrowed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("late_ps", "mu"), [(0, 0.2), (4, 3)])
def test_the_same_offset_loads(late_ps, mu):
    assert not load(late_ps, mu)


@pytest.mark.parametrize("late_ps", [100, -200, 2400, -4900])
def test_a_new_offset_is_refused(late_ps):
    with refused("delay_changed", kind=CalibrationError) as raised:
        load(late_ps)
    size, way = re.search(r"come ([\d,]+) ps (later|earlier)", str(raised.value)).groups()
    assert int(size.replace(",", "")) * (1 if way == "later" else -1) == pytest.approx(late_ps, rel=0.3)


def test_without_light_it_warns_and_a_recording_keeps_that(monkeypatch, tmp_path):
    monkeypatch.setattr(pulse_search, "TIMEOUT_S", 0.1)
    with open_device("sim://?mu=0") as device:
        device.registers.transport.unaligned_inputs = (0,)
        with warned("delay_unchecked", "Input 1, snspd", pulse_search.UNCHECKED["no_light"]) as said:
            record(device, calibration_of(), tmp_path / "events.npy", events=10)
    assert read_about(tmp_path / "events.npy")["load_warnings"] == [str(said[0].message)]


@pytest.mark.parametrize(
    ("late_ps", "mu", "detector", "cause"),
    [
        (-100, 20, "demo", "delay_hidden"),
        (-100, 0.3, "paper", "few_singles"),
        (25, 1, "demo", "drift"),
    ],
)
def test_pulses_that_could_hide_a_new_offset_warn(late_ps, mu, detector, cause):
    with warned("delay_unchecked", pulse_search.UNCHECKED[cause]):
        load(late_ps, mu, detector)


@pytest.mark.filterwarnings("error")
def test_another_programs_run_is_no_lack_of_light(tmp_path):
    transports = [open_transport("sim://") for _ in range(2)]
    for transport in transports:
        transport.identity, transport.unaligned_inputs = str(tmp_path), (0,)
    with Device(transports[0]) as owner, Device(transports[1]) as other:
        owner.control.claim()
        with refused("device_owned", kind=DeviceError):
            other.load(calibration_of())
