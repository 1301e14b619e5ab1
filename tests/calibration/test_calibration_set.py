import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from changed_setups import counted, wrong
from other_detectors import as_segments, long_pulses
from problems import refused

import snspd_pnr as pnr
from snspd_pnr import (
    Calibration,
    CalibrationSet,
    InputError,
    calibrate_detectors,
    several_detectors,
    synthesize,
)
from snspd_pnr.calibration.calibration_set import calibrations_in
from snspd_pnr.calibration.learning import training
from snspd_pnr.calibration.preparation import Preparation
from snspd_pnr.sim.detector import DetectorStream

STORED = Path(__file__).parents[1] / "stored"
ONE = Calibration.load(STORED / "version-3/cal.json")


@pytest.mark.quick
def test_a_set_keeps_its_order_and_members_through_its_file(tmp_path):
    made = CalibrationSet({"z": ONE, "a": replace(ONE, method="other")})
    made.save(tmp_path / "cal.json")
    resorted = json.dumps(json.loads(made.to_json()), sort_keys=True)
    for back in (
        calibrations_in(tmp_path / "cal.json"),
        CalibrationSet.from_json(resorted),
        pickle.loads(pickle.dumps(made)),
    ):
        assert [(name, part.to_json()) for name, part in back.items()] == [
            (n, c.to_json()) for n, c in made.items()
        ]
    assert "CalibrationSet['a']" in repr(made)
    assert list(calibrations_in(ONE)) == list(calibrations_in(STORED / "version-1/cal.json")) == ["snspd"]


def test_members_migrate_and_a_newer_one_is_refused():
    document = json.loads(CalibrationSet({"a": ONE}).to_json())
    document["detectors"][0]["calibration"] = json.loads((STORED / "version-1/cal.json").read_text())
    assert CalibrationSet.from_json(json.dumps(document))["a"].preparation == Preparation()
    with refused("bad_name", "cal.json", " a"):
        CalibrationSet.from_json(json.dumps(document | {"detectors": document["detectors"] * 2}), "cal.json")
    document["detectors"][0]["calibration"]["version"] = 99
    with refused("newer_version", "'a' in cal.json", 99):
        CalibrationSet.from_json(json.dumps(document), "cal.json")


@pytest.mark.parametrize(
    ("change", "fact"),
    [
        ({"sample_rate": 4e9}, "4e+09"),
        ({"unit": "volts"}, "volts"),
        ({"trigger": replace(ONE.trigger, level=1)}, "level=1,"),
        ({"trigger": replace(ONE.trigger, holdoff=999)}, "holdoff=999"),
        ({"trigger": None, "sync": None, "setup": None}, "None"),
        ({"sync": replace(ONE.sync, gain=2.0)}, "(2.0, "),
        ({"preparation": Preparation(average=2)}, "average=2"),
    ],
)
def test_members_that_cannot_share_a_core_are_refused(change, fact):
    with refused("different_sync", fact, kind=InputError):
        CalibrationSet({"a": ONE, "b": replace(ONE, **change)})


@pytest.mark.parametrize(
    "names", [["a,b"], ["=cmd"], ["a\n"], ["2"], ["Sum"], ["all"], ["photons"], ["a", "A"], "abcde", [], [1]]
)
def test_names_that_would_need_quoting_or_clash_are_refused(names):
    with refused("bad_name"):
        CalibrationSet(dict.fromkeys(names, ONE))


def test_what_takes_one_detector_says_how_to_get_one():
    path = STORED / "several-detectors/cal.json"
    for call in (lambda: Calibration.load(path), lambda: pnr.project(CalibrationSet.load(path), "a.npz")):
        with refused("is_a_set", "CalibrationSet.load(path)[name]"):
            call()


def test_volts_get_one_trigger_and_scale_and_each_its_own_options():
    """Alone, each would choose them from the records with its own strongest pulses."""

    def in_volts(detectors):
        sync = detectors["herald"].sync * -2e-5
        bare = {"sync": sync, "trigger_level": None, "sync_range": None, "snspd_range": None}
        return {name: replace(part, snspd=part.snspd * 1e-5, **bare) for name, part in detectors.items()}

    bright = in_volts(synthesize(several_detectors(), mu=3.4, records=4000, samples=128, seed=2).traces)
    made = calibrate_detectors(None, bright, classes={"herald": 3, "signal": 4})
    assert [len(part.intervals_ps) for part in made.values()] == [3, 4]
    light = synthesize(light="pairs", mu=1, records=2000, samples=128, seed=3)
    events, said = counted(made, in_volts(light.traces))
    assert not said
    assert all(wrong(events.detector(name), light.photons[name]) < 0.1 for name in made)


def test_trigger_offsets_stand_in_for_the_sync_of_all():
    def segments(light):
        return {name: as_segments(part) for name, part in light.traces.items()}

    made = calibrate_detectors(
        None, segments(synthesize(several_detectors(), mu=3.4, records=4000, samples=128, seed=2))
    )
    light = synthesize(light="pairs", mu=1, records=2000, samples=128, seed=3)
    events, _ = counted(made, segments(light))
    assert made["signal"].preparation.drawn_sync_at is not None
    assert all(wrong(events.detector(name), light.photons[name]) < 0.1 for name in made)


def test_one_long_window_makes_all_detectors_average(monkeypatch):
    monkeypatch.setattr(training, "MAX_WINDOW", 40)  # in place of a far higher sample rate

    def light(records, seed):
        long = long_pulses(2, records, seed, sample_rate=5e9)
        short = long_pulses(2, records, seed + 10, sample_rate=5e9, rise_moves_ps=200)
        traces = {"long": long.traces, "short": replace(short.traces, snspd=short.traces.snspd[:, :32])}
        return traces, {"long": long.photons, "short": short.photons}

    made = calibrate_detectors(None, light(3000, 1)[0])
    assert [part.preparation.average for part in made.values()] == [2, 2]
    traces, photons = light(1000, 2)
    events, _ = counted(made, traces)
    assert all(wrong(events.detector(name), photons[name]) < 0.05 for name in made)


def test_a_refusal_names_the_detector():
    bright = synthesize(several_detectors(), mu=3, records=1000).traces
    noise = np.random.default_rng(0).integers(-99, 99, (1000, 256), np.int16)
    with refused("too_few_clicks", "herald"):
        calibrate_detectors(None, bright | {"herald": replace(bright["herald"], snspd=noise)})
    with refused("bad_classes", "signal", 9):
        calibrate_detectors(None, bright, classes={"signal": 9})
    with refused("unknown_detector", "mu", "idler"):
        calibrate_detectors(None, bright, mu={"idler": 1})
    with refused("different_sync"):
        calibrate_detectors(None, bright, rewiring={"signal": pnr.Rewiring(gain=(1, 2))})


def test_a_set_of_one_detector_is_calibrated_as_that_detector_alone():
    traces = synthesize(mu=1.5, records=3000, samples=96, seed=2).traces
    assert calibrate_detectors(None, {"a": traces})["a"].to_json() == pnr.calibrate(None, traces).to_json()


@pytest.mark.parametrize(
    ("is_continuous", "delay_ns", "periods"), [(False, 10.5, 0), (True, 10.5, 0), (True, 35.5, 2)]
)
def test_all_detectors_get_the_same_laser_pulse(is_continuous, delay_ns, periods, tmp_path):
    """At 80 MHz, the signal's first click in a record, or in the sync's period, is an earlier pulse's."""
    detectors = several_detectors()
    detectors["signal"] = replace(detectors["signal"], delay_ns=delay_ns)  # the herald's is 6 ns

    def recorded(name, pulses, **light):
        piece = DetectorStream(detectors, laser_rate=80e6, **light).read(63 * pulses)
        at = slice(None) if is_continuous else piece.times[2:-6, None].astype(int) + np.arange(-20, 236)
        channels = {key: samples[at] for key, samples in {"sync": piece.sync, **piece.snspds}.items()}
        np.savez(path := tmp_path / f"{name}.npz", sample_rate=5e9, **channels)
        return path

    rewiring = {"signal": pnr.Rewiring(delay_ps=12_500 * periods)}
    with pytest.warns(pnr.PnrWarning) as said:
        made = calibrate_detectors(recorded("dim", 3000, mu=0.2), snspd=list(detectors), rewiring=rewiring)
        events = pnr.classify(made, recorded("pairs", 1000, mu=0.1, light="pairs"))
    assert is_continuous or "assumed_pairing" in [warning.message.code for warning in said]
    herald, signal = (events[f"{name}_photons"] != 0 for name in made)
    assert (herald & signal).sum() > 0.95 * (herald | signal).sum() > 50
