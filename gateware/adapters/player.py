"""A replay memory, for designs without a fast ADC."""

from typing import Any

import numpy as np
from amaranth import Cat, Module, Signal, Value
from amaranth.lib.wiring import In, Out
from numpy.typing import NDArray

from ..config import CoreConfig
from ..formats import SINCE_BITS, MemoryPort, SampleInput
from ..integer_model import Beats
from ..parts.pipeline import LANES_PER_COPY, Block, broadcast, delayed, registered
from ..parts.ram import Ram

SIDEBAND_BITS = SINCE_BITS + 1 + 5  # since_click, trigger and lane


def sideband_words(beats: Beats, lanes: int, detector: int = 0) -> NDArray[np.uint32]:
    """The two words that each of one detector's beats takes in `replay_sideband`."""
    words = np.zeros((len(beats.sync) // lanes, 2), np.int64)
    if beats.veto is not None:
        rows, vetoed = np.divmod(np.flatnonzero(beats.veto), lanes)
        np.bitwise_or.at(words[:, 0], rows, 1 << vetoed)
    if beats.since_click is not None and detector < len(beats.since_click):
        words[:, 1] = beats.since_click[detector]
    if beats.trigger_lane is not None:
        words[:, 1] |= np.where(beats.trigger_lane < 0, 0, 2 * beats.trigger_lane + 1) << SINCE_BITS
    return words.astype(np.uint32)


class Player(Block):
    """Plays a ring of `depth` beats, a power of two, at one a clock until `played` equals `until`.

    A beat reaches `samples` 4 clocks after `played` pointed at it. The bus fills `words` and `sideband`,
    which each detector has. Of any but the first, only the SNSPD's samples and `since_click` are kept.

    announce: what `samples.valid` will be in the next clock.
    """

    def __init__(self, config: CoreConfig, depth: int) -> None:
        self._config, self.depth = config, depth
        super().__init__(
            words=In(MemoryPort(depth * config.row_words, latency=0)).array(config.detectors),
            sideband=In(MemoryPort(depth * 2, latency=0)).array(config.detectors),
            enable=In(1),
            until=In(range(2 * depth)),
            played=Out(range(2 * depth)),
            announce=Out(1),
            samples=Out(SampleInput(config)),
        )

    def add_logic(self, m: Module) -> None:
        out, lanes = self.samples, self._config.lanes
        playing = Signal()
        m.d.comb += playing.eq(self.enable & (self.played != self.until))
        m.d.sync += self.played.eq(self.played + playing)
        m.d.comb += self.announce.eq(delayed(m, playing, 1 + Ram.LATENCY))
        m.d.sync += out.valid.eq(self.announce)
        rows = broadcast(m, registered(m, self.played), lanes)

        for detector, (snspd, since_click) in enumerate(zip(out.snspd, out.since_click, strict=True)):
            if detector:
                samples = list(snspd)
                sidebands = [Cat(), since_click]
            else:
                pairs = zip(snspd, out.sync, strict=True)
                samples = [Cat(low, Signal(16 - len(low)), high) for low, high in pairs]
                sidebands = [out.veto, Cat(since_click, out.trigger, out.lane)]
            self._play(m, f"lane_{detector}", self.words[detector], samples, rows)
            self._play(m, f"sideband_{detector}", self.sideband[detector], sidebands, rows[:1] * 2)

    def _play(self, m: Module, name: str, port: Any, fields: list[Value], rows: list[Value]) -> None:
        """Drive each of `fields` from its own memory, which holds that word of each row."""
        bits = (len(fields) - 1).bit_length()
        accesses = (port.write, port.address, port.write_data)
        if len(fields) > LANES_PER_COPY:
            copies = [broadcast(m, registered(m, value), len(fields)) for value in accesses]
        else:
            copies = [[value] * len(fields) for value in accesses]
        for index, (field, row, write, address, word) in enumerate(zip(fields, rows, *copies, strict=True)):
            if len(field):
                m.submodules[f"{name}_{index}"] = ram = Ram(len(field), self.depth)
                m.d.comb += ram.store(write & (address[:bits] == index), address[bits:], word)
                m.d.comb += [ram.read_address.eq(row), field.eq(ram.read_data)]
