"""What the core promises, checked against values worked out without its model."""

from dataclasses import replace

import numpy as np
import pytest
from core_bench import armed_device, random_beats, random_settings, stream_through

from snspd_pnr.gateware.config import SINCE_LIMIT, CoreConfig
from snspd_pnr.gateware.formats import Flag, TriggerSource
from snspd_pnr.gateware.integer_model import Beats, run_stream
from snspd_pnr.gateware.readout.gates import GateSettings
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.gateware.settings import ChannelSettings, Settings, register_values
from snspd_pnr.sim.engines import bench

ALL_LANES = [1, 8, 12, 16, 32]
PULSE_DELAY = 20


def channel(offset, weights):
    return ChannelSettings(offset=offset, weights=np.array([weights]), clip_low=-32768, clip_high=32767)


def plain_settings(**changes):
    """32-sample windows. The projection is the SNSPD pulse's height, and each 1000 codes are a photon."""
    signs = np.zeros(32, np.int8)
    signs[[0, 20]] = -1, 1
    settings = Settings(
        source=TriggerSource.SYNC,
        level=500,
        falling=False,
        holdoff=10,
        snspd=channel(PULSE_DELAY - 10, signs.astype(int) << CoreConfig().projection_shift),
        sync=channel(-10, [0] * 32),
        click_signs=signs,
        click_threshold=500,
        biases=(0,),
        untrained=(False,),
        intervals=(*((n * 1000 - 500, n * 1000 + 500) for n in range(1, 7)), (6500, 1 << 30)),
        edge_level=500,
        lookback=PULSE_DELAY - 2,
    )
    return replace(settings, **changes)


def pulses(triggers, photons, samples, delay=PULSE_DELAY):
    samples = -(-samples // 96) * 96 + 384  # whole beats at all of ALL_LANES, and up to the last anchor
    snspd, sync = np.zeros((2, samples), np.int16)
    for trigger, number in zip(triggers, photons, strict=True):
        sync[trigger : trigger + 3] = 1000
        snspd[trigger + delay : trigger + delay + 15] = 1000 * number
    return Beats(snspd=snspd[None], sync=sync)


def run(lanes, settings, beats):
    with armed_device(CoreConfig(lanes=lanes), settings) as device:
        trace = stream_through(device, beats)
        return device.control.take(), device.counters(), trace


@pytest.mark.parametrize("lanes", [16, 32])
def test_keeps_up_with_an_80_mhz_laser(lanes):
    triggers = np.ceil(40 + np.arange(500) * 5e9 / 80e6).astype(int)
    photons = np.random.default_rng(0).integers(10, size=len(triggers))
    events, counters, trace = run(lanes, plain_settings(), pulses(triggers, photons, triggers[-1] + 100))
    assert events["timestamp"].tolist() == triggers.tolist()
    assert events["photons"].tolist() == np.minimum(photons, 7).tolist()
    assert (counters.triggers, counters.lost) == (500, 0)
    assert counters.photons == tuple(np.bincount(np.minimum(photons, 7)))
    assert (np.diff(trace.strobes) == 1).any() == (lanes == 32)


def with_cable(delay, **changes):
    settings = plain_settings(lookback=delay - 2, **changes)
    return replace(settings, snspd=replace(settings.snspd, offset=delay - 10))


@pytest.mark.parametrize(("lanes", "latency"), [(1, 10), (8, 12), (12, 12), (16, 13), (32, 8)])
def test_with_enough_lead_the_latency_counts_from_the_last_sample(lanes, latency):
    triggers = 40 + 97 * np.arange(40)
    with armed_device(CoreConfig(lanes=lanes), with_cable(400)) as device:
        trace = stream_through(device, pulses(triggers, [1] * 40, 4400, delay=400))
        assert (
            set(trace.strobes - (triggers + 400 + 21) // lanes) == {device.registers["latency"]} == {latency}
        )
        assert device.control.take()["photons"].tolist() == [1] * 40


@pytest.mark.parametrize(("delay", "clocks"), [(-490, 18), (20, 18), (299, 18), (331, 19)])
@pytest.mark.long
def test_with_too_little_lead_the_latency_counts_from_the_trigger(delay, clocks):
    triggers = 600 + 97 * np.arange(32)
    with armed_device(CoreConfig(lanes=32), with_cable(delay)) as device:
        trace = stream_through(device, pulses(triggers, [2] * 32, 4000, delay))
        assert set(trace.strobes - triggers // 32) == {clocks}
        assert device.control.take()["photons"].tolist() == [2] * 32


@pytest.mark.parametrize("lanes", [12, 32])
@pytest.mark.parametrize("seed", range(12))
def test_a_program_that_does_not_run_ahead_gets_the_same_events_without_further_beats(lanes, seed):
    rng, config = np.random.default_rng(seed), CoreConfig(lanes=lanes)
    settings, released = random_settings(rng, config), replace(config, run_ahead=0, max_gate_delay=0)
    beats = random_beats(rng, released, settings)
    with armed_device(config, settings) as device:
        device.disarm()
        device.registers.store(register_values(settings, released))
        device.arm()
        trace = stream_through(device, beats, rng)
        events, latency = device.control.take(), device.registers["latency"]
    model = run_stream(released, settings, beats)
    np.testing.assert_array_equal(events, model.events)
    anchors = trace.beat_clocks[(model.starts + settings.anchor(released)) // lanes]
    np.testing.assert_array_equal(trace.strobes, anchors + latency)
    assert latency == {12: 23, 32: 18}[lanes]


@pytest.mark.parametrize("lanes", [12, 16, 32])
def test_at_80_mhz_gates_open_2_us_after_their_triggers_to_the_sample(lanes):
    triggers = np.ceil(40 + np.arange(400) * 5e9 / 80e6).astype(int)
    photons = np.random.default_rng(0).integers(4, size=len(triggers))
    two = GateSettings(delay=10_000, width=25, numbers=(1 << 2,))
    many = GateSettings(delay=1001, width=7, summed=1, sums=0b1111_1110)
    with armed_device(CoreConfig(lanes=lanes), plain_settings(gates=(two, many), filter_gate=0)) as device:
        trace = stream_through(device, pulses(triggers, photons, triggers[-1] + 10_100))
        events, counters = device.control.take(), device.counters()
    for samples, gate, chosen in zip(trace.gates, (two, many), (photons == 2, photons > 0), strict=True):
        expected = np.add.outer(triggers[chosen] + gate.delay, np.arange(gate.width))
        assert np.flatnonzero(samples).tolist() == expected.ravel().tolist()
    assert counters.gates == (np.sum(photons == 2), np.sum(photons > 0))
    assert events["timestamp"].tolist() == triggers[photons == 2].tolist()
    assert sum(counters.photons) == 400


@pytest.mark.quick
def test_a_doubtful_event_opens_a_gate_only_if_asked():
    beats = pulses([100, 200, 1000], [1, 1, 1], 1600)
    gates = tuple(GateSettings(delay=600, width=1, numbers=(0b10,), doubtful=asked) for asked in (0, 1))
    _, _, trace = run(16, plain_settings(flag_below=300, gates=gates), beats)
    assert [np.flatnonzero(samples).tolist() for samples in trace.gates] == [[700, 1600], [700, 800, 1600]]


def test_a_gate_without_width_never_opens():
    with armed_device(CoreConfig(), plain_settings()) as device:
        device.disarm()
        device.registers["gate_enabled"] = 1
        device.arm()
        assert not (stream_through(device, pulses([100], [1], 900)).pins & bench.GATE_PIN).any()
        assert (device.counters().gates, device.counters().measured) == ((0, 0), 1)


def test_disarming_shuts_a_gate_and_drops_those_that_wait():
    gate = GateSettings(delay=3000, width=100_000)
    with armed_device(CoreConfig(), plain_settings(gates=(gate,))) as device:
        stop = [(250, address_of("run"), 0)]
        trace = stream_through(device, pulses([100, 2000], [1, 1], 4400), writes=stop)
        opened = np.flatnonzero(trace.pins & bench.GATE_PIN)
        assert (opened[0], len(opened)) == (3100 // 16, opened[-1] + 1 - opened[0])
        assert opened[-1] < 250 + 10
        assert device.counters().gates == (1, 0)
        device.arm()
        assert not stream_through(device, pulses([], [], 20_000)).gates.any()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long
def test_events_do_not_depend_on_the_lanes(seed):
    rng = np.random.default_rng(seed)
    settings = random_settings(
        rng, CoreConfig(), source=TriggerSource.SYNC, level=0, holdoff=576, external_since=False
    )
    snspd, sync = rng.integers(-32768, 32768, (2, 96 * 120)).astype(np.int16)
    veto = np.ones(len(sync), bool)
    veto[500:8000] = False
    first, *others = (
        run(lanes, settings, Beats(snspd=snspd[None], sync=sync, veto=veto))[0] for lanes in ALL_LANES
    )
    assert len(first) == 13
    for events in others:
        np.testing.assert_array_equal(events, first)


@pytest.mark.parametrize("lanes", ALL_LANES)
def test_hold_off_is_exact_to_the_sample(lanes):
    crossings = [100, 149, 200, 250, 299, 303, 353]
    events, counters, _ = run(lanes, plain_settings(holdoff=50), pulses(crossings, [0] * 7, 500))
    assert events["timestamp"].tolist() == [100, 200, 250, 303, 353]
    assert counters.triggers == 5


@pytest.mark.parametrize("lanes", ALL_LANES)
def test_a_short_hold_off_has_ended_two_beats_later(lanes):
    _, counters, _ = run(lanes, plain_settings(holdoff=1), pulses([95, 98 + lanes], [0, 0], 300))
    assert counters.triggers == 2


@pytest.mark.parametrize("lanes", [1, 16, 32])
def test_triggers_that_cannot_be_served_are_counted(lanes):
    events, counters, _ = run(lanes, plain_settings(), pulses([96, 107, 118, 128, 159], [0] * 5, 300))
    assert events["timestamp"].tolist() == [96, 128]
    assert (counters.triggers, counters.lost_busy) == (5, 3)


@pytest.mark.quick
@pytest.mark.parametrize(("sample", "weight"), [(-32768, -131072), (-32768, 131071), (32767, 131071)])
def test_full_scale_cannot_overflow(sample, weight):
    total = 1024 * sample * weight
    bias = (1 << 29) - 1 if total > 0 else -(1 << 29)
    full = channel(0, [weight] * 512)
    settings = plain_settings(
        source=TriggerSource.FREE_RUNNING,
        snspd=full,
        sync=full,
        click_signs=np.full(512, -1, np.int8),
        click_threshold=-512 * sample,
        biases=(bias,),
        corrections=(bias,),
        external_since=True,
    )
    flat = np.full(512 + 11 * 16, sample, np.int16)
    (event,), _, _ = run(16, settings, Beats(snspd=flat[None], sync=flat))
    assert event["projection"] == (total >> 13) + 2 * bias
    assert event["photons"] != 0
    assert event["flags"] == Flag.CLIPPED


@pytest.mark.quick
def test_a_dark_count_starts_the_recovery_of_empty_pulses_too():
    beats = pulses([100, 1000, 1100, 1400], [0, 0, 0, 0], 1600)
    beats.snspd[0, 900:915] = 1000
    events, counters, trace = run(16, plain_settings(flag_below=300), beats)
    assert events["since_click"].tolist() == [SINCE_LIMIT, 118, 218, 518]
    assert events["flags"].tolist() == [0, Flag.RECOVERY, Flag.RECOVERY, 0]
    assert (trace.pins[trace.strobes] & bench.DOUBT > 0).tolist() == [False, True, True, False]
    assert counters.recovery == 2


def test_outputs_are_idle_unless_armed():
    beats = pulses([100, 200], [3, 3], 400)
    with armed_device(CoreConfig(), plain_settings()) as device:
        assert stream_through(device, beats).pins[-1] == bench.ARMED | 3
        device.disarm()
        assert not stream_through(device, beats).pins.any()
        assert device.counters().triggers == 2


def test_settings_are_locked_while_armed():
    with armed_device(CoreConfig(), plain_settings()) as device:
        for name in ("trigger_holdoff", "snspd_weights", "corrections_table"):
            before = device.registers[name]
            device.registers[name] = 77
            assert device.registers[name] == before != 77


def test_a_new_run_forgets_triggers_that_were_in_flight():
    long_cable = plain_settings(
        snspd=channel(2000, [0] * 512), click_signs=np.zeros(512, np.int8), lookback=2000
    )
    with armed_device(CoreConfig(), long_cable) as device:
        stream_through(device, pulses([100, 1000, 2000], [0] * 3, 2000))
        assert device.counters().in_flight == 3
        device.arm()
        assert not len(stream_through(device, pulses([], [], 6000)).strobes)
        assert device.counters().queued == 0


@pytest.mark.long
def test_a_snapshot_adds_up_in_the_middle_of_a_run():
    triggers = 40 + 32 * np.arange(900)
    beats = pulses(triggers, np.arange(900) % 3, 29_000)
    with armed_device(CoreConfig(lanes=32), plain_settings(min_photons=1)) as device:
        stream_through(device, beats, writes=[(870, address_of("snapshot"), 0)])
        count = {
            name: device.registers[f"count_{name}"] for name in ("queued", "filtered", "lost_full", "waiting")
        }
        photons = device.registers.read_block("count_photons", 16)[::2]
        assert count["queued"] == count["waiting"] == 512
        assert count["queued"] + count["filtered"] + count["lost_full"] == photons.sum() < 900
        assert count["filtered"] == photons[0]


def test_releasing_events_twice_or_too_far_loses_none():
    triggers = 40 + 40 * np.arange(10)
    with armed_device(CoreConfig(), plain_settings()) as device:
        stream_through(device, pulses(triggers, [1] * 10, 600))
        for count in (4, 4, 11, 2):
            device.registers["release"] = count
        counters = device.counters()
        assert (device.registers["events_freed"], counters.read, counters.waiting) == (4, 4, 6)
