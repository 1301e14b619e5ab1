import numpy as np
import pandas as pd
import pytest
from problems import refused

from snspd_pnr.support.arguments import as_numbers, require_type

ROWS = [[1, 2], [3, 4]]


@pytest.mark.parametrize("table", [ROWS, pd.DataFrame(ROWS), pd.DataFrame(ROWS, dtype="Int16")])
def test_whole_numbers_stay_whole(table):
    array = as_numbers(table, "table", 2)
    assert (array.dtype.kind, array.tolist()) == ("i", ROWS)


@pytest.mark.parametrize(
    "wrong",
    [None, "1 2", [1, 2], [[1], [2, 3]], [["1"]], np.eye(2) * 1j, pd.DataFrame([[1, None]], dtype="Int16")],
)
def test_anything_else_is_refused_by_name(wrong):
    with refused("wrong_type", "the samples"):
        as_numbers(wrong, "the samples", 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_whole_number_beyond_any_float_is_refused_by_name(sign):
    assert require_type(sign * 10**300, float | None, "delay_ns") == sign * 10**300
    with refused("too_large", "delay_ns"):
        require_type(sign * 10**400, float | None, "delay_ns")
