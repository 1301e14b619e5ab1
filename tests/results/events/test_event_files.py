"""Event files of all three formats, written at once and grown."""

import json
from itertools import product

import h5py
import numpy as np
import pytest
from demo_calibrations import calibration_of
from matplotlib.figure import Figure
from problems import refused, warned

from snspd_pnr.calibration.calibration import Calibration
from snspd_pnr.results.events import files as event_files
from snspd_pnr.results.events import growing_file
from snspd_pnr.results.events.about import UNFINISHED, describe
from snspd_pnr.results.events.files import about_path, read_about, read_events, write_events
from snspd_pnr.results.events.growing_file import GrowingFile
from snspd_pnr.results.events.table import LIVE, REPLAYED, joined
from snspd_pnr.support.errors import InputError

RUNNING = describe(None) | {"ended": UNFINISHED}


@pytest.fixture(params=[".csv", ".npy", ".h5"])
def path(request, tmp_path):
    return tmp_path / f"run 1{request.param}"


def some_events(count, dtype=LIVE):
    events, rng = np.zeros(count, dtype), np.random.default_rng(0)
    for name in dtype.names:
        events[name] = rng.integers(-1 if dtype[name].kind != "u" else 0, 120, count)
    events["projected_ps"] /= 16
    events["record"] = np.arange(count) + (1 << 60)
    return events


@pytest.mark.parametrize("count", [0, 1, 300])
@pytest.mark.parametrize("dtype", [LIVE, REPLAYED])
def test_round_trip(path, count, dtype):
    events = some_events(count, dtype)
    events["projected_ps"][:1] = np.nan
    write_events(path, events, calibration_of())
    found = read_events(path)
    assert (found.dtype, found.tobytes()) == (dtype, events.tobytes())
    kept = Calibration.from_json(json.dumps(read_about(path)["calibration"]))
    assert kept.to_json() == calibration_of().to_json()


def test_events_from_a_file_say_which_class_means_or_more(path):
    top, events = len(calibration_of().intervals_ps), some_events(4)
    events["photons"] = top - 1, top, top, 0
    write_events(path, events, calibration_of())
    for found in (read_events(path), read_events(path)[:3]):
        labels = [text.get_text() for text in found.plot(Figure().subplots()).get_legend().texts]
        assert labels == [f"{top - 1} photons", f"{top}+ photons"]
        assert f"{top}+ photons 2 " in " ".join(repr(found).split())


def test_the_top_classes_follow_their_detectors():
    parts = {name: read_events(some_events(3)) for name in ("idler", "signal")}
    parts["idler"].top_classes, parts["signal"].top_classes = {"snspd": 3}, {"snspd": 4}
    assert joined(parts).top_classes == {"idler": 3, "signal": 4}
    assert joined(parts).detector("signal").top_classes == {"snspd": 4}


def test_a_damaged_calibration_costs_no_rows(tmp_path):
    write_events(path := tmp_path / "e.npy", some_events(3), calibration_of())
    about = read_about(path)
    for key, version in product(about["calibration"], (1, 2, 5)):
        damaged = about["calibration"] | {"version": version, key: [None]}
        about_path(path).write_text(json.dumps(about | {"calibration": damaged}))
        assert len(read_events(path)) == 3


def test_a_name_or_a_column_that_no_format_takes_is_refused(tmp_path):
    with refused("unknown_format", "e.txt"):
        write_events(tmp_path / "e.txt", some_events(3))
    with refused("not_numbers", "remark"):
        write_events(tmp_path / "e.csv", np.zeros(3, [*LIVE.descr, ("remark", "U4")]))


def test_a_newer_version_is_refused(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(event_files, "VERSION", 4)
        write_events(path, some_events(3))
    with refused("newer_version", "version 4", kind=InputError):
        read_events(path)


@pytest.mark.parametrize("content", [None, b"", b"time,volts\n0,1\n", b"\xff\xfe\x00junk"])
def test_other_files_are_refused_by_name(path, content):
    if content is not None:
        path.write_bytes(content)
    with refused("missing_file" if content is None else "malformed", path.name, kind=InputError):
        read_events(path)


def test_a_csv_that_went_through_a_spreadsheet(tmp_path):
    text = '\ufeff"record",photons,projected_ps,flags\r\n0,2,61.5,0\r\n,,,\r\n1,0,-3,2'
    (tmp_path / "saved.csv").write_bytes(text.encode())
    assert read_events(tmp_path / "saved.csv").tolist() == [(0, 2, 61.5, 0), (1, 0, -3.0, 2)]


def test_a_growing_file_opens_after_every_byte_written(path, monkeypatch):
    events, file, write_at, seen = some_events(120), GrowingFile(path, RUNNING), growing_file._write_at, []

    def write_in_halves(stream, position, data):
        for part in (data[: len(data) // 2 + 3], data):
            write_at(stream, position, part)
            with warned("unfinished_run"):
                found = read_events(path)
            np.testing.assert_array_equal(found, events[: len(found)])
            seen.append(len(found))

    monkeypatch.setattr(growing_file, "_write_at", write_in_halves)
    assert not path.exists()
    for rows in np.split(events, [0, 9, 10, 101]):
        file.append(rows, RUNNING | {"rows": file.rows + len(rows)})
        assert seen[-1] == file.rows == read_about(path)["rows"]
    assert seen == sorted(seen)
    monkeypatch.undo()

    file.close(RUNNING | {"ended": "complete", "note": "x" * 100_000})
    np.testing.assert_array_equal(read_events(path), events)
    assert read_about(path)["ended"] == "complete"
    assert about_path(path).exists() == (path.suffix != ".h5")
    if path.suffix == ".h5":
        with h5py.File(path) as root:
            assert json.loads(root.attrs["about"])["ended"] == "complete"


def test_a_full_disk_keeps_the_rows_before_it(path, monkeypatch):
    events, file, write_at = some_events(50), GrowingFile(path, RUNNING), growing_file._write_at
    file.append(events[:20], RUNNING)

    def fail_halfway(stream, position, data):
        write_at(stream, position, data[:100] if position else data)
        if position:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(growing_file, "_write_at", fail_halfway)
    with refused("cannot_grow", "No space", kind=InputError):
        file.append(events[20:], RUNNING)
    file.close(describe(None))
    assert file.rows > 20
    np.testing.assert_array_equal(read_events(path), events[: file.rows])


def test_a_header_that_is_read_while_it_is_replaced_is_read_again(tmp_path, monkeypatch):
    events, file = some_events(5000), GrowingFile(path := tmp_path / "run.h5", RUNNING)
    file.append(events[:10], RUNNING)
    old = path.read_bytes()
    file.append(events[10:], RUNNING)
    new, superblock = path.read_bytes(), 96
    path.write_bytes(old[:superblock] + new[superblock:])
    monkeypatch.setattr(event_files.time, "sleep", lambda _: path.write_bytes(new))
    with warned("unfinished_run"):
        np.testing.assert_array_equal(read_events(path), events)
    file.close(RUNNING)


def test_a_column_of_ones_own_keeps_all_its_digits(path):
    table = {name: some_events(2)[name] for name in REPLAYED.names} | {"Δpower_w": [1.25e-9, 1 / 3]}
    write_events(path, table)
    assert read_events(path)["Δpower_w"].tolist() == [1.25e-9, 1 / 3]


def test_some_rows_of_a_file_do_not_replace_it(path):
    write_events(path, some_events(20, REPLAYED))
    events = read_events(path)
    for rows in (events[:5], events[events["photons"] > 50], [events[:2], events[9:]]):
        with refused("output_is_input", path.name, kind=InputError):
            write_events(path, rows)
    write_events(path, some_events(3, REPLAYED))
    assert len(read_events(path)) == 3
