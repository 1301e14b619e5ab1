import pytest
from bench_uart import BOARD, CLOCK_NS
from icarus import Icarus

from snspd_pnr.boards.design import Design
from snspd_pnr.boards.export.bundle import plain_verilog


@pytest.mark.long
def test_a_board_replays_over_its_uart(tmp_path):
    source = tmp_path / "board.v"
    source.write_text(plain_verilog(Design(BOARD, 1e9 / CLOCK_NS), "board"))
    Icarus([source], "board", tmp_path / "icarus").run("bench_uart", "replayed_events_match_the_model")
