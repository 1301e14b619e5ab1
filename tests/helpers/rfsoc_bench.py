"""The RFSoC's top level behind flat ports, compiled. Its AXI4-Lite bridge is left out, for speed."""

import ctypes
from pathlib import Path

from amaranth import Cat, Module
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from snspd_pnr.boards.export import top as export_top
from snspd_pnr.boards.rfsoc import top as rfsoc_top
from snspd_pnr.gateware.formats import ADDRESS_BITS
from snspd_pnr.sim.engines.compiled import fingerprint, load_library

HARNESS = Path(__file__).with_name("rfsoc_harness.cc")
BUILD_ID, SAMPLE_RATE, LANES, TIMEOUT_BITS = 0x4C0FFEE2, 4.9152e9, 12, 13
REQUEST, WRITE, VALID = (1 << ADDRESS_BITS + bit for bit in range(3))  # of `access`, beside the address


class Bench(wiring.Component):
    def __init__(self, config):
        self.config = config
        ports = {"samples": In(16 * LANES * (config.detectors + 1)), "access": In(64), "ready": In(1)}
        super().__init__(ports | {"outputs": Out(64 + 32 * config.event_words)})

    def elaborate(self, platform):
        def connect_registers(m, core):
            bus = core.bus
            m.d.comb += Cat(bus.address, bus.request, bus.write).eq(self.access)
            m.d.comb += [bus.write_data.eq(self.access[32:]), self.outputs[:32].eq(bus.read_data)]

        m = Module()
        m.submodules.top = top = rfsoc_top.RfsocTop(self.config, timeout_bits=TIMEOUT_BITS)
        top.connect_registers, top.add_clocks = connect_registers, lambda m: None
        names = [export_top.numbered("s_axis_snspd", index) for index in range(self.config.detectors)]
        inputs, out = [getattr(top, name) for name in (*names, "s_axis_sync")], top.m_axis_events
        m.d.comb += [
            Cat(port.tdata for port in inputs).eq(self.samples),
            *(port.tvalid.eq(self.access[ADDRESS_BITS + 2]) for port in inputs),
        ]
        m.d.comb += [top.build_id.eq(BUILD_ID), top.sample_rate_khz.eq(round(SAMPLE_RATE / 1e3))]
        m.d.comb += [self.outputs[32:64].eq(Cat(out.tvalid, out.tlast)), self.outputs[64:].eq(out.tdata)]
        m.d.comb += out.tready.eq(self.ready)
        return m


def compiled(config):
    sources = (HARNESS, Path(__file__), Path(rfsoc_top.__file__), Path(export_top.__file__))
    library = load_library(fingerprint(*sources, description=repr(config)), lambda: Bench(config), HARNESS)
    library.top_create.restype, library.top_run.restype = ctypes.c_void_p, ctypes.c_long
    return library
