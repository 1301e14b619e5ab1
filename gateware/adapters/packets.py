"""Events as AXI4-Stream packets: plain ones, and ones that state their run and the events before them."""

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out

from ..parts.pipeline import Block

# The 32-bit words of a packet's last beat. `sent` is two words, the low one first.
TRAILER_MARK, TRAILER_TOKEN, TRAILER_SENT = range(3)
MARK = 0x31524E50  # the letters PNR, and the format's version
SENT_BITS = 48


def axi_stream(width: int, *, packets: bool = False) -> wiring.Signature:
    members = {"tdata": Out(width), "tvalid": Out(1), "tready": In(1)}
    return wiring.Signature(members | {"tlast": Out(1)} if packets else members)


class Packetizer(Block):
    """Groups `words` into `packets` of `length`, at one word a clock.

    A packet ends early on `cut`, or when it is 2 ** `timeout_bits` clocks old, so that a DMA transfer ends at
    any event rate. The newest word is held back until it is known whether it is the last.
    """

    def __init__(self, width: int, *, length: int, timeout_bits: int) -> None:
        self._length, self._timeout_bits = length, timeout_bits
        super().__init__(
            words=In(stream.Signature(width)), cut=In(1), packets=Out(axi_stream(width, packets=True))
        )

    def add_logic(self, m: Module) -> None:
        words, packets = self.words, self.packets
        held = Signal.like(words.payload, reset_less=True)
        holding = Signal()
        position = Signal(range(self._length))
        age = Signal(self._timeout_bits + 1)
        last = (position == self._length - 1) | age[-1]
        room = ~packets.tvalid | packets.tready
        release = holding & (last | words.valid)

        m.d.comb += words.ready.eq(room)
        with m.If(holding & ~age[-1]):
            m.d.sync += age.eq(Mux(self.cut, 1 << self._timeout_bits, age + 1))
        with m.If(room):
            m.d.sync += [
                packets.tvalid.eq(release),
                packets.tdata.eq(held),
                packets.tlast.eq(last),
                holding.eq(words.valid | (holding & ~last)),
            ]
            with m.If(words.valid):
                m.d.sync += held.eq(words.payload)
            with m.If(release & last):
                m.d.sync += [position.eq(0), age.eq(0)]
            with m.Elif(release):
                m.d.sync += position.eq(position + 1)


class NumberedPackets(Block):
    """Groups `words` into `packets` of `length` at most, each followed by a trailer that has `tlast`.

    The trailer holds `MARK`, the run's `token`, and the words sent in that run, this packet's included.
    Whatever lies in the FIFOs behind this block, a receiver can so drop an old run and notice a gap.

    A packet ends early when it is 2 ** `timeout_bits` clocks old, or while `cut` if no word is waiting.
    clearing: ends the run, and takes the next one's `token` once the open packet has left.
    """

    def __init__(self, width: int, *, length: int, timeout_bits: int) -> None:
        self._length, self._timeout_bits = length, timeout_bits
        super().__init__(
            words=In(stream.Signature(width)),
            cut=In(1),
            clearing=In(1),
            token=In(32),
            packets=Out(axi_stream(width, packets=True)),
        )

    def add_logic(self, m: Module) -> None:
        words, packets = self.words, self.packets
        sent, token = Signal(SENT_BITS), Signal(32)
        position, age = Signal(range(self._length + 1)), Signal(self._timeout_bits + 1)
        is_open, closing, ended = Signal(), Signal(), Signal()
        room = ~packets.tvalid | packets.tready
        taking = words.valid & words.ready
        m.d.comb += words.ready.eq(room & ~closing & ~ended)

        with m.If(room):
            m.d.sync += [
                packets.tvalid.eq(taking | closing),
                packets.tdata.eq(Mux(closing, Cat(Const(MARK, 32), token, sent), words.payload)),
                packets.tlast.eq(closing),
            ]
        with m.If(taking):
            m.d.sync += [sent.eq(sent + 1), position.eq(position + 1), is_open.eq(1)]
        with m.If(is_open & ~age[-1]):
            m.d.sync += age.eq(age + 1)
        is_due = age[-1] | ended | (self.cut & ~words.valid)
        with m.If(closing & room):
            m.d.sync += Cat(closing, is_open, position, age).eq(0)
        with m.Elif((is_open & is_due) | (taking & (position == self._length - 1))):
            m.d.sync += closing.eq(1)

        m.d.sync += ended.eq(self.clearing | (ended & is_open))
        with m.If(ended & ~is_open):
            m.d.sync += [sent.eq(0), token.eq(self.token)]
