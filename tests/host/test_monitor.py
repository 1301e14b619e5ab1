"""`monitor` watches a run without disturbing it."""

from dataclasses import replace

import numpy as np
import pytest
from demo_calibrations import calibration_of
from live_bench import Tap, tapped
from problems import refused
from rich.console import Console

from snspd_pnr.cli.run_report import frame
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.host.device import Device
from snspd_pnr.host.record_and_monitor import monitor
from snspd_pnr.support.errors import DeviceError

URL = "sim://?mu=1.5&laser_rate=25e6"


def loaded(url=URL, **options):
    device = tapped(url)
    device.load(calibration_of(), **options)
    return device


def test_the_monitor_attaches_without_disturbing_a_tracked_run():
    with loaded(URL + "&drift=20&drift_s=0", min_photons=1) as owner:
        stream, chunks = owner.events(track=True), []
        while not stream.corrections:
            chunks.append(next(stream))
        link = Tap(owner.registers.transport)
        link.wait = lambda: chunks.append(next(stream))  # the owner goes on reading meanwhile
        readings = list(monitor(Device(link), calibration_of(), interval_s=0.01, seconds=0.2))
        assert set(link.written) == {address_of("snapshot")}
        assert owner.counters().lost == 0
    assert np.concatenate(chunks)["record"].tolist() == list(range(sum(map(len, chunks))))
    last = readings[-1]
    assert last.attached
    assert last.corrections[-1].bias_ps == pytest.approx(20, abs=4)
    assert last.counters.triggers / last.seconds == pytest.approx(25e6, rel=0.02)
    assert last.histogram.counts.sum() == pytest.approx(sum(last.counters.photons[1:]), abs=10)


def test_the_monitor_leaves_a_run_with_another_calibration_alone():
    with loaded() as owner:
        owner.arm()
        link = Tap(owner.registers.transport)
        for other in (calibration_of(method="paper"), replace(calibration_of(), bias_ps=tuple(range(8)))):
            with refused("other_calibration", kind=DeviceError):
                next(monitor(Device(link), other))
        assert set(link.written) == {address_of("snapshot")}


def test_a_core_without_a_histogram_is_watched_but_not_tracked():
    with tapped(URL, histogram_bins=0) as device:
        reading = next(monitor(device, calibration_of(), interval_s=0.01))
        assert reading.distribution.events > 0
        assert "no histogram" in "".join(frame(reading, "", Console(width=80, height=24)))
        with refused("no_histogram", kind=DeviceError):
            device.events(track=True)


def test_a_monitor_on_the_same_device_leaves_the_stream_its_corrections():
    with loaded(URL + "&drift=20&drift_s=0") as device:
        stream = device.events(track=True)
        next(monitor(device, calibration_of(), interval_s=0.001))
        chunks = [next(stream) for _ in range(40)]
    events, first = np.concatenate(chunks), stream.corrections[0]
    assert first.first_record == events["record"][events["revision"] == 1][0]
