import numpy as np
import pytest
from block_bench import at, clocks_with_gaps, run_block

from snspd_pnr import CoreConfig
from snspd_pnr.calibration.calibration import ArrivalTest
from snspd_pnr.gateware.channel.classifier import (
    Classifier,
    ClickCheck,
    ClipCheck,
    check_clicks,
    is_clipped,
    photon_numbers,
)
from snspd_pnr.gateware.stages import CLASSIFY_CLOCKS, stages_of

EVENTS = 300
PINS = ["feed_forward.strobe", "feed_forward.number", "feed_forward.doubt"]
UPCOMING = [name.replace("feed_forward", "upcoming") for name in PINS]
# With gaps, an overlap and an empty interval.
BEFORE = ((-9, -5), (-5, 0), (2, 6), (4, 8), (0, 0), (8, 9), (10, 12))
AFTER = tuple((-high, -low) for low, high in BEFORE)


@pytest.mark.quick
@pytest.mark.parametrize("scale", [1, (1 << 31) // 13])
def test_photon_numbers_and_pins_are_the_models_under_the_committed_intervals(scale):
    rng, half = np.random.default_rng(0), EVENTS // 2
    projection = rng.integers(-13, 14, EVENTS)
    done, click, doubtful = rng.random((3, EVENTS)) < [[0.7], [0.85], [0.2]]
    stray, clocks = click & (rng.random(EVENTS) < 0.2), 1 + np.arange(EVENTS)
    staged = scale * np.array([BEFORE] + [AFTER] * EVENTS)
    inputs = {
        "intervals.low": staged[..., 0],
        "intervals.high": staged[..., 1],
        "commit": at([0, half]),
        "armed": [1] * (EVENTS + 2),
        "projection": at(clocks, scale * projection),
        "done": at(clocks, done),
        "click": at(clocks, click),
        "stray": at(clocks, stray),
        "doubtful": at(clocks, doubtful),
    }
    out = run_block(Classifier(CoreConfig()), inputs, ["photons", *PINS, *UPCOMING])

    before, after = (photon_numbers(projection, click, stray, intervals) for intervals in (BEFORE, AFTER))
    photons, due = np.r_[before[:half], after[half:]], clocks + CLASSIFY_CLOCKS
    assert set(photons) == {-1, 0, 1, 2, 3, 4, 6, 7}
    assert set(photons[stray]) == {-1}
    np.testing.assert_array_equal(out["photons"][due], photons)
    strobe, number, doubt = (out[name] for name in PINS)
    np.testing.assert_array_equal(np.flatnonzero(strobe), due[done])
    for pin, upcoming in zip(PINS, UPCOMING, strict=True):
        np.testing.assert_array_equal(out[pin][1:], out[upcoming][:-1])
    latest = np.maximum.accumulate(np.where(done, np.arange(EVENTS), -1))[done.argmax() :]
    held = due[done.argmax() :]
    np.testing.assert_array_equal(number[held], np.maximum(photons, 0)[latest])
    np.testing.assert_array_equal(doubt[held], (doubtful | (photons < 0))[latest])


def test_the_pins_are_low_unless_armed():
    inputs = {"done": [1] * 20, "click": [1] * 20, "commit": [1], "armed": at([10])}
    fixed = {"intervals.low": [0], "intervals.high": [1], "doubtful": 1}
    out = run_block(Classifier(CoreConfig(max_photons=1)), inputs, PINS, fixed)
    assert [np.flatnonzero(out[name]).tolist() for name in PINS] == [[11]] * 3


WINDOWS = 60
SIZES = pytest.mark.parametrize(("lanes", "steps", "length"), [(1, 4, 4), (5, 1, 3), (12, 2, 17)])


def slices(rng, windows, signs, lanes, steps, arrival_signs=0):
    """The inputs that carry `windows`, and the clock of each one's last step."""
    clocks = clocks_with_gaps(rng, WINDOWS * steps).reshape(WINDOWS, steps)

    def by_step(values, outside):
        padding = ((0, 0), (steps * lanes - windows.shape[1], 0))
        padded = np.pad(np.broadcast_to(values, windows.shape), padding, constant_values=outside)
        return at(clocks + 1, padded.reshape(-1, lanes))

    return {
        "step.active": at(clocks),
        "step.first": at(clocks[:, 0]),
        "slice.inside": by_step(1, outside=0),
        "slice.samples": by_step(windows, outside=0),
        "slice.signs": by_step(signs, outside=-1),
        "slice.arrival_signs": by_step(arrival_signs, outside=-1),
    }, clocks[:, -1]


@SIZES
@pytest.mark.parametrize("scale", [2, 32767])
def test_clicks_and_stray_ones_are_the_models(lanes, steps, length, scale):
    rng = np.random.default_rng(lanes)
    signs, windows = np.resize([-1, 1, 0, 1], length), rng.integers(-scale - 1, scale + 1, (WINDOWS, length))
    windows[:2] = signs * scale, -signs * scale
    threshold = np.sort(windows @ signs)[WINDOWS // 2]  # so that one window is exactly at it
    pattern = np.resize([1, 1, -1, 0, 0], length) * (np.arange(length) < 4)  # none in a later step
    sums = np.sort((windows @ pattern)[windows @ signs >= threshold])
    arrival = ArrivalTest(signs=pattern, low=min(sums[5], 0), high=max(sums[-5], 0))
    inputs, last = slices(rng, windows, signs, lanes, steps, pattern)
    fixed = {"arrival.low": arrival.low - 1, "arrival.high": arrival.high - 1}
    fixed["settings.threshold"] = threshold - np.count_nonzero(signs < 0)
    out = run_block(ClickCheck(CoreConfig(lanes=lanes)), inputs, ["click", "stray"], fixed)
    click, stray = check_clicks(windows, signs, threshold, arrival)
    assert 0 < stray.sum() < 10
    np.testing.assert_array_equal(out["click"][last + stages_of(CoreConfig(lanes=lanes)).click], click)
    np.testing.assert_array_equal(out["stray"][last + stages_of(CoreConfig(lanes=lanes)).click], stray)


@SIZES
def test_a_window_without_arrival_signs_passes_whatever_the_bounds(lanes, steps, length):
    rng, tested = np.random.default_rng(lanes), np.arange(WINDOWS) % 2
    windows = rng.integers(-99, 99, (WINDOWS, length))
    inputs, last = slices(rng, windows, 0, lanes, steps, tested[:, None])
    fixed = {"arrival.low": 9999, "arrival.high": -9999}
    stray = run_block(ClickCheck(CoreConfig(lanes=lanes)), inputs, ["stray"], fixed)["stray"]
    np.testing.assert_array_equal(stray[last + stages_of(CoreConfig(lanes=lanes)).click], tested)


@SIZES
def test_clipping_is_the_models_and_ignores_lanes_outside_the_window(lanes, steps, length):
    rng, low, high = np.random.default_rng(lanes), 100, 30000
    windows = rng.choice([low + 1, high - 1], (WINDOWS, length))
    windows[np.arange(0, WINDOWS, 2), rng.integers(length, size=30)] = np.resize([low, high, -32768], 30)
    inputs, last = slices(rng, windows, 0, lanes, steps)
    fixed = {"settings.clip_low": low, "settings.clip_high": high}
    clipped = run_block(ClipCheck(CoreConfig(lanes=lanes), "sync"), inputs, ["clipped"], fixed)["clipped"]
    found = clipped[last + stages_of(CoreConfig(lanes=lanes)).clipped]
    assert found.tolist() == is_clipped(windows, low, high).tolist() == [1, 0] * 30
