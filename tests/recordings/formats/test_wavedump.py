import struct

import numpy as np
import pytest
import recording_files as files
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused
from recording_files import RATE, warned_only, wavedump_bytes, wavedump_text

from snspd_pnr.recordings import inspect_recording, read_traces

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")


def pulses(baseline, noise, dtype):
    pulse = -min(baseline / 2, 900) * np.exp(-np.arange(44) / 9)
    samples = baseline + np.random.default_rng(0).normal(0, noise, (5, 64)) + np.r_[np.zeros(20), pulse]
    return (samples if dtype == "<f4" else np.rint(samples)).astype(dtype)


CODES = pulses(8000, 5, "<u2")
BINARY, TEXT = wavedump_bytes(CODES), wavedump_text(CODES)


def read(tmp_path, data, name="run.dat", **options):
    (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return read_traces(tmp_path / name, sample_rate=RATE, **options).snspd[:]


# 0x1F1F has two equal bytes, and 0x3E80 and 0x4444 look like the top of a floating-point number.
@pytest.mark.parametrize("baseline", [90, 0x200, 0x1F1F, 0x3E80, 0x4444])
@pytest.mark.parametrize("noise", [0, 0.5, 3, 12])
def test_16_bit_samples_are_recognised(baseline, noise, tmp_path):
    codes = pulses(baseline, noise, "<u2")
    assert_array_equal(read(tmp_path, wavedump_bytes(codes)), codes)


@pytest.mark.parametrize("baseline", [30, 0x44, 128, 230])
@pytest.mark.parametrize("noise", [0, 0.5, 3])
def test_8_bit_samples_are_recognised_with_a_warning(baseline, noise, tmp_path):
    codes = pulses(baseline, noise, "u1")
    with warned_only("assumed_dtype", "--dtype"):
        assert_array_equal(read(tmp_path, wavedump_bytes(codes)), codes)
    assert_array_equal(read(tmp_path, wavedump_bytes(codes), dtype="uint8", record_length=64), codes)


@pytest.mark.parametrize("baseline", [20, 2048, 3900])
@pytest.mark.parametrize("extra", [b"", struct.pack("<II", 0x8000, 0), None], ids=["24", "32", "text"])
@pytest.mark.parametrize("steps", [1, 64])
def test_an_x742s_fractions_are_kept_or_rounded(steps, extra, baseline, tmp_path):
    samples = np.rint(pulses(baseline, 2, "<f4") * steps) / steps
    data = wavedump_text(samples) if extra is None else wavedump_bytes(samples, extra=extra)
    with warned_only("assumed_unit", "--unit codes"):
        assert_array_equal(read(tmp_path, data), samples)
    assert_array_equal(read(tmp_path, data, unit="codes"), np.rint(samples))


@pytest.mark.parametrize("write", files.WAVEDUMP_WRITERS, ids=lambda write: write.__name__)
def test_the_channels_of_a_killed_run_end_together(write, tmp_path):
    folder, options = write(tmp_path, CODES, CODES[::-1])
    whole = read_traces(folder, **options).rows(0, 5)
    assert_array_equal(whole.snspd, whole.sync[::-1])
    path = min(folder.iterdir())
    path.write_bytes(path.read_bytes()[:-20])
    with warned_only("cut_short", "record 5", also=["records_left_out"]) as caught:
        traces = read_traces(folder, **options)
    assert len(caught) == 2
    assert_array_equal([traces.snspd[:], traces.sync[:]], [whole.snspd[:4], whole.sync[:4]])


@pytest.mark.parametrize("suffix", ["dat", "txt"])
def test_files_without_headers_are_channels_by_their_names(suffix, tmp_path):
    for channel in (0, 1):
        (CODES + channel).tofile(tmp_path / f"wave{channel}.{suffix}", "\n" if suffix == "txt" else "")
    (tmp_path / "WaveDumpConfig.txt").write_text("OUTPUT_FILE_HEADER NO\n")
    options = {"dtype": "uint16"} if suffix == "dat" else {"unit": "codes"}
    traces = read_traces(tmp_path, sample_rate=RATE, record_length=64, snspd=1, sync=0, **options)
    assert_array_equal([traces.sync[:], traces.snspd[:]], [CODES, CODES + 1])


def test_binary_without_headers_asks_for_its_layout(tmp_path):
    with refused("wrong_layout", "WaveDump", "--dtype"):
        read(tmp_path, pulses(90, 3, "<u2").tobytes(), "wave0.dat")


def test_a_stated_layout_goes_before_the_headers(tmp_path):
    assert_array_equal(read(tmp_path, BINARY, dtype="<u2", record_length=76)[:, 12:], CODES)
    assert_array_equal(
        read(tmp_path, BINARY, dtype="<u2", record_length=62, record_header_bytes=28), CODES[:, 2:]
    )


@pytest.mark.parametrize(
    "data", [BINARY[:-1], BINARY[:-150], TEXT[:-2], TEXT[:-5], TEXT[:-7], TEXT[:-320], TEXT[:-430]], ids=len
)
def test_a_cut_last_record_is_left_out_with_a_warning(data, tmp_path):
    with warned_only("cut_short", "record 5"):
        assert_array_equal(read(tmp_path, data), CODES[:4])


def test_text_needs_no_last_line_end(tmp_path):
    assert_array_equal(read(tmp_path, TEXT[:-1]), CODES)


@pytest.mark.parametrize("write", [wavedump_bytes, wavedump_text])
@pytest.mark.parametrize(
    ("dtype", "rate", "tick_s", "bits"),
    [("<u2", 5e8, 8e-9, 31), ("<u2", 1e8, 10e-9, 31), ("<f4", 5e9, 1 / 117.1875e6, 30)],
    ids=["x730", "x724", "x742"],
)
def test_time_stamps_are_trigger_times_across_their_wrap(write, dtype, rate, tick_s, bits, tmp_path):
    ticks = 2**bits + np.array([-900, -20, 30, 2**bits - 5, 2**bits + 70])
    stamps = ticks % 2**bits + (bits == 31) * 2**31 * (ticks >= 2**bits)  # the top bit marks a wrap
    data = write(pulses(2000, 5, dtype), stamps=stamps)
    (path := tmp_path / "run.dat").write_bytes(data.encode() if isinstance(data, str) else data)
    times_s = read_traces(path, sample_rate=rate, unit="codes").trigger_time_s
    assert_allclose(times_s, ticks * tick_s, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.encode("utf-16"),
        "Run 7\n\n" + TEXT.replace("\n", ";;\n"),
        TEXT.replace("Pattern", "Computer time: Mon 12:00\nPattern"),
    ],
    ids=["crlf", "utf-16", "title and spreadsheet", "more settings"],
)
def test_text_as_it_is_saved_again(data, tmp_path):
    assert_array_equal(read(tmp_path, data, "run.txt"), CODES)


def test_text_of_two_channels_keeps_them_apart(tmp_path):
    text = TEXT + wavedump_text(CODES + 1, channel=3)
    assert_array_equal(read(tmp_path, text, snspd=3, sync=0), CODES + 1)


LINES = TEXT.splitlines(keepends=True)
REFUSED = {
    "lost bytes": (BINARY[:400] + BINARY[402:], "damaged", "record 4 "),
    "two channels": (BINARY + wavedump_bytes(CODES, channel=1), "damaged", "record 10 "),
    "a channel in between": (BINARY + wavedump_bytes(CODES, channel=1) + BINARY, "damaged", "record 6 "),
    "less than a record": (BINARY[:100], "cut_short"),
    "lost line": ("".join(LINES[:9] + LINES[10:]), "bad_line", "line 71 "),
    "empty line": ("".join([*LINES[:9], "\n", *LINES[10:]]), "bad_line", "line 72 "),
    "doubled line": ("".join(LINES[:10] + LINES[9:]), "bad_line", "line 72 "),
    "word": ("".join([*LINES[:9], "x\n", *LINES[10:]]), "bad_line", "line 10 "),
    "two lengths": (TEXT + wavedump_text(CODES[:, :9]), "bad_line", "line 363 "),
    "less than a record of text": (TEXT[:200], "cut_short"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_records_out_of_step_are_refused(form, tmp_path):
    data, *problem = REFUSED[form]
    with refused(*problem):
        read(tmp_path, data)


def test_a_real_file(shared):
    (channel,) = inspect_recording(shared / "recordings/caen/wave0.dat", sample_rate=1e9).channels
    assert (channel.records, channel.samples, channel.min, channel.max) == (41, 6006, 83, 355)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("events", [1, 5])
def test_wavedump_2(channels, events, tmp_path):
    millivolts = np.random.default_rng(0).integers(-999, 999, (channels, events, 20)) / 8
    (path := tmp_path / "a.bin").write_bytes(files.wavedump2_bytes(millivolts, period_ns=2))
    traces = read_traces(path, snspd=channels if channels > 1 else None, sync="none", unit="V")
    assert traces.sample_rate == 5e8
    assert_array_equal(traces.snspd[:], millivolts[-1])
    if events > 1:
        assert_allclose(traces.trigger_time_s, 977 * 8e-9 * np.arange(events))


def test_wavedump_2_that_is_cut_short_or_changes_its_length(tmp_path):
    data = files.wavedump2_bytes(np.ones((1, 5, 20)))
    (path := tmp_path / "a.bin").write_bytes(data[:-9])
    with warned_only("cut_short", "event 5"):
        assert len(read_traces(path, unit="V")) == 4
    path.write_bytes(data + files.wavedump2_bytes(np.ones((1, 5, 30))))
    with refused("damaged", "event 6 "):
        read_traces(path, unit="V")


def test_a_real_file_of_wavedump_2(shared):
    channels = inspect_recording(shared / "recordings/caen/wavedump2.bin", unit="mV").channels
    assert [(channel.records, channel.samples, channel.sample_rate) for channel in channels] == [
        (10, 1000, 125e6)
    ] * 3
    assert (channels[0].min, channels[0].max) == pytest.approx((-5.184e-3, 6.4e-3))
