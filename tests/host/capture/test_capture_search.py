"""`capture` finds both pulses from nothing, or says what is missing."""

import re
from dataclasses import replace

import numpy as np
import pytest
from live_bench import tapped
from problems import refused, warned

from snspd_pnr.gateware.formats import TriggerSource
from snspd_pnr.host.capture.scope import Scope, View, find_sync
from snspd_pnr.host.capture_session import capture
from snspd_pnr.host.device import open_device
from snspd_pnr.support.errors import DeviceError, InputError


def pulse_of(traces):
    """The mean pulse's height, and the ns from the trigger to its steepest point."""
    mean = traces.snspd.mean(axis=0)[:56]
    at = np.abs(np.diff(mean)).argmax()
    return mean[at + 5] - mean[at - 5], (traces.snspd_offset + at + 1) / traces.sample_rate * 1e9


@pytest.mark.parametrize(
    ("options", "mu", "height", "delay_ns"),
    [
        ("laser_rate=25e6&dark_rate=1e5&wander=600&baseline=-9000&sync_height=-5000", 0.05, 12000, 6),
        ("laser_rate=20e6&detector=echo", 1.5, -12000, -30),  # the next sync pulse is nearer than its own
        ("laser_rate=80e6&delay_ns=21", 0.3, 12000, 21),
        ("laser_rate=20e6&height=4000&height_gain=2&rise_ps=500", 2.0, 11000, 6),  # height grows with photons
    ],
)
@pytest.mark.long
def test_finds_any_pulse_and_misses_no_click(options, mu, height, delay_ns):
    with open_device(f"sim://?mu={mu}&{options}") as device:
        traces = capture(device, 250, clicks_only=True)
        assert not device.armed
    found_height, found_delay = pulse_of(traces)
    assert found_height == pytest.approx(height, rel=0.2)
    assert found_delay == pytest.approx(delay_ns, abs=0.5)
    assert (traces.mu, traces.clicks_only) == (pytest.approx(mu, rel=0.2), True)
    assert traces.snspd.shape == traces.sync.shape == (250, 96)
    assert (traces.snspd_range, traces.sync_range) == ((-32768, 32764),) * 2

    before, at = np.abs(traces.sync[:, -traces.sync_offset - 1 :][:, :2].T.astype(int))
    assert (before < abs(traces.trigger_level)).all()
    assert (at >= abs(traces.trigger_level)).all()
    # The last click was a whole number of periods ago, and is timed to just before this one's edge.
    period = 5e9 / float(options.partition("&")[0].partition("=")[2])
    assert np.median(-traces.since_click % period) == pytest.approx(5, abs=4)


def test_crosstalk_from_the_sync_is_not_taken_for_clicks():
    with open_device("sim://?mu=0.1&laser_rate=25e6&delay_ns=-8") as device:
        stream = device.registers.transport.detector
        clean = stream.read

        def with_crosstalk(samples):
            piece = clean(samples)
            return replace(piece, snspds={"snspd": piece.snspd - piece.sync // 8})

        stream.read = with_crosstalk
        traces = capture(device, 100, clicks_only=True, delay_ns=-10)
    assert pulse_of(traces) == (pytest.approx(12000, rel=0.2), pytest.approx(-8, abs=0.5))


def test_an_external_trigger_and_a_stated_sample_rate():
    with tapped("sim://?laser_rate=25e6&locked_phase=0.3&sync_height=0", sample_rate_khz=0) as device:
        with refused("no_sample_rate", kind=InputError):
            capture(device, 10)
        traces = capture(device, 200, sample_rate=5e9, external_trigger=True, samples=64)
    assert (traces.sync, traces.mu, traces.snspd.shape) == (None, None, (200, 64))
    assert pulse_of(traces)[1] == pytest.approx(6, abs=0.5)
    assert np.mean(np.ptp(traces.snspd, axis=1) > 5000) == pytest.approx(1 - np.exp(-1.5), abs=0.1)


@pytest.mark.quick
def test_a_sync_too_rare_to_meet_by_chance():
    with open_device("sim://?laser_rate=7e4&sync_height=-3000&pulses_per_wait=1") as device:
        scope = Scope(device.control, 5e9, 5)
        free_running = scope.take(View(source=TriggerSource.FREE_RUNNING, samples=64), 4)
        assert np.ptp(free_running.sync) < 500
        trigger = find_sync(scope, free_running)
    assert (trigger.level, trigger.falling) == (pytest.approx(-1500, rel=0.1), True)


@pytest.mark.parametrize(
    ("options", "code", "fact"),
    [
        ("mu=0&dark_rate=1e5", "no_light", "SNSPD"),
        ("sync_height=0", "no_sync", "--external-trigger"),
        ("height=60000", "clipped", "SNSPD"),
        ("baseline=40000", "clipped", "SNSPD"),
        ("sync_height=50000", "clipped", "sync"),
    ],
)
def test_says_what_is_wrong_with_the_signals(options, code, fact):
    with open_device(f"sim://?laser_rate=25e6&{options}") as device:
        with refused(code, fact, kind=DeviceError):
            capture(device, 10, timeout_s=0.2)
        assert not device.armed


def test_a_delay_beyond_the_cores_reach():
    with tapped("sim://?laser_rate=10e6&delay_ns=40", max_before=48, max_after=128) as device:
        with refused("out_of_reach", kind=DeviceError) as caught:
            capture(device, 10)
    assert re.search(r"\+(39|40) ns", str(caught.value))


def test_warns_if_only_the_highest_pulses_clip():
    with open_device("sim://?mu=0.6&laser_rate=25e6&height=25000&height_gain=0.8") as device:
        with warned("clipped", "SNSPD"):
            capture(device, 100, delay_ns=6)


@pytest.mark.parametrize(
    ("shown", "arguments", "code"),
    [
        ({"capture_depth": 0}, {"records": 10}, "no_capture_memory"),
        ({}, {"records": 0}, "record_count"),
        ({}, {"records": 10, "samples": 600}, "record_length"),
        ({}, {"records": 10, "sample_rate": 1e9}, "other_sample_rate"),
    ],
)
@pytest.mark.quick
def test_refuses_before_any_write(shown, arguments, code):
    with tapped(**shown) as device, refused(code):
        capture(device, **arguments)
    assert device.registers.transport.written == []


def test_a_bad_timeout_is_refused_before_any_write():
    with tapped() as device, refused("bad_option", "timeout"):
        capture(device, 10, timeout_s=0)
    assert device.registers.transport.written == []
