"""The corrected figures are those of the photons that were really absorbed."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from demo_calibrations import calibration_of
from drawn_events import events_of, g2, lossy, shares, thermal
from problems import refused, warned
from scipy import stats

from snspd_pnr import DETECTORS, Calibration, Flag, classify, povm, statistics, synthesize, write_events
from snspd_pnr.results.events.files import about_path
from snspd_pnr.results.statistics.moments import moments, with_tail
from snspd_pnr.results.statistics.replicas import pooled

RNG = np.random.default_rng(3)
LIGHTS = {
    "thermal": thermal(0.8),
    "poisson": RNG.poisson(1.0, 30_000),
    "squeezed": lossy(2 * RNG.negative_binomial(0.5, 1 / 1.8, 30_000), 0.8),
    "number": lossy(np.full(8000, 2), 0.9),
}
pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.PnrWarning")


def measured(events, **options):
    return statistics(events, calibration_of(), **options)["snspd"]


@pytest.mark.parametrize("light", LIGHTS)
def test_any_light_is_measured_and_only_its_own_law_fits(light):
    photons = LIGHTS[light]
    found = measured(events_of(photons))
    assert (np.abs(found.probabilities[:4] - shares(photons)) < 3 * found.errors[:4]).all()
    assert found.errors[:4].max() < 0.01
    assert found.probabilities.min() >= 0 and found.probabilities.sum() == pytest.approx(1)
    factorial = np.mean(photons * (photons - 1) * (photons - 2))
    true = {"mean": photons.mean(), "g2": g2(photons), "g3": factorial / photons.mean() ** 3}
    true |= {"fano": photons.var() / photons.mean(), "parity": np.mean((-1.0) ** photons)}
    for name, value in true.items():
        assert abs(found.figure(name)[0] - value) < 3 * found.figure(name)[1] + 1e-3, name
    assert found.g2 == pytest.approx(true["g2"], rel=0.08)
    assert {name for name, fit in found.laws.items() if fit.p_value > 1e-4} == {light} & set(found.laws)


@pytest.mark.quick
def test_the_errors_are_the_counting_errors_and_then_the_calibrations():
    events, known = events_of(LIGHTS["thermal"]), calibration_of().statistics
    found = measured(events)
    empty = found.probabilities[0]
    assert found.errors[0] == pytest.approx(np.sqrt(empty * (1 - empty) / len(events)), rel=0.15)
    assert np.abs(found.covariance.sum(axis=1)).max() < 1e-8  # the probabilities add up to 1
    unsure = replace(calibration_of(), statistics=replace(known, peak_deviations=4 * known.peak_deviations))
    assert statistics(events, unsure)["snspd"].errors[2] > 1.2 * found.errors[2]


N = np.arange(30)
ROUGH_LIGHTS = {
    "two lasers": 0.9 * stats.poisson.pmf(N, 0.2) + 0.1 * stats.poisson.pmf(N, 4),
    "a laser and four photons": 0.9 * stats.poisson.pmf(N, 0.5) + 0.1 * (N == 4),
    "a photon and a background": np.convolve([0.3, 0.7], stats.poisson.pmf(N, 0.3))[:30],
    "no three": stats.poisson.pmf(N, 1.2) * (N != 3),
}


@pytest.mark.parametrize("light", ROUGH_LIGHTS)
def test_light_that_is_not_smooth_is_measured_within_its_errors(light):
    pulls = []
    for seed in range(5):
        photons = np.random.default_rng(seed).choice(
            N, 12_000, p=ROUGH_LIGHTS[light] / ROUGH_LIGHTS[light].sum()
        )
        found, true = measured(events_of(photons, seed)), [*shares(photons), photons.mean(), g2(photons)]
        values, errors = np.transpose(
            [*zip(found.probabilities[:4], found.errors, strict=False), *map(found.figure, ("mean", "g2"))]
        )
        pulls.append((values - true) / errors)
    assert np.abs(pulls).max() < 3.5


def test_the_error_of_g2_does_not_collapse_where_the_top_peaks_are_nearly_empty():
    errors = [measured(events_of(thermal(0.8, 20_000, seed), seed)).g2_error for seed in range(8)]
    assert min(errors) > 0.6 * max(errors)


def test_a_few_pulses_far_beyond_the_last_peak_are_light_and_bound_g2():
    events, peaks = events_of(LIGHTS["poisson"]), calibration_of().statistics.peaks
    rows = np.flatnonzero(events["photons"] == 3)[:80]
    events["projected_ps"][rows] = np.random.default_rng(0).normal(peaks[-1].mean_ps + 30, 6, 80)
    found = measured(events)
    assert found.probabilities[0] == pytest.approx(np.mean(events["photons"] == 0), abs=0.002)
    assert found.probabilities[-1] == pytest.approx(80 / len(events), rel=0.4)
    assert found.stated("g2").startswith(">=")


@pytest.mark.parametrize("seed", range(4))
def test_dark_counts_do_not_raise_the_bounds_above_the_truth(seed):
    detector = replace(DETECTORS["demo"], dark_rate=1e6)
    traces = synthesize(detector, mu=0.05, records=40_000, samples=96, seed=seed).traces
    with warnings.catch_warnings(action="ignore"):
        found = measured(classify(calibration_of(), traces))
    assert abs(found.g2 - 1) < 3 * found.g2_error
    assert found.at_least.get("g2", 0) < 1.15


def test_the_parity_before_a_heavy_loss_is_unknown():
    photons = np.random.default_rng(1).poisson(100, 20_000)
    assert measured(events_of(lossy(photons, 0.01)), efficiency=0.01).stated("parity").startswith("from -1")


def test_a_figure_that_the_merged_peaks_decide_has_a_bound_that_holds():
    photons = thermal(1.6, 20_000)
    found = statistics(events_of(photons), calibration_of())
    light = found["snspd"]
    assert 0.96 < light.at_least["g2"] / g2(np.minimum(photons, light.resolved)) < 1
    assert light.at_least["parity"] < np.mean((-1.0) ** photons) < light.at_most["parity"]
    assert "cannot tell apart" in found.notes[-1]
    assert measured(events_of(thermal(0.1))).at_least == {}


def test_light_beyond_the_last_peak_is_counted():
    n = np.arange(200)
    squeezed = (n % 2 == 0) * stats.nbinom.pmf(n // 2, 0.5, 1 / 2)
    for light in (stats.geom.pmf(n + 1, 1 / 3), squeezed, stats.poisson.pmf(n, 7)):
        seen, true = pooled(light, 10)[None], moments(light[None])["g2"]
        miss = abs(moments(seen)["g2"] - true)
        assert miss > 0.03
        assert abs(moments(with_tail(seen, 4, None))["g2"] - true) < 0.5 * miss
    for light in (stats.poisson.pmf(n, 1.5), stats.binom.pmf(n, 5, 0.9)):
        seen = pooled(light, 10)[None]
        assert moments(with_tail(seen, 3, None))["g2"] == pytest.approx(moments(seen)["g2"], abs=1e-3)


def test_a_figure_that_the_data_do_not_determine_is_stated_as_its_bound():
    photons = lossy(2 * np.random.default_rng(1).negative_binomial(0.5, 1 / 3.5, 30_000), 0.8)
    found = measured(events_of(photons))
    assert found.stated("g3") == f">= {found.at_least['g3']:.3g}"
    assert found.at_least["g3"] < np.mean(photons * (photons - 1) * (photons - 2)) / photons.mean() ** 3
    assert abs(found.g2 - g2(photons)) < 3 * found.g2_error
    assert "±" in found.stated("mean")


@pytest.mark.parametrize(("pixels", "mu"), [(28, 1.5), (4, 1.0), (2, 0.5)])
def test_two_photons_on_one_pixel_are_corrected(pixels, mu):
    by_pixel = np.random.default_rng(2).poisson(mu / pixels, (30_000, pixels))
    light, events = by_pixel.sum(axis=1), events_of(np.count_nonzero(by_pixel, axis=1))
    found = measured(events, pixels=pixels)
    assert abs(found.mean - light.mean()) < 3 * found.mean_error < 0.04 * mu
    assert abs(found.g2 - 1) < 3 * found.g2_error
    assert (np.abs(found.probabilities[:3] - shares(light, 3)) < 3 * found.errors[:3]).all()
    assert found.absorbed.g2 == pytest.approx(1 - 1 / pixels, abs=0.03)
    assert found.laws["poisson"].p_value > 1e-4


def test_clicks_between_the_peaks_of_a_height_are_photons():
    calibration, events = calibration_of(), events_of(LIGHTS["poisson"])
    rows = np.flatnonzero(events["photons"] == 1)[:2000]
    events["photons"][rows] = -1
    events["projected_ps"][rows] = np.linspace(0, calibration.statistics.peaks[-1].mean_ps, len(rows))
    with warnings.catch_warnings(action="ignore"):
        found = statistics(
            events, replace(calibration, statistics=replace(calibration.statistics, projection="height"))
        )["snspd"]
    assert found.probabilities[0] == pytest.approx(np.mean(events["photons"] == 0), abs=0.001)


def test_a_drift_too_small_to_flag_does_not_move_the_result():
    events = events_of(thermal(0.2, 60_000))
    moved = events.copy()
    moved["projected_ps"] += 2.5
    assert measured(moved).g2 == pytest.approx(measured(events).g2, rel=0.02)


@pytest.mark.parametrize("efficiency", [0.9, 0.6])
def test_the_light_before_a_loss(efficiency):
    photons = np.random.default_rng(5).choice(3, 30_000, p=[0.1, 0.7, 0.2])
    events = events_of(lossy(photons, efficiency))
    found = measured(events, efficiency=efficiency)
    assert found.probabilities.min() >= 0
    assert found.probabilities[:4] == pytest.approx(shares(photons), abs=0.025)
    assert (found.mean, found.g2) == pytest.approx((photons.mean(), found.detected.g2), rel=0.02)
    assert found.detected.probabilities == pytest.approx(measured(events).probabilities)
    unsure = measured(events, efficiency=efficiency, efficiency_error=0.03)
    assert unsure.mean_error / unsure.mean == pytest.approx(0.03 / efficiency, rel=0.2)
    assert unsure.errors[0] > 2 * found.errors[0]


def test_a_great_loss_cannot_be_undone_and_says_so():
    found = statistics(events_of(lossy(thermal(1.0), 0.15)), calibration_of(), efficiency=0.15)
    assert found["snspd"].resolved <= 1
    assert f"means nothing from n = {found['snspd'].resolved}" in found.notes[-1]


def test_the_povm_is_what_the_detector_does():
    photons = np.repeat(np.arange(5), 2000)
    counted = events_of(lossy(photons, 0.8))["photons"]
    found = povm(calibration_of(), efficiency=0.8, efficiency_error=0.01)
    seen = [[np.mean(counted[photons == n] == k) for n in range(5)] for k in range(3)]
    assert found.elements[:3, :5] == pytest.approx(np.array(seen), abs=0.035)
    assert found.operators.sum(axis=0) == pytest.approx(np.eye(11))
    assert found.errors[0, 1] == pytest.approx(0.01, rel=0.15)
    assert 0 < povm(calibration_of()).errors[2, 3] < 0.03


@pytest.mark.parametrize("flag", [Flag.MISFIT, Flag.RECOVERY, Flag.UNTRAINED, Flag.NO_TRIGGER])
def test_unfit_rows_are_left_out_and_counted(flag):
    events = np.concatenate([events_of(np.full(3000, 3)), events_of(thermal(0.3, 10_000))])
    events["flags"][:3000] |= flag.value
    found = statistics(events, calibration_of())
    assert (found.triggers, found.left_out) == (10_000, {flag.name.lower(): 3000})
    assert found["snspd"].mean == pytest.approx(0.3, abs=0.02)
    if flag is Flag.MISFIT:
        with warned("misfits_included"):
            assert measured(events, include_misfits=True).triggers == 13_000
        with refused("few_triggers", "3,000", "--include-misfits"):
            measured(events[:3000])


def test_clicks_in_a_reject_zone_count_and_stray_ones_do_not():
    photons = thermal(0.5)
    events = events_of(photons)
    whole = measured(events)
    events["photons"][np.abs(events["projected_ps"] - calibration_of().intervals_ps[0][1]) < 15] = -1
    assert measured(events).probabilities == pytest.approx(whole.probabilities)
    flagged, unflagged = np.flatnonzero(photons == 0)[:800].reshape(2, -1)
    events["photons"][flagged], events["flags"][flagged] = -1, Flag.STRAY.value
    events["photons"][unflagged] = -1
    events["projected_ps"][flagged], events["projected_ps"][unflagged] = 120, np.linspace(-300, 600, 400)
    found = measured(events)
    assert found.g2 == pytest.approx(whole.g2, rel=0.04)
    assert found.probabilities[0] == pytest.approx(whole.probabilities[0], abs=0.002)


def test_rows_are_read_on_the_scale_and_with_the_calibration_that_counted_them(tmp_path):
    events, path = events_of(thermal(0.5)), tmp_path / "e.npy"
    right = measured(events)

    def stored(**about):
        changed = events.copy()
        changed["projected_ps"][5000:] *= 0.8
        write_events(path, changed, calibration_of(), overwrite=True)
        about_path(path).write_text(json.dumps(json.loads(about_path(path).read_text()) | about))
        return statistics(path)

    tracked = stored(corrections=[{"first_record": 5000, "threshold_scale": 0.8}])
    assert tracked["snspd"].probabilities == pytest.approx(right.probabilities, abs=1e-4)
    other = json.loads(calibration_of(method="paper").to_json())
    adapted = stored(
        adaptations=[
            {"first_record": at, "last_record": at + 4999, "calibration": other}
            for at in range(5000, 30_000, 5000)
        ]
    )
    assert (adapted.triggers, adapted.left_out) == (5000, {"other_calibration": 25_000})


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".csv"])
def test_a_file_in_parts_gives_what_its_rows_do(suffix, tmp_path, monkeypatch):
    events = events_of(thermal(0.5, 5000))
    write_events(tmp_path / f"e{suffix}", events, calibration_of())
    right = measured(events)
    monkeypatch.setattr("snspd_pnr.results.events.files.CHUNK_ROWS", 1024)
    found = statistics(tmp_path / f"e{suffix}")["snspd"]
    assert found.counted == right.counted
    assert found.probabilities == pytest.approx(right.probabilities, abs=1e-3)


def test_a_calibration_without_the_peaks_shapes_gives_the_same_within_the_errors():
    new, ratios = calibration_of(), []
    old = replace(new, statistics=replace(new.statistics, peaks=(), peak_deviations=None))
    for events in (events_of(thermal(0.8, seed=seed), seed) for seed in range(3)):
        found, right = statistics(events, old)["snspd"], measured(events)
        assert (np.abs(found.probabilities - right.probabilities) < right.errors)[:4].all()
        ratios.append(found.g2_error / right.g2_error)
    assert np.mean(ratios) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_stored_calibration_has_a_povm_like_its_confusion(version):
    stored = Calibration.load(Path(__file__).parents[2] / f"stored/version-{version}/cal.json")
    assert pytest.approx(stored.statistics.confusion[:2, :2], abs=0.02) == povm(stored).elements[1:3, 1:3].T


@pytest.mark.parametrize("kept", [(0, 1), (0, 1, 2), (1,), (1, 2, 3, 4), (0, 2, 3, 4)])
def test_rows_that_were_chosen_by_their_photon_numbers_are_refused(kept):
    events = events_of(LIGHTS["poisson"])
    with refused("selected_rows", "--herald"):
        measured(events[np.isin(events["photons"], kept)])


@pytest.mark.parametrize("mu", [0.02, 1.0])
def test_rows_that_were_chosen_by_anything_else_are_measured(mu):
    found = measured(events_of(np.random.default_rng(1).poisson(mu, 30_000))[::3])
    assert found.mean == pytest.approx(mu, abs=3 * found.mean_error)


@pytest.mark.parametrize(
    ("blank", "code"), [(np.nan, "missing_column"), (np.inf, "missing_column"), (0, "other_calibration")]
)
def test_a_blank_projection_late_in_the_rows_is_refused(blank, code):
    events = events_of(LIGHTS["poisson"])
    right = measured(events)
    events["projected_ps"][events["photons"] == 0] = blank
    assert measured(events).mean == right.mean
    events["projected_ps"][27_000:] = blank
    with refused(code):
        measured(events)


def test_the_least_efficiency_still_gives_the_mean_and_less_is_refused():
    events = events_of(LIGHTS["poisson"])
    found = statistics(events, calibration_of(), efficiency=1e-6)
    assert json.loads(found.to_json())["detectors"]["snspd"]["mean"] == pytest.approx(1e6, rel=0.03)
    with refused("bad_efficiency"):
        measured(events, efficiency=1e-300)


@pytest.mark.parametrize("mu", [0.0003, 0.003, 0.05, 1.5, 3])
def test_clicks_without_their_empty_pulses_are_refused(mu):
    photons = np.random.default_rng(1).poisson(mu, 1_000_000)
    with refused("only_clicks"):
        measured(events_of(photons[photons > 0][:8000]))


@pytest.mark.parametrize(("photons", "efficiency"), [(1, 0.98), (2, 0.98), (3, 0.95)])
def test_a_number_state_with_hardly_any_loss_is_measured(photons, efficiency):
    absorbed = np.random.default_rng(1).binomial(photons, efficiency, 8000)
    with warnings.catch_warnings(action="ignore"):
        assert measured(events_of(absorbed)).mean == pytest.approx(absorbed.mean(), rel=0.03)


def test_what_would_mislead_is_warned_of():
    photons = thermal(0.5)
    events = events_of(photons)
    for least in (2, 3):
        with warned("only_clicks"):
            measured(events_of(photons[photons >= least]))
    events["flags"][:500] |= Flag.CLIPPED.value
    with warned("clipped", "500", "30,000"):
        measured(events)
    events = events_of(photons)
    events["projected_ps"][events["photons"] == 1] *= stats.bernoulli.rvs(
        0.5, size=(events["photons"] == 1).sum(), random_state=1
    )
    with warned("poor_fit"):
        measured(events)


@pytest.mark.parametrize(
    ("rows", "options", "code"),
    [
        (60, {}, "few_triggers"),
        (120, {}, "few_clicks"),
        (3000, {"calibration": None}, "no_calibration"),
        (3000, {"calibration": "reference"}, "no_peaks"),
        (3000, {"calibration": "other"}, "other_calibration"),
        (3000, {"herald": "snspd"}, "bad_herald"),
        (3000, {"herald": "idler=1"}, "unknown_detector"),
        (3000, {"herald": "snspd=9"}, "herald_beyond_classes"),
        (3000, {"pixels": 1}, "bad_pixels"),
        (3000, {"pixels": 2.5}, "wrong_type"),
        (3000, {"pixels": [4, 8]}, "not_one_each"),
        (3000, {"lags": -1}, "bad_lags"),
        (3000, {"efficiency": 85}, "bad_efficiency"),
        (3000, {"efficiency": [0.8, 0.7]}, "not_one_each"),
        (3000, {"efficiency": 0.8, "efficiency_error": 2}, "bad_efficiency"),
        (3000, {"efficiency_error": 0.1}, "no_efficiency"),
        (3000, {"efficiency_error": {"snspd": 0.1}}, "no_efficiency"),
    ],
)
def test_refusals(rows, options, code):
    usual = calibration_of()
    others = {
        "reference": replace(usual, statistics=None, intervals_ps=()),
        "other": replace(
            usual, intervals_ps=tuple((low - 30, high - 30) for low, high in usual.intervals_ps)
        ),
    }
    calibration = options.get("calibration", usual)
    with refused(code):
        statistics(
            events_of(thermal(0.3, rows)), **options | {"calibration": others.get(calibration, calibration)}
        )
