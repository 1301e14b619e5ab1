"""The projection: both windows times their coefficients, plus a bias and a recovery correction."""

import numpy as np
from amaranth import Module, Mux, Signal, signed
from amaranth.lib import memory
from amaranth.lib.wiring import In, Out
from numpy.typing import NDArray

from ..config import CoreConfig
from ..formats import MemoryPort, WindowSlice, step_layout
from ..parts.arithmetic import Multiplier, accumulate
from ..parts.pipeline import Block, delayed, less, registered, select
from ..registers import group_signature
from ..stages import stages_of


def dot(windows: NDArray[np.int16], weights: NDArray[np.int64], bank: NDArray[np.int64]) -> NDArray[np.int64]:
    """The model: each window times its bank's weights. Sums stay far below 2**53, so floats are exact."""
    sums = windows.astype(np.float64) @ weights.T.astype(np.float64)
    return np.asarray(sums.take(np.arange(0, sums.size, len(weights)) + bank), np.int64)


class Projector(Block):
    """Sums sample × weight over both windows, a slice a clock, with enough bits that it cannot overflow.

    step, snspd, sync: a step and its slices.
    bias, correction: from `Offsets`.
    projection: `Stages.projection` clocks after an event's last step; the sum's top bits plus those two.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config = config
        super().__init__(
            step=In(step_layout(config)),
            snspd=In(WindowSlice(config)),
            sync=In(WindowSlice(config)),
            bias=In(signed(config.bias_bits)),
            correction=In(signed(config.bias_bits)),
            projection=Out(signed(config.projection_bits)),
        )

    def add_logic(self, m: Module) -> None:
        config, stages, shift = self._config, stages_of(self._config), self._config.projection_shift
        terms = [(stages.bias, self.bias.shift_left(shift))]
        if config.corrections:
            terms.append((stages.correction, self.correction.shift_left(shift)))
        for lane in range(config.lanes):
            for name, channel in (("snspd", self.snspd), ("sync", self.sync)):
                m.submodules[f"{name}_{lane}"] = multiplier = Multiplier(config)
                m.d.comb += multiplier.inputs(sample=channel.samples[lane], weight=channel.weights[lane])
                terms.append((stages.products, delayed(m, multiplier.product, stages.fast)))
        total = Signal(signed(len(self.projection) + shift), reset_less=True)
        accumulate(m, total, terms, stages.additions, self.step)
        m.d.comb += self.projection.eq(total[shift:])


def recovery_correction(
    since_click: NDArray[np.int64], table: tuple[int, ...], shift: int, limit: int
) -> NDArray[np.int64]:
    """The model: entry `since_click >> shift` of `table`, or 0 beyond its end and from the `limit` on."""
    if not table:
        return np.zeros_like(since_click)
    index = np.where(since_click < limit, np.minimum(since_click >> shift, len(table)), len(table))
    return np.asarray(np.array([*table, 0], np.int64)[index])


class Offsets(Block):
    """Looks up the `bias` and `correction` of one event a clock, each for the stage of its name.

    last, phase: an event's last step leaves the front. For any other step, both results are 0.
    elapsed: from the `ClickTimer`.
    commit: two clocks before a `bias`, puts the staged ones in force for it.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config = config
        super().__init__(
            banks=In(group_signature(config, "phase")),
            settings=In(group_signature(config, "recovery")),
            table=In(MemoryPort(config.corrections, latency=2)),
            commit=In(1),
            last=In(1),
            phase=In(config.phase_bits),
            elapsed=In(config.time_bits),
            bias=Out(signed(config.bias_bits)),
            correction=Out(signed(config.bias_bits)),
        )

    def add_logic(self, m: Module) -> None:
        biases = [registered(m, bias, enable=self.commit, name="bias") for bias in self.banks.bias]
        phase, last = (delayed(m, port, stages_of(self._config).bias - 1) for port in (self.phase, self.last))
        m.d.sync += self.bias.eq(Mux(last, select(biases, phase), 0))
        if self._config.corrections:
            self._correct(m)

    def _correct(self, m: Module) -> None:
        config, port = self._config, self.table
        # Small enough for distributed RAM, which is quick without an output register.
        m.submodules.table = table = memory.Memory(
            shape=self.correction.shape(), depth=config.corrections, init=[]
        )
        write = table.write_port()
        read_back, look_up = table.read_port(domain="comb"), table.read_port(domain="comb")
        m.d.comb += [
            write.en.eq(registered(m, port.write)),
            write.addr.eq(registered(m, port.address)),
            write.data.eq(registered(m, port.write_data)),
            read_back.addr.eq(write.addr),
            port.read_data.eq(registered(m, read_back.data)),
            look_up.addr.eq(registered(m, self.elapsed >> self.settings.shift)),
        ]
        table_end = registered(m, config.corrections << self.settings.shift)
        end = registered(m, Mux(table_end < config.since_limit, table_end, config.since_limit))
        last = delayed(m, self.last, stages_of(config).since_click)
        applies = registered(m, last & less(self.elapsed, end[: config.time_bits]))
        m.d.sync += self.correction.eq(Mux(applies, look_up.data, 0))
