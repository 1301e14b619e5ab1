"""`adapt` follows a changed set-up from the recording itself, records what it did, or refuses."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from changed_setups import ac_coupled, counted, misfit, one_after_another, recorded, wrong
from demo_calibrations import calibration_of, in_form
from problems import refused, warned

from snspd_pnr import (
    Calibration,
    CalibrationError,
    Flag,
    PnrWarning,
    classify,
    read_about,
    read_events,
    simulate,
    write_traces,
)
from snspd_pnr.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.PnrWarning")


def usual_error(**light):
    light = recorded(**light)
    return wrong(classify(calibration_of(), light.traces), light.photons)


def test_an_unchanged_set_up_gives_the_same_events():
    traces = recorded().traces
    events = classify(calibration_of(), traces, adapt=True)
    assert np.array_equal(events, classify(calibration_of(), traces))
    assert events.adaptations == ()


@pytest.mark.parametrize("light", [{}, {"mu": 0.15}, {"light": "thermal"}])
@pytest.mark.parametrize("form", ["codes", "volts"])
def test_gain_laser_power_and_delay_are_undone_together(form, light):
    changed = recorded(gain_drift=-0.2, sync_drift=-0.15, drift_ps=340, **light)
    events = classify(calibration_of(form=form), in_form(changed.traces, form), adapt=True)
    assert wrong(events, changed.photons) < usual_error(**light) + 0.006
    (done,) = events.adaptations
    assert [done["undone"][name] for name in ("gain", "sync_gain")] == pytest.approx([0.8, 0.85], abs=0.005)
    assert not misfit(events).any()


def test_a_creeping_delay_is_followed():
    traces, photons = one_after_another(
        *(recorded(500, seed=step, drift_ps=2.5 * step) for step in range(25))
    )
    events = classify(calibration_of(), traces, adapt=True)
    assert wrong(events, photons) < usual_error() + 0.01
    assert events.adaptations[-1]["undone"]["delay_ps"] == pytest.approx(57, abs=6)


def test_another_amplifier_in_mid_file_is_calibrated_anew():
    later = recorded(8000, seed=4)
    traces, photons = one_after_another(recorded(3000), replace(later, traces=ac_coupled(later.traces)))
    events = classify(calibration_of(), traces, adapt=True)
    assert events["record"].tolist() == list(range(11_000))
    assert wrong(events, photons) < usual_error() + 0.02
    (done,) = events.adaptations
    assert done["first_record"] == pytest.approx(3000, abs=10)
    assert Calibration.from_json(json.dumps(done["calibration"])).statistics.error < 0.06


@pytest.mark.parametrize(
    ("traces", "words"),
    [
        (lambda: ac_coupled(recorded(mu=0.1).traces), "shape"),
        (lambda: recorded(8000, noise=450).traces, "noise"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_the_cause(traces, words):
    with refused("cannot_adapt", words, kind=CalibrationError):
        classify(calibration_of(), traces(), adapt=True)


def test_clipping_is_still_flagged_once_the_gain_is_undone():
    traces = recorded(2000, gain_drift=0.4).traces
    row = int(np.argmax(traces.snspd.max(axis=1)))
    traces.snspd[row, traces.snspd[row].argmax()] = 32767
    events, _ = counted(calibration_of(), traces, adapt=True)
    assert events.adaptations
    assert np.flatnonzero(events["flags"] & Flag.CLIPPED).tolist() == [row]


def test_an_old_calibration_follows_a_delay_and_says_that_it_guessed():
    changed = recorded(3000, drift_ps=30)
    with warned("assumed_delay"):
        events = classify(replace(calibration_of(), setup=None), changed.traces, adapt=True)
    assert wrong(events, changed.photons) < usual_error() + 0.015


@pytest.mark.parametrize("adapt", [False, True])
def test_the_gateware_gives_the_same_events_and_findings(adapt):
    traces = recorded(1000, sync_drift=-0.25).traces
    with warnings.catch_warnings(action="ignore", category=PnrWarning):
        model, gateware = (count(calibration_of(), traces, adapt=adapt) for count in (classify, simulate))
    assert np.array_equal(model, gateware)
    assert (model.findings, model.adaptations) == (gateware.findings, gateware.adaptations)
    assert len(model.adaptations if adapt else model.findings) == 1


@pytest.mark.filterwarnings("default::snspd_pnr.PnrWarning")
def test_the_commands_keep_source_findings_and_adaptations(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    calibration_of().save("cal.json")
    write_traces("run.npz", recorded(2000, sync_drift=-0.25).traces)
    assert main(["classify", "cal.json", "run.npz", "-o", "plain.h5"]) == 0
    assert "the sync pulse is 25 % lower" in capsys.readouterr().err
    about = read_about("plain.h5")
    assert about["source"]["snspd"] == {"files": ["run.npz"], "channel": "snspd"}
    assert about["findings"][0]["changes"]["sync_gain"] == pytest.approx(0.75, abs=0.005)
    assert misfit(read_events("plain.h5")).all()

    assert main(["classify", "cal.json", "run.npz", "--adapt", "-o", "adapted.csv"]) == 0
    assert "Records 0 to 1999: corrected: the sync pulse is 25 % lower" in capsys.readouterr().out
    about = read_about("adapted.csv")
    assert (about["findings"], len(about["adaptations"])) == ([], 1)
    assert not misfit(read_events("adapted.csv")).any()
