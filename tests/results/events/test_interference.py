"""A growing file keeps every row, whatever other programs do to it. Windows's refusals are injected."""

import errno
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from problems import refused, warned

from snspd_pnr import InputError, read_about, read_events, write_events
from snspd_pnr.results.events import growing_file
from snspd_pnr.results.events.about import UNFINISHED, describe
from snspd_pnr.results.events.files import about_path
from snspd_pnr.results.events.growing_file import GrowingFile
from snspd_pnr.results.events.table import LIVE
from snspd_pnr.support import outputs

RUNNING, DONE = (describe(None) | {"ended": ended} for ended in (UNFINISHED, "complete"))
EVENTS = np.zeros(90, LIVE)
EVENTS["record"] = np.arange(90)
FIRST, SECOND, THIRD = np.split(EVENTS, 3)
pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.PnrWarning")


@pytest.fixture(params=[".csv", ".npy", ".h5"])
def path(request, tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "PATIENCE_S", 0.05)
    return tmp_path / f"run{request.param}"


@pytest.fixture
def held(monkeypatch):
    """Files in this set cannot be replaced, as on Windows while anybody has them open."""
    paths, replace = set(), os.replace

    def refusing(source, target):
        if Path(target) in paths:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    return paths


@pytest.fixture
def locked(monkeypatch):
    """Files in this set cannot be written to, as on Windows while h5py reads them."""
    paths, write_at = set(), growing_file._write_at

    def refusing(file, *arguments):
        if Path(file.name) in paths:
            raise OSError("another process has locked a portion of the file")
        write_at(file, *arguments)

    monkeypatch.setattr(growing_file, "_write_at", refusing)
    return paths


def assert_whole(path):
    np.testing.assert_array_equal(read_events(path), EVENTS)
    assert read_about(path) == DONE | {"rows": len(EVENTS)}


def names_beside(path):
    return {file.name.removesuffix(".json") for file in path.parent.iterdir()}


def test_rows_wait_for_a_reader_and_a_scanner(path, held, locked):
    file = GrowingFile(path, RUNNING)
    file.append(FIRST, RUNNING)
    held.add(about_path(path)), locked.add(path)
    file.append(SECOND, RUNNING)
    assert (file.rows, file.given) == (30, 60)
    held.clear(), locked.clear()
    file.append(THIRD, RUNNING)
    file.close(DONE)
    assert_whole(path)
    assert names_beside(path) == {path.name}


def test_a_reader_that_never_leaves_sends_all_rows_to_a_spare_file(path, locked):
    file = GrowingFile(path, RUNNING)
    file.append(FIRST, RUNNING)
    locked.add(path)
    file.append(EVENTS[30:], RUNNING)
    with refused("spare_file", 90, "run-spare", kind=InputError):
        file.close(DONE)
    assert_whole(path.with_stem("run-spare"))


@pytest.mark.parametrize("suffix", ["", ".json"])
def test_an_older_run_that_is_held_stays_whole_until_it_can_be_replaced(path, held, suffix):
    write_events(path, FIRST[:5])
    about_path(path).write_text(about_path(path).read_text() if about_path(path).exists() else "{}")
    before = path.read_bytes(), about_path(path).read_bytes()
    held.add(Path(f"{path}{suffix}"))
    file = GrowingFile(path, RUNNING)
    file.append(FIRST, RUNNING)
    assert (path.read_bytes(), about_path(path).read_bytes()) == before
    with warned("unfinished_run"):
        assert len(read_events(path.with_stem("run-spare"))) == 30
    held.clear()
    file.append(EVENTS[30:], RUNNING)
    file.close(DONE)
    assert_whole(path)
    assert names_beside(path) == {path.name}


@pytest.mark.skipif(os.name == "nt", reason="Windows does not delete open files")
def test_a_deleted_file_is_written_anew_and_a_replaced_one_is_left_alone(path):
    file = GrowingFile(path, RUNNING)
    file.append(FIRST, RUNNING)
    path.unlink()
    with warned("file_deleted"):
        file.append(SECOND, RUNNING)
    write_events(path, FIRST[:5], overwrite=True)
    file.append(THIRD, RUNNING)
    with refused("spare_file", kind=InputError):
        file.close(DONE)
    assert_whole(path.with_stem("run-spare"))
    assert len(read_events(path)) == 5


def test_a_description_that_cannot_be_written_costs_no_rows(path, held):
    file = GrowingFile(path, RUNNING)
    file.append(EVENTS, RUNNING)
    held.add(about_path(path))
    if path.suffix == ".h5":
        file.close(DONE)
        assert_whole(path)
        return
    with warned("counters_not_stored", 90):
        file.close(DONE)
    with warned("unfinished_run"):
        assert len(read_events(path)) == 90


def test_a_file_and_its_description_are_replaced_together_or_not_at_all(tmp_path, held, monkeypatch):
    write_events(path := tmp_path / "e.csv", FIRST)
    held.add(about_path(path))
    monkeypatch.setattr(outputs, "PATIENCE_S", 0.05)
    with refused("not_writable", "e.csv.json", kind=InputError):
        write_events(path, EVENTS, overwrite=True)
    assert (len(read_events(path)), names_beside(path)) == (30, {"e.csv"})
    monkeypatch.setattr(outputs.time, "sleep", lambda _: held.clear())
    write_events(path, EVENTS, overwrite=True)
    assert len(read_events(path)) == 90


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize("size", [0, 100_000])
def test_a_file_that_is_written_over_in_place_ends_the_run(path, temporary, size):
    file = GrowingFile(path, RUNNING)
    file.append(FIRST, RUNNING)
    path.write_bytes(b"x" * size)
    with refused("overwritten", "its 30 ", "The 30 ", "rest.", kind=InputError):
        file.append(SECOND, RUNNING)
    file.close(DONE)
    assert path.read_bytes() == b"x" * size
    np.testing.assert_array_equal(read_events(*temporary.glob(f"*/rest{path.suffix}")), SECOND)


def test_rows_that_wait_for_a_lost_drive_go_to_the_temporary_folder(path, temporary, locked, monkeypatch):
    def lost(*_):
        raise OSError(errno.EIO, "The network name is no longer available")

    file = GrowingFile(path, RUNNING)
    file.append(FIRST, RUNNING)
    locked.add(path), monkeypatch.setattr(growing_file.shutil, "copyfileobj", lost)
    file.append(EVENTS[30:], RUNNING)
    with refused("cannot_grow", "Those 30 ", "The 60 ", "rest.", kind=InputError):
        file.close(DONE)
    np.testing.assert_array_equal(read_events([path, *temporary.glob(f"*/rest{path.suffix}")]), EVENTS)


def test_rows_that_the_drive_did_not_store_are_not_reported_as_written(path, monkeypatch):
    def over_quota(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = GrowingFile(path, RUNNING)
    file.append(EVENTS, RUNNING)
    monkeypatch.setattr(os, "fsync", over_quota)
    with refused("not_synced", 90, kind=InputError):
        file.close(DONE)


@pytest.mark.parametrize("name", ["run.npy", "run.h5"])
def test_rows_that_a_power_cut_left_as_zeros_are_no_events(tmp_path, name):
    file = GrowingFile(path := tmp_path / name, RUNNING)
    file.append(EVENTS, RUNNING)
    file.close(DONE | {"counters": {}})
    path.write_bytes(path.read_bytes().replace(THIRD.tobytes(), bytes(THIRD.nbytes)))
    with warned("row_count", "30 rows"):
        np.testing.assert_array_equal(read_events(path), EVENTS[:60])
