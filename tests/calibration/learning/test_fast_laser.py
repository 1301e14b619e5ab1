"""An 80 MHz laser on a detector that needs 30 ns: the periods since the last click are no photon numbers."""

from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import detector

from snspd_pnr import CalibrationError, Flag, calibrate, classify, synthesize
from snspd_pnr.calibration.projection import project_events
from snspd_pnr.calibration.windows import with_since_click

pytestmark = pytest.mark.filterwarnings("ignore::snspd_pnr.PnrWarning")
RATE = 80e6
SLOW = detector(recovery_ns=30.0)


def made(mu, seed, records=16_000, model=SLOW, rate=RATE, **options):
    light = synthesize(model, mu=mu, records=records, laser_rate=rate, seed=seed, **options)
    return replace(light, traces=replace(light.traces, mu=None))


def bare(traces):
    return replace(traces, since_click=None)


def timed(traces):
    return replace(bare(traces), trigger_time_s=np.arange(len(traces)) / RATE)


def shuffled(traces):
    return bare(traces)[np.random.default_rng(0).permutation(len(traces))]


def error(calibration, light, saved):
    counted = project_events(calibration, saved(light.traces)).photons
    return np.mean((counted.clip(max=3) != light.photons.clip(max=3))[light.photons > 0])


@pytest.mark.parametrize("saved", [lambda traces: traces, timed, bare], ids=["capture", "times", "records"])
def test_one_calibration_serves_bright_and_dim_light(saved):
    calibration = calibrate(bright=saved(made(1.5, 1).traces))
    true = error(calibration, made(1.5, 2), saved)
    assert true < 0.08
    assert true == pytest.approx(calibration.statistics.error, abs=0.015)
    assert error(calibration, made(0.2, 3), saved) < calibration.statistics.error + 0.015


@pytest.mark.parametrize(
    "recorded",
    [
        lambda: shuffled(made(1.5, 1).traces),
        lambda: bare(made(1.5, 7, 24_000, samples=128).traces)[::3],
        lambda: bare(made(1.5, 2, 6000, samples=128, clicks_only=True).traces),
    ],
    ids=["at random", "every third", "clicks only"],
)
@pytest.mark.long
def test_records_that_are_not_of_consecutive_pulses_are_counted_honestly(recorded):
    calibration = calibrate(bright=recorded())
    true = error(calibration, made(1.5, 2), bare)
    assert true < 0.1
    assert true < 1.3 * calibration.statistics.error + 0.01


@pytest.mark.parametrize(
    "saved", [lambda traces: traces, bare, shuffled], ids=["capture", "records", "mixed"]
)
def test_a_blind_detectors_recovery_is_not_taken_for_photon_numbers(saved):
    with pytest.raises(CalibrationError, match="No photon-number information"):
        calibrate(bright=saved(made(1.5, 1, model=detector("blind", recovery_ns=30.0)).traces))


def test_trigger_times_give_the_time_since_the_last_click():
    traces = made(1.5, 1, 8000).traces
    calibration = calibrate(bright=traces)
    found, known = with_since_click(calibration, timed(traces)).since_click[20:], traces.since_click[20:]
    assert np.mean(np.abs(found - known) < 10) > 0.99


def test_of_several_laser_pulses_in_a_record_the_triggers_own_is_counted():
    light = made(1.5, 1, 8000, model=detector(), samples=512)
    assert error(calibrate(bright=light.traces), light, lambda traces: traces) < 0.06


@pytest.mark.parametrize("megahertz", [1, 10, 40, 76, 79, 80, 81, 100, 125])
def test_the_hold_off_drops_no_pulse(megahertz):
    light = made(1.5, 1, 5000, model=detector(fall_ns=3.0), rate=megahertz * 1e6)
    calibration = calibrate(bright=light.traces)
    assert calibration.trigger.holdoff + 1 < int(5e9 / (megahertz * 1e6))
    events = classify(calibration, light.traces)
    assert not (events["flags"] & Flag.NO_TRIGGER).any()
    assert np.mean(events["photons"].clip(max=3) != light.photons.clip(max=3)) < 0.05
