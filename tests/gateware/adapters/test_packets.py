"""Plain packets, and numbered ones as the driver reads them."""

import random

import numpy as np
import pytest
from amaranth.sim import Simulator

from snspd_pnr import DeviceError
from snspd_pnr.gateware.adapters.packets import NumberedPackets, Packetizer
from snspd_pnr.host.driver.dma import PacketReader

PLAIN_TIMEOUT_BITS = 5


def packetize(length, offer_fraction, ready_fraction, count=200):
    """The packets, as lists of (word, clock at which it left), and the clocks at which the words came."""
    dut, rng = Packetizer(8, length=length, timeout_bits=PLAIN_TIMEOUT_BITS), random.Random(0)
    packets, came = [[]], []

    async def bench(ctx):
        out, offering, stalled = dut.packets, False, None
        for clock in range(int(2 * count / min(offer_fraction, ready_fraction)) + 100):
            offering = len(came) < count and (offering or rng.random() < offer_fraction)
            ctx.set(dut.words.valid, offering)
            ctx.set(dut.words.payload, len(came))
            ctx.set(out.tready, ready := rng.random() < ready_fraction)
            _, _, taken, *shown = await ctx.tick().sample(dut.words.ready, out.tvalid, out.tdata, out.tlast)
            assert stalled in (None, shown)
            valid, word, last = shown
            stalled = shown if valid and not ready else None
            if offering and taken:
                came.append(clock)
                offering = False
            if valid and ready:
                packets[-1].append((word, clock))
                packets.extend([[]] if last else [])

    simulator = Simulator(dut)
    simulator.add_clock(1e-8)
    simulator.add_testbench(bench)
    simulator.run()
    assert packets.pop() == []
    assert [word for packet in packets for word, _ in packet] == list(range(count))
    return packets, came


@pytest.mark.quick
@pytest.mark.parametrize("length", [1, 7, 8])
def test_at_full_rate_packets_are_full_and_nothing_stalls(length):
    packets, came = packetize(length, 1, 1)
    assert {len(packet) for packet in packets[:-1]} == {length}
    assert came == list(range(200))


def test_at_a_low_rate_a_packet_ends_in_time():
    packets, came = packetize(100, 0.05, 1)
    assert {packet[-1][1] - came[packet[0][0]] for packet in packets} == {2**PLAIN_TIMEOUT_BITS + 2}


def test_back_pressure_loses_nothing():
    packets, _ = packetize(7, 0.3, 0.2)
    assert max(map(len, packets)) == 7


LENGTH, TIMEOUT_BITS, RUNS, RUN_CLOCKS = 7, 4, 3, 150


def packets_of_three_runs(offer_fraction, ready_fraction):
    """The packets, and each run's words. A word is its token and its number. Run 2 ends in a stall."""
    dut, rng = NumberedPackets(128, length=LENGTH, timeout_bits=TIMEOUT_BITS), random.Random(0)
    packets, counts = [[]], dict.fromkeys(range(1, RUNS + 1), 0)

    async def bench(ctx):
        out, stalled = dut.packets, None
        for clock in range(RUNS * RUN_CLOCKS + 100):
            token, age = (
                min(clock // RUN_CLOCKS + 1, RUNS),
                clock - min(clock // RUN_CLOCKS, RUNS - 1) * RUN_CLOCKS,
            )
            ctx.set(dut.token, token)
            ctx.set(dut.clearing, age < 3)
            ctx.set(dut.words.valid, offering := 3 <= age < RUN_CLOCKS and rng.random() < offer_fraction)
            ctx.set(dut.words.payload, token << 32 | counts[token])
            ctx.set(out.tready, ready := rng.random() < ready_fraction and abs(clock - 2 * RUN_CLOCKS) > 10)
            _, _, taken, *shown = await ctx.tick().sample(dut.words.ready, out.tvalid, out.tdata, out.tlast)
            assert stalled in (None, shown)
            valid, word, last = shown
            stalled = shown if valid and not ready else None
            counts[token] += offering and taken
            if valid and ready:
                packets[-1].append(word.to_bytes(16, "little"))
                packets.extend([[]] if last else [])

    simulator = Simulator(dut)
    simulator.add_clock(1e-8)
    simulator.add_testbench(bench)
    simulator.run()
    assert packets.pop() == []
    return [np.frombuffer(b"".join(packet), np.uint32) for packet in packets], counts


@pytest.mark.parametrize(("offer_fraction", "ready_fraction"), [(1, 1), (0.05, 1), (0.5, 0.3), (1, 0.6)])
def test_each_run_gets_its_own_words_whole(offer_fraction, ready_fraction):
    packets, counts = packets_of_three_runs(offer_fraction, ready_fraction)
    assert all(2 <= len(packet) // 4 <= LENGTH + 1 for packet in packets)
    for token, count in counts.items():
        reader = PacketReader(token, 4, 0)
        reader.add(packets)
        words = np.concatenate([reader.take(2), reader.take(None)]).reshape(-1, 4)
        assert count and words[:, :2].tolist() == [[number, token] for number in range(count)]


def test_a_reader_can_join_in_mid_packet_and_notices_any_later_gap():
    packets = [packet for packet in packets_of_three_runs(1, 1)[0] if packet[1] == 1]
    joined = PacketReader(1, 4, None)
    joined.add([packets[2][8:], *packets[3:]])
    assert joined.first == joined.take(1)[0] == 2 * LENGTH + 2
    for damaged, facts in (
        ([packets[0], packets[2]], [" 14 ", " 7 "]),
        ([packets[0], packets[0]], [" 0 ", " 7 "]),
        ([packets[0][4:]], [" 1 ", " 0 "]),
        ([packets[0][:-4]], ["pnr selftest"]),
        ([packets[0][1:]], ["pnr selftest"]),
    ):
        with pytest.raises(DeviceError) as caught:
            PacketReader(1, 4, 0).add(damaged)
        assert all(fact in str(caught.value) for fact in facts), caught.value
