"""Our own synthesis steps, which no simulation of the Amaranth source passes through."""

from importlib.resources import files

from amaranth.back import rtlil
from amaranth.hdl import Cat, Module, Signal, signed
from problems import refused

from snspd_pnr.boards.tools import run_tool

LATTICE = files("snspd_pnr.boards.lattice")


def prove_unchanged(folder, chains):
    a, b, c, d = Signal(signed(9)), Signal(signed(7)), Signal(8), Signal(4)
    results = Cat(a + b + c + d, a - c, b < d, c >= d, d + d[:2], a + 1)
    m, out = Module(), Signal(len(results))
    m.d.comb += out.eq(results)
    (folder / "top.il").write_text(
        rtlil.convert(m, ports={f"p{i}": (s, None) for i, s in enumerate((a, b, c, d, out))})
    )
    (folder / "chains.v").write_text(chains)
    (folder / "proof.ys").write_text(
        f"read_rtlil top.il; proc; design -save source\n{(LATTICE / 'arithmetic.ys').read_text()}\n"
        "select -assert-min 4 t:$alu; design -copy-from source -as source top\n"
        "miter -equiv -flatten -make_assert source top miter; sat -verify -prove-asserts miter"
    )
    run_tool(["yosys", "proof.ys"], folder / "log", description="", seconds=600)


def test_carry_chains_keep_every_sum(tmp_path):
    chains = (LATTICE / "chains.v").read_text()
    prove_unchanged(tmp_path, chains)
    with refused("tool_failed", "proof did fail"):
        prove_unchanged(tmp_path, chains.replace(".CI(1'b0)", ".CI(1'b1)"))
