"""The UART bridge's blocks, each alone, and then the whole bridge against a bus that logs every access."""

import random
import zlib

import numpy as np
import pytest
from amaranth.sim import Simulator
from block_bench import at, memory_on, run_benches, run_block
from problems import refused

from snspd_pnr.gateware.adapters.uart_bridge import (
    REPLY_HEADER,
    REQUEST_HEADER,
    VERSION,
    Deframer,
    Framer,
    Sequencer,
    UartBridge,
    UartReceiver,
    UartTransmitter,
    WordShifter,
    phase_step,
)
from snspd_pnr.gateware.formats import BUS_LATENCY
from snspd_pnr.host.transports.uart import decode_frame, encode_frame, encode_request

BYTES = [0x00, 0xFF, 0x55, 0x01, 0x80, 0x7E, 0xC3]


def line_bits(byte, stop=1):
    return [0, *(byte >> place & 1 for place in range(8)), stop]


@pytest.mark.parametrize(("clocks_per_bit", "mismatch"), [(4, 1), (12.5, 0.975), (12.5, 1.025)])
def test_the_receiver_takes_bytes_but_no_glitch_and_none_without_a_stop_bit(clocks_per_bit, mismatch):
    bits = np.r_[[1] * 14, line_bits(0x33, stop=0), [1] * 12, *map(line_bits, BYTES), [1] * 2]
    period = clocks_per_bit * mismatch
    line = bits[(np.arange(int(len(bits) * period)) / period).astype(int)]
    line[3] = 0
    receiver = UartReceiver(clock_hz=clocks_per_bit, baud=1)
    out = run_block(receiver, {"rx": line}, ["bytes.valid", "bytes.payload"])
    received = out["bytes.payload"][np.flatnonzero(out["bytes.valid"])].tolist()
    # From a slow sender, the rest of the missing stop bit passes for a start bit on an idle line.
    assert received == [0xFF] * (mismatch > 1) + BYTES


@pytest.mark.parametrize("clocks_per_bit", [4, 5.37])
def test_the_transmitter_sends_bytes_without_a_gap(clocks_per_bit):
    transmitter, line = UartTransmitter(clock_hz=clocks_per_bit, baud=1), []

    async def send(ctx):
        ctx.set(transmitter.bytes.valid, 1)
        for byte in BYTES:
            ctx.set(transmitter.bytes.payload, byte)
            await ctx.tick().until(transmitter.bytes.ready)
        ctx.set(transmitter.bytes.valid, 0)
        await ctx.tick().repeat(100)

    async def listen(ctx):
        async for _, _, level in ctx.tick().sample(transmitter.tx):
            line.append(level)

    run_benches(transmitter, send, listen)
    expected = np.r_[*map(line_bits, BYTES), [1] * 3]
    middles = line.index(0) + ((np.arange(len(expected)) + 0.5) * clocks_per_bit).astype(int)
    np.testing.assert_array_equal(np.array(line)[middles], expected)


PLAIN = [0x01, 0x7E, 0x7D, 0x5E, 0x5D, 0x7D, 0x7D, 0xFF, 0x00, 0x7E]
ON_THE_WIRE = list(bytes.fromhex("7e 01 7d5e 7d5d 5e 5d 7d5d 7d5d ff 00 7d5e 7e"))
BITS = np.unpackbits(np.array(PLAIN, np.uint8), bitorder="little").tolist()


def test_the_deframer_gives_the_unescaped_bits_between_two_boundaries():
    clocks = 12 * np.arange(len(ON_THE_WIRE))
    inputs = {"bytes.valid": at(clocks), "bytes.payload": at(clocks, ON_THE_WIRE, np.random.default_rng(0))}
    out = run_block(Deframer(), inputs, ["bits.valid", "bits.payload", "boundary"])
    valid = np.flatnonzero(out["bits.valid"])
    assert out["bits.payload"][valid].tolist() == BITS
    assert valid[0] == clocks[1] + 2
    assert np.flatnonzero(out["boundary"]).tolist() == [clocks[0] + 1, clocks[-1] + 1]


@pytest.mark.quick
def test_the_framer_escapes_what_looks_like_a_boundary_or_an_escape():
    framer, rng, sent = Framer(), np.random.default_rng(0), []

    async def offer(ctx):
        for bit in [None, *BITS, None]:
            await ctx.tick().until(framer.bits.ready)
            strobe = framer.boundary if bit is None else framer.bits.valid
            ctx.set(framer.bits.payload, bit or 0)
            ctx.set(strobe, 1)
            await ctx.tick()
            ctx.set(strobe, 0)
        await ctx.tick().until(framer.bits.ready)

    async def take(ctx):
        while True:
            ctx.set(framer.bytes.ready, ready := bool(rng.random() < 0.3))
            _, _, valid, byte = await ctx.tick().sample(framer.bytes.valid, framer.bytes.payload)
            sent.extend([byte] if valid and ready else [])

    run_benches(framer, offer, take)
    assert sent == ON_THE_WIRE


BODY = np.array([0x12345678, 0, 0xFFFFFFFF], "<u4")
FRAME = np.array([*BODY, zlib.crc32(BODY.tobytes())], "<u4")
FRAME_BITS = np.unpackbits(FRAME.view(np.uint8), bitorder="little")


@pytest.mark.parametrize("flipped", [None, 0, 127])
def test_received_bits_become_words_and_are_intact_only_with_zlibs_checksum(flipped):
    bits, clocks = FRAME_BITS ^ (np.arange(len(FRAME_BITS)) == flipped), 2 + np.arange(len(FRAME_BITS))
    inputs = {"clear": [1], "received.valid": at(clocks), "received.payload": at(clocks, bits)}
    out = run_block(WordShifter(), inputs, ["word", "done", "intact"], {"listen": 1})
    words = np.packbits(bits, bitorder="little").view("<u4")
    np.testing.assert_array_equal(out["word"][np.flatnonzero(out["done"])], words)
    assert out["intact"][-1] == (flipped is None)


def test_sent_words_are_followed_by_zlibs_checksum():
    starts = 2 + 80 * np.arange(len(FRAME))
    inputs = {
        "clear": [1],
        "load": at(starts[:-1]),
        "load_data": at(starts[:-1], BODY),
        "send": at(starts),
        "checksum": at(starts[-1] + np.arange(80)),
    }
    out = run_block(WordShifter(), inputs, ["sent.valid", "sent.payload"], {"sent.ready": 1})
    np.testing.assert_array_equal(out["sent.payload"][np.flatnonzero(out["sent.valid"])], FRAME_BITS)


def frame(*words):
    """The bits of `words` and their checksum."""
    body = np.array(words, "<u4").tobytes()
    checked = np.frombuffer(body + zlib.crc32(body).to_bytes(4, "little"), np.uint8)
    return np.unpackbits(checked, bitorder="little").tolist()


def request(sequence, address, count, *words):
    fields = {"sequence": sequence, "version": VERSION, "count": count, "write": bool(words)}
    return frame(REQUEST_HEADER.const(fields).as_bits(), address, *words)


def reply(sequence, expected, executed, *words):
    fields = {"sequence": sequence, "reply": 1, "version": VERSION, "expected": expected}
    return frame(REPLY_HEADER.const(fields | {"executed": executed}).as_bits(), *words)


def test_only_undamaged_requests_in_their_turn_run():
    damaged = request(1, 40, 1, 99)
    damaged[70] ^= 1
    requests = [request(0, 40, 2, 7, 8), request(0, 40, 1, 99), damaged, request(1, 40, 2)]
    sequencer, log, replies = Sequencer(burst=4), [], [[]]

    async def pulse(ctx, strobe, pause):
        ctx.set(strobe, 1)
        await ctx.tick()
        ctx.set(strobe, 0)
        await ctx.tick().repeat(pause)

    async def talk(ctx):
        ctx.set(sequencer.sent.ready, 1)
        for bits in requests:
            await pulse(ctx, sequencer.received_boundary, 4)
            for place, bit in enumerate(bits):
                ctx.set(sequencer.received.payload, bit)
                await pulse(ctx, sequencer.received.valid, 8 if place % 32 == 31 else 1)
            await pulse(ctx, sequencer.received_boundary, 340)

    async def listen(ctx):
        sent = sequencer.sent
        async for _, _, valid, bit, boundary in ctx.tick().sample(
            sent.valid, sent.payload, sequencer.sent_boundary
        ):
            replies[-1].extend([bit] if valid else [])
            replies.extend([[]] if boundary else [])

    run_benches(sequencer, talk, listen, memory_on(sequencer.bus, log))
    assert log == [(1, 40, 7), (1, 41, 8), (0, 40, 7), (0, 41, 8)]
    assert replies[1::2] == [reply(0, 1, 1), reply(0, 1, 0), reply(1, 2, 1, 7, 8)]


BAUD = 1e6
AWKWARD = [0x7E7D7E7D, 0x5E7D5D7E, 0, 0xFFFFFFFF]


def converse(messages, *, clocks_per_bit=4, host_baud=BAUD):
    """Send each message once the line is quiet. Return the replies as (header, words), and the writes."""
    bridge = UartBridge(clock_hz=clocks_per_bit * BAUD, baud=BAUD, burst=4)
    memory, writes, received, bit = {}, [], bytearray(), 1 / host_baud

    async def bus(ctx):
        while True:
            await ctx.posedge(bridge.bus.request)
            address, data = ctx.get(bridge.bus.address), ctx.get(bridge.bus.write_data)
            if ctx.get(bridge.bus.write):
                memory[address] = data
                writes.append((address, data))
            await ctx.tick().repeat(BUS_LATENCY)
            ctx.set(bridge.bus.response, 1)
            ctx.set(bridge.bus.read_data, memory.get(address, 0))
            await ctx.tick()
            ctx.set(bridge.bus.response, 0)
            ctx.set(bridge.bus.read_data, 0xBAD)

    async def listen(ctx):
        while True:
            await ctx.negedge(bridge.tx)
            await ctx.delay(bit / 2)
            byte = 0
            for place in range(9):
                await ctx.delay(bit)
                byte |= ctx.get(bridge.tx) << place
            received.append(byte ^ 0x100)

    async def talk(ctx):
        await ctx.delay(3.3 * bit)
        for message in messages:
            for byte in message:
                for place in range(10):
                    ctx.set(bridge.rx, (byte << 1 | 0x200) >> place & 1)
                    await ctx.delay(bit)
            heard = None
            while heard != len(received):
                heard = len(received)
                await ctx.delay(40 * bit)

    simulator = Simulator(bridge)
    simulator.add_clock(1 / (clocks_per_bit * BAUD))
    simulator.add_testbench(bus, background=True)
    simulator.add_testbench(listen, background=True)
    simulator.add_testbench(talk)
    simulator.run()
    frames = [decode_frame(body) for body in bytes(received).split(b"\x7e") if body]
    return [(REPLY_HEADER.from_bits(frame[0]), list(frame[1:])) for frame in frames], writes


@pytest.mark.parametrize(("clocks_per_bit", "mismatch"), [(4, 1), (5.37, 1), (12.5, 0.975), (12.5, 1.025)])
def test_a_burst_is_written_and_read_back(clocks_per_bit, mismatch):
    messages = [encode_request(0, 0x3FFFC, 4, AWKWARD), encode_request(1, 0x3FFFB, 5)]
    replies, writes = converse(messages, clocks_per_bit=clocks_per_bit, host_baud=BAUD * mismatch)
    assert writes == list(enumerate(AWKWARD, 0x3FFFC))
    assert [(header.executed, header.expected, words) for header, words in replies] == [
        (1, 1, []),
        (1, 2, [0, *AWKWARD]),
    ]


def test_repeated_late_and_early_requests_are_refused():
    first, second, early = (encode_request(number, 5, 1, [10 + number]) for number in (0, 1, 3))
    replies, writes = converse([first, first, second, first, early, encode_request(1, 5, 1)])
    assert writes == [(5, 10), (5, 11)]
    assert [(header.sequence, header.executed, header.expected, words) for header, words in replies] == [
        (0, 1, 1, []),
        (0, 0, 1, []),
        (1, 1, 2, []),
        (0, 0, 2, []),
        (3, 0, 2, []),
        (1, 0, 2, []),
    ]


def test_no_damaged_request_writes_and_the_next_one_does():
    good, rng = encode_request(0, 5, 1, [0x7E]), random.Random(0)
    inner = range(1, len(good) - 1)
    dropped = [good[:at] + good[at + 1 :] for at in inner[::2]]
    flipped = [good[:at] + bytes([good[at] ^ 1 << rng.randrange(8)]) + good[at + 1 :] for at in inner[1::2]]
    cut_in_an_escape = good[: good.index(0x7D) + 1]
    replies, writes = converse([*dropped, *flipped, cut_in_an_escape, encode_request(0, 6, 1, [1])])
    assert writes == [(6, 1)]
    assert len(replies) == 1


def test_a_sound_checksum_does_not_excuse_a_wrong_length_or_direction():
    def header(**fields):
        return REQUEST_HEADER.const({"version": VERSION, "write": 1, "count": 1, **fields}).as_bits()

    messages = [
        encode_request(0, 5, 2, [1]),
        encode_request(0, 5, 1, [1, 2]),
        encode_request(0, 5, 5, [1, 2, 3, 4, 5]),
        encode_request(0, 5, 1, [1])[:-1] + b"\x00\x7e",
        encode_frame([header(reply=1), 5, 1]),
        encode_frame([header(version=VERSION + 1), 5, 1]),
    ]
    replies, writes = converse(messages)
    assert writes == []
    assert [(reply.version, reply.executed, reply.burst_shift) for reply, _ in replies] == [(VERSION, 0, 0)]


@pytest.mark.parametrize("clock_hz", [12e6, 24.75e6, 156.25e6, 160e6])
@pytest.mark.parametrize("baud", [115_200, 1e6, 3e6])
def test_the_baud_rate_is_within_a_fifth_of_a_percent(clock_hz, baud):
    width, step = phase_step(clock_hz, baud)
    assert clock_hz * step / 2**width == pytest.approx(baud, rel=0.002)


def test_impossible_parameters_are_refused():
    with refused("baud_rate", "10 MHz", "2.5e+06"):
        UartBridge(clock_hz=10e6, baud=3e6)
    with refused("out_of_range", "burst", 48):
        UartBridge(clock_hz=12e6, baud=3e6, burst=48)
