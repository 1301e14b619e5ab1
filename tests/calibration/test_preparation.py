"""Stored calibrations hold weights for exactly what `Preparation` gives, so these numbers must stay."""

import numpy as np
import pytest

from snspd_pnr import Digitizer, Traces
from snspd_pnr.calibration.preparation import Preparation

pytestmark = pytest.mark.quick
RAMP = (10 * np.arange(48) ** 2).astype(np.int16)
TRACES = Traces(snspd=[RAMP, -RAMP], sample_rate=20e9, snspd_offset=-5, trigger_offset_ps=[-250, -230])
EVERY_STEP = Preparation(
    digitizer=Digitizer(band_hz=(10e6, 2e9), decimate=2, bits=12), average=2, drawn_sync_at=3
)


def test_averaging_starts_a_group_at_the_trigger():
    ready = Preparation(average=4).applied(TRACES, 5e9)
    assert ready.snspd[:][0].tolist() == [75, 435, 1115, 2115, 3435, 5075, 7035, 9315, 11915, 14835, 18075]
    assert (ready.sample_rate, ready.snspd_offset, ready.sync) == (5e9, -1, None)
    assert ready.trigger_offset_ps == pytest.approx([-125, -105])


def test_the_digitizer_comes_before_the_averaging():
    ready = EVERY_STEP.applied(TRACES, 5e9)
    expected = np.array([8, 216, 728, 1552, 2688, 4128, 5864, 7904, 10240, 12864, 15776, 18960])
    np.testing.assert_array_equal(ready.snspd[:], [expected, -expected])
    assert ready.trigger_offset_ps == pytest.approx([-150, -130])


def test_the_synthetic_sync_pulse_keeps_its_shape_and_place():
    ready = EVERY_STEP.applied(TRACES, 5e9)
    assert (ready.snspd_offset, ready.sync_offset, ready.sync.shape) == (-4, -24, (2, 64))
    assert ready.sync[:][:, 22:34].tolist() == [
        [2549, 4568, 7325, 10511, 13497, 15508, 15945, 14670, 12077, 8898, 5866, 3460],
        [2716, 4813, 7633, 10831, 13754, 15629, 15891, 14459, 11773, 8577, 5592, 3262],
    ]


def test_steps_that_a_recording_has_had_are_left_out():
    once = EVERY_STEP.applied(TRACES, 5e9)
    twice = EVERY_STEP.applied(once, 5e9)
    np.testing.assert_array_equal(twice.snspd[:], once.snspd[:])
    np.testing.assert_array_equal(twice.sync[:], once.sync[:])
