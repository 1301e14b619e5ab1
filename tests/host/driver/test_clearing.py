"""Loading ends the last run without arming the core, and sends none of its events again."""

from dataclasses import replace

import numpy as np
from core_bench import random_settings
from demo_calibrations import calibration_of
from live_bench import Probe

from snspd_pnr import CoreConfig, Device, open_device
from snspd_pnr.gateware.formats import TriggerSource
from snspd_pnr.gateware.integer_model import Beats
from snspd_pnr.sim.engines import bench, interpreted
from snspd_pnr.sim.transport import SimTransport

TINY = CoreConfig(
    lanes=1, max_window=8, max_before=0, max_after=0, banks=1, max_photons=1, corrections=0, event_depth=8,
    histogram_bins=0, capture_depth=0, counter_bits=8, setup_checks=0, run_ahead=0, max_gate_delay=0,
)  # fmt: skip


class DrainedBench(bench.Bench):
    """Takes each event from the stream, and shows that in the place of the first gate."""

    def elaborate(self, platform):
        m, events = super().elaborate(platform), self._core.events
        m.d.comb += [events.ready.eq(1), self.outputs[32 * bench.GATE_SAMPLES].eq(events.valid)]
        return m


def test_loading_does_not_raise_armed():
    with open_device("sim://") as device:
        probe = Probe(device)
        device.load(calibration_of())
        assert not any((outputs[:, bench.PINS] & bench.ARMED).any() for _, outputs in probe.calls)
        device.arm()
        assert probe.calls[-1][1][-1, bench.PINS] & bench.ARMED


def test_events_that_waited_for_the_bus_do_not_leave_on_the_stream(monkeypatch):
    monkeypatch.setattr(interpreted, "Bench", DrainedBench)
    settings = random_settings(np.random.default_rng(0), TINY, source=TriggerSource.FREE_RUNNING, holdoff=10)
    silence = Beats(snspd=np.zeros((1, 40), np.int16), sync=np.zeros(40, np.int16))
    with Device(link := SimTransport(interpreted.InterpretedEngine(TINY))) as device:
        probe, sent = Probe(device), []
        for stream in (False, True):
            device.control.configure(replace(settings, stream=stream))
            device.arm()
            sent.append(sum(outputs[:, bench.GATE_SAMPLES].sum() for _, outputs in probe.calls))
            link.feed(silence)
            link.wait()
            assert (queued := device.counters().queued) >= 3
        assert sent == [0, 0]
        assert sum(outputs[:, bench.GATE_SAMPLES].sum() for _, outputs in probe.calls) == queued
