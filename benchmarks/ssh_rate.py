"""`pnr record` through the agent and a local sshd into an .h5 file, against `cat` through the same ssh.

No simulator gives millions of events a second, so the board's DMA repeats a synthetic recording's, as fast as
the agent takes them, and its counters follow. Fails below 5 million events a second and half of `cat`'s rate,
or if four times the events take a fifth more memory. Runs on Linux, with what `make test` installs.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

import snspd_pnr as pnr
from snspd_pnr.gateware.adapters.packets import MARK
from snspd_pnr.gateware.formats import EVENT
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.host.transports.agent import PACKET_EVENTS
from snspd_pnr.host.transports.ssh import ssh_command
from snspd_pnr.results.counters import COUNTER_SLOTS, SLOTS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/helpers"))
from loopback_ssh import LoopbackSsh, write_build
from rfsoc_bench import SAMPLE_RATE
from simulated_rfsoc import CORE, SimulatedRfsoc

TARGET_RATE, EVENT_BYTES, PACKETS, MOST_GROWTH = 5e6, 16, 4, 1.2
DETECTOR = replace(pnr.DETECTORS["demo"], sample_rate=SAMPLE_RATE)
COUNTERS, HISTOGRAM = (CORE + 4 * address_of(name) for name in ("count_triggers", "histogram"))


class Firehose(SimulatedRfsoc):
    """Its registers are the simulated core's, but for the counters and the histogram."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        traces = pnr.synthesize(DETECTOR, mu=1.5, records=PACKETS * PACKET_EVENTS, samples=96, seed=3).traces
        loaded = pnr.quantise(calibration := folder / "cal.json", self.config)
        events, settings = pnr.classify(calibration, traces), loaded.settings
        fields = {name: events[name].astype(np.int64) for name in ("photons", "flags")}
        fields["projection"] = np.rint(events["projected_ps"] / loaded.unit_ps).astype(np.int64)
        halves = np.zeros((len(events), 2), np.int64)
        for name, values in fields.items():
            halves[:, EVENT[name].offset // 64] |= (
                values % (1 << EVENT[name].width) << EVENT[name].offset % 64
            )
        self.packets, self.tallies = np.split(halves, PACKETS), []
        bins = np.clip(fields["projection"] - settings.histogram_start >> settings.histogram_shift, 0, 255)
        for photons, own in zip(np.split(fields["photons"], PACKETS), np.split(bins, PACKETS), strict=True):
            counts, numbers = np.zeros(COUNTER_SLOTS, np.int64), np.bincount(photons + 1, minlength=9)
            counts[[SLOTS["triggers"], SLOTS["queued"]]] = PACKET_EVENTS
            counts[SLOTS["no_verdict"] :][:9] = numbers
            self.tallies.append(np.r_[counts, np.bincount(own[photons != 0], minlength=256)])
        self.tally, self.sent, self.token, self.is_running = 0 * self.tallies[0], 0, 0, False

    def write(self, address: int, words: list[int]) -> None:
        super().write(address, words)
        if address == CORE + 4 * address_of("token"):
            self.token = words[0]
        elif address == CORE + 4 * address_of("run") and (is_running := bool(words[0])) != self.is_running:
            self.is_running = is_running
            if is_running:
                self.tally[:], self.sent = 0, 0

    def read(self, address: int, count: int) -> list[int]:
        if address in (COUNTERS, HISTOGRAM):
            return np.split(self.tally, [COUNTER_SLOTS])[address == HISTOGRAM].view(np.uint32).tolist()
        return super().read(address, count)

    def pass_time(self) -> None:
        if not self.is_running:
            super().pass_time()
        self._beats, self._lasts = bytearray(), bytearray()

    def _move_data(self) -> None:
        if self.is_running:
            turn = self.sent // PACKET_EVENTS % PACKETS
            self.tally, self.sent = self.tally + self.tallies[turn], self.sent + PACKET_EVENTS
            trailer = np.array([self.token << 32 | MARK, self.sent], np.int64)
            self._beats = bytearray(self.packets[turn]) + trailer.tobytes()
            self._lasts = bytearray(PACKET_EVENTS) + b"\1"
            super()._move_data()


def be_the_board(folder: Path, ready: Connection) -> None:
    Firehose(folder)
    ready.send(True)
    threading.Event().wait()


def peak_mb(process: str) -> float:
    status = Path("/proc", process, "status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e3


def record(url: str, folder: Path, events: int) -> tuple[float, float, float]:
    """Events a second, from loading to the closed file, and the peak memory of the host and the agent."""
    with pnr.open_device(url) as device:
        began = time.perf_counter()
        run = pnr.record(device, folder / "cal.json", folder / "events.h5", events=events)
        rate, agent = events / (time.perf_counter() - began), (folder / "agents").read_text().split()[-1]
        assert run.counters.triggers == run.rows + run.counters.waiting + run.counters.lost
        (folder / "events.h5").unlink()
        return rate, peak_mb("self"), peak_mb(agent)


def cat_rate(url: str, folder: Path, events: int) -> float:
    """Events a second, from the first byte to the last. The bytes go nowhere."""
    with (folder / "zeros").open("wb") as file:
        file.truncate(events * EVENT_BYTES)
    command = [*ssh_command(url.removeprefix("ssh://"))[:-1], f"cat {folder / 'zeros'}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as process:
        process.stdout.read(1)
        began = time.perf_counter()
        while process.stdout.read(1 << 20):
            pass
    return events / (time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000_000)
    events, apart = parser.parse_args().events, multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name:
        folder, (waiting, ready) = Path(name), apart.Pipe()
        pnr.calibrate(None, pnr.synthesize(DETECTOR, mu=1.5, records=20_000).traces).save(folder / "cal.json")
        (board := apart.Process(target=be_the_board, args=(folder, ready), daemon=True)).start()
        while not waiting.poll(1):
            assert board.is_alive()
        ssh = LoopbackSsh(folder)
        try:
            os.environ["PATH"] = f"{ssh.client_folder}{os.pathsep}{os.environ['PATH']}"
            pnr.program(write_build(folder / "bitstream"), device=ssh.url)
            baseline, runs = cat_rate(ssh.url, folder, events), {}
            for count in (events // 4, events):
                with apart.Pool(1) as pool:
                    runs[count] = pool.apply(record, (ssh.url, folder, count))
        finally:
            ssh.close()
            board.terminate()
            board.join()
    print("| | million events a second | against `cat` | host (MB) | agent (MB) |\n|---|--:|--:|--:|--:|")
    print(f"| `cat` | {baseline / 1e6:.1f} | 1 | | |")
    for count, (rate, host, agent) in runs.items():
        speed = f"{rate / 1e6:.1f} | {rate / baseline:.2f}"
        print(f"| `record`, {count:,} events | {speed} | {host:.0f} | {agent:.0f} |")
    short, long = np.array(list(runs.values()))
    sys.exit(bool(long[0] < min(TARGET_RATE, baseline / 2) or (long[1:] > MOST_GROWTH * short[1:]).any()))


if __name__ == "__main__":
    main()
