"""The event FIFO, and the filter in front of it."""

import numpy as np
from amaranth import Module, Mux, Signal
from amaranth.lib import stream
from amaranth.lib.wiring import In, Out
from numpy.typing import NDArray

from ..config import CoreConfig
from ..formats import EVENT, READING, MemoryPort
from ..parts.pipeline import Block, delayed, less, registered, select
from ..parts.ram import Ram
from ..registers import group_signature


def passes_filter(photons: NDArray[np.integer], min_photons: int) -> NDArray[np.bool_]:
    """The model of the filter, for `photons` as events × detectors. A photon number of -1 counts as 1."""
    return np.asarray(np.abs(photons).sum(axis=1) >= min_photons)


class EventQueue(Block):
    """Filters and queues one `event` a clock, while `done` is high. When full, it drops the new one.

    The bus reads events without removing them and frees them afterwards, so a link can repeat any access.

    photons, met: the event's sum, with −1 counted as 1, and the gates' conditions that it meets.
    clearing: resets the block. Only then is the setting `stream` taken over, so that no event
        of an earlier run can leave there.
    capturing, captured: while `capturing`, `captured` takes the place of the filter.
    queued, filtered, lost: what became of an event, `LATENCY` clocks later, when `waiting` includes it.
    release, release_to: frees events up to a value of `written`. Values out of range are ignored.
    """

    LATENCY = 1

    def __init__(self, config: CoreConfig) -> None:
        self._depth, self._words = config.event_depth, config.event_words
        pointer = range(2 * config.event_depth)
        super().__init__(
            settings=In(group_signature(config, "output")),
            words=In(MemoryPort(config.event_depth * config.event_words, Ram.LATENCY + 1)),
            **dict.fromkeys(("done", "clearing", "capturing", "captured", "release"), In(1)),
            event=In(EVENT.size + READING.size * (config.detectors - 1)),
            photons=In(range(7 * config.detectors + 1)),
            met=In(config.gates),
            release_to=In(pointer),
            **dict.fromkeys(("queued", "filtered", "lost"), Out(1)),
            written=Out(pointer),
            freed=Out(pointer),
            waiting=Out(pointer),
            stream=Out(stream.Signature(32 * config.event_words)),
        )

    def add_logic(self, m: Module) -> None:
        m.submodules.ram = ram = Ram(len(self.event), self._depth)
        enough = (self.photons >= self.settings.min_photons) & ~(self.settings.gate & ~self.met).any()
        wanted = Mux(self.capturing, self.captured, enough)
        full = (self.written ^ self.freed) == self._depth
        m.d.sync += [
            self.filtered.eq(self.done & ~wanted),
            self.queued.eq(self.done & wanted & ~full),
            self.lost.eq(self.done & wanted & full),
        ]
        with m.If(self.done & wanted & ~full):
            m.d.sync += self.written.eq(self.written + 1)
        m.d.comb += self.waiting.eq(self.written - self.freed)
        # The next free place is written in every clock, but counts only once `written` moves on.
        m.d.comb += ram.store(~full, self.written, self.event)

        m.d.comb += self.stream.payload.eq(ram.read_data)
        word_bits = (self._words - 1).bit_length()
        with m.If(registered(m, self.settings.stream, enable=self.clearing, name="streaming")):
            self._drain(m, ram)
        with m.Else():
            m.d.comb += ram.read_address.eq(self.words.address[word_bits:])
            # Around the ring, from `freed` over `release_to` to `written`, the count falls once at most.
            freed, asked, written = self.freed, self.release_to, self.written
            rises = ~less(asked, freed), ~less(written, asked)
            in_range = Mux(less(written, freed), rises[0] | rises[1], rises[0] & rises[1])
            with m.If(self.release & in_range):
                m.d.sync += self.freed.eq(self.release_to)

        words = [self.stream.payload.word_select(index, 32) for index in range(self._words)]
        chosen = delayed(m, self.words.address[:word_bits], Ram.LATENCY)
        m.d.sync += self.words.read_data.eq(select(words, chosen))

    def _drain(self, m: Module, ram: Ram) -> None:
        """Send the events to `stream`, with the memory's two read registers as its pipeline."""
        out = self.stream
        fetched = Signal.like(self.written)
        fetching = Signal()
        m.d.comb += [ram.read.eq(~out.valid | out.ready), ram.read_address.eq(fetched)]
        with m.If(ram.read):
            m.d.sync += [fetching.eq(fetched != self.written), out.valid.eq(fetching)]
            m.d.sync += fetched.eq(fetched + (fetched != self.written))
        with m.If(out.valid & out.ready):
            m.d.sync += self.freed.eq(self.freed + 1)
