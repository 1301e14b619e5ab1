"""benchmarks/lattice_models.py sees a wrongly wired ECP5 cell, given the folder of Lattice's models."""

import os
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from amaranth import Instance
from icarus import require

from snspd_pnr.boards.lattice import families

SMALL_CASES = {"DP16KD": ("ram_case", 37, 8), "MULT18X18D": ("multiplier_case", 16, 18)}


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/lattice_models.py")))


@pytest.fixture
def compare(script, monkeypatch):
    """Runs the command on one small case for a cell, and gives its exit status."""
    if not (folder := os.environ.get("SNSPD_PNR_LATTICE_MODELS")):
        pytest.skip("SNSPD_PNR_LATTICE_MODELS does not name the folder of Lattice's models")
    require("iverilog", "iverilog")

    def status(cell):
        make, *size = SMALL_CASES[cell]
        monkeypatch.setitem(script.main.__globals__, "all_cases", lambda: [getattr(script, make)(*size)])
        return script.main([folder])

    return status


@pytest.mark.parametrize("cell", SMALL_CASES)
def test_the_instances_as_they_are_pass(compare, cell):
    assert compare(cell) == 0


@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        ("DP16KD", lambda pins: {"i_OCEA": 1, "i_OCEB": 1}),
        ("DP16KD", lambda pins: {"i_CEB": 1}),
        ("DP16KD", lambda pins: {"i_DIB16": pins["i_DIB17"], "i_DIB17": pins["i_DIB16"]}),
        ("MULT18X18D", lambda pins: {"i_SIGNEDB": 0}),
    ],
    ids=["output ignores pauses", "reading ignores pauses", "two data pins swapped", "unsigned weight"],
)
def test_a_planted_wiring_fault_is_seen(compare, monkeypatch, capsys, cell, fault):
    monkeypatch.setattr(families, "Instance", lambda kind, **pins: Instance(kind, **pins | fault(pins)))
    assert compare(cell) == 1
    assert "DIFFERS" in capsys.readouterr().out


def test_a_block_without_its_instance_does_not_pass(compare, monkeypatch, capsys):
    monkeypatch.setattr(families, "RAM_ROWS", 0)
    assert compare("DP16KD") == 2
    assert "has no DP16KD" in capsys.readouterr().err


def test_a_folder_without_the_models_is_refused(script, tmp_path, capsys):
    (tmp_path / "GSR.v").touch()
    assert script.main([str(tmp_path)]) == 2
    assert f"{tmp_path} lacks DP16KD.v, MULT18X18D.v, PUR.v. Name the folder" in capsys.readouterr().err
