"""Each way to move records gives the pulse at the new time, to its own accuracy."""

import numpy as np
import pytest
from scipy import special

from snspd_pnr.waveforms.shifts import (
    cut_later,
    delayed,
    fourier_shift,
    shift_matrix,
    shifted,
    shifted_each,
    take_windows,
)
from snspd_pnr.waveforms.traces import Traces

pytestmark = pytest.mark.quick
T = np.arange(64.0)


def step(t):
    return special.expit((t - 30) / 1.2)


@pytest.mark.parametrize("late", [-2.5, 0, 0.37, 3])
@pytest.mark.parametrize(
    ("shift", "accuracy"),
    [
        (shifted, 1e-3),
        (lambda rows, late: shifted_each(rows.astype(np.float32), np.full(2, -late)), 4e-3),
        (lambda rows, late: fourier_shift(rows, [-late] * 2), 2e-3),
        (lambda rows, late: rows @ shift_matrix(late, len(T)), 1e-2),
    ],
    ids=["shifted", "shifted_each", "fourier_shift", "shift_matrix"],
)
def test_a_record_that_ends_high_is_shifted_without_ringing(shift, accuracy, late):
    known = (late - 1 < T) & (late + len(T) > T)  # the others come from beyond the record's ends
    moved = shift(np.tile(step(T), (2, 1)), late)[1]
    assert moved[known] == pytest.approx(step(T - late)[known], abs=accuracy)


@pytest.mark.parametrize("shift", [shifted_each, fourier_shift])
def test_each_row_has_its_shift(shift):
    early = np.array([-0.5, 0, 0.37])
    moved = shift(np.tile(step(T), (3, 1)).astype(np.float32), early)
    assert moved == pytest.approx(step(T + early[:, None]), abs=4e-3)


def test_windows_stay_inside_their_records():
    assert take_windows(np.tile(T, (3, 1)), np.array([-4, 7, 63]), 2).tolist() == [[0, 1], [7, 8], [62, 63]]


def test_a_later_cut_continues_a_parabola_exactly():
    later = np.array([-2, 0, 1])
    assert cut_later(np.tile(T**2, (3, 1)), later) == pytest.approx((T + later[:, None]) ** 2, abs=1e-6)


def test_each_part_of_a_recording_has_its_delay_on_either_channel():
    traces = Traces(snspd=np.tile(step(T), (4, 1)), sync=np.tile(step(T), (4, 1)), sample_rate=5e9)
    late, by_record = np.array([0.5, -1]), np.c_[[0.5, 0.5, -1, -1]]
    assert delayed(traces, late, move_sync=False).snspd[:] == pytest.approx(step(T - by_record), abs=1e-3)
    assert delayed(traces, late, move_sync=True).sync[:] == pytest.approx(step(T + by_record), abs=1e-3)
