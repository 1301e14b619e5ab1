"""Cables that differ by over half the laser's period give a refusal, whose remedy works."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from live_bench import PAIR
from problems import refused

import snspd_pnr as pnr
from snspd_pnr.host.coincidences import coincidence_counts, outstanding_lag
from snspd_pnr.sim.detector import DetectorStream

pytestmark = pytest.mark.filterwarnings("ignore::snspd_pnr.support.errors.PnrWarning")
NAMES = ["herald", "signal"]


def recording(pulses, *, is_continuous, signal_ns=35.5, **light):
    """At 80 MHz the herald's pulse comes after 6 ns, and the signal's two periods after the nearest."""
    detectors = pnr.several_detectors()
    detectors["signal"] = replace(detectors["signal"], delay_ns=signal_ns)
    piece = DetectorStream(detectors, laser_rate=80e6, **light).read(63 * pulses)
    starts = np.random.default_rng(0).permutation(piece.times[2:-6].astype(int))  # no row follows another
    at = slice(None) if is_continuous else starts[:, None] + np.arange(-20, 236)
    return {key: samples[at] for key, samples in {"sync": piece.sync, **piece.snspds}.items()}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(arrays):
        np.savez(path := tmp_path_factory.mktemp("run") / "run.npz", sample_rate=5e9, **arrays)
        return path

    return save


@cache
def calibrated(saved, is_continuous, delay_ns=0):
    laser = saved(recording(3000, is_continuous=is_continuous, mu=0.2))
    return pnr.calibrate_detectors(
        laser, snspd=NAMES, rewiring={"signal": pnr.Rewiring(delay_ps=1e3 * delay_ns)}
    )


@pytest.mark.parametrize(("is_continuous", "said"), [(True, "+25.00 ns"), (False, "+25 ns")])
def test_pairs_on_the_wrong_laser_pulse_are_refused_until_the_delay_is_given(is_continuous, said, saved):
    pairs = saved(recording(2000, is_continuous=is_continuous, mu=0.1, light="pairs"))
    with refused("unpaired", said, "--delay signal=", kind=pnr.CalibrationError):
        pnr.classify(calibrated(saved, is_continuous), pairs)
    events = pnr.classify(calibrated(saved, is_continuous, 25), pairs)
    herald, signal = (events[f"{name}_photons"] != 0 for name in NAMES)
    assert (herald & signal).sum() > 0.95 * (herald | signal).sum() > 100


@pytest.mark.parametrize("is_continuous", [True, False])
def test_a_lasers_light_is_counted_on_any_pulse(is_continuous, saved):
    laser = saved(recording(2000, is_continuous=is_continuous, mu=0.4, seed=5))
    events = pnr.classify(calibrated(saved, is_continuous), laser)
    assert (events["signal_photons"] != 0).mean() == pytest.approx(1 - np.exp(-0.2), abs=0.03)


@pytest.mark.parametrize("lag", [0, -3, 7])
@pytest.mark.parametrize("light", ["pairs", "single photons", "laser", "flickering laser"])
@pytest.mark.parametrize("rows", ["all", "clicks", "bursts"])
@pytest.mark.quick
def test_the_lag_is_found_from_a_peak_or_a_dip(lag, light, rows):
    draws = np.random.default_rng(1).random((3, 60_000))
    chance = 0.1 + 0.08 * np.sin(np.arange(60_000) / 30) * (light == "flickering laser")
    first = draws[0] < chance
    second = {"pairs": first & (draws[1] < 0.3), "single photons": draws[0] > 0.9}.get(
        light, draws[1] < chance
    )
    second = np.roll(second, lag)
    kept = np.flatnonzero(
        {"all": draws[2] >= 0, "clicks": first | second}.get(rows, np.arange(60_000) % 97 < 40)
    )
    counts = coincidence_counts(np.diff(kept, prepend=0), first[kept], second[kept])
    assert outstanding_lag(counts) == (None if "laser" in light else lag)


@pytest.mark.parametrize("min_photons", [0, 1])
def test_a_run_on_the_wrong_laser_pulse_ends_early_and_keeps_its_rows(min_photons, tmp_path):
    delay_ns = pnr.several_detectors()["signal"].delay_ns + 40
    with pnr.open_device(f"sim://?light=pairs&mu=0.2&laser_rate=25e6&signal.delay_ns={delay_ns}") as device:
        with refused("unpaired", kind=pnr.CalibrationError) as caught:
            pnr.record(device, PAIR, tmp_path / "run.npy", events=20_000, min_photons=min_photons)
        assert re.search(r"\+(40\.0|39\.9)\d ns", str(caught.value))
        assert not device.armed
        assert 0 < len(pnr.read_events(tmp_path / "run.npy")) == device.counters().read < 3000
