"""Records from the simulated gateware through the serial driver, over a slow line that damages bytes.

    python benchmarks/soak.py [--triggers 10000000]

The core's pins are the witness: the sync crossings while it is armed, and the feed-forward answer to each.
The script fails unless the counters and every row of the file agree with them, and memory stays flat.
It needs Linux, for the pseudo-terminal and for /proc.
"""

import argparse
import mmap
import sys
import tempfile
import time
import warnings
from pathlib import Path

import h5py  # noqa: F401 (the first flush would load it, which in a short run looks like growth)
import numpy as np

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.calibration.projection import crossings
from snspd_pnr.gateware.adapters.uart_bridge import REPLY_HEADER, REQUEST_HEADER, SEQUENCE_BITS, VERSION
from snspd_pnr.gateware.config import CoreConfig
from snspd_pnr.host.device import Device
from snspd_pnr.host.record_and_monitor import record
from snspd_pnr.host.transports.uart import BOUNDARY_BYTE, SerialTransport, decode_frame, encode_frame
from snspd_pnr.results.events.files import read_about, read_events
from snspd_pnr.sim.detector import DetectorStream, synthesize
from snspd_pnr.sim.engines import bench
from snspd_pnr.sim.engines.compiled import CompiledEngine
from snspd_pnr.sim.transport import SimTransport
from snspd_pnr.support.errors import PnrWarning

sys.path.append(str(Path(__file__).parents[1] / "tests/helpers"))
from faulty_line import FaultyLine

LASER_RATE = 125e6  # a trigger every 2.5 clocks
PULSES_A_REQUEST = 256
BYTE_FAULTS = 1e-4
ALLOWED_GROWTH_MB = 8


class Witness:
    """An engine that also notes what passes the core's pins."""

    def __init__(self, trigger, answers):
        self._engine, self._trigger, self._answers = CompiledEngine(CoreConfig()), trigger, answers
        self.config, self.close = self._engine.config, self._engine.close
        self.triggers, self._was_armed, self._last_sync = 0, False, np.zeros(1, np.int16)

    def run(self, stimulus):
        outputs = self._engine.run(stimulus)
        pins, sync = outputs[:, bench.PINS], stimulus.samples[:, 1].ravel()
        crossed = crossings(np.r_[self._last_sync, sync], self._trigger.level, self._trigger.rising)[1:]
        armed = pins & bench.ARMED > 0
        if len(starts := np.flatnonzero(armed & ~np.r_[self._was_armed, armed[:-1]])):
            # Arming begins a new count. Loading arms too, for an empty run that clears the core.
            self.triggers, armed[: starts[-1]] = 0, False
        self.triggers += int(crossed.reshape(len(pins), -1)[armed].sum())
        self._was_armed = armed[-1]
        self._last_sync = sync[-1:]
        self._answers.write((pins[pins & bench.STROBE > 0] & bench.NUMBER).astype(np.uint8).tobytes())
        return outputs


class SlowBridge:
    """The serial protocol in front of a simulated core, which runs on for a while with each request."""

    def __init__(self, core):
        self._core, self._expected, self._pending = core, 0, b""

    def step(self, data):
        *bodies, self._pending = (self._pending + data).split(BOUNDARY_BYTE)
        return b"".join(encode_frame(self._answer(*frame)) for frame in map(decode_frame, bodies) if frame)

    def _answer(self, header, address, *words):
        request, data = REQUEST_HEADER.from_bits(header), []
        if executed := request.sequence == self._expected:
            self._expected = (self._expected + 1) % (1 << SEQUENCE_BITS)
            self._core.wait()
            if words:
                self._core.write(address, words)
            else:
                data = self._core.read(address, request.count).tolist()
        fields = {"sequence": request.sequence, "expected": self._expected, "executed": executed}
        return [
            REPLY_HEADER.const({**fields, "reply": 1, "version": VERSION, "burst_shift": 1}).as_bits(),
            *data,
        ]


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6


def soak(triggers, folder, byte_faults=BYTE_FAULTS):
    """The figures of one run, and the checks that it failed."""
    reference, bright = synthesize(mu=0.05, records=2000, clicks_only=True), synthesize(mu=1.5, records=5000)
    calibration = calibrate(reference.traces, bright.traces, method="paper")
    stream = DetectorStream(mu=0.5, laser_rate=LASER_RATE)
    period, memory = stream.detector.sample_rate / LASER_RATE, {}

    def enough():
        memory[10 * witness.triggers // triggers] = resident_mb()  # at the end of each tenth
        return witness.triggers >= triggers

    with (
        (folder / "answers").open("wb") as spool,
        warnings.catch_warnings(action="ignore", category=PnrWarning),
    ):
        witness = Witness(calibration.trigger, spool)
        core = SimTransport(witness, stream, witness.config.beats(round(PULSES_A_REQUEST * period)))
        with FaultyLine(SlowBridge(core).step, byte_faults=byte_faults) as line:
            with Device(link := SerialTransport(line.port, timeout=60)) as device:
                run = record(device, calibration, folder / "events.h5", stop=enough, timeout_s=60)

    counters, events = run.counters, read_events(folder / "events.h5")
    answers = np.fromfile(folder / "answers", np.uint8)
    pulses = np.rint((events["timestamp"] - events["timestamp"][0]) / period).astype(np.int64)
    answered = pulses < len(answers)  # the pins fall silent on disarming, a few events before the FIFO
    unanswered = np.array(counters.photons) - np.bincount(answers, minlength=len(counters.photons))
    figures = {
        "triggers at the pins": witness.triggers,
        "triggers counted": counters.triggers,
        "rows in the file": len(events),
        "counted as lost": counters.lost,
        "bytes dropped or flipped": line.dropped + line.flipped,
        "requests sent again": link.retries,
        "memory after a fifth, MB": round(early := memory[min(tenth for tenth in memory if tenth)], 1),
        "most memory since, MB": round(most := max(mb for tenth, mb in memory.items() if tenth), 1),
    }
    checks = {
        "the counter has every trigger": counters.triggers == witness.triggers >= triggers,
        "each trigger is a row or a loss": counters.triggers == len(events) + counters.lost,
        "the file has the counters": read_about(folder / "events.h5")["counters"]["lost_full"]
        == counters.lost,
        "the class counts are the pins'": unanswered.min() >= 0 and unanswered.sum() < 20,
        "the histogram has every click but strays": run.histogram.counts.sum()
        == counters.triggers - counters.photons[0] - counters.stray,
        "no row repeats": (np.diff(pulses) > 0).all() and (events["record"] == np.arange(len(events))).all(),
        "each row is its pulse's answer": (events["photons"][answered] == answers[pulses[answered]]).all(),
        "the reader was slow and the line bad": counters.lost > len(events) and link.retries > 0,
        "memory stayed flat": most - early < ALLOWED_GROWTH_MB,
        "the steady set-up gave no alarm": not run.findings,
    }
    return figures, [name for name, passed in checks.items() if not passed]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--triggers", type=int, default=10_000_000)
    triggers = parser.parse_args().triggers
    with tempfile.TemporaryDirectory() as folder:
        figures, failed = soak(triggers, Path(folder))
    for name, value in {**figures, "CPU-seconds": round(time.process_time())}.items():
        print(f"{name:<26}{value:>12,}")
    sys.exit(f"Not true: {'; '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
