"""PYNQ, UIO and the ADQ, each against a stand-in that is as strict as the real interface."""

import ctypes
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from amaranth import ClockDomain, Module, Signal
from amaranth.lib.memory import Memory
from amaranth.sim import Simulator
from problems import refused

from snspd_pnr.gateware.adapters.bridges import MailboxBridge
from snspd_pnr.gateware.formats import BUS_LATENCY
from snspd_pnr.host.transports import mmio
from snspd_pnr.host.transports.adq import AdqTransport
from snspd_pnr.host.transports.mmio import MAP_BYTES, PynqTransport, UioTransport
from snspd_pnr.support.errors import DeviceError

WORDS = np.array([0xFFFFFFFF, 0, 0x80000001], np.uint32)
HANDLE = 0x7F12_3456_7890


class Mmio:
    def __init__(self, base_addr, length):
        self.base_addr, self.length, self.array = base_addr, length, np.zeros(length // 4, np.uint32)

    def read(self, offset):
        assert offset % 4 == 0
        return int(self.array[offset >> 2])

    def write(self, offset, data):
        assert offset % 4 == 0 and type(data) is int
        self.array[offset >> 2] = data


def test_pynq_gets_byte_offsets_and_plain_integers():
    region = Mmio(0, MAP_BYTES)
    link = PynqTransport(region)
    link.write(np.int64(2**18 - 3), WORDS)
    assert np.array_equal(region.array[-3:], WORDS)
    assert np.array_equal(link.read(2**18 - 3, 3), WORDS)


def test_pynq_by_base_address(monkeypatch):
    monkeypatch.setitem(sys.modules, "pynq", None)
    with refused("no_pynq", kind=DeviceError):
        PynqTransport(0xA000_0000)
    asked = []
    monkeypatch.setitem(
        sys.modules, "pynq", SimpleNamespace(MMIO=lambda *span: asked.append(span) or Mmio(*span))
    )
    PynqTransport(0xA000_0000)
    assert asked == [(0xA000_0000, 1 << 20)]


def test_a_range_that_is_too_small_is_refused():
    with refused("map_too_small", kind=DeviceError):
        PynqTransport(Mmio(0, 65536))


def fake_uio(folder, monkeypatch, size, offset):
    region = folder / "class" / "uio4" / "maps" / "map0"
    region.mkdir(parents=True)
    (region / "size").write_text(f"{size:#018x}\n")
    (region / "offset").write_text(f"{offset:#x}\n")
    monkeypatch.setattr(mmio, "UIO_CLASS", folder / "class")
    (folder / "uio4").write_bytes(bytes(size))
    (folder / "pnr").symlink_to("uio4")
    return folder / "pnr"


def test_uio_and_pynq_know_the_same_core(tmp_path, monkeypatch):
    path = fake_uio(tmp_path, monkeypatch, MAP_BYTES + 0x100, 0x100)
    assert UioTransport(path).identity == UioTransport(tmp_path / "uio4").identity
    (tmp_path / "class/uio4/maps/map0/addr").write_text("0x00000000a0000000\n")
    assert UioTransport(path).identity == PynqTransport(Mmio(0xA000_0100, MAP_BYTES)).identity
    assert UioTransport(path).identity != PynqTransport(Mmio(0xB000_0100, MAP_BYTES)).identity


@pytest.mark.parametrize("offset", [0, 0x100])
def test_uio_maps_the_region_from_its_offset(tmp_path, monkeypatch, offset):
    path = fake_uio(tmp_path, monkeypatch, MAP_BYTES + offset, offset)
    link = UioTransport(path)
    link.write(2**18 - 3, WORDS)
    words = link.read(2**18 - 3, 3)
    link.close()
    link.close()
    assert np.array_equal(words, WORDS)
    assert np.array_equal(np.fromfile(path, np.uint32)[-3:], WORDS)
    with refused("closed", kind=DeviceError):
        link.read(0, 1)


def test_uio_refusals(tmp_path, monkeypatch):
    with refused("map_too_small", kind=DeviceError):
        UioTransport(fake_uio(tmp_path, monkeypatch, 65536, 0))
    with refused("cannot_open", kind=DeviceError):
        UioTransport(tmp_path / "uio9")


class AdqApi:
    """The real mailbox in front of a memory, behind functions that take their arguments through ctypes."""

    def __init__(self, *, mask_keeps=True):
        self.connected, self.writes, self._mask_keeps = True, [], mask_keeps
        m = Module()
        m.domains.host = ClockDomain()
        m.submodules.bridge = bridge = MailboxBridge()
        m.submodules.memory = memory = Memory(shape=32, depth=8, init=[])
        write, read, bus = memory.write_port(), memory.read_port(), bridge.bus
        pipeline = Signal(BUS_LATENCY)
        m.d.sync += pipeline.eq(pipeline << 1 | bus.request)
        m.d.comb += [
            write.addr.eq(bus.address),
            write.data.eq(bus.write_data),
            write.en.eq(bus.request & bus.write),
        ]
        m.d.comb += [read.addr.eq(bus.address), bus.read_data.eq(read.data), bus.response.eq(pipeline[-1])]
        self._registers, self._clocks = dict.fromkeys(range(0x10, 0x14), 0), 0

        async def register_file(ctx):
            mailbox = bridge.mailbox
            while True:
                await ctx.tick("host")
                ctx.set(mailbox.write_data, self._registers[0x10])
                ctx.set(mailbox.command, self._registers[0x11])
                self._registers |= {0x12: ctx.get(mailbox.read_data), 0x13: ctx.get(mailbox.status)}
                self._clocks += 1

        async def log_writes(ctx):
            async for _, _, enable, address, data in ctx.tick().sample(write.en, bus.address, write.data):
                if enable:
                    self.writes.append((address, data))

        self._simulator = Simulator(m)
        self._simulator.add_clock(3.2e-9)
        self._simulator.add_clock(8e-9, domain="host")
        self._simulator.add_testbench(register_file)
        self._simulator.add_process(log_writes)
        head, word = (ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_int), ctypes.c_uint32
        self.ADQ_ReadUserRegister = _untyped(ctypes.CFUNCTYPE(*head, word, ctypes.POINTER(word))(self._read))
        self.ADQ_WriteUserRegister = _untyped(
            ctypes.CFUNCTYPE(*head, word, word, word, ctypes.c_void_p)(self._write)
        )

    def _call(self, *target):
        until = self._clocks + 3
        while self._clocks < until:
            self._simulator.advance()
        return int(self.connected and target == (HANDLE, 1, 2))

    def _read(self, handle, number, block, register, value):
        value[0] = self._registers[register]
        return self._call(handle, number, block)

    def _write(self, handle, number, block, register, mask, data, _):
        keep = mask if self._mask_keeps else ~mask
        self._registers[register] = self._registers[register] & keep | data & ~keep
        return self._call(handle, number, block)


def _untyped(callback):
    """As a function from `ctypes.CDLL` is: with no argument types to convert by."""
    function = ctypes.cast(callback, ctypes.CFUNCTYPE(ctypes.c_int))
    function.argtypes = None
    return function


def test_the_adq_mailbox_runs_each_access_once_across_programs():
    api = AdqApi()
    link = AdqTransport(api, HANDLE, timeout=20)
    link.write(2, WORDS)
    for value in range(40):  # the same command over and over, until the tag wraps
        link.write(7, [value])
    again = AdqTransport(api, ctypes.c_void_p(HANDLE), timeout=20)
    again.write(7, [99])
    assert again.read(2, 6).tolist() == [*WORDS, 0, 0, 99]
    assert api.writes == [*enumerate(WORDS, 2), *((7, value) for value in (*range(40), 99))]


def test_an_adq_that_masks_the_other_way_or_is_gone_gives_an_error():
    api = AdqApi(mask_keeps=False)
    link = AdqTransport(api, HANDLE, timeout=0.05)
    with refused("no_answer", kind=DeviceError):
        link.read(0, 1)
    api.connected = False
    with refused("link_lost", "ADQ_WriteUserRegister", kind=DeviceError):
        link.read(0, 1)
