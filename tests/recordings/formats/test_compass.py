import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused
from recording_files import compass_bytes, compass_events, compass_text, warned_only

from snspd_pnr.recordings import inspect_recording, read_traces

pytestmark = pytest.mark.filterwarnings("error")
SNSPD, SYNC = np.random.default_rng(0).integers(1000, 9999, (2, 6, 20))
TIMES_PS = 10**14 + 500_000 * np.array([0, 1, 2, 5, 6, 99])
EVENTS = compass_events([SNSPD, SYNC], times_ps=TIMES_PS)
TEXT = compass_text(EVENTS)
FORMS = {
    "binary": compass_bytes(EVENTS),
    "all energies": compass_bytes(EVENTS, bits=0b1111),
    "no energies": compass_bytes(EVENTS, bits=0b1000),
    "a later file": compass_bytes(EVENTS, marked=False),
    "version 1": compass_bytes(EVENTS, marked=False, probe=False),
    "channels in turn": compass_bytes(EVENTS[::2] + EVENTS[1::2]),
    "a fake event": compass_bytes([*EVENTS[:2], (0, 0, 0, 8, SNSPD[0]), *EVENTS[2:]]),
    "text": TEXT.encode(),
    "text of version 1": TEXT.replace("PROBE_CODE;", "").replace("0x4000;1;", "0x4000;").encode(),
    "text saved again": ("Run 7\n\n" + TEXT.lower().replace(";", ",").replace("\n", ",,\r\n")).encode(
        "utf-16"
    ),
    "text of joined files": (compass_text(EVENTS[:4]) + compass_text(EVENTS[4:])).encode(),
}
each_kind = pytest.mark.parametrize("write", [compass_bytes, lambda events: compass_text(events).encode()])


def read(tmp_path, data, **options):
    (tmp_path / "a.BIN").write_bytes(data)
    return read_traces(tmp_path / "a.BIN", **{"sample_rate": 5e8, "snspd": 0, "sync": 1} | options)


@pytest.mark.parametrize("form", FORMS)
def test_events_are_sorted_into_channels(form, tmp_path):
    traces = read(tmp_path, FORMS[form])
    assert_array_equal([traces.snspd[:], traces.sync[:]], [SNSPD, SYNC])
    assert traces.unit == "codes"
    assert_allclose(traces.trigger_time_s, TIMES_PS * 1e-12, rtol=0, atol=1e-13)


@each_kind
@pytest.mark.parametrize("lost", [[2], [2, 9], [0, 11]])
def test_channels_that_triggered_apart_are_not_paired(write, lost, tmp_path):
    data = write([event for at, event in enumerate(EVENTS) if at not in lost])
    with refused("unpaired_records", "CH0", "CH1"):
        read(tmp_path, data)
    assert_array_equal(read(tmp_path, data, sync="none").snspd[:], np.delete(SNSPD, lost[0] // 2, axis=0))


@each_kind
def test_a_run_that_was_killed_keeps_its_whole_events(write, tmp_path):
    with warned_only("cut_short", "event 12", also=["records_left_out"]):
        traces = read(tmp_path, write(EVENTS)[:-15])
    assert_array_equal([traces.snspd[:], traces.sync[:]], [SNSPD[:5], SYNC[:5]])
    assert len(traces.trigger_time_s) == 5


def test_text_that_ends_inside_its_last_sample_loses_only_that_event(tmp_path):
    text = TEXT.rstrip().encode()
    assert_array_equal(read(tmp_path, text).sync[:], SYNC)
    with warned_only("cut_short", "event 12", also=["records_left_out"]):
        assert_array_equal(read(tmp_path, text[:-1]).sync[:], SYNC[:5])


def test_an_event_that_a_spreadsheet_has_spoilt_is_no_remark(tmp_path):
    with refused("bad_line", "line 2 "):
        read(tmp_path, TEXT.replace("\n0;", "\n#DIV/0!;", 1).encode())


@each_kind
def test_records_of_two_lengths_are_refused(write, tmp_path):
    with refused(*(("damaged", "event 4 ") if write is compass_bytes else ("bad_line", "line 5 "))):
        read(tmp_path, write([*EVENTS[:3], (0, 1, 5, 0, SYNC[0, :12]), *EVENTS[4:]]))


def test_comments_and_time_stamps_with_a_point_change_nothing(tmp_path):
    names, *lines = compass_text(EVENTS).splitlines(keepends=True)
    rows = (
        ";".join([*cells[:2], f"{cells[2]}.0", *cells[3:]]) for cells in (line.split(";") for line in lines)
    )
    traces = read(tmp_path, "".join([names, "# Exported: 2024-12-27\n", *rows]).encode())
    assert_array_equal(traces.snspd[:], SNSPD)
    assert_allclose(traces.trigger_time_s, TIMES_PS * 1e-12, rtol=0, atol=1e-13)


def test_a_run_with_files_for_each_channel(tmp_path):
    for channel in (0, 1):
        names, *lines = compass_text(EVENTS[channel::2]).splitlines(keepends=True)
        (tmp_path / f"DataR_CH{channel}@DT5730_run.CSV").write_text("".join([names, *lines[:4]]))
        (tmp_path / f"DataR_CH{channel}@DT5730_run_1.CSV").write_text("".join(lines[4:]))
    with warned_only("assumed_one_channel"):
        traces = read_traces(tmp_path, sample_rate=5e8, snspd="CH1", sync="CH0")
    assert_array_equal([traces.snspd[:], traces.sync[:]], [SYNC, SNSPD])
    (tmp_path / "DataR_CH0@DT5730_run.CSV").unlink()
    with refused("missing_file", "run_1.CSV"):
        read_traces(tmp_path / "DataR_CH0@DT5730_run_1.CSV")


@pytest.mark.parametrize(
    "data",
    [b"\xe5\xca" + bytes(200), b"BOARD;CHANNEL;TIMETAG;ENERGY;FLAGS\n0;0;5;7;0x4000\n"],
    ids=["binary", "text"],
)
def test_a_list_without_waveforms_is_named(data, tmp_path):
    with refused("unsupported_format", "CoMPASS"):
        read(tmp_path, data)


def test_an_early_and_long_pulse_has_its_polarity(tmp_path):
    codes = np.random.default_rng(0).integers(2740, 2750, (20, 1000)) + 700 * (np.arange(1000) // 40 % 9 > 0)
    (tmp_path / "a.BIN").write_bytes(compass_bytes(compass_events([codes])))
    assert inspect_recording(tmp_path / "a.BIN", sample_rate=5e8).channels[0].polarity == 1


def test_real_files(shared):
    binary, text = (shared / "recordings/caen" / name for name in ("compass.BIN", "compass.csv"))
    first, second = inspect_recording(binary, sample_rate=5e8).channels
    assert (first.records, first.samples, first.min, first.max, second.records) == (20, 1000, 2726, 3528, 20)
    paired, alone = read_traces(binary, sample_rate=5e8, snspd=0, sync=1), read_traces(text, sample_rate=5e8)
    assert_array_equal(alone.snspd[:1], paired.snspd[:1])
    assert (len(alone), alone.trigger_time_s[0], paired.trigger_time_s[0]) == (40, 0.0978762, 0.0978762)
