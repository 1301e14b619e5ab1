import numpy as np
import pytest
from block_bench import at, run_block

from snspd_pnr.gateware.timing.run_control import FLUSH_CLOCKS, RunControl


def spans(line):
    """Each stretch in which `line` is high, as its first clock and the first one after it."""
    return np.flatnonzero(np.diff(line, prepend=0, append=0)).reshape(-1, 2).tolist()


@pytest.mark.parametrize("clear_clocks", [0, 50])
def test_a_run_clears_then_arms_and_stays_live_until_the_next_run_or_setting(clear_clocks):
    inputs = {"run": at(np.r_[10:100, 120:200]), "reconfigured": at([220])}
    out = run_block(RunControl(clear_clocks), inputs, ["clearing", "armed", "live"])
    first, second = (start + max(clear_clocks, FLUSH_CLOCKS) + 1 for start in (11, 121))
    assert spans(out["clearing"]) == [[11, first], [121, second]]
    assert spans(out["armed"]) == [[first + 1, 101], [second + 1, 201]]
    assert spans(out["live"]) == [[first + 1, 121], [second + 1, 221]]


@pytest.mark.quick
def test_clear_clears_without_arming_and_a_run_may_begin_meanwhile():
    inputs = {"clear": at([10, 100]), "run": at(np.r_[120:200])}
    out = run_block(RunControl(0), inputs, ["clearing", "armed", "live"])
    assert spans(out["clearing"]) == [[11, 12 + FLUSH_CLOCKS], [101, 102 + FLUSH_CLOCKS]]
    assert spans(out["armed"]) == [[103 + FLUSH_CLOCKS, 201]]
    assert not out["live"][: 103 + FLUSH_CLOCKS].any()
