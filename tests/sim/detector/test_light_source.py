import numpy as np
import pytest
from problems import refused
from scipy import stats

from snspd_pnr.calibration.projection import crossings
from snspd_pnr.cli.main import main
from snspd_pnr.host.transports.urls import open_transport
from snspd_pnr.recordings import read_traces
from snspd_pnr.sim.detector import Detector, DetectorStream, synthesize
from snspd_pnr.sim.detector.light_source import photon_distribution

NUMBERS = np.arange(100)
SOURCES = [
    ("laser", 1.5, 0.5),
    ("thermal", 1.5, 1),
    ("squeezed", 1.5, 1),
    ("squeezed", 0.8, 0.4),
    ("number", 2, 1),
    ("number", 1.8, 0.6),
]


def probabilities(light, mu, efficiency):
    """P(n), from the source's distribution and binomial loss."""
    mean, emitted = mu / efficiency, np.arange(2000)
    source = {
        "laser": stats.poisson.pmf(emitted, mean),
        "thermal": stats.geom.pmf(emitted + 1, 1 / (1 + mean)),
        "squeezed": stats.nbinom.pmf(emitted / 2, 0.5, 1 / (1 + mean)),  # of the pairs
        "number": emitted == round(mean),
    }[light]
    return stats.binom.pmf(NUMBERS[:, None], emitted, efficiency) @ source


def assert_follows(photons, pmf):
    counts = np.bincount(photons, minlength=len(pmf))
    least, most = stats.binom.interval(1 - 1e-5, len(photons), pmf / pmf.sum())
    assert ((least <= counts) & (counts <= most)).all()
    assert not counts[pmf == 0].any()


@pytest.mark.quick
@pytest.mark.parametrize(("light", "mu", "efficiency"), SOURCES)
def test_the_distribution_is_that_of_the_source_after_loss(light, mu, efficiency):
    found, expected = photon_distribution(light, mu, efficiency), probabilities(light, mu, efficiency)
    assert found.nonzero == pytest.approx(1 - expected[0], rel=1e-12)
    assert found.cumulative[:100] == pytest.approx(expected.cumsum()[: len(found.cumulative)], abs=1e-12)


@pytest.mark.parametrize("light", ["laser", "thermal", "squeezed", "number"])
@pytest.mark.parametrize(("mu", "efficiency"), [(0.01, 0.005), (3, 1), (1000, 1), (1000, 0.5), (1000, 1e-12)])
def test_mean_and_g2_hold_from_dim_to_bright(light, mu, efficiency):
    found = photon_distribution(light, mu, efficiency)
    pmf, numbers = np.diff(found.cumulative, prepend=0), np.arange(len(found.cumulative))
    g2 = {"laser": 1, "thermal": 2, "squeezed": 3 + efficiency / mu, "number": 1 - efficiency / mu}[light]
    assert found.cumulative[-1] == 1
    assert found.nonzero <= 1
    assert pmf @ numbers == pytest.approx(mu, rel=1e-8)
    assert pmf @ (numbers * (numbers - 1)) / mu**2 == pytest.approx(g2, rel=1e-8)


@pytest.mark.parametrize("clicks_only", [False, True])
@pytest.mark.parametrize(("light", "mu", "efficiency"), SOURCES)
def test_records_follow_the_distribution(light, mu, efficiency, clicks_only):
    made = synthesize(
        mu=mu, light=light, efficiency=efficiency, records=20_000, samples=8, clicks_only=clicks_only
    )
    assert_follows(made.photons, probabilities(light, mu, efficiency) * (clicks_only <= NUMBERS))


def test_dim_squeezed_light_still_comes_in_pairs():
    made = synthesize(mu=1e-4, light="squeezed", efficiency=0.5, records=5000, samples=8, clicks_only=True)
    assert_follows(made.photons, probabilities("squeezed", 1e-4, 0.5) * (NUMBERS > 0))


@pytest.mark.parametrize("light", ["thermal", "squeezed", "number"])
def test_no_light_gives_no_photons(light):
    assert not synthesize(mu=0, light=light, records=100, samples=8).photons.any()


@pytest.mark.parametrize(("light", "mu", "efficiency"), SOURCES)
def test_a_recovering_detector_is_a_further_loss(light, mu, efficiency):
    detector = Detector(recovery_ns=40, dark_rate=0, locked_phase=0.5)
    stream = DetectorStream(detector, mu=mu, light=light, efficiency=efficiency, laser_rate=20e6)
    photons = stream.read(4_000_000).photons
    kept = (1 - np.exp(-50 / 40)) ** 2
    assert_follows(photons[1:][photons[:-1] > 0], probabilities(light, mu * kept, efficiency * kept))


@pytest.mark.parametrize("light", ["laser", "thermal"])
def test_efficiency_leaves_laser_and_thermal_light_alone(light):
    whole, lossy = (synthesize(mu=1, light=light, efficiency=fraction, records=100) for fraction in (1, 0.3))
    assert np.array_equal(whole.traces.snspd, lossy.traces.snspd)


@pytest.mark.parametrize(("mu", "efficiency"), [(0.3, 0.1), (2.1, 0.7), (1, 0.333333), (2, 0.666667)])
def test_a_number_state_forgives_rounding(mu, efficiency):
    assert (
        synthesize(mu=mu, light="number", efficiency=efficiency, records=5000, samples=8).photons.max() == 3
    )


@pytest.mark.parametrize(
    ("mu", "efficiency", "means", "efficiencies"),
    [
        (1.5, 1, [1, 2], [0.75]),
        (0.2, 0.7, [0.7], [0.2]),
        (1, 0.333, [0.999, 1.332], [0.25, 0.333333]),
        (7.3, 0.0123, [7.2939, 7.3062], [0.0122896, 0.0123103]),
        (1000, 0.7, [999.6], [0.69979, 0.70028]),
    ],
)
def test_the_values_offered_for_a_number_state_are_accepted(mu, efficiency, means, efficiencies):
    with refused("fractional_photons", *means, *efficiencies):
        photon_distribution("number", mu, efficiency)
    for mean in means:
        photon_distribution("number", mean, efficiency)
    for offered in efficiencies:
        photon_distribution("number", mu, offered)


def test_dark_counts_stand_in_for_continuous_light():
    detector = Detector(dark_rate=0.2 * 10e6, noise=0)
    piece = DetectorStream(detector, mu=0, laser_rate=10e6).read(5_000_000)
    edges = np.flatnonzero(crossings(np.diff(piece.snspd.astype(int)), 1500, rising=True))
    assert len(edges) / len(piece.times) == pytest.approx(0.2, abs=0.015)
    assert stats.kstest(edges % 500 / 500, "uniform").pvalue > 0.01
    assert stats.kstest(np.diff(edges), stats.expon(scale=2500).cdf).pvalue > 0.01


def test_synth_takes_the_light(tmp_path):
    path = tmp_path / "traces.npz"
    options = "--mu 1.2 --light squeezed --efficiency 0.6 --records 500 --laser-rate 20e6 --clicks-only"
    assert main(["synth", "-o", str(path), *options.split()]) == 0
    made = synthesize(
        mu=1.2, light="squeezed", efficiency=0.6, records=500, laser_rate=20e6, clicks_only=True
    )
    traces = read_traces(path)
    assert traces.mu == 1.2
    assert np.array_equal(traces.snspd[:], made.traces.snspd)


@pytest.mark.parametrize(
    ("query", "source"),
    [("light=thermal", ("thermal", 1.5, 1)), ("mu=1.8&light=number&efficiency=0.6", ("number", 1.8, 0.6))],
)
def test_a_url_takes_the_light(query, source, monkeypatch):
    monkeypatch.setattr("snspd_pnr.sim.transport.fastest_engine", lambda *_: None)  # no core is compiled
    transport = open_transport(f"sim://?{query}&laser_rate=100e6")
    photons = transport.detector.read(500_000).photons
    assert_follows(photons, probabilities(*source))


@pytest.mark.parametrize(
    ("options", "code", "facts"),
    [
        ({"light": "sun"}, "unknown_light", ["sun", "laser, thermal, squeezed, number"]),
        ({"light": "thermal", "mu": -1}, "out_of_range", ["mu", "-1"]),
        ({"light": "squeezed", "efficiency": 0}, "out_of_range", ["efficiency", "0"]),
        ({"efficiency": 80}, "out_of_range", ["efficiency", "80"]),
        ({"light": "number", "efficiency": 1e-320}, "out_of_range", ["1e-12"]),
        ({"light": "number"}, "fractional_photons", ["1 or 2", "0.75"]),
        (
            {"light": "number", "mu": 1, "efficiency": 0.4},
            "fractional_photons",
            ["0.8 or 1.2", "0.333333 or"],
        ),
    ],
)
def test_bad_light_is_refused_by_name(tmp_path, capsys, options, code, facts):
    pairs = [f"{name}={value}" for name, value in ({"mu": 1.5} | options).items()]
    with refused(code, *facts):
        open_transport("sim://?" + "&".join(pairs))
    assert main(["synth", "-o", str(tmp_path / "traces.npz"), *(f"--{pair}" for pair in pairs)]) == 1
    printed = capsys.readouterr().err
    assert all(fact in printed for fact in facts)
    assert not list(tmp_path.iterdir())


def test_an_efficiency_that_is_no_number_is_refused(tmp_path):
    with refused("out_of_range", "efficiency", "nan"):
        synthesize(mu=1, light="squeezed", efficiency=np.nan, records=1)
    with refused("not_a_number", "efficiency"):
        open_transport("sim://?light=squeezed&efficiency=nan")
    assert main(["synth", "-o", str(tmp_path / "traces.npz"), "--mu=1", "--efficiency=nan"]) == 1
