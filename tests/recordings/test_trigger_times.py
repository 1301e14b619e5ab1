from dataclasses import replace

import h5py
import numpy as np
import pytest
import recording_files as files
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused
from recording_files import RATE, volts, warned_only

from snspd_pnr.recordings import read_detectors, read_traces, write_traces
from snspd_pnr.waveforms.digitizer import averaged
from snspd_pnr.waveforms.traces import Traces

pytestmark = pytest.mark.filterwarnings("error")
CODES = np.random.default_rng(0).integers(-999, 999, (6, 20), np.int16)
TIMES_S = np.array([0, 12.5e-9, 50e-9, 0.999_999_99, 1.000_000_01, 7.5])
TRACES = Traces(snspd=CODES, sample_rate=RATE, trigger_time_s=TIMES_S)


def lecroy(path, times_s):
    path.write_bytes(files.lecroy_bytes(CODES, times=np.column_stack([times_s, np.zeros(6)]).tobytes()))


def lecroy_text(path, times_s, delimiter=",", decimal="."):
    lines = ["LECROYWR0,0,Waveform", "Segments,6,SegmentSize,20", "Segment,TrigTime,TimeSinceSegment1"]
    lines += [f"#{at},01-Jan-2020 00:00:00,{time_s:.15g}   " for at, time_s in enumerate(times_s, 1)]
    lines += ["Time,Ampl", *(f"{at % 20 / RATE:.6e},{value}" for at, value in enumerate(volts(CODES).flat))]
    path.write_text("\n".join([*lines, ""]).replace(",", delimiter).replace(".", decimal))


def lecroy_text_with_spaces(path, times_s):
    lecroy_text(path, times_s, " ")


def lecroy_text_with_decimal_commas(path, times_s):
    lecroy_text(path, times_s, ";", ",")


def lecroy_text_with_tabs(path, times_s):
    lecroy_text(path, times_s, "\t")


def lecroy_text_converted_but_for_its_segments(path, times_s):
    lecroy_text(path, times_s)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line if line[0] == "#" else line.replace(",", ";") for line in lines))


def tektronix(path, times_s):
    path.write_bytes(files.tektronix_bytes(CODES, order=">", times_s=times_s))


def keysight(path, times_s):
    path.write_bytes(files.keysight_bytes({"1": CODES}, times_s=times_s))


def keysight_hdf5(path, times_s):
    with h5py.File(path, "w") as file:
        group = file.create_group("Waveforms/Channel 1")
        group.attrs.update(XInc=1 / RATE, YInc=files.GAIN, YOrg=files.OFFSET)
        for number, (record, time_s) in enumerate(zip(CODES, times_s, strict=True), 1):
            group.create_dataset(f"Channel 1 Seg{number}Data", data=record).attrs["SegmentedTimeTag"] = time_s


each_format = pytest.mark.parametrize(
    "write",
    [
        lecroy,
        lecroy_text,
        lecroy_text_with_spaces,
        lecroy_text_with_decimal_commas,
        lecroy_text_with_tabs,
        lecroy_text_converted_but_for_its_segments,
        tektronix,
        keysight,
        keysight_hdf5,
    ],
)


@each_format
def test_times_are_read_and_files_lie_a_second_apart(write, tmp_path):
    write(tmp_path / "a1.dat", TIMES_S)
    write(tmp_path / "a2.dat", TIMES_S + 100)
    times_s = read_traces(tmp_path, time_unit="s", unit="V").trigger_time_s
    assert_allclose(times_s, [*TIMES_S, *TIMES_S + 8.5 + 20 / RATE], rtol=0, atol=1e-12)


@each_format
def test_blank_time_stamps_are_no_times(write, tmp_path):
    write(tmp_path / "a.dat", np.zeros(6))
    assert read_traces(tmp_path, time_unit="s", unit="V").trigger_time_s is None


def test_a_rohde_history_has_times(tmp_path):
    source, options = files.rohde(tmp_path, CODES, CODES)
    assert_allclose(read_traces(source, **options).trigger_time_s, np.arange(-5, 1) * 1e-6)


def test_a_file_of_one_record_needs_no_time(tmp_path):
    lecroy(tmp_path / "a1.trc", TIMES_S)
    (tmp_path / "a2.trc").write_bytes(files.lecroy_bytes(CODES[:1]))
    assert_allclose(read_traces(tmp_path).trigger_time_s, [*TIMES_S, 8.5])
    lecroy(tmp_path / "a3.trc", np.zeros(6))
    with warned_only("field_left_out", "a3.trc", "trigger_time_s"):
        assert read_traces(tmp_path).trigger_time_s is None


def test_selecting_and_decimating_keep_the_times():
    assert_array_equal(TRACES[[4, 1]].trigger_time_s, TIMES_S[[4, 1]])
    assert_array_equal(averaged(TRACES, 2).trigger_time_s, TIMES_S)
    with refused("bad_field", "trigger_time_s"):
        Traces(snspd=CODES, sample_rate=RATE, trigger_time_s=[np.nan] * 6)


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
@pytest.mark.parametrize("names", [["snspd"], ["herald", "signal"]])
@pytest.mark.parametrize("in_chunks", [False, True])
def test_our_files_keep_the_times(name, names, in_chunks, tmp_path):
    def detectors(rows):
        return {name: replace(TRACES, name=name)[::-1][rows] for name in names}

    chunks = [detectors(slice(1)), detectors(slice(1, 6))]
    write_traces(tmp_path / name, chunks if in_chunks else detectors(slice(6)))
    for traces in read_detectors(tmp_path / name).values():
        assert_array_equal(traces.trigger_time_s, TIMES_S[::-1])
        assert_array_equal(traces.snspd[:], CODES[::-1])


def test_a_file_with_times_has_a_version_that_earlier_releases_refuse(tmp_path):
    """They would take the times for those of the samples, and the columns for the records."""
    write_traces(tmp_path / "a.npz", TRACES)
    with np.load(tmp_path / "a.npz") as stored:
        assert stored["format_version"] == 4


@pytest.mark.parametrize(("stated_s", "second_row_s"), [(None, 1 + 4000 / RATE), ([0, 1e-3], 1e-3)])
def test_cut_records_have_the_times_of_their_sync_edges(stated_s, second_row_s, tmp_path):
    train = np.tile(1000 * ((np.arange(4000) - 30) % 100 < 5), (2, 1))
    capture = Traces(snspd=train, sync=train, sample_rate=RATE, trigger_time_s=stated_s)
    write_traces(tmp_path / "a.npz", capture)
    with warned_only("cut_into_records"):
        traces = read_traces(tmp_path / "a.npz", cut=True, pretrigger=10, record_length=50)
    edges_s = np.arange(30, 4000, 100) / RATE
    assert_allclose(traces.trigger_time_s, [*edges_s, *edges_s + second_row_s], rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "step_s"),
    [("lecroy/pulse_sequence.trc", 7.458398e-3), ("tektronix/FF5MhzX100From5Series.wfm", 602.24e-9)],
)
def test_real_files_give_their_times(name, step_s, shared):
    times_s = read_traces(shared / "recordings" / name).trigger_time_s
    assert times_s[1] - times_s[0] == pytest.approx(step_s, rel=1e-6)
