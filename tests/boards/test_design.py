"""The live input of a board with a parallel ADC."""

from dataclasses import replace

import numpy as np
import pytest
from amaranth.hdl import Const, Module, Signal, signed
from amaranth.sim import Simulator

from snspd_pnr import BOARDS
from snspd_pnr.boards import design as design_module
from snspd_pnr.boards.design import Design
from snspd_pnr.gateware.formats import TriggerSource
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.gateware.settings import ChannelSettings, Settings, register_values

ADC = BOARDS["ulx3s-adc"].adc


def simulate(design, testbench, clocked):
    simulator = Simulator(design)
    if clocked:
        simulator.add_clock(1e-8)
    simulator.add_testbench(testbench)
    simulator.run()


@pytest.mark.parametrize(
    ("offset_binary", "code", "sample"),
    [(True, 0, -32768), (True, 0x800, 0), (True, 0xFFF, 32752), (False, 0x7FF, 32752), (False, 0xFFF, -16)],
)
def test_codes_become_signed_samples_in_the_top_bits(offset_binary, code, sample):
    m, result = Module(), Signal(signed(16))
    m.d.comb += result.eq(replace(ADC, offset_binary=offset_binary).to_sample(Const(code, 12), 16))

    async def testbench(context):
        assert context.get(result) == sample

    simulate(m, testbench, clocked=False)


@pytest.mark.parametrize("run_ahead", [0, 1])
def test_live_samples_reach_the_pins_unless_replay_is_on(monkeypatch, run_ahead):
    small = BOARDS["icebreaker"]
    board = replace(small, adc=ADC, config=replace(small.config, run_ahead=run_ahead))
    # The UART has benches of its own. Here the test drives its side of the bus.
    bridge = design_module.UartBridge(clock_hz=24e6, baud=board.baud)
    bridge.elaborate = lambda platform: Module()
    monkeypatch.setattr(design_module, "UartBridge", lambda **_: bridge)
    design, bus = Design(board, 24e6), bridge.bus
    weights = np.array([[0, 1 << 8]])
    unit = (100 << 8) >> board.config.projection_shift
    settings = Settings(
        source=TriggerSource.SYNC,
        level=50,
        falling=False,
        holdoff=5,
        snspd=ChannelSettings(offset=2, weights=weights, clip_low=-500, clip_high=500),
        sync=ChannelSettings.unused(1),
        click_signs=np.array([-1, 1], np.int8),
        click_threshold=50,
        biases=(0,),
        untrained=(False,),
        intervals=tuple((n * unit - unit // 2, n * unit + unit // 2) for n in (1, 2, 3)),
        edge_level=50,
        lookback=2,
    )

    async def write(context, values):
        for name, words in values.items():
            for address, word in enumerate(words, address_of(name)):
                for port, value in ((bus.address, address), (bus.write_data, word), (bus.write, 1)):
                    context.set(port, value % (1 << len(port)))
                context.set(bus.request, 1)
                await context.tick()
        context.set(bus.request, 0)
        await context.tick().repeat(60)

    async def count(context, photons):
        numbers = []
        for clock in range(25 * len(photons)):
            context.set(design.adc_sync, 100 * (clock % 25 == 1))
            context.set(design.adc_snspd, 100 * photons[clock // 25] * (clock % 25 == 4))
            await context.tick()
            if context.get(design.upcoming.strobe):
                numbers.append(context.get(design.upcoming.number))
        return numbers

    async def testbench(context):
        await write(context, register_values(settings, board.config))
        assert await count(context, [2]) == []
        assert context.get(design.leds) == 0b0001
        await write(context, {"run": [1]})
        assert await count(context, [2, 0, 3, 1]) == [2, 0, 3, 1]
        assert context.get(design.leds) == 0b0111
        await write(context, {"replay_enable": [1]})
        assert await count(context, [2]) == []

    simulate(design, testbench, clocked=True)
