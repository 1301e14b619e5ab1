from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from problems import refused
from scipy import stats

from snspd_pnr.calibration.projection import crossings
from snspd_pnr.cli.main import main
from snspd_pnr.recordings import read_traces
from snspd_pnr.sim.detector import DETECTORS, Detector, DetectorStream, synthesize
from snspd_pnr.sim.detector.records import write_synthetic

PS_PER_SAMPLE = 200
QUIET = Detector(
    noise=0, sync_noise=0, wander=0, dark_rate=0, jitter_ps=0, tail_ps=0, height_scatter=0, adc_bits=16
)
STILL = replace(QUIET, locked_phase=0.5)


def arrival_ps(traces, rows=slice(None)):
    """From the centre of the sync pulse to the centre of the SNSPD pulse's rise, plus a constant."""

    def centre(values):
        return values @ np.arange(values.shape[1]) / values.sum(axis=1)

    # Dividing out the exponential fall leaves a step, whose slope is a Gaussian.
    snspd = traces.snspd[rows, 80:110] * np.exp(np.arange(30) / 30)
    return (centre(np.diff(snspd)) - centre(traces.sync[rows, 54:80].astype(float))) * PS_PER_SAMPLE


@pytest.mark.parametrize(("mu", "clicks_only"), [(1.77, False), (1.77, True), (0.003, True), (40, False)])
def test_the_light_is_poissonian(mu, clicks_only):
    photons = synthesize(mu=mu, records=20_000, samples=8, clicks_only=clicks_only).photons
    numbers = np.arange(100)
    pmf = stats.poisson.pmf(numbers, mu) * (numbers >= clicks_only)
    expected = len(photons) * pmf / pmf.sum()
    assert (np.abs(np.bincount(photons, minlength=100) - expected) <= 4 * np.sqrt(expected) + 2 * pmf).all()


@pytest.mark.quick
def test_a_second_photon_advances_the_edge_by_the_stated_time():
    made = synthesize(QUIET, mu=1.5, records=500, clicks_only=True)
    single, double = (arrival_ps(made.traces, made.photons == number) for number in (1, 2))
    assert single.mean() - double.mean() == pytest.approx(QUIET.advance_ps, abs=0.5)
    assert single.std() < 0.6  # whatever the trigger phase


def test_a_second_photon_makes_the_edge_steeper_or_higher():
    def ratio(detector, measure):
        made = synthesize(replace(detector, advance_ps=0), mu=1.5, records=50)
        single, double = (measure(made.traces.snspd[made.photons == number][0]) for number in (1, 2))
        return double / single

    assert ratio(replace(STILL, steepening=0.1), lambda pulse: np.diff(pulse).max()) == pytest.approx(
        1 / 0.9, rel=0.01
    )
    assert ratio(replace(STILL, steepening=0, height_gain=0.2), np.max) == pytest.approx(1.2, rel=1e-3)


def test_jitter_is_a_gaussian_with_a_late_tail():
    made = synthesize(replace(QUIET, jitter_ps=10, tail_ps=20), mu=1e-4, records=5000, clicks_only=True)
    still = arrival_ps(synthesize(QUIET, mu=1e-4, records=50, clicks_only=True).traces).mean()
    assert stats.kstest(arrival_ps(made.traces) - still, stats.exponnorm(2, 0, 10).cdf).pvalue > 0.01


def test_the_paper_preset_has_that_detectors_width_overlap_and_shoulder():
    made = synthesize("paper", mu=1.0, records=60_000, samples=256, clicks_only=True)
    snspd, sync = made.traces.snspd[:, 64:128].astype(float), made.traces.sync[:, 48:80].astype(float)
    slopes = np.gradient(snspd[made.photons == 1].mean(axis=0)), np.gradient(sync.mean(axis=0))
    early = PS_PER_SAMPLE * (
        snspd @ slopes[0] / (slopes[0] ** 2).sum() - sync @ slopes[1] / (slopes[1] ** 2).sum()
    )
    early -= np.median(early[made.photons == 1])
    bins = np.arange(-300, 300, 3.0)
    single, double = (np.histogram(early[made.photons == n], bins, density=True)[0] * 3 for n in (1, 2))
    assert 3 * (single > single.max() / 2).sum() == pytest.approx(45, abs=4)
    assert 1 - np.sqrt(single * double).sum() == pytest.approx(0.82, abs=0.02)
    assert 0.01 < single[bins[1:] < -90].sum() < 0.06


def test_the_blind_preset_shows_no_photon_number():
    made = synthesize("blind", mu=1.77, records=10_000, clicks_only=True)
    single, more = made.traces.snspd[made.photons == 1, 85:110], made.traces.snspd[made.photons > 1, 85:110]
    assert stats.ks_2samp(single, more).pvalue.min() > 1e-3


@pytest.mark.parametrize("rate", [1.25e9, 4.92e9, 20e9])
@pytest.mark.parametrize(("delay_ns", "sign"), [(0, 1), (300, -1), (-80, 1)])
def test_offsets_say_where_both_pulses_are(rate, delay_ns, sign):
    detector = replace(
        QUIET, sample_rate=rate, delay_ns=delay_ns, height=sign * 9000, sync_height=sign * 9000
    )
    traces = synthesize(detector, mu=1e-4, records=50, clicks_only=True).traces
    trigger = crossings(traces.sync, traces.trigger_level, rising=sign > 0).argmax(axis=1)
    edge = (sign * traces.snspd > 4500).argmax(axis=1)
    assert np.median(trigger) == -traces.sync_offset
    assert np.abs(edge + traces.snspd_offset - detector.samples(delay_ns)).max() <= 1


def test_the_trigger_phase_is_even_or_locked():
    def at_trigger(detector):
        return synthesize(detector, mu=0, records=1000).traces.sync[:, 64]

    assert len(np.unique(at_trigger(replace(STILL, sample_rate=4.9152e9)))) == 1
    assert np.histogram(at_trigger(QUIET), 8)[0].min() > 100


def test_a_reflection_is_a_delayed_copy():
    plain, echoed = (
        synthesize(replace(STILL, reflection=fraction, reflection_ns=4), mu=9, records=1).traces.snspd[0]
        for fraction in (0, -0.3)
    )
    assert (echoed - plain)[20:] == pytest.approx(-0.3 * plain[:-20], abs=1.5)


def test_noise_wander_and_quantisation_have_their_stated_size():
    detector = replace(QUIET, noise=200, noise_correlation_ps=400, wander=500, baseline=-1000, adc_bits=12)
    snspd = synthesize(detector, mu=0, records=4000).traces.snspd
    noise = synthesize(replace(detector, wander=0, baseline=0), mu=0, records=1000).traces.snspd.astype(float)
    assert not (snspd % 16).any()
    assert (snspd.mean(), snspd.mean(axis=1).std()) == pytest.approx((-1000, 500), rel=0.05)
    assert noise.std() == pytest.approx(200, rel=0.02)
    assert (noise[:, 2:] * noise[:, :-2]).mean() / noise.var() == pytest.approx(np.exp(-1), abs=0.02)


def test_a_pulse_beyond_full_scale_clips():
    traces = synthesize(Detector(height=50_000), mu=9, records=10).traces
    assert traces.snspd.max() == traces.snspd_range[1] == 32764
    assert traces.snspd.min() > -1000


def test_dark_counts_come_at_their_rate_and_are_not_photons():
    piece = DetectorStream(replace(QUIET, dark_rate=1e6), mu=0).read(5_000_000)
    steps = crossings(np.diff(piece.snspd.astype(int)), 1500, rising=True).sum()
    assert steps == pytest.approx(1000, abs=100)
    assert not piece.photons.any()


def test_drift_ramps_and_then_stays():
    detector = replace(QUIET, drift_ps=60, drift_s=1e-3, advance_ps=0, steepening=0)
    late = arrival_ps(synthesize(detector, mu=20, records=1000).traces)  # 2 ms
    assert late - late[0] == pytest.approx(np.minimum(np.arange(1000) / 500, 1) * 60, abs=2.5)


@pytest.mark.parametrize("drift_s", [0, 0.5e-3])
def test_gain_and_laser_power_drift_with_the_delay_and_may_start_late(drift_s):
    steady = replace(STILL, advance_ps=0, steepening=0)
    drifts = {"gain_drift": -0.1, "sync_drift": -0.15, "drift_after_s": 1e-3, "drift_s": drift_s}
    old, new, late = (
        synthesize(detector, mu=20, records=1000).traces  # 2 ms
        for detector in (steady, replace(steady, **drifts), replace(steady, **drifts, drift_ps=60))
    )
    fraction = np.clip((np.arange(1000) - 499.5) / (drift_s * 500e3 or 1e-9), 0, 1)
    np.testing.assert_allclose(new.snspd, old.snspd * (1 - 0.1 * fraction[:, None]), atol=2)
    np.testing.assert_allclose(new.sync, old.sync * (1 - 0.15 * fraction[:, None]), atol=2)
    assert arrival_ps(late) - arrival_ps(new) == pytest.approx(60 * fraction, abs=2.5)


def test_a_streams_noise_follows_the_gain_and_its_laser_keeps_time():
    detectors = Detector(), Detector(gain_drift=-0.5, sync_drift=0.2)
    old, new = (DetectorStream(detector, mu=1).read(20_000) for detector in detectors)
    np.testing.assert_allclose(new.snspd, old.snspd / 2, atol=4)
    np.testing.assert_array_equal(new.times, old.times)
    assert new.sync.max() / old.sync.max() == pytest.approx(1.2, abs=0.01)
    with refused("out_of_range", "gain_drift", -10):
        Detector(gain_drift=-10)


def test_a_recovering_detector_clicks_smaller_later_and_less_often():
    detector = replace(STILL, recovery_ns=30, fall_ns=6, steepening=0)
    made = synthesize(detector, mu=0.7, records=30_000, laser_rate=20e6)
    since, clicked = made.traces.since_click, made.photons > 0
    soon, late = (since >= 0) & (since < 260), since > 900
    current = 1 - np.exp(-50 / 30)
    assert np.array_equal(soon[1:], clicked[:-1])
    assert made.photons[soon].mean() == pytest.approx(0.7 * current**2, abs=0.02)
    assert made.photons[soon].var() == pytest.approx(0.7 * current**2, abs=0.03)
    assert made.photons[late].mean() == pytest.approx(0.7, abs=0.03)

    single = made.photons == 1
    peaks, arrivals = made.traces.snspd[single].max(axis=1), arrival_ps(made.traces, single)
    assert peaks[soon[single]].mean() / peaks[late[single]].mean() == pytest.approx(current, abs=0.01)
    assert arrivals[soon[single]].mean() - arrivals[late[single]].mean() == pytest.approx(
        200 * (1 - current), abs=2
    )


@pytest.mark.parametrize("name", ["demo", "echo"])
def test_records_are_cuts_from_the_stream_with_its_pile_up(name):
    detector = replace(DETECTORS[name], noise=0, sync_noise=0, recovery_ns=10)
    made = synthesize(detector, mu=1, records=6000, laser_rate=80e6, seed=3)
    piece = DetectorStream(detector, mu=1, laser_rate=80e6, seed=3).read(400_000)
    assert np.array_equal(piece.photons[:6000], made.photons)
    samples = np.ceil(piece.times[5:6000, None]).astype(int) + np.arange(256)
    assert np.array_equal(piece.sync[samples + made.traces.sync_offset], made.traces.sync[5:])
    assert np.abs(piece.snspd[samples + made.traces.snspd_offset] - made.traces.snspd[5:]).max() <= 4


@pytest.mark.quick
def test_the_stream_does_not_depend_on_how_it_is_cut():
    def stream():
        return DetectorStream(Detector(recovery_ns=30, dark_rate=1e5), mu=1, laser_rate=80e6, seed=5)

    whole, cut = stream().read(900_000), stream()
    ends = [0, 0, 1, 32, 1 << 17, (1 << 17) + 1, 700_001, 900_000]
    pieces = [cut.read(stop - start) for start, stop in pairwise(ends)]
    assert [piece.start for piece in pieces] == ends[:-1]
    for field in ("snspd", "sync", "times", "photons"):
        assert np.array_equal(np.concatenate([getattr(p, field) for p in pieces]), getattr(whole, field))
    triggers = np.flatnonzero(crossings(whole.sync, DETECTORS["demo"].trigger_level, rising=True))
    assert triggers - whole.times == pytest.approx(0.5, abs=0.6)


def test_synth_writes_what_synthesize_returns(tmp_path):
    path = tmp_path / "traces.npz"
    options = "--mu 1.2 --records 3000 --laser-rate 20e6 --detector echo --set recovery_ns=30 --seed 2"
    assert main(["synth", "-o", str(path), *options.split()]) == 0
    made = synthesize(
        replace(DETECTORS["echo"], recovery_ns=30), mu=1.2, records=3000, laser_rate=20e6, seed=2
    )
    traces = read_traces(path)
    assert (traces.mu, traces.snspd_offset) == (1.2, made.traces.snspd_offset)
    assert np.array_equal(traces.snspd[:], made.traces.snspd)
    assert np.array_equal(traces.since_click, made.traces.since_click)
    with np.load(path) as file:
        assert np.array_equal(file["photons"], made.photons)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--mu -1", "mu is -1"),
        ("--mu nan", "mu is nan"),
        ("--mu 0 --clicks-only", "too few clicks"),
        ("--mu 1 --records 0", "Ask for 1 to"),
        ("--mu 1 --records 1000000000000", "1 to 268,435,456"),
        ("--mu 1 --set dark_rate=1e9", "dark counts from one record to the next"),
        ("--mu 1e-5 --clicks-only --laser-rate 1e3", "dark counts from one record to the next"),
        ("--mu 1 --set delay_ns=-1e300", "limit is 1e"),
        ("--mu 1 --samples 2", "2 samples"),
        ("--mu 1 --seed -1", "seed"),
        ("--mu 1 --laser-rate 80", "in Hz"),
        ("--mu 1 --detector ours", "Choose one of demo"),
        ("--mu 1 --set colour=1", "no field 'colour'"),
        ("--mu 1 --set noise", "Give a number"),
        ("--mu 1 --set rise_ps=0", "rise_ps must be above 0"),
        ("--mu 1 --set fall_ns=1e6", "too long"),
    ],
)
def test_synth_names_what_it_refuses(tmp_path, capsys, options, cause):
    assert main(["synth", "-o", str(tmp_path / "traces.npz"), *options.split()]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_stream_cannot_be_read_backwards():
    with refused("out_of_range", -1):
        DetectorStream(mu=1).read(-1)


def test_write_synthetic_has_the_defaults_of_synthesize(tmp_path):
    write_synthetic(tmp_path / "a.npz", mu=1, records=20)
    assert np.array_equal(np.load(tmp_path / "a.npz")["snspd"], synthesize(mu=1, records=20).traces.snspd)


@pytest.mark.quick
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_no_field_may_be_infinite_or_nan(value):
    for name in vars(Detector()).keys() - {"adc_bits"}:
        with refused("out_of_range", name):
            Detector(**{name: value})
