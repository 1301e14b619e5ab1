from operator import add, or_

import numpy as np
import pytest
from amaranth import Cat, Module, Signal, signed
from amaranth.lib.wiring import In, Out
from block_bench import run_block

from snspd_pnr.gateware.parts import pipeline
from snspd_pnr.gateware.parts.pipeline import Block


def results(logic, rows, latency=0):
    """What `logic(m, terms)` gives for each of `rows`, which are signed bytes."""

    class Wrapper(Block):
        def add_logic(self, m):
            m.d.sync += Signal().eq(0)  # gives pure logic a clock too
            m.d.comb += self.result.eq(logic(m, self.terms))

    block = Wrapper(terms=In(signed(8)).array(rows.shape[1]), result=Out(signed(32)))
    return run_block(block, {"terms": rows}, ["result"])["result"][latency:][: len(rows)].tolist()


def random_rows(terms):
    rows = np.random.default_rng(terms).integers(-128, 128, (40, terms))
    rows[:2] = [[-128], [127]]
    return rows


@pytest.mark.parametrize(("terms", "clocks"), [(1, 3), (2, 0), (5, 1), (12, 3), (33, 2)])
def test_trees_are_exact_and_take_the_clocks_that_they_are_given(terms, clocks):
    rows = random_rows(terms)
    assert results(lambda m, t: pipeline.tree(m, t, clocks, add), rows, clocks) == rows.sum(axis=1).tolist()
    sparse = rows * (rows % terms == 0)
    ored = np.bitwise_or.reduce(sparse, axis=1).tolist()
    assert results(lambda m, t: pipeline.tree(m, t, clocks, or_), sparse, clocks) == ored


@pytest.mark.parametrize("bits", [1, 5, 17])
def test_set_bits_are_found(bits):
    rows = np.eye(bits, dtype=int)[np.random.default_rng(0).integers(bits, size=(2, 40))].max(axis=0)
    places = [np.flatnonzero(row) for row in rows]

    def low_bits(terms):
        return Cat(term[0] for term in terms)

    assert results(lambda m, t: pipeline.lowest_set(low_bits(t)), rows) == [p[0] for p in places]
    assert results(lambda m, t: pipeline.highest_set(low_bits(t)), rows) == [p[-1] for p in places]
    one_or_none = np.eye(bits + 1, bits, dtype=int)
    assert results(lambda m, t: pipeline.shallow_any(m, low_bits(t)), one_or_none) == [1] * bits + [0]


@pytest.mark.quick
def test_less_and_select():
    rows = random_rows(6)
    rows[2, :2], rows[:, 5] = (-128, 127), rows[:, 5] % 5
    assert results(lambda m, t: pipeline.less(t[0], t[1]), rows) == (rows[:, 0] < rows[:, 1]).tolist()
    assert results(lambda m, t: pipeline.select(t[:5], t[5][:3]), rows) == [row[row[5]] for row in rows]


@pytest.mark.quick
def test_delays_and_copies():
    rows = random_rows(1)
    values = rows[:, 0].tolist()
    assert results(lambda m, t: pipeline.delayed(m, t[0], 3), rows, 3) == values
    assert results(lambda m, t: pipeline.broadcast(m, t[0], 12)[11], rows, 1) == values
    assert results(lambda m, t: pipeline.fan_out(m, t[0], 8)[7], rows) == values
    with pytest.raises(ValueError) as caught:
        pipeline.delayed(Module(), Signal(), -1)
    assert "-1" in str(caught.value)
