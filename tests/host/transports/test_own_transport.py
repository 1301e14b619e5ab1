"""Transports that users write."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from demo_calibrations import calibration_of
from live_bench import Tap
from problems import refused

from snspd_pnr import Device, DeviceError, record, simulate, synthesize
from snspd_pnr.host.transports import Transport
from snspd_pnr.host.transports.urls import open_transport

URL = "sim://?mu=1.5&laser_rate=25e6"


class ThreeMethods(Transport):
    """Like a board, this one runs on by itself."""

    def __init__(self):
        self.board, self.closed = open_transport(URL + "&pulses_per_wait=4"), False

    def read(self, address, count):
        self.board.wait()
        return self.board.read(address, count)

    def write(self, address, words):
        self.board.write(address, words)

    def close(self):
        self.closed = True


def test_read_write_and_close_are_enough(tmp_path):
    with Device(link := ThreeMethods()) as device:
        run = record(device, calibration_of(), tmp_path / "events.npy", events=300)
        with refused("no_replay_memory", kind=DeviceError):
            simulate(calibration_of(), synthesize(mu=1, records=2).traces, device=device)
    events = np.load(tmp_path / "events.npy")
    assert (len(events), run.counters.lost, link.closed) == (300, 0, True)
    assert np.abs(np.diff(events["timestamp"]) - 200).max() < 2


def test_the_driver_needs_few_round_trips():
    class Counting(Tap):
        trips = 0

        def batch(self, writes, reads):
            self.trips += 1
            return super().batch(writes, reads)

    def trips(ask):
        before = link.trips
        ask()
        return link.trips - before

    with Device(link := Counting(open_transport(URL))) as device:
        assert trips(lambda: device.load(calibration_of())) < 15
        device.arm()
        assert trips(device.read_events) < 12  # the first also starts the watch for drift
        link.wait()
        assert [trips(ask) for ask in (device.counters, device.histogram, device.read_events)] == [1, 1, 3]


@pytest.mark.parametrize("given", ["sim://", SimpleNamespace(read=None, write=None, close=None)])
def test_only_a_subclass_is_a_transport(given):
    with refused("wrong_type", "Transport", "open_device"):
        Device(given)


def test_the_example_in_the_manual(capsys):
    page = (Path(__file__).parents[3] / "docs/transports.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert re.search(r"read 2 words at 0x0\n(.*\n)+<Device: build \w+, 16 lanes>", capsys.readouterr().out)
