"""Tracking gets the bias of every phase right, also of one that its first few spots did not show."""

from dataclasses import replace

import numpy as np
import pytest
from changed_setups import recorded
from demo_calibrations import calibration_of
from problems import warned

from snspd_pnr import open_device
from snspd_pnr.calibration.drift.changes import Changes, corrected_records
from snspd_pnr.calibration.drift.evidence import ProjectedRecords
from snspd_pnr.calibration.projection import banks_of
from snspd_pnr.host.driver.loading import read_adjustment
from snspd_pnr.host.tracking import Tracker, following_pulses

CHANGES = Changes(gain=1.2, delay_ps=-40, sync_gain=0.75)


@pytest.fixture(scope="module", params=["optimal", "paper"])
def loaded(request):
    with open_device("sim://") as device:
        return device.load(calibration_of(method=request.param)).first


@pytest.fixture(scope="module")
def records():
    return recorded(1200, gain_drift=0.2, sync_drift=-0.25, drift_ps=-40).traces


def phases_and_errors(loaded, adjustment, records):
    """Each record's phase, and each phase's mean distance in ps from where its clicks belong."""
    calibration, in_force = loaded.calibration, adjustment.in_force(loaded)
    wanted, given = (
        ProjectedRecords.of(calibration, corrected_records(calibration, records, CHANGES)),
        ProjectedRecords.of(in_force, records),
    )
    phases, off_ps = banks_of(in_force, given.windows), given.projected_ps - wanted.projected_ps
    clicks = wanted.comparable & given.on_time
    return phases, np.array([off_ps[clicks & (phases == n)].mean() for n in range(loaded.settings.banks)])


def with_phase_moved(loaded, adjustment, phase, by_ps):
    biases = list(adjustment.biases)
    biases[phase] += round(by_ps / loaded.unit_ps)
    return replace(adjustment, biases=tuple(biases))


@pytest.mark.parametrize("unseen", [[0], [3], [6], [7], [0, 1, 2], [1, 3, 5, 6, 7]])
def test_a_phase_without_clicks_gets_the_right_bias(loaded, records, unseen):
    phases, _ = phases_and_errors(loaded, following_pulses(loaded, records, CHANGES, None, None), records)
    rows = ~np.isin(phases, unseen)
    some = replace(records, **{name: values[rows] for name, values in records.arrays().items()})
    _, errors_ps = phases_and_errors(loaded, following_pulses(loaded, some, CHANGES, None, None), records)
    assert np.abs(errors_ps).max() < 8  # the first two peaks lie 68 ps apart


def test_a_wrong_bias_is_mended_though_the_set_up_has_stopped_moving(monkeypatch, records):
    answer, planted = Tracker._proposed, []

    def spoiled_once(tracker, *checked):
        """Once the pulses have been followed, so that nothing else calls for new biases."""
        new, followed = answer(tracker, *checked)
        if len(tracker.corrections) >= 1 and not planted:
            planted.append(new := with_phase_moved(loaded, new, 6, -35))
        return new, followed

    monkeypatch.setattr(Tracker, "_proposed", spoiled_once)
    url = "sim://?mu=1.5&laser_rate=20e6&gain_drift=0.2&sync_drift=-0.25&drift=-40&drift_s=0"
    with open_device(url) as device, warned("drift") as said:
        loaded = device.load(calibration_of(method="paper")).first
        list(device.events(9000, track=True))
        last = read_adjustment(device.registers, loaded)
    assert np.ptp(phases_and_errors(loaded, planted[0], records)[1]) > 20
    assert np.ptp(phases_and_errors(loaded, last, records)[1]) < 8
    assert "too_bright_to_track" not in {
        getattr(warning.message, "code", "") for warning in said
    }  # the light is not to blame


def test_light_too_bright_to_show_the_delay_is_warned_of():
    with open_device("sim://?mu=15&laser_rate=20e6") as device, warned("too_bright_to_track"):
        device.load(calibration_of())
        list(device.events(5000, track=True))
