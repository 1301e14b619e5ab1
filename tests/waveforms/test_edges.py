"""An edge's place and time, and the sync level on a mean pulse and in a continuous capture."""

import numpy as np
import pytest
from problems import refused, warned

from snspd_pnr import read_traces
from snspd_pnr.waveforms.edges import (
    crossing_time,
    find_edge,
    find_sync_level,
    parabola_peaks,
    steepest_times,
    timing_filter,
    zero_crossings,
)

TIME = np.arange(200.0)


def bump(middle, width=4):
    return np.exp(-(((TIME - middle) / width) ** 2) / 2)


@pytest.mark.quick
def test_all_ways_to_time_an_edge_follow_a_shift():
    late = np.array([-0.3, 0, 0.25])
    pulses = 1000 * np.tanh((TIME[:60] - 30 - late[:, None]) / 3)
    edge = find_edge(pulses[1])
    assert [crossing_time(pulse, 0) for pulse in pulses] == pytest.approx(30 + late, abs=0.01)
    assert edge.half_height_at(pulses[1]) == pytest.approx(30, abs=0.05)
    assert zero_crossings(pulses, 10) == pytest.approx(30 + late, abs=0.01)
    assert steepest_times(pulses, edge.rise) == pytest.approx(30 + late, abs=0.02)
    assert parabola_peaks(np.gradient(pulses, axis=1), 30, 3) == pytest.approx(30 + late, abs=0.02)
    changed = 1.1 * pulses[1] + 50  # another height and baseline are no shift
    early_ps = (np.vstack([pulses, changed]) - pulses[1]) @ timing_filter(pulses[1], 5e9)
    assert early_ps == pytest.approx([*(-200 * late), 0], abs=1)


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_leading_edge_is_found_where_the_fall_is_steeper(polarity):
    edge = find_edge(50 + polarity * np.r_[np.zeros(20), np.arange(1.0, 9), np.zeros(20)])
    assert (edge.polarity, edge.foot, edge.top) == (polarity, 19, 27)


@pytest.mark.parametrize("height", [1000, -1000])
def test_the_level_is_halfway_unless_a_lower_or_a_close_stated_one_is_wanted(height):
    pulse = 70 + height * bump(60)

    def fraction(**options):
        return (find_sync_level(pulse, 5, 55, **options).level - 70) / height

    assert fraction() == fraction(stated=70 + 0.9 * height) == pytest.approx(0.5, abs=0.01)
    assert fraction(stated=70 + 0.45 * height) == pytest.approx(0.45)
    assert fraction(low=True) == pytest.approx(0.15, abs=0.01)
    assert find_sync_level(pulse, 300, 55) is None


def test_a_low_level_clears_the_ringing_of_a_brighter_pulse():
    assert 1.25 * 0.2 < find_sync_level(bump(60) + 0.2 * bump(100), 0.001, 55, low=True).level < 0.35


def test_a_sine_wave_triggers_where_its_height_does_not_matter():
    wave = 70 + 1000 * np.sin(2 * np.pi * (TIME - 55) / 62.5)
    assert find_sync_level(wave, 5, 55, low=True).level == pytest.approx(70, abs=5)


def test_the_holdoff_outlasts_ringing_but_not_the_next_pulse():
    found = find_sync_level(bump(30) + 0.6 * bump(60) + bump(130), 0.001, 25)
    assert 63 < 25 + found.holdoff < 80


SHAPES = {
    "narrow": bump(60, 1),
    "negative": -bump(60),
    "ringing": bump(60) - 0.4 * bump(72) + 0.3 * bump(84),
    "bipolar": bump(60, 2) - 0.9 * bump(65, 2),
    "square": np.clip(np.minimum(TIME - 58, 170 - TIME) / 3, 0, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_continuous_capture_is_cut_halfway_up_each_sync_pulse(shape, tmp_path):
    sync = np.tile(SHAPES[shape], 50) + np.random.default_rng(0).normal(0.3, 0.01, 10_000)
    np.savez(tmp_path / "a.npz", snspd=np.arange(10_000.0), sync=sync, sample_rate=5e9)
    with warned("cut_into_records", " 50 "):
        traces = read_traces(tmp_path / "a.npz", pretrigger=0, record_length=20, cut=True)
    assert abs(traces.trigger_level - 0.3) == pytest.approx(0.5, abs=0.1)
    assert traces.snspd[:][:, 0] % 200 == pytest.approx(
        np.argmax(abs(SHAPES[shape]) > abs(traces.trigger_level - 0.3)), abs=2
    )


@pytest.mark.parametrize(("width", "echo", "stated"), [(1, 0.44, {}), (2.5, 0.55, {"trigger_level": 0.7})])
def test_an_echo_of_the_sync_pulse_makes_no_record(width, echo, stated, tmp_path):
    phase = np.arange(50_000) % 250.37
    sync = np.exp(-(((phase - 75) / width) ** 2) / 2) + echo * np.exp(-(((phase - 135) / 2.5) ** 2) / 2)
    sync += np.random.default_rng(0).normal(0, 0.01, len(sync))
    np.savez(tmp_path / "a.npz", snspd=sync, sync=sync, sample_rate=5e9, **stated)
    with warned("cut_into_records", " 200 "):
        read_traces(tmp_path / "a.npz")


@pytest.mark.parametrize("noise", [0, 1])
def test_a_sync_channel_without_pulses_is_not_cut(noise, tmp_path):
    sync = np.random.default_rng(0).normal(0, noise, 100_000)
    np.savez(tmp_path / "a.npz", snspd=sync, sync=sync, sample_rate=5e9)
    assert len(read_traces(tmp_path / "a.npz")) == 1
    with refused("cannot_cut", "a.npz", "--sync"):
        read_traces(tmp_path / "a.npz", cut=True)
