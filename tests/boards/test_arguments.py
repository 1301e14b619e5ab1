from dataclasses import replace

import pytest
from problems import refused

from snspd_pnr import BOARDS, CoreConfig, Header, build, export, program

pytestmark = pytest.mark.quick
BOARD = BOARDS["ulx3s-adc"]


@pytest.mark.parametrize(
    ("call", "facts"),
    [
        (lambda folder: build(CoreConfig(), folder), ["board", "CoreConfig"]),
        (lambda folder: build(BOARD, None), ["folder", "None"]),
        (lambda folder: build(BOARD, folder, tries="4"), ["tries", "str"]),
        (lambda folder: build(folder / "absent.py", folder), ["absent.py"]),
        (lambda folder: export(12, folder), ["config", "CoreConfig", "int"]),
        (lambda folder: export(CoreConfig(), folder, sample_rate="5e9"), ["sample_rate", "str"]),
        (lambda _: program({"board": "ulx3s"}), ["folder", "dict"]),
        (lambda _: Header("pmod", 0, [1, 2, 3]), ["pins", "list"]),
        (lambda _: replace(BOARD, outputs="1 2 3 4 7"), ["outputs", "Header", "str"]),
        (lambda _: replace(BOARD.adc, clock="27+"), ["clock", "Header", "str"]),
    ],
)
def test_a_wrong_argument_is_named_before_anything_is_written(tmp_path, call, facts):
    with refused("unknown_board" if facts == ["absent.py"] else "wrong_type", *facts):
        call(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_board_takes_numbers_and_lists_as_people_write_them():
    board = replace(BOARD, baud=3e6, clock_mhz=65, leds=[("led", 0)])
    assert repr(board) == "<Board ulx3s-adc: lanes=1 at 65 MHz>"
