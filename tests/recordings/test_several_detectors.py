from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import refused
from recording_files import warned_only

from snspd_pnr import (
    inspect_recording,
    read_detectors,
    read_traces,
    several_detectors,
    synthesize,
    write_traces,
)
from snspd_pnr.recordings.detector_names import channels_for, named_channels
from snspd_pnr.sim.detector import DetectorStream
from snspd_pnr.waveforms.traces import ARRAYS, SETTINGS

PAIR = ["herald", "signal"]


def recorded(records=50, names=PAIR):
    detectors = dict(zip(names, ["demo", "echo"], strict=True))
    return synthesize(detectors, mu=3, efficiency=(1, 0.5), records=records, laser_rate=20e6).traces


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".npz", ".h5"])
@pytest.mark.parametrize(("records", "names"), [(50, PAIR), (2, ["t", "snspd"]), (1, ["pd", "laser"])])
def test_each_detectors_fields_survive_a_file(records, names, suffix, tmp_path):
    made = recorded(records, names)
    made = {
        name: replace(traces, trigger_offset_ps=np.full(records, at), trigger_time_s=np.arange(records))
        for at, (name, traces) in enumerate(made.items())
    }
    write_traces(path := tmp_path / f"a{suffix}", made)
    back = read_detectors(path)
    assert list(back) == names
    assert back[names[0]].snspd_offset != back[names[1]].snspd_offset
    for name, traces in made.items():
        for read in back[name], read_traces(path, snspd=name):
            for key in ARRAYS:
                assert_array_equal(getattr(read, key)[:], getattr(traces, key), key)
            assert all(getattr(read, key) == getattr(traces, key) for key in (*SETTINGS, "snspd_range"))
    with refused("unclear_channels", *names, "--snspd"):
        read_traces(path)


@pytest.mark.parametrize("names", [["a", "a_mu"], ["a", "sample_rate"], ["a", "b_since_click"]])
def test_a_name_that_is_a_field_is_not_written(names, tmp_path):
    with refused("bad_name", names[1]):
        write_traces(tmp_path / "a.npz", recorded(3, names))


def test_the_time_since_a_click_is_not_lent_to_another_channel(tmp_path):
    traces, other = recorded().values()
    write_traces(tmp_path / "a.npz", traces, extra={"other": other.snspd})
    back = read_detectors(tmp_path / "a.npz", ["snspd", "other"], records_in="rows")
    assert_array_equal(back["snspd"].since_click, traces.since_click)
    assert back["other"].since_click is None


def test_a_file_for_each_channel(tmp_path):
    traces, other = recorded().values()
    for tag, samples in {"C1": traces.sync, "C2": traces.snspd, "C3": other.snspd}.items():
        np.save(tmp_path / f"{tag}run.npy", samples)
    options = {"sync": "C1", "sample_rate": 5e9, "records_in": "rows"}
    back = read_detectors(tmp_path, ["signal=C3", "2"], **options)
    assert_array_equal(back["signal"].snspd[:], other.snspd)
    assert_array_equal(read_detectors(tmp_path, ["ch2"], **options)["ch2"].snspd[:], back["ch2"].snspd[:])
    for source in tmp_path, tmp_path / "C1run.npy":
        with refused("same_channel"):
            read_detectors(source, ["a=C2", "b=C2run.npy"], **options)


def test_a_continuous_capture_is_cut_at_the_same_pulses_for_all(tmp_path):
    """The first and the last pulse each leave room for the record of only one detector."""
    detectors = {"early": replace(several_detectors(1)["snspd"], delay_ns=-20), "late": "demo"}
    piece = DetectorStream(detectors, mu=2, laser_rate=5e6).read(100_000)
    piece = piece.between(round(piece.times[0]) - 200, round(piece.times[-2]) + 385)
    np.savez(tmp_path / "a.npz", sync=piece.sync, sample_rate=5e9, **piece.snspds)
    with warned_only("cut_into_records"):
        back = read_detectors(tmp_path / "a.npz", list(detectors))
    for name, traces in back.items():
        assert_array_equal(traces.snspd[:].max(axis=1) > 5000, piece.absorbed[name][1:] > 0)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda traces: traces[1:], "50 and 49"),
        (lambda traces: traces[::-1], "sync channel"),
        (lambda traces: replace(traces, sync=None), "sync channel"),
        (lambda traces: replace(traces, sample_rate=1e9), "1e+09"),
    ],
)
def test_records_of_other_pulses_are_refused(change, said):
    made = recorded()
    with refused("unpaired_records", "herald", "signal", said):
        read_detectors(made | {"signal": change(made["signal"])})


def test_a_channel_lends_its_name_unless_it_is_files():
    assert list(named_channels(["C2", "Channel 3", 4, "x=Channel 1"])) == ["C2", "Channel_3", "ch4", "x"]
    for files in ("a.npy", "left*"):
        with refused("bad_name", files):
            named_channels([files, "C2"])


@pytest.mark.parametrize(
    ("given", "channels"),
    [
        (None, PAIR),
        (["signal", "herald"], PAIR),
        (["C3", "C2"], ["C3", "C2"]),
        (["herald", "C2"], ["herald", "C2"]),
        (["signal=C3", "herald=C2"], ["C2", "C3"]),
        ({"signal": "herald", "herald": "signal"}, ["signal", "herald"]),
    ],
)
def test_channels_go_by_name_or_else_in_order(given, channels):
    assert channels_for(PAIR, given) == dict(zip(PAIR, channels, strict=True))


@pytest.mark.parametrize(
    "given", ["herald", ["signal", "C2"], ["herald"] * 2, ["idler=C2", "C3"], list("123")]
)
def test_channels_that_could_be_mixed_up_are_refused(given):
    with refused("unclear_channels", "--snspd herald=CHANNEL --snspd signal=CHANNEL"):
        channels_for(PAIR, given)


@pytest.mark.filterwarnings("error")
def test_a_second_detector_beside_snspd_is_listed_and_read_only_on_request(tmp_path):
    (herald, signal), path = recorded().values(), tmp_path / "two.npz"
    np.savez(path, snspd=herald.snspd, snspd2=signal.snspd, labels=np.arange(50), sample_rate=5e9)
    assert [channel.name for channel in inspect_recording(path).channels] == ["snspd", "snspd2"]
    assert read_traces(path).sync is None
    for several in (["snspd", "snspd2"], [1, 2], {"a": "snspd", "b": "snspd2"}):
        with refused("bad_option", "read_detectors"):
            read_traces(path, snspd=several, records_in="rows")


@pytest.mark.filterwarnings("error")
def test_a_further_array_in_our_file_can_be_the_sync_or_a_second_continuous_capture(tmp_path):
    snspd, other = np.random.default_rng(0).integers(-99, 99, (2, 40, 50))
    np.savez(tmp_path / "a.npz", snspd=snspd, laser=other, sample_rate=5e9)
    assert_array_equal(read_traces(tmp_path / "a.npz", sync="laser").sync[:], other)
    np.savez(tmp_path / "b.npz", snspd=snspd.ravel(), other=other.ravel(), sample_rate=5e9)
    back = read_detectors(tmp_path / "b.npz", ["snspd", "other"], record_length=50)
    assert_array_equal([back["snspd"].snspd[:], back["other"].snspd[:]], [snspd, other])
