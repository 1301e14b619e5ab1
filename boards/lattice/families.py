"""What a build needs for an ECP5 or an iCE40: its PLL, its tools' options and its vendor cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import product
from typing import Any, ClassVar

from amaranth import Cat, ClockSignal, Const, Instance, Module, Signal, Value, signed
from amaranth.lib import io

from ...gateware.config import CoreConfig
from ...gateware.parts.arithmetic import Multiplier
from ...gateware.parts.ram import Ram
from ...support.errors import InputError
from .floorplan import placements

ECP5_PHASE_DETECTOR_HZ = 10e6  # at least
ECP5_VCO_HZ = (400e6, 800e6)
ICE40_VCO_HZ = (533e6, 1066e6)
ICE40_FILTERS_HZ = (17e6, 26e6, 44e6, 66e6, 101e6)
RAM_ROWS = 512  # of an ECP5's block RAM at full width
DSP_BITS = 18


class Family(ABC):
    """The platform, clock and tool options of one build. The tools read and write `top.*` in their folder.

    clock_hz, dividers: the PLL's lowest frequency that is not below `wanted_hz`, and its settings for it.
    block_rams: the fewest block RAMs that the design can fit in, once it is elaborated.
    """

    TOOL: ClassVar[str]  # as in yowasp-nextpnr-TOOL
    PACK_COMMAND: ClassVar[tuple[str, ...]]  # writes the bitstream to the file named after it
    BITSTREAM: ClassVar[str]
    CELLS: ClassVar[dict[str, str]]  # our names for the cells in nextpnr's report
    PULL_UP: ClassVar[dict[str, Any]]  # a pin's attributes for that
    RAM_WIDTH: ClassVar[int]
    RAM_BITS: ClassVar[int]
    SYNTHESIS_OPTIONS: ClassVar[str] = ""

    def __init__(self, platform: Any, wanted_hz: float) -> None:
        self.platform, self.block_rams = platform, 0
        platform.block_ram, platform.multiplier = self.block_ram, self.multiplier
        choices = self.pll_choices(platform.default_clk_frequency)
        if not (enough := [choice for choice in choices if choice[0] >= wanted_hz]):
            raise InputError(f"The PLL cannot make {wanted_hz / 1e6:g} MHz. Lower clock_mhz.", "out_of_range")
        self.clock_hz, self.dividers = min(enough)

    def block_ram(self, ram: Ram) -> Module | None:
        """Count the blocks that `ram` takes, and return any replacement for the inferred memory."""
        self.block_rams += max(-(-ram.width // self.RAM_WIDTH), -(-ram.width * ram.depth // self.RAM_BITS))
        return None

    def multiplier(self, block: Multiplier) -> Module | None:
        return None

    def floorplan(self, config: CoreConfig) -> str:
        """Yosys commands that fix cells to sites after synthesis, where timing needs that."""
        return ""

    @abstractmethod
    def pll_choices(self, input_hz: float) -> Iterator[tuple[float, tuple[int, ...]]]:
        """Each frequency that the PLL can make, with its dividers."""

    @abstractmethod
    def add_pll(self, m: Module, clock: Value) -> None:
        """Add the PLL that drives `clock` to `m`."""

    @abstractmethod
    def route_arguments(self) -> list[str]:
        """The arguments that tell nextpnr the device and its files."""


def _pins(prefix: str, value: Value) -> dict[str, Value]:
    return {f"{prefix}{index}": bit for index, bit in enumerate(value)}


def _dp16kd(ram: Ram, word: Value, output: Value) -> Instance:
    """A DP16KD of 512 × 36 bits: port A writes and port B reads, each using the data pins of both."""
    word = Cat(word, Const(0, 36))[:36]
    output = Cat(output, Signal(36 - len(output)))
    both = {"p_DATA_WIDTH_": 36, "p_REGMODE_": "OUTREG", "p_CSDECODE_": "0b000"}
    both |= {"i_CLK": ClockSignal(), "i_OCE": ram.read, "i_RST": 0}
    return Instance(
        "DP16KD",
        **{name + port: value for name, value in both.items() for port in "AB"},
        **_pins("i_CSA", Const(0, 3)),
        **_pins("i_CSB", Const(0, 3)),
        i_WEA=1,
        i_WEB=0,
        i_CEA=ram.write,
        i_CEB=ram.read,
        # The four lowest address pins of port A are byte enables.
        **_pins("i_ADA", Cat(Const(0b01111, 5), ram.write_address, Const(0, 9))[:14]),
        **_pins("i_ADB", Cat(Const(0, 5), ram.read_address, Const(0, 9))[:14]),
        **_pins("i_DIA", word[:18]),
        **_pins("i_DIB", word[18:]),
        **_pins("o_DOA", output[:18]),
        **_pins("o_DOB", output[18:]),
    )


class Ecp5(Family):
    """Yosys does not infer the registers inside its block RAMs and DSP blocks, so these are instances."""

    TOOL = "ecp5"
    PACK_COMMAND = ("ecppack", "--compress", "--input", "top.config", "--bit")
    BITSTREAM = "top.bit"
    CELLS: ClassVar = {
        "luts": "TRELLIS_COMB",
        "flip_flops": "TRELLIS_FF",
        "multipliers": "MULT18X18D",
        "block_rams": "DP16KD",
    }
    PULL_UP: ClassVar = {"PULLMODE": "UP"}
    RAM_WIDTH, RAM_BITS = 36, 36 * RAM_ROWS

    def pll_choices(self, input_hz: float) -> Iterator[tuple[float, tuple[int, ...]]]:
        befores = range(1, int(input_hz // ECP5_PHASE_DETECTOR_HZ) + 1)
        for before, multiply, after in product(befores, range(1, 129), range(2, 129)):
            if ECP5_VCO_HZ[0] <= input_hz * multiply / before <= ECP5_VCO_HZ[1]:
                yield input_hz * multiply / (before * after), (before, multiply, after)

    def block_ram(self, ram: Ram) -> Module | None:
        super().block_ram(ram)
        if ram.depth > RAM_ROWS:
            return None
        m = Module()
        word, output = Value.cast(ram.write_data), Value.cast(ram.read_data)
        for low in range(0, ram.width, self.RAM_WIDTH):
            bits = slice(low, low + self.RAM_WIDTH)
            m.submodules[f"block_{low // self.RAM_WIDTH}"] = _dp16kd(ram, word[bits], output[bits])
        return m

    def multiplier(self, block: Multiplier) -> Module | None:
        if len(block.weight) > DSP_BITS:
            return None
        m = Module()
        sample, weight, product = Signal(signed(DSP_BITS)), Signal(signed(DSP_BITS)), Signal(2 * DSP_BITS)
        m.d.comb += [sample.eq(block.sample), weight.eq(block.weight), block.product.eq(product)]
        m.submodules.dsp = Instance(
            "MULT18X18D",
            **{f"p_REG_{register}_CLK": "CLK0" for register in ("INPUTA", "INPUTB", "OUTPUT")},
            i_CLK0=ClockSignal(),
            i_CE0=1,
            i_RST0=0,
            i_SIGNEDA=1,
            i_SIGNEDB=1,
            i_SOURCEA=0,
            i_SOURCEB=0,
            **_pins("i_A", sample),
            **_pins("i_B", weight),
            **_pins("i_C", Const(0, DSP_BITS)),
            **_pins("o_P", product),
        )
        return m

    def add_pll(self, m: Module, clock: Value) -> None:
        platform, (before, multiply, after) = self.platform, self.dividers
        m.submodules.oscillator = oscillator = io.Buffer("i", platform.request(platform.default_clk, dir="-"))
        feedback = Signal()
        locked = Signal()
        m.submodules.pll = Instance(
            "EHXPLLL",
            a_ICP_CURRENT="12",
            a_LPF_RESISTOR="8",
            a_MFG_ENABLE_FILTEROPAMP="1",
            a_MFG_GMCREF_SEL="2",
            p_FEEDBK_PATH="CLKOP",
            p_CLKI_DIV=before,
            p_CLKFB_DIV=1,
            p_CLKOP_ENABLE="ENABLED",
            p_CLKOP_DIV=multiply,
            p_CLKOP_CPHASE=multiply - 1,
            p_CLKOS_ENABLE="ENABLED",
            p_CLKOS_DIV=after,
            p_CLKOS_CPHASE=after - 1,
            i_CLKI=oscillator.i,
            i_CLKFB=feedback,
            i_RST=0,
            i_STDBY=0,
            o_CLKOP=feedback,
            o_CLKOS=clock,
            o_LOCK=locked,
        )
        # The global reset reaches every flip-flop without using the fabric's wires.
        settling = Signal()
        released = Signal()
        m.submodules += [
            Instance("FD1S3AX", p_GSR="DISABLED", i_CK=clock, i_D=locked, o_Q=settling),
            Instance("FD1S3AX", p_GSR="DISABLED", i_CK=clock, i_D=settling, o_Q=released),
            Instance("SGSR", i_CLK=clock, i_GSR=released),
        ]

    def floorplan(self, config: CoreConfig) -> str:
        if not self.platform.device.endswith("-85F"):
            return ""
        return "\n".join(f'setattr -set BEL "{site}" c:design.{cell}' for cell, site in placements(config))

    def route_arguments(self) -> list[str]:
        series, size = self.platform.device.removeprefix("LFE5U").split("-")
        device = f"{'u' + series.lower() + '-' if series else ''}{size.removesuffix('F')}k"
        package = self.platform.package.replace("BG", "CABGA").replace("MG", "CSFBGA")
        return [
            *(f"--{device}", "--package", package, "--speed", self.platform.speed),
            *("--lpf", "top.lpf", "--textcfg", "top.config"),
            *("--placer", "static"),  # quicker than the default, with shorter wires
            "--tmg-ripup",  # routes again what misses the clock
        ]


class Ice40(Family):
    """The iCE40 UltraPlus."""

    TOOL = "ice40"
    PACK_COMMAND = ("icepack", "top.asc")
    BITSTREAM = "top.bin"
    CELLS: ClassVar = {
        "logic_cells": "ICESTORM_LC",
        "multipliers": "ICESTORM_DSP",
        "block_rams": "ICESTORM_RAM",
    }
    PULL_UP: ClassVar = {"PULLUP": 1}
    RAM_WIDTH, RAM_BITS = 16, 4096
    # Eight cells share one clock enable. In a design this full, enables must be logic or it does not place.
    SYNTHESIS_OPTIONS = "-dsp -nodffe"

    def pll_choices(self, input_hz: float) -> Iterator[tuple[float, tuple[int, ...]]]:
        for multiply, halvings in product(range(1, 129), range(1, 7)):
            if ICE40_VCO_HZ[0] <= input_hz * multiply <= ICE40_VCO_HZ[1]:
                yield input_hz * multiply / 2**halvings, (multiply, halvings)

    def add_pll(self, m: Module, clock: Value) -> None:
        platform, (multiply, halvings) = self.platform, self.dividers
        # There is no room for a reset. Until the PLL locks, the design idles in its configured state.
        m.submodules.pll = Instance(
            "SB_PLL40_PAD",
            p_FEEDBACK_PATH="SIMPLE",
            p_DIVR=0,
            p_DIVF=multiply - 1,
            p_DIVQ=halvings,
            p_FILTER_RANGE=1 + sum(platform.default_clk_frequency >= limit for limit in ICE40_FILTERS_HZ),
            i_PACKAGEPIN=platform.request(platform.default_clk, dir="-").io,
            i_RESETB=1,
            i_BYPASS=0,
            o_PLLOUTGLOBAL=clock,
        )

    def route_arguments(self) -> list[str]:
        device = self.platform.device.removeprefix("iCE40").lower()
        package = self.platform.package.lower()
        return [f"--{device}", "--package", package, "--pcf", "top.pcf", "--asc", "top.asc"]
