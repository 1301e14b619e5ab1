"""A changed set-up is noticed, named and located, and other light is not taken for one."""

import json
from dataclasses import replace

import numpy as np
import pytest
from changed_setups import ac_coupled, counted, misfit, one_after_another, recorded, wrong
from demo_calibrations import calibration_of, in_form

from snspd_pnr import (
    DETECTORS,
    Calibration,
    CoreConfig,
    InputError,
    analyze,
    calibrate,
    read_traces,
    synthesize,
)
from snspd_pnr.calibration.drift.evidence import Evidence, Reading, find_steps
from snspd_pnr.calibration.drift.segments import assess_recording

LIGHTS = [
    ("laser", 0.003),
    ("laser", 0.1),
    ("laser", 5),
    ("laser", 15),
    ("thermal", 0.2),
    ("thermal", 3),
    ("squeezed", 0.2),
    ("squeezed", 2),
]


def causes(calibration, traces):
    """The codes of what has moved in a recording, all of whose rows must be flagged."""
    events, _ = counted(calibration, traces)
    assert misfit(events).all()
    return {code for finding in events.findings for code in finding.codes}


@pytest.mark.parametrize("model", ["demo", "height"])
@pytest.mark.parametrize(("light", "mu"), LIGHTS)
@pytest.mark.long
def test_no_light_gets_an_unchanged_set_up_flagged(model, light, mu):
    traces = recorded(4000, model=model, light=light, mu=mu).traces
    assert [segment.assessment.fits for segment in assess_recording(calibration_of(model), traces)] == [True]


def test_light_that_changes_in_mid_file_is_no_change():
    traces, _ = one_after_another(
        *(recorded(2000, mu=mu, seed=seed) for seed, mu in enumerate([0.05, 5, 0, 1]))
    )
    events, said = counted(calibration_of(), traces)
    assert (said, events.findings, misfit(events).any()) == ("", (), False)


def test_a_small_change_is_not_flagged():
    events, said = counted(calibration_of(), recorded(gain_drift=0.02, sync_drift=0.02, baseline=500).traces)
    assert (said, misfit(events).any()) == ("", False)


@pytest.mark.parametrize(("light", "mu"), [("laser", 1.7), ("laser", 0.15), ("squeezed", 1)])
@pytest.mark.parametrize(
    ("change", "name", "value", "code"),
    [
        ({"drift_ps": 20}, "delay_ps", pytest.approx(20, abs=3), "delay"),
        ({"drift_ps": -66}, "delay_ps", pytest.approx(-66, abs=3), "delay"),  # onto the next peak
        ({"drift_ps": 9000}, "delay_ps", pytest.approx(9000, abs=4), "delay"),
        ({"gain_drift": -0.3}, "gain", pytest.approx(0.7, abs=0.004), "snspd_gain"),
        ({"sync_drift": -0.25}, "sync_gain", pytest.approx(0.75, abs=0.004), "sync_gain"),
        ({"height": -14000}, "gain", pytest.approx(-1, abs=0.004), "snspd_polarity"),
    ],
)
def test_a_change_is_measured_whatever_the_light(change, name, value, code, light, mu):
    events, said = counted(calibration_of(), recorded(4000, light=light, mu=mu, **change).traces)
    (finding,) = events.findings
    assert getattr(finding.changes, name) == value
    assert code in finding.codes and finding.in_words in said
    assert misfit(events).all()


@pytest.mark.parametrize("change", [{"drift_ps": -66}, {"drift_ps": -50}, {"sync_drift": -0.3}])
def test_peaks_keep_their_numbers_in_a_recording_of_clicks_alone(change):
    light = recorded(mu=3, **change)
    events, _ = counted(calibration_of(), light.traces[light.photons > 0])
    assert events.findings[0].changes.delay_ps == pytest.approx(change.get("drift_ps", 0), abs=4)


@pytest.mark.filterwarnings("ignore::snspd_pnr.PnrWarning")
def test_at_a_high_rate_clicks_are_compared_with_those_of_like_history():
    def fast(mu, seed, **changes):
        detector = replace(DETECTORS["demo"], **changes)
        return synthesize(detector, mu=mu, records=10_000, samples=96, laser_rate=80e6, seed=seed).traces

    calibration = calibrate(None, fast(1.5, 2))
    assert calibration.setup.since_click is not None
    assert [counted(calibration, fast(mu, 3))[0].findings for mu in (0.1, 0.5, 4)] == [()] * 3
    assert "delay" in causes(calibration, fast(1.5, 3, drift_ps=20))
    assert "snspd_gain" in causes(calibration, fast(1.5, 3, gain_drift=-0.25))


@pytest.mark.filterwarnings("ignore::snspd_pnr.PnrWarning")
@pytest.mark.parametrize(("rate", "recovery_ns", "knows_waits"), [(20e6, 40, True), (80e6, 30, False)])
def test_a_recovering_detector_fits_its_own_calibration_in_any_light(rate, recovery_ns, knows_waits):
    def fast(mu, seed, **changes):
        detector = replace(DETECTORS["demo"], recovery_ns=recovery_ns, **changes)
        traces = synthesize(detector, mu=mu, records=16_000, samples=96, laser_rate=rate, seed=seed).traces
        return traces if knows_waits else replace(traces, since_click=None)

    calibration = calibrate(None, fast(1.5, 2))
    assert [counted(calibration, fast(mu, 3))[0].findings for mu in (0.1, 0.3, 1.5, 2)] == [()] * 4
    assert misfit(counted(calibration, fast(0.1, 3, drift_ps=-40))[0]).all()
    assert misfit(counted(calibration, fast(1.5, 3, drift_ps=40))[0]).all()
    if knows_waits:
        assert "no_times" in causes(calibration, replace(fast(1.5, 3), since_click=None))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("mu", "drift_ps"), [(6, 40), (6, -40), (1.7, 15)])
def test_a_constant_delay_flags_every_row_though_the_light_is_bright_or_varies(mu, drift_ps, seed):
    parts = (
        recorded(n, mu=mu * share, seed=seed + n, model="paper", drift_ps=drift_ps)
        for n, share in ((9000, 1), (400, 0.3), (9001, 1))
    )
    assert misfit(counted(calibration_of("paper"), one_after_another(*parts)[0])[0]).all()


def test_a_brief_delay_is_found_in_a_long_recording():
    traces, _ = one_after_another(recorded(9000), recorded(400, seed=4, drift_ps=40), recorded(9000, seed=5))
    (finding,) = counted(calibration_of(), traces)[0].findings
    assert (finding.first_record, finding.last_record) == pytest.approx((9000, 9399), abs=40)


def test_pulses_that_all_but_vanish_or_are_all_clipped_do_not_fit():
    assert "snspd_gain" in causes(calibration_of(), recorded(2000, gain_drift=-0.93).traces)
    assert "clipped" in causes(calibration_of(), recorded(2000, gain_drift=4).traces)


@pytest.mark.quick
def test_the_estimated_error_is_the_true_one():
    light = recorded(drift_ps=20)
    events, _ = counted(calibration_of(), light.traces)
    assert events.findings[0].error == pytest.approx(wrong(events, light.photons), rel=0.2)


@pytest.mark.parametrize(
    ("traces", "code"),
    [
        (lambda: ac_coupled(recorded().traces), "snspd_shape"),
        (lambda: recorded(noise=400).traces, "snspd_noise"),
        (lambda: recorded(jitter_ps=20).traces, "residual"),
        (lambda: recorded(sync_fwhm_ns=1.6).traces, "sync_shape"),
    ],
)
def test_changes_that_cannot_be_corrected_are_named(traces, code):
    assert code in causes(calibration_of(), traces())


@pytest.mark.parametrize("seed", range(3))
def test_wider_merged_peaks_are_a_change_point(seed):
    calibration = replace(calibration_of(), setup=None)
    projected_ps = np.random.default_rng(seed).normal(120, np.repeat([15, 20], [5000, 4000]))
    evidence = Evidence(projected_ps=Reading(np.arange(9000), projected_ps))
    assert find_steps(calibration, [evidence], 9000, 256) == pytest.approx([0, 5000, 9000], abs=150)


@pytest.mark.parametrize(
    "change", [{"drift_ps": 40}, {"gain_drift": -0.3}, {"sync_drift": -0.25}, {"height": -14000}]
)
def test_a_passing_change_is_located(change):
    traces, _ = one_after_another(recorded(5000), recorded(700, seed=4, **change), recorded(4000, seed=5))
    events, said = counted(calibration_of(), traces)
    (finding,) = events.findings
    assert (finding.first_record, finding.last_record) == pytest.approx((5000, 5699), abs=40)
    assert np.flatnonzero(misfit(events)).tolist() == list(
        range(finding.first_record, finding.last_record + 1)
    )
    assert f"records {finding.first_record} to {finding.last_record}" in said


@pytest.mark.parametrize(
    ("convert", "code"),
    [
        (lambda t: replace(t, snspd=-t.snspd), "snspd_polarity"),
        (lambda t: replace(t, snspd=t.snspd >> 2, sync=t.sync >> 2), "unscaled"),
        (lambda t: replace(t, snspd=np.roll(t.snspd, 30, axis=1)), "delay"),
    ],
)
@pytest.mark.parametrize("has_template", [True, False])
def test_gross_faults_are_named_in_few_records_and_with_an_old_calibration(convert, code, has_template):
    calibration = calibration_of() if has_template else replace(calibration_of(), setup=None, arrival=None)
    assert code in causes(calibration, convert(recorded(200).traces))


def test_an_old_calibration_notices_moved_peaks():
    events, _ = counted(replace(calibration_of(), setup=None), recorded(drift_ps=25).traces)
    assert events.findings[0].changes.delay_ps == pytest.approx(25, abs=5)
    assert misfit(events).all()


def test_a_recording_without_any_click_is_warned_of_but_not_flagged():
    events, said = counted(calibration_of(), recorded(5000, mu=0, dark_rate=0).traces)
    assert "no record has a click" in said
    assert not misfit(events).any()


@pytest.mark.parametrize("gain", [1, 0.7])
def test_volts_a_narrow_core_and_a_lone_reference_are_checked_too(gain):
    traces = recorded(2000, gain_drift=gain - 1).traces
    for events, _ in (
        counted(calibration_of(form="volts"), in_form(traces, "volts")),
        counted(calibration_of(), traces, config=CoreConfig(sample_bits=12)),
        counted(
            calibration_of(form="no sync"),
            in_form(recorded(2000, mu=0.2, gain_drift=gain - 1).traces, "no sync"),
        ),
    ):
        assert misfit(events).mean() == (gain != 1)


@pytest.mark.parametrize(
    ("margin", "change"), [("delay_ps", "drift_ps"), ("gain", "gain_drift"), ("sync_height", "sync_drift")]
)
def test_the_error_rises_by_about_a_point_at_each_margin(margin, change):
    calibration = calibration_of()

    def error(amount):
        light = recorded(20_000, **{change: amount})
        return wrong(counted(calibration, light.traces)[0], light.photons)

    rises = np.array([error(amount) for amount in getattr(calibration.setup.margins, margin)]) - error(0)
    assert 0.003 < rises.mean() < 0.017


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("snspd", "pulses"), [[0.0]]),
        (("snspd", "click_covariance"), [[0.0, 0.0], [0.0, 0.0]]),
        (("sync", "pulse"), [0.0]),
        (("margins", "gain"), [0.1, 0.2]),
    ],
)
def test_a_damaged_template_is_refused(path, value):
    document = json.loads(calibration_of().to_json())
    document["setup"][path[0]][path[1]] = value
    with pytest.raises(InputError, match="setup"):
        Calibration.from_json(json.dumps(document))


@pytest.mark.filterwarnings("ignore::snspd_pnr.PnrWarning")
def test_the_report_names_a_recording_from_another_set_up():
    dim = recorded(20_000, mu=0.1, seed=1, drift_ps=30).traces
    warnings = analyze(replace(dim, name="dim"), recorded(8000).traces, sweep=False).warnings
    assert any(
        text.startswith("dim: records 0 to 19999 no longer fit") and "ps later" in text for text in warnings
    )


@pytest.mark.filterwarnings("ignore::snspd_pnr.PnrWarning")
@pytest.mark.long
def test_real_photomultipliers_fit_their_calibration_until_the_gain_drops(shared):
    dim, bright = (read_traces(shared / "recordings/sipm" / name) for name in ("dim.npz", "bright.npz"))
    calibration = calibrate(dim, bright, classes=4)
    assert misfit(counted(calibration, dim)[0]).mean() == 0
    assert misfit(counted(calibration, bright)[0]).mean() < 0.06  # the file joins many sensors, which differ
    lower = replace(bright, snspd=np.rint(50 + 0.8 * (bright.snspd[:] - 50.0)).astype(bright.snspd.dtype))
    assert misfit(counted(calibration, lower)[0]).mean() > 0.9
