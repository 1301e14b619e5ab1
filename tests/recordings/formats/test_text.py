import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused
from recording_files import warned_only

from snspd_pnr.recordings import inspect_recording, read_traces
from snspd_pnr.support.errors import InputError, PnrWarning

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
VOLTS = np.random.default_rng(0).integers(-999, 999, 120) / 1000
NS = np.arange(-20, 100) / 5


def rows(layout, time=NS, values=VOLTS):
    return "".join(
        layout.format(t=t, v=v, i=i) + "\n" for i, (t, v) in enumerate(zip(time, values, strict=True))
    )


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return read_traces(tmp_path / "a.csv", **options)


BODY, SECONDS = rows("{t},{v}"), rows("{t:.4e},{v}", NS * 1e-9)
CLEAN = "Time (ns),CH1 (V)\n" + BODY
GERMAN = "Zeit [ns];Spannung [V]\n" + rows("{t};{v}").replace(".", ",")
SETTINGS = ["Record Length,120", "Sample Interval,2e-10", "Horizontal Units,s", "Vertical Units,V"]
SAME = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "decimal commas in quotes": "t/ns,U/V\n" + rows('"{t}","{v}"').replace(".", ","),
    "upper case": CLEAN.upper(),
    "russian": "Время (нс);Канал (мВ)\n" + rows("{t};{v}", values=VOLTS * 1000),
    "micro": "Temps (µs),Tension (µV)\n" + rows("{t},{v}", NS / 1000, VOLTS * 1e6),
    "suffixes": "# time_ps ch1_mV\n" + rows("{t} {v}", NS * 1000, VOLTS * 1000),
    "titles": "Run 7, 2024-05-01\n\n# cooled; 2,5 K\nBias: 12.5 uA\n,\n" + CLEAN,
    "numbers among the metadata": "Bias,Temperature\n12.5,2.5\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "time last": "CH1 (V),Time (ns)\n" + rows("{v},{t}"),
    "pandas index": ",t (ns),CH1 (V)\n" + rows("{i},{t},{v}"),
    "column of text": "t (ns),CH1 (V),note\n" + rows("{t},{v},ok"),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("4.0", "４．０"),
    "remarks under the names": CLEAN.replace("\n", "\nscope clock,after amplifier\n", 1),
    "dashes for units": CLEAN.replace("\n", "\n-,-\n", 1),
    "time twice": "t (ns),CH1 (V),,t (ns)\n" + rows("{t},{v},,{t}"),
    "positive exponents": "t (ps),U (V)\n" + rows("{t:+.5E},{v:+.3E}", NS * 1000),
    "picoscope": "Time,Channel A\n(ns),(V)\n\n" + BODY,
    "keysight": "x-axis,1\nsecond,Volt\n-4.2e-9,\n" + SECONDS,
    "rohde": "in s,C1 in V\n" + SECONDS,
    "rigol": "X,CH1,Start,Increment,\nSequence,Volt,-4e-9,2e-10,\n" + rows("{i},{v},"),
    "siglent": "Sample Interval,CH1:0.0000000002\nHorizontal Units,us\nSource,CH1\nSecond,Volt\n" + SECONDS,
    "older tektronix": "".join(
        f"{setting},,{line},\n"
        for setting, line in zip(SETTINGS + [","] * 116, SECONDS.splitlines(), strict=True)
    ),
    "one column": "Sample rate: 5 GS/s\nCH1 (V)\n" + rows("{v}"),
    "one column with settings": "Sample Interval,2e-10\nVertical Units,V\n" + rows("{v}"),
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.quick
def test_text_as_people_save_it(form, tmp_path):
    traces = read(tmp_path, SAME[form])
    assert (traces.sample_rate, traces.sync) == (5e9, None)
    assert_allclose(traces.snspd[:], [VOLTS], rtol=1e-12)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("count", [4, 120])
@pytest.mark.parametrize(
    "above",
    ["", "# 2 °C\n", "# 2 °C, 50 Ω\n", "#" * 4084 + "\n", "# cold\n" * 3000],
    ids=["nothing", "degrees", "ohms", "a µ across byte 4096", "a long comment"],
)
def test_encodings(above, count, encoding, tmp_path):
    text = above + "Zeitachse(µs),U (µV)\n" + rows("{t},{v}", NS[:count] / 1000, VOLTS[:count] * 1e6)
    traces = read(tmp_path, text.replace("Ω", "Ohm") if encoding == "cp1252" else text, encoding)
    assert traces.sample_rate == 5e9
    assert_allclose(traces.snspd[:], [VOLTS[:count]], rtol=1e-12)


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "shift_jis"])
def test_a_title_in_another_code_page_does_no_harm(encoding, tmp_path):
    assert_allclose(read(tmp_path, "Измерение 7\n" + CLEAN, encoding).snspd[:], [VOLTS])


def test_a_micro_sign_that_comes_too_late_to_tell_the_encoding_is_not_dropped(tmp_path):
    text = ("#" * 999 + "\n") * 300 + "t (ns),U (µV)\n" + rows("{t},{v}", values=VOLTS * 1e6)
    assert_allclose(read(tmp_path, text).snspd[:], [VOLTS])
    with warned_only("assumed_unit", "--unit"):
        read(tmp_path, text, "cp1252")


def test_bare_columns_are_seconds_and_volts_with_a_warning(tmp_path):
    with pytest.warns(PnrWarning) as caught:
        assert read(tmp_path, SECONDS).sample_rate == 5e9
    assert [warning.message.code for warning in caught] == ["assumed_time_unit", "assumed_unit"]
    traces = read(tmp_path, BODY, time_unit="ns", unit="mV")
    assert traces.sample_rate == 5e9
    assert_allclose(traces.snspd[:], [VOLTS / 1000])


def test_a_column_that_counts_is_time_only_if_it_is_given_a_unit(tmp_path):
    with refused("no_sample_rate", "--sample-rate"):
        read(tmp_path, rows("{i},{v}"), unit="V")
    assert read(tmp_path, rows("{i},{v}"), unit="V", time_unit="ns").sample_rate == 1e9


def without(text, line):
    lines = text.splitlines(keepends=True)
    return "".join(lines[: line - 1] + lines[line:])


REFUSED = {
    "lost row": (without(CLEAN, 40), "uneven_time", "line 40"),
    "lost middle row": (without(CLEAN, 62), "uneven_time", "line 62"),
    "doubled row": (CLEAN.replace("\n5.0,", "\n5.0,0\n5.0,"), "uneven_time", "line 48"),
    "empty cell": (CLEAN.replace("\n5.0,", "\n5.0,\n5.1,"), "bad_line", "line 47 "),
    "word in a cell": (CLEAN.replace("\n5.0,", "\n5.0,x"), "bad_line", "line 47 "),
    "word in the first row": (CLEAN.replace("\n-4.0,", "\n-4.0,x"), "bad_line", "line 2 "),
    "word in the first time": (CLEAN.replace("\n-4.0,", "\nn/a,"), "bad_line", "line 2 "),
    "time that is not a number": (CLEAN.replace("\n5.0,", "\nnan,"), "uneven_time", "line 47."),
    "extra cell": (CLEAN.replace("\n5.0,", "\n5.0,1,"), "bad_line", "line 47 "),
    "text between rows": (CLEAN.replace("\n5.0,", "\npaused\n5.0,"), "bad_line", "line 47 "),
    "cut between cells": (CLEAN + "20.0,", "cut_short"),
    "cut in a number": (SAME["positive exponents"][:-5], "cut_short"),
    "fewer rows than stated": ("Record Length,500\n" + CLEAN, "cut_short"),
    "commas for both": (
        CLEAN[:18] + rows("{t:.2f},{v:.3f}").replace(".", ","),
        "ambiguous_commas",
        "--decimal",
    ),
    "thousands or decimals": (
        "t (ns)\tU (mV)\n" + rows("{t}\t{v:,}", range(120), range(1000, 1120)),
        "ambiguous_commas",
        "--decimal",
    ),
    "nanoseconds without their unit": (BODY, "no_time_unit", "--time-unit"),
    "microseconds without their unit": (rows("{t:.4f},{v}", NS / 1000), "no_time_unit", "--time-unit"),
    "unknown time unit": (CLEAN.replace("ns", "ticks"), "no_time_unit", "--time-unit"),
    "no rate": ("CH1 (V)\n" + rows("{v}"), "no_sample_rate", "--sample-rate"),
    "no numbers": ("Time,CH1\n", "no_table"),
}


@pytest.mark.parametrize("form", REFUSED)
@pytest.mark.quick
def test_faulty_or_ambiguous_text_names_the_cause(form, tmp_path):
    text, *problem = REFUSED[form]
    with refused(*problem):
        read(tmp_path, text)


def test_the_option_settles_commas(tmp_path):
    assert_allclose(read(tmp_path, REFUSED["commas for both"][0], decimal="comma").snspd[:], [VOLTS])
    for decimal, first in (("point", 1), ("comma", 0.001)):
        traces = read(tmp_path, REFUSED["thousands or decimals"][0], decimal=decimal)
        assert traces.snspd[0, 0] == pytest.approx(first)


def test_coarsely_printed_times_still_give_the_rate(tmp_path):
    time = 1e-6 + np.arange(5000) * 2e-10
    traces = read(tmp_path, "s,V\n" + rows("{t:.3e},{v}", time, np.resize(VOLTS, 5000)))
    assert traces.sample_rate == pytest.approx(5e9, rel=1e-4)


def test_lecroy_segments_become_records(tmp_path):
    header = "LECROYWR625Zi,1,Waveform\nSegments,3,SegmentSize,40\nSegment,TrigTime,TimeSinceSegment1\n"
    header += "".join(f"#{number},14-May-2019 13:29:30,0\n" for number in (1, 2, 3)) + "Time,Ampl\n"
    text = header + rows("{t:.5e},{v}", NS * 1e-9 + np.repeat([0, 1e-6, 2.5e-6], 40))
    assert_allclose(read(tmp_path, text, time_unit="s", unit="V").snspd[:], VOLTS.reshape(3, 40))


def test_numbered_columns_become_records(tmp_path):
    table = np.column_stack([NS, *(VOLTS + number for number in range(24))])
    names = [f"{role} {number} (V)" for number in range(12) for role in ("snspd", "sync")]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=",".join(["t (ns)", *names]))
    with warned_only("assumed_one_channel", "snspd 0"):
        traces = read_traces(tmp_path / "a.csv")
    assert_allclose(traces.snspd[:], table.T[1::2])
    assert_allclose(traces.sync[:], table.T[2::2])


def test_records_under_a_row_of_times(tmp_path):
    np.savetxt(tmp_path / "a.txt", [NS, VOLTS, -VOLTS])
    traces = read_traces(tmp_path / "a.txt", time_unit="ns", unit="V")
    assert traces.sample_rate == 5e9
    assert_allclose(traces.snspd[:], [VOLTS, -VOLTS])


def test_over_range_marks_are_counted_and_not_hidden(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN + "20.0,∞\n", "utf-8")
    channel = inspect_recording(tmp_path / "a.csv").channels[0]
    assert (channel.not_finite, channel.max) == (1, VOLTS.max())


CODES = np.random.default_rng(1).integers(-999, 999, (6, 24))
AS_ROWS = {"sample_rate": 5e9, "unit": "codes", "records_in": "rows"}


def matrix(first=None, delimiter=",", codes=CODES):
    """The codes as text, after `first` has changed the cells of the first row."""
    cells = [list(map(str, row)) for row in codes]
    return "".join(delimiter.join(row) + "\n" for row in [first(cells[0]) if first else cells[0], *cells[1:]])


DAMAGE = {
    "first cell empty": lambda row: ["", *row[1:]],
    "middle cell empty": lambda row: [*row[:5], "", *row[6:]],
    "last cell empty": lambda row: [*row[:-1], ""],
    "only the first cell": lambda row: [row[0], *[""] * 23],
    "short": lambda row: row[:-3],
    "very short": lambda row: row[:2],
    "long": lambda row: [*row, "7"],
    "no value": lambda row: ["#N/A", *row[1:]],
    "garbled": lambda row: ["x" + row[0], *row[1:]],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(("above", "delimiter"), [("", ","), ("", " "), ("Run 7\n# cold\n", ";")])
def test_a_damaged_first_row_is_not_taken_for_a_header(damage, above, delimiter, tmp_path):
    line = above.count("\n") + 1
    with refused("bad_line", f"line {line} "):
        read(tmp_path, above + matrix(DAMAGE[damage], delimiter), **AS_ROWS)


@pytest.mark.parametrize("first", ["5", "5,", ",5", "n/a,5", ",5\n7"])
def test_a_damaged_first_row_of_two_channels_is_refused(first, tmp_path):
    with refused("bad_line", "line 2 "):
        read(tmp_path, f"snspd,sync\n{first}\n" + matrix(codes=CODES[:2].T), sample_rate=5e9, unit="codes")


MATRICES = {
    "its size above it": "6,24\n" + matrix(),
    "pandas": matrix(lambda row: ["", *row[1:]], codes=np.c_[-1:6, np.vstack([np.arange(24), CODES])]),
    "braces": "".join(f"{{{line}}}\r\n" for line in matrix().splitlines()),
    "replies as Python prints them": "".join(f"b'{{{line}}}\\r\\n'\n" for line in matrix().splitlines()),
    "lists": "".join(f"{row}\n" for row in CODES.tolist()),
    "tuples": "".join(f"{tuple(row)}\n" for row in CODES.tolist()),
    "nested in one line": str(CODES.tolist()),
    "json": json.dumps(CODES.tolist(), indent=1),
    "numpy, wrapped evenly": np.array2string(CODES, max_line_width=64),
}


@pytest.mark.parametrize("form", MATRICES)
def test_matrices_as_programs_print_them(form, tmp_path):
    assert_array_equal(read(tmp_path, MATRICES[form], **AS_ROWS).snspd[:], CODES)


def test_a_red_pitayas_reply_keeps_its_first_and_last_sample(tmp_path):
    traces = read(tmp_path, "{" + ",".join(f"{v:.6f}" for v in VOLTS) + "}", sample_rate=125e6, unit="V")
    assert_array_equal(traces.snspd[:], [VOLTS])


LONE = matrix(codes=CODES[:1])
LOST_SAMPLES = {
    "line 1": "{" + LONE[:-3],
    "cell 6 ": matrix(DAMAGE["middle cell empty"], codes=CODES[:1]),
    "CURVE": "CURVE " + LONE,
    "cell 24 ": LONE.replace("\n", "}"),
    "cell 1 ": "".join(f'"{{{line}}}"\n' for line in matrix(delimiter='";"').splitlines()),
    "'...'": np.array2string(CODES, threshold=9),
}


@pytest.mark.parametrize("cause", LOST_SAMPLES)
def test_no_cell_of_a_record_is_dropped_in_silence(cause, tmp_path):
    with refused("cut_short" if cause == "line 1" else "bad_line", cause):
        read(tmp_path, LOST_SAMPLES[cause], **AS_ROWS)


def test_a_column_with_the_other_decimal_mark_is_left_out_with_a_warning(tmp_path):
    text = "t (ns);CH1 (V);CH2 (V)\n" + rows("{t};{v}").replace(".", ",").replace("\n", ";0.25\n")
    with warned_only("column_left_out", "column 3"):
        assert_allclose(read(tmp_path, text).snspd[:], [VOLTS])


def test_a_column_of_numbers_with_units_is_left_out_with_a_warning(tmp_path):
    with warned_only("column_left_out", "column 3"):
        assert_allclose(read(tmp_path, "t (ns),CH1 (V),CH2\n" + rows("{t},{v},{v} V")).snspd[:], [VOLTS])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (CLEAN + "20.0,0.123", {}),
        (GERMAN + "20,0;0,123", {}),
        (matrix(codes=np.c_[CODES, [1, -22, 333, 4, 55, 123]])[:-1], AS_ROWS),
        (LONE[:-1] + ",123", AS_ROWS),
    ],
    ids=["points", "commas", "rows", "one row"],
)
def test_a_short_last_number_that_is_like_the_others_is_named(text, options, encoding, tmp_path):
    whole = read(tmp_path, text, encoding, **options).snspd[:]
    assert whole[-1, -1] in (0.123, 123)
    with warnings.catch_warnings(action="error"), pytest.raises((InputError, PnrWarning)) as caught:
        read(tmp_path, text[:-1], encoding, **options)
    assert caught.value.code in ("cut_short", "maybe_cut_short")
    assert "12 " in str(caught.value)
    assert read(tmp_path, text[:-1] + "\n", encoding, **options).snspd[:][-1, -1] in (0.12, 12)


@pytest.mark.parametrize(
    ("style", "noise", "last"),
    [("{:.0f}", 5, 7), ("{:.0f}", 5, 0), ("{:g}", 1, 0.12345), ("{!r}", 1e-3, 0.001234567890123456)],
)
def test_a_short_last_number_is_read_if_no_missing_digit_could_matter(style, noise, last, tmp_path):
    values = [*np.random.default_rng(1).normal(0, noise, 200).tolist(), last]
    text = "\n".join(map(style.format, values))
    assert read(tmp_path, text, sample_rate=5e9, unit="V").snspd[:][0, -1] == last


def test_a_short_last_number_is_read_where_it_continues_a_pulses_tail(tmp_path):
    codes = np.r_[np.random.default_rng(1).integers(-9, 9, 20), np.rint(900 * np.exp(-np.arange(15) / 5))]
    text, options = "\n".join(f"{code:.0f}" for code in codes), {"sample_rate": 5e9, "unit": "codes"}
    assert_array_equal(read(tmp_path, text, **options).snspd[:], [codes])
    with warned_only("maybe_cut_short", " 5 "):
        read(tmp_path, text[:-1], **options)


def test_files_that_all_lack_their_last_line_end_are_whole(tmp_path):
    codes = np.c_[np.random.default_rng(1).integers(-99, 99, (3, 50)), [1, 2, 3]]
    for number, record in enumerate(codes):
        (tmp_path / f"r{number}.txt").write_text("\n".join(map(str, record)))
    assert_array_equal(read_traces(tmp_path, sample_rate=5e9, unit="codes").snspd[:], codes)
    (tmp_path / "r0.txt").write_text("\n".join(map(str, codes[0])) + "\n")
    with warned_only("maybe_cut_short", "r2.txt", " 3 "):
        read_traces(tmp_path, sample_rate=5e9, unit="codes")


@pytest.mark.parametrize(
    ("style", "last", "cut"),
    [
        ("{:g}", 1.23456e-5, 4),
        ("{!r}", 0.00010000000000000002, 15),
        ("{:.4f}", 0.0123, 1),
        ("{:.3e}", 0.0123, 1),
    ],
)
@pytest.mark.parametrize("in_a_row", [False, True])
def test_a_last_number_unlike_all_others_is_refused_as_cut(style, last, cut, in_a_row, tmp_path):
    cells = [style.format(value) for value in [*np.random.default_rng(1).normal(0, 0.01, 99).tolist(), last]]
    text, options = ("," if in_a_row else "\n").join(cells), {"sample_rate": 5e9, "unit": "V"}
    assert read(tmp_path, text, **options).snspd[:][-1, -1] == pytest.approx(last)
    with refused("cut_short", cells[-1][:-cut]):
        read(tmp_path, text[:-cut], **options)
