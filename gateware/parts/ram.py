"""The memories that the blocks are built from."""

from typing import Any

from amaranth import Module, Mux, Shape, Signal, Value
from amaranth.lib import memory
from amaranth.lib.wiring import In, Out

from .pipeline import Block, registered, select


class Ram(Block):
    """A memory that takes a write and a read in every clock. `read_data` follows its address by `LATENCY`.

    Reading pauses while `read` is low. A word read in the clock of its write is undefined. A platform may
    offer `block_ram(ram)`, which returns a vendor's cell to use instead, or None.
    """

    LATENCY = 2

    def __init__(self, shape: Any, depth: int) -> None:
        self.width, self.depth = Shape.cast(shape).width, depth
        super().__init__(
            write=In(1),
            write_address=In(range(depth)),
            write_data=In(shape),
            read=In(1, init=1),
            read_address=In(range(depth)),
            read_data=Out(shape),
        )

    def elaborate(self, platform: object) -> Module:
        if hasattr(platform, "block_ram") and (native := platform.block_ram(self)) is not None:
            return native
        m = Module()
        m.submodules.cells = cells = memory.Memory(
            shape=self.width, depth=self.depth, init=[], attrs={"no_rw_check": 1}
        )
        write_port, read_port = cells.write_port(), cells.read_port()
        m.d.comb += [
            write_port.en.eq(self.write),
            write_port.addr.eq(self.write_address),
            write_port.data.eq(self.write_data),
            read_port.en.eq(self.read),
            read_port.addr.eq(self.read_address),
            self.read_data.eq(registered(m, read_port.data, enable=self.read, name="output")),
        ]
        return m

    def store(self, enable: Value, address: Value, word: Value) -> list[Any]:
        """The statements that write `word` to `address` while `enable` is high."""
        return self.inputs(write=enable, write_address=address, write_data=word)


class BeatDelay(Block):
    """A delay line: `earlier` is the `word` of `beats` valid clocks ago, or 0 if that was before reset."""

    def __init__(self, shape: Any, max_beats: int) -> None:
        self._shape, self._depth = shape, 1 << (max_beats + Ram.LATENCY).bit_length()
        super().__init__(beats=In(range(max_beats + 1)), valid=In(1), word=In(shape), earlier=Out(shape))

    def add_logic(self, m: Module) -> None:
        m.submodules.ram = ram = Ram(Shape.cast(self._shape).width, self._depth)
        pointer = Signal(range(self._depth))
        filled = Signal()
        last = Signal.like(ram.read_data)
        second_last = Signal.like(ram.read_data)
        lag = registered(m, self.beats - Ram.LATENCY)
        last_to_fill = registered(m, self.beats - 1)
        m.d.comb += ram.store(self.valid, pointer, self.word)
        m.d.comb += ram.inputs(read=self.valid, read_address=pointer - lag)
        with m.If(self.valid):
            m.d.sync += [pointer.eq(pointer + 1), last.eq(self.word), second_last.eq(last)]
            m.d.sync += filled.eq(filled | (pointer == last_to_fill))

        # The memory is too slow for the three shortest delays.
        taps = [last, second_last, Mux(filled, ram.read_data, 0)]
        tap = registered(m, Mux(self.beats > 2, 2, self.beats[1:2])[:2])
        undelayed = registered(m, self.beats == 0)
        m.d.comb += self.earlier.eq(Mux(undelayed, Value.cast(self.word), select(taps, tap)))
