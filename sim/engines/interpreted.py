"""The gateware in Amaranth's own simulator, which is slow but needs no compiler and shows every signal."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from amaranth import Cat, ClockDomain, Module
from amaranth.sim import Simulator
from numpy.typing import NDArray

from ...gateware.config import CoreConfig
from ...support.arguments import PathLike
from .bench import OUTPUT_WORDS, Bench, Stimulus

PERIOD_S = 1e-8


class InterpretedEngine:
    """With `vcd`, that file holds the waveforms once the engine is closed."""

    def __init__(self, config: CoreConfig, rate_khz: int = 0, vcd: PathLike | None = None) -> None:
        self.config = config
        self._bench = Bench(config, build_id=0)
        self._rate_khz = rate_khz
        self._rows: list[tuple[int, int]] = []
        self._outputs: list[int] = []
        top = Module()
        top.domains.sync = self._domain = ClockDomain("sync")
        top.submodules.bench = self._bench
        self._simulator = Simulator(top)
        self._simulator.add_clock(PERIOD_S)
        self._simulator.add_testbench(self._drive, background=True)
        self._files = ExitStack()
        if vcd is not None:
            self._files.enter_context(self._simulator.write_vcd(str(vcd)))

    async def _drive(self, context: Any) -> None:
        bench = self._bench
        context.set(bench.rate_khz, self._rate_khz)
        while True:
            # Waiting first leaves the simulator at rest here, between two calls of `run`.
            await context.negedge(self._domain.clk)
            samples, control = self._rows[len(self._outputs)]
            context.set(Cat(bench.samples, bench.control), samples | control << len(bench.samples))
            self._outputs.append(context.get(bench.outputs))

    def run(self, stimulus: Stimulus) -> NDArray[np.uint32]:
        self._rows = [
            (int.from_bytes(samples.tobytes(), "little"), int.from_bytes(control.tobytes(), "little"))
            for samples, control in zip(stimulus.samples, stimulus.control, strict=True)
        ]
        self._outputs = []
        while len(self._outputs) < len(self._rows):
            self._simulator.advance()
        rows = bytearray().join(row.to_bytes(4 * OUTPUT_WORDS, "little") for row in self._outputs)
        return np.frombuffer(rows, "<u4").reshape(-1, OUTPUT_WORDS)

    def close(self) -> None:
        self._files.close()
