"""The tables of joint counts, and the corrected figures."""

import numpy as np
import pytest
from demo_calibrations import calibration_of
from drawn_events import events_of, thermal

from snspd_pnr import Flag
from snspd_pnr.cli.run_report import corrected, joint_lines


def test_corrected_figures_say_when_they_need_caution_or_are_missing():
    def lines(events):
        return list(corrected(events, {"snspd": calibration_of()}, "snspd").lines())

    events = events_of(thermal(0.5, 3000))
    (figures,) = lines(events)
    events["flags"][:300] |= Flag.CLIPPED.value
    same, caution = lines(events)
    assert same == figures and caution.startswith("Caution: 300 of the 3,000")
    (refusal,) = lines(events[:9])
    assert refusal.startswith("Not corrected for miscounts. ") and " 9 " in refusal


@pytest.mark.quick
def test_two_detectors_get_a_row_for_no_number_only_if_there_is_one():
    counts = np.zeros((9, 9), int)
    counts[0, 0], counts[2, 1], counts[-1, 0] = 1000, 7, 3
    assert [line.split() for line in joint_lines(counts, {"herald": 2, "signal": 1})] == [
        ["herald", "\\", "signal", "0", "1+"],
        ["0", "1,000", "0"],
        ["1", "0", "0"],
        ["2+", "0", "7"],
        ["no", "number", "3", "0"],
    ]


@pytest.mark.quick
def test_more_detectors_list_the_commonest_combinations_and_sum_up_the_rest():
    counts = np.zeros((9, 9, 9), int)
    counts[:3, :3, :2], counts[3, 0, 1] = 1, 50
    lines = [line.split() for line in joint_lines(counts, dict.fromkeys("abc", 3))]
    assert lines[:2] == [["a", "b", "c", "events"], ["3+", "0", "1", "50"]]
    assert lines[-1] == ["others", "7"]
    assert joint_lines(0 * counts, dict.fromkeys("abc", 3))[0].split() == lines[0]
