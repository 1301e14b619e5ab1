import errno
import json
import os
import signal
from pathlib import Path

import pytest
from problems import refused

from snspd_pnr.support.errors import InputError
from snspd_pnr.support.outputs import CHECKSUMS, atomic_path, checksum_of, write_together

pytestmark = pytest.mark.quick
OLD = {"report.html": b"old", "summary.json": b"old", "figures/a.pdf": b"old"}
NEW = {"report.html": b"new", "summary.json": b"new", "figures/b.pdf": b"new"}


def visible(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != CHECKSUMS)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_only_unchanged_files_of_the_same_result_are_removed(tmp_path):
    write_together(tmp_path, "figures", {"a.pdf": b"a", "b.pdf": b"b", "c.pdf": b"c"}, overwrite=False)
    write_together(tmp_path, "an export", {"d.v": b"d"}, overwrite=False)
    (tmp_path / "b.pdf").write_bytes(b"edited")
    (tmp_path / "a-final.pdf").write_bytes(b"a")
    write_together(tmp_path, "figures", {"c.pdf": b"new"}, overwrite=True)
    assert visible(tmp_path) == {"a-final.pdf": b"a", "b.pdf": b"edited", "c.pdf": b"new", "d.v": b"d"}


@pytest.mark.parametrize("name", ["pins.xdc", "notes.txt"])
def test_an_edited_or_foreign_file_stops_all(tmp_path, name):
    for _ in range(2):
        write_together(tmp_path, "an export", {"core.v": b"1", "pins.xdc": b"1"}, overwrite=False)
    (tmp_path / name).write_bytes(b"mine")
    before, contents = visible(tmp_path), dict.fromkeys(["core.v", "pins.xdc", "notes.txt"], b"2")
    with refused("output_exists", name):
        write_together(tmp_path, "an export", contents, overwrite=False)
    assert visible(tmp_path) == before
    write_together(tmp_path, "an export", contents, overwrite=True)
    assert visible(tmp_path) == contents


def test_a_list_of_checksums_reaches_no_file_outside_its_folder(tmp_path):
    (outside := tmp_path / "thesis.tex").write_text("mine")
    (folder := tmp_path / "figures").mkdir()
    (folder / CHECKSUMS).write_text(json.dumps({"figures": {"../thesis.tex": checksum_of(outside)}}))
    write_together(folder, "figures", {"a.pdf": b"a"}, overwrite=False)
    assert outside.exists()


@pytest.mark.parametrize("failing", range(3))
@pytest.mark.parametrize(
    ("fault", "seen"), [(OSError(errno.ENOSPC, ""), InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_full_disk_or_ctrl_c_leaves_the_old_report(tmp_path, monkeypatch, failing, fault, seen):
    write_together(tmp_path, "a report", OLD, overwrite=False)
    calls = iter(range(99))

    def fsync(_):
        if next(calls) == failing:
            raise fault

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(seen):
        write_together(tmp_path, "a report", NEW, overwrite=False)
    assert visible(tmp_path) == OLD


def test_ctrl_c_between_two_renames_waits_for_the_rest(tmp_path, monkeypatch):
    write_together(tmp_path, "a report", OLD, overwrite=False)
    rename = Path.replace

    def interrupted(old, new):
        rename(old, new)
        if old != new:  # else it only tries whether the file is free
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, "replace", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_together(tmp_path, "a report", NEW, overwrite=False)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert visible(tmp_path) == NEW


def test_the_file_changes_only_if_the_block_succeeds(tmp_path):
    target = tmp_path / "new folder" / "a.txt"
    with atomic_path(target) as scratch:
        scratch.write_text("first")
        assert not target.exists()
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as scratch:
        scratch.write_text("second")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in target.parent.iterdir()} == {"a.txt": "first"}


def test_a_folder_or_a_number_is_no_file_name(tmp_path):
    for wrong, code in ((tmp_path, "not_a_file"), (3, "wrong_type")):
        with refused(code), atomic_path(wrong):
            pytest.fail("the block ran")
