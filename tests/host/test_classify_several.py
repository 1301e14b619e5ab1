from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from changed_setups import counted, misfit, wrong
from numpy.testing import assert_array_equal
from problems import refused, warned

from snspd_pnr import (
    CalibrationError,
    CalibrationSet,
    Flag,
    InputError,
    classify,
    several_detectors,
    synthesize,
    write_events,
)
from snspd_pnr.calibration.calibration import delay_by_whole_samples
from snspd_pnr.host.classify import counted_together

PAIR = CalibrationSet.load(Path(__file__).parents[1] / "stored/several-detectors/cal.json")
HERALD, SIGNAL = several_detectors().values()


def pairs(herald=HERALD, signal=SIGNAL, efficiency=0.8, records=1000, **options):
    detectors = {"herald": herald, "signal": signal}
    return synthesize(
        detectors, light="pairs", mu=1.5, efficiency=efficiency, records=records, seed=3, **options
    )


def test_each_detector_is_counted_as_it_would_be_alone(tmp_path):
    light = pairs(laser_rate=5e6)
    events, _ = counted(PAIR, light.traces)
    assert not events.findings
    for name, calibration in PAIR.items():
        assert_array_equal(events.detector(name), counted(calibration, light.traces[name])[0])
        assert wrong(events.detector(name), light.photons[name]) < 0.08
    with refused("other_calibration", "herald and signal", kind=InputError):
        write_events(tmp_path / "events.npy", events, PAIR["herald"])


def test_the_hook_gets_all_detectors_at_once():
    calls = []

    def count(calibrations, detectors):
        calls.append((list(calibrations), list(detectors)))
        return {name: classify(calibration, detectors[name]) for name, calibration in calibrations.items()}

    traces = pairs(records=20).traces
    assert_array_equal(counted_together(PAIR, traces, count, False), classify(PAIR, traces))
    assert calls == [(["herald", "signal"],) * 2]


def test_a_change_is_laid_to_its_detector_and_followed_there():
    light = pairs(signal=replace(SIGNAL, drift_ps=60))
    events, said = counted(PAIR, light.traces)
    assert [misfit(rows).mean() for rows in (events, *map(events.detector, events.detectors))] == [1, 0, 1]
    assert [finding.stored()["detector"] for finding in events.findings] == ["signal"]
    assert "(signal): records 0 to 999" in said
    events, _ = counted(PAIR, light.traces, adapt=True)
    assert [done["detector"] for done in events.adaptations] == ["signal"]
    assert not misfit(events).any()
    assert wrong(events.detector("signal"), light.photons["signal"]) < 0.08


def test_swapped_channels_are_flagged_and_named():
    with warned("swapped_channels", "herald", "signal"):
        assert misfit(classify(PAIR, pairs(SIGNAL, HERALD).traces)).all()


@pytest.mark.parametrize(("drift_ps", "efficiency"), [(60, 0.8), (0, (0.8, 1e-9))])
def test_a_swap_is_not_adapted_to_even_with_a_drift_or_a_dark_arm(drift_ps, efficiency):
    traces = pairs(
        *(replace(detector, drift_ps=drift_ps) for detector in (SIGNAL, HERALD)), efficiency
    ).traces
    with refused("swapped_channels", kind=CalibrationError):
        classify(PAIR, traces, adapt=True)


def test_a_common_delay_that_puts_one_where_the_other_was_is_no_swap():
    calibration = PAIR["herald"]
    twins = {"herald": calibration, "signal": delay_by_whole_samples(calibration, 5)}
    light = pairs(replace(HERALD, delay_ns=7), replace(HERALD, delay_ns=8))
    events, _ = counted(twins, light.traces, adapt=True)
    assert all(wrong(events.detector(name), light.photons[name]) < 0.08 for name in twins)


def test_a_record_without_a_trigger_has_no_number_for_any():
    traces = pairs(records=20).traces
    traces["herald"].sync[4] = 0
    with warned("no_trigger", "1 of 20"):
        events = classify(PAIR, traces)
    for rows in (events, *map(events.detector, events.detectors)):
        assert np.flatnonzero(rows["flags"] == Flag.NO_TRIGGER).tolist() == [4]
        assert rows["photons"][4] == -1


@pytest.mark.parametrize("adapt", [False, True])
def test_a_row_never_mixes_two_laser_pulses(adapt):
    """The first sync pulse is too early for one detector, which alone would count the second pulse."""
    calibration = PAIR["herald"]
    early = {"herald": calibration, "signal": delay_by_whole_samples(calibration, -100)}
    once = pairs(
        replace(HERALD, locked_phase=0.5, sync_noise=0),
        replace(HERALD, locked_phase=0.5, sync_noise=0),
        records=20,
    ).traces["herald"]
    twice = replace(
        once, snspd=np.tile(once.snspd, 2), sync=np.tile(once.sync, 2), sync_offset=None, snspd_offset=None
    )
    traces = {"herald": twice, "signal": replace(twice, snspd=np.roll(twice.snspd, -100, axis=1))}
    assert not (counted(early["signal"], traces["signal"])[0]["flags"] & Flag.NO_TRIGGER).any()
    events, _ = counted(early, traces, adapt=adapt)
    assert (events["herald_flags"] & events["signal_flags"] & Flag.NO_TRIGGER).all()
