"""Captured samples are in order after the timestamp has wrapped, with lanes that are no power of two."""

from functools import cache

import numpy as np
from live_bench import Tap

from snspd_pnr import CoreConfig, Device
from snspd_pnr.gateware.formats import TriggerSource
from snspd_pnr.gateware.integer_model import Beats
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.host.capture.scope import Scope, View
from snspd_pnr.sim.engines.interpreted import InterpretedEngine
from snspd_pnr.sim.transport import SimTransport

CONFIG = CoreConfig(
    lanes=3, counter_bits=4, max_window=8, max_before=0, max_after=0, banks=1, max_photons=1, corrections=0,
    event_depth=2, histogram_bins=0, capture_depth=8, setup_checks=0, run_ahead=0, max_gate_delay=0,
)  # fmt: skip
RATE, WRAP = 1e6, 4096  # of the timestamp, in samples
engine = cache(InterpretedEngine)  # slow to build


class Ramp(SimTransport):
    """In the first wait of a run, it sends samples that count up from 0. That takes `run_s`."""

    def __init__(self, triggers, run_s):
        super().__init__(engine(CONFIG))
        self._triggers, self._run_s = np.array(triggers), run_s

    def wait(self):
        if self.seconds() or not all(
            self.read(address_of(name), 1) == 1 for name in ("armed", "trigger_source")
        ):
            return super().wait()
        lanes = np.full(self._triggers[-1] // 3 + 6, -1)
        lanes[self._triggers // 3] = self._triggers % 3
        ramp = np.arange(3 * len(lanes), dtype=np.int16)
        self.feed(Beats(snspd=ramp[None], sync=ramp, trigger_lane=lanes))
        self._seconds = self._run_s


def take(triggers, run_s):
    with Device(Tap(Ramp(triggers, run_s))) as device:
        return Scope(device.control, RATE, 5).take(
            View(source=TriggerSource.EXTERNAL, samples=8), len(triggers)
        )


def test_records_stay_in_order():
    traces = take([1000, WRAP + 4], (WRAP + 20) / RATE)
    assert traces.snspd.tolist() == [list(range(start, start + 8)) for start in (1000, WRAP + 4)]
