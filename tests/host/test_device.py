"""The driver on the simulated gateware: loading, running and reading events."""

from dataclasses import replace

import numpy as np
import pytest
from demo_calibrations import calibration_of
from faulty_line import FaultyLine
from live_bench import Truth, tapped, wrong_share
from problems import refused

from snspd_pnr.host.device import open_device
from snspd_pnr.support.errors import CalibrationError, DeviceError, InputError

URL = "sim://?mu=1.5&laser_rate=25e6"


def loaded(url=URL, **options):
    device = tapped(url)
    device.load(calibration_of(), **options)
    return device


@pytest.mark.parametrize("laser_rate", [10e6, 80e6])
def test_events_gives_exactly_the_count_and_loses_none(laser_rate):
    with open_device(f"sim://?mu=1.5&laser_rate={laser_rate}") as device:
        truth = Truth(device)
        device.load(calibration_of())
        events = np.concatenate([*device.events(700), *device.events(501)])
        counters = device.counters()
    assert events["record"].tolist() == list(range(1201))
    assert np.abs(np.diff(events["timestamp"]) - 5e9 / laser_rate).max() < 2
    assert (counters.read, counters.lost) == (1201, 0)
    assert counters.triggers == counters.read + counters.waiting + counters.in_flight
    assert laser_rate > 10e6 or wrong_share(events, truth.photons(events)) < 0.07


@pytest.mark.quick
def test_without_a_count_the_events_end_when_the_core_is_disarmed():
    with loaded(min_photons=2) as device:
        chunks = []
        for chunk in device.events():
            chunks.append(chunk)
            if len(chunks) == 3:
                device.disarm()
        events, counters = np.concatenate(chunks), device.counters()
    assert events["photons"].min() == 2
    assert len(events) == sum(counters.photons[2:]) == counters.triggers - counters.filtered


def test_a_filter_that_no_event_can_pass_is_refused():
    with loaded(min_photons=3) as device:
        with refused("nothing_passes", "--min-photons 4", kind=InputError):
            device.load(calibration_of(), min_photons=4)


@pytest.mark.quick
def test_a_disarmed_core_cannot_fill_a_count():
    with loaded() as device:
        stream = device.events(10_000)
        device.disarm()
        with refused("disarmed", kind=DeviceError):
            list(stream)


def test_events_of_an_earlier_run_are_never_read_with_a_new_calibration():
    with loaded() as device:
        device.arm()
        device.registers.transport.wait()
        device.load(calibration_of(method="paper"))
        with refused("not_armed", kind=DeviceError):
            device.read_events()
        assert not device.histogram().counts.any()


def test_no_trigger_times_out_but_rare_events_do_not():
    with loaded(URL + "&sync_height=1000") as device, refused("no_sync", kind=DeviceError):
        next(device.events(timeout_s=0.01))
    with loaded("sim://?mu=0&laser_rate=25e6&pulses_per_wait=8", min_photons=1) as device:
        stream = device.events(timeout_s=0.001)
        assert sum(len(stream.poll()) for _ in range(40)) == 0


def test_a_silent_port_and_one_in_use():
    with FaultyLine(lambda _: b"") as line:
        with refused("no_answer", kind=DeviceError):
            open_device(f"{line.port}?timeout=0.1")
        with pytest.importorskip("serial").Serial(line.port, exclusive=True):
            with refused("port_in_use", kind=DeviceError):
                open_device(line.port)


def test_a_calibration_for_another_rate_is_refused_before_any_write():
    with tapped() as device, refused("other_sample_rate", "2.5 GS/s", kind=CalibrationError):
        device.load(replace(calibration_of(), sample_rate=2.5e9))
    assert device.registers.transport.written == []


def test_an_old_stream_never_corrects_a_new_calibration():
    with loaded(URL + "&drift=20&drift_s=0") as device:
        stream = device.events(track=True)
        device.load(calibration_of(method="paper"))
        device.arm()
        events = np.concatenate([next(stream) for _ in range(40)])
    assert len(events) > 4000
    assert not events["revision"].any()
