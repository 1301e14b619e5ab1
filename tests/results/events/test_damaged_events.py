"""Event files that were cut short, or that a spreadsheet has saved again."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from problems import refused, warned

from snspd_pnr import InputError, read_events, write_events
from snspd_pnr.results.events.about import describe
from snspd_pnr.results.events.files import about_path
from snspd_pnr.results.events.table import LIVE

TEXT = (
    "record,photons,projected_ps,flags,timestamp\n0,2,61.5,0,1000\n1,-1,nan,16,123456789012\n2,1,-3.25,0,5\n"
)
ROWS = [(0, 2, 61.5, 0, 1000), (1, -1, 0, 16, 123456789012), (2, 1, -3.25, 0, 5)]
GERMAN = TEXT.replace(",", ";").replace(".", ",")
pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.PnrWarning")


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "e.csv").write_bytes(text.encode(encoding))
    return tmp_path / "e.csv"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace(",", ";"), "utf-8-sig"),
        (GERMAN, "cp1252"),
        (GERMAN.replace("1000", "1.000"), "cp1252"),
        (TEXT.replace("1000", '"1,000"').replace("0,2,", "0.0,2.00,"), "utf-8"),
        (TEXT.replace(",", "\t").replace("\n", "\r\n").replace("nan", ""), "utf-16"),
        (TEXT.upper().replace(",", ", "), "utf-8"),
        ("sep=;\nRun of Tuesday;;;\n\n" + GERMAN + ";;;;\n", "utf-8"),
        (TEXT.replace("\n", ",\n"), "utf-8"),
        (
            TEXT.replace("stamp\n", "stamp,Bemerkung\n").replace("1000\n", '1000,"geprüft,\nzweimal"\n'),
            "cp1252",
        ),
        (
            "".join(
                f"{index},{line}\n" for index, line in zip(["", 0, 1, 2], TEXT.splitlines(), strict=True)
            ),
            "utf-8",
        ),
    ],
)
def test_a_spreadsheets_copy_has_the_same_events(tmp_path, text, encoding):
    events = read_events(saved(tmp_path, text, encoding))
    assert np.isnan(events["projected_ps"][1])
    events["projected_ps"][1] = 0
    assert events.tolist() == ROWS


def test_detectors_and_own_columns_keep_their_names(tmp_path):
    header = "RECORD;PHOTONS;FLAGS;" + "".join(
        f"{n}_PHOTONS;{n}_PROJECTED_PS;{n}_FLAGS;" for n in ("IDLER", "B")
    )
    path = saved(tmp_path, header + "=Power, mW\n0;3;0;1;0,5;0;2;60;0;1,5\n")
    about_path(path).write_text(json.dumps(describe(None, ["Idler", "b"])))
    events = read_events(path)
    assert (events.detectors, events["Idler_projected_ps"][0], events["=Power, mW"][0]) == (
        ("Idler", "b"),
        0.5,
        1.5,
    )
    write_events(tmp_path / "copy.csv", events)
    assert (tmp_path / "copy.csv").read_text().partition("\n")[0].endswith(''',"'=Power, mW"''')


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("0,2,", "0,1.5,", ["line 2", "'1.5'", "'photons'"]),
        ("0,2,", "0,300,", ["line 2", "'300'"]),
        ("2,1,", "2,,", ["line 4", "''"]),
        ("0,2,", "0,²,", ["line 2"]),
        ("61.5", "6\xa01.5", ["line 2"]),
        ("0,2,", "0,inf,", ["line 2", "'inf'"]),
        ("0,2,", "0,1e999999999,", ["line 2"]),
        ("61.5", "61,5", ["line 2"]),
        ("timestamp", "Photons", ["'photons'"]),
    ],
)
@pytest.mark.quick
def test_a_spoilt_cell_is_refused_with_its_line(tmp_path, old, new, said):
    with refused("malformed", *said, kind=InputError):
        read_events(saved(tmp_path, TEXT.replace(old, new)))


def test_a_spreadsheets_copy_keeps_more_digits_than_a_float_has(tmp_path):
    events = read_events(saved(tmp_path, GERMAN.replace("123456789012", str(2**60 + 1))))
    assert events["timestamp"].tolist() == [1000, 2**60 + 1, 5]


def test_lost_digits_give_no_wrong_number(tmp_path):
    with warned("rounded_timestamps"):
        rounded = read_events(saved(tmp_path, TEXT.replace("123456789012", "1.23457E+11")))
    whole = read_events(saved(tmp_path, TEXT))["timestamp"]
    assert rounded["timestamp"].tolist() == np.where(whole == 123456789012, -1, whole).tolist()
    with refused("cut_short", "e.csv", " 12 ", kind=InputError):
        read_events(saved(tmp_path, TEXT + "3,1,0.5,0,12"))


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.quick
def test_missing_rows_are_counted(tmp_path, older):
    write_events(path := tmp_path / "e.csv", np.zeros(50, LIVE))
    if older:
        counters = {"counters": {"queued": 57, "waiting": 7}, "ended": "stopped"}
        about_path(path).write_text(json.dumps(describe(None) | counters))
    assert len(read_events(path)) == 50
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:21]))
    with warned("row_count", "30 rows"):
        assert len(read_events(path)) == 20


def test_a_length_that_the_file_cannot_hold_is_refused_at_once(tmp_path):
    with (tmp_path / "e.npy").open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": LIVE.descr, "fortran_order": False, "shape": (10**13,)})
    with h5py.File(tmp_path / "e.h5", "w") as root:
        root.attrs["about"] = json.dumps(describe(None))
        root.create_dataset("events", (10**13,), LIVE, chunks=(100,))
    for name in ("e.npy", "e.h5"):
        with refused("malformed", "10,000,000,000,000", kind=InputError):
            read_events(tmp_path / name)


def test_compressed_rows_are_read_unless_they_were_never_stored(tmp_path):
    events = np.zeros(1000, LIVE)
    events["record"] = np.arange(1000)
    with h5py.File(path := tmp_path / "e.h5", "w") as root:
        root.attrs["about"] = json.dumps(describe(None))
        root.create_dataset("events", data=events, chunks=(100,), maxshape=(None,), compression="gzip")
    assert read_events(path).tobytes() == events.tobytes()
    for rows in (1100, 10**12):
        with h5py.File(path, "r+") as root:
            root["events"].resize((rows,))
        with refused("malformed", f"{rows:,}", kind=InputError):
            read_events(path)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("9" * 10**7, "65,536"),
        (TEXT + "9" * 10**7, "65,536"),
        (TEXT.replace("stamp", "stamp" + ",x" * 300), "256"),
    ],
    ids=["header", "row", "columns"],
)
def test_a_csv_past_a_limit_is_refused_in_little_memory(tmp_path, text, said):
    path = saved(tmp_path, text)
    tracemalloc.start()
    try:
        with refused("malformed", said, kind=InputError):
            read_events(path)
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


def test_a_remark_of_several_lines_may_cross_the_end_of_a_part(tmp_path, monkeypatch):
    monkeypatch.setattr("snspd_pnr.results.events.csv_rows.PART_LETTERS", 3)
    text = TEXT.replace("stamp\n", "stamp,remark\n").replace("1000\n", '1000,"a\nb\nc"\n')
    assert read_events(saved(tmp_path, text))["record"].tolist() == [0, 1, 2]
