"""What is stored beside events is safe to publish, and to read."""

import json
import shutil
from pathlib import Path

import pytest
from problems import refused

from snspd_pnr import InputError, classify, read_about, statistics, write_events
from snspd_pnr.support import jsonfile

STORED = Path(__file__).parents[2] / "stored"


@pytest.fixture
def home(tmp_path, monkeypatch):
    shutil.copytree(STORED / "several-detectors", tmp_path / "alice/data")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "alice"))
    return tmp_path / "alice"


def source_files(path):
    about = read_about(path)
    assert "alice" not in json.dumps(about)
    return about["source"]["detectors"]["signal"]["snspd"]["files"]


@pytest.mark.parametrize("suffix", [".csv", ".h5"])
def test_sources_are_stored_relative_to_the_file_and_never_name_the_home_folder(home, suffix):
    events = classify(home / "data/cal.json", home / "data/traces.npz")
    write_events(first := home / f"results/e{suffix}", events)
    assert source_files(first) == ["../data/traces.npz"]
    write_events(outside := home.parent / f"public/e{suffix}", first)
    assert source_files(outside) == ["~/data/traces.npz"]
    write_events(beside := home / f"data/copy{suffix}", outside)
    assert source_files(beside) == ["traces.npz"]


@pytest.fixture
def run(tmp_path):
    for name in ("filtered.npy", "filtered.npy.json"):
        shutil.copy(STORED / "version-4" / name, tmp_path)
    return tmp_path / "filtered.npy"


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"adaptations": [3]}, "adaptations[0]"),
        ({"corrections": [{}]}, "first_record"),
        ({"corrections": [{"first_record": 0, "threshold_scale": 0}]}, "threshold_scale"),
        ({"findings": [{"first_record": 0, "last_record": 10**30}]}, "last_record"),
        ({"load_warnings": "text"}, "load_warnings"),
        ({"source": {"detectors": {"a": {"snspd": {"files": [1]}}}}}, "files"),
        ({"histogram": {"edges_ps": [0, 1], "counts": [1, 2]}}, "histogram"),
        ({"joint_counts": [1]}, "joint"),
        ({"note": json.loads("[" * 40 + "]" * 40)}, "32"),
    ],
)
def test_malformed_metadata_is_refused_by_name(run, change, said):
    Path(f"{run}.json").write_text(json.dumps(read_about(run) | change))
    code = "damaged_counters" if change.keys() & {"histogram", "joint_counts"} else "malformed"
    with refused(code, "filtered.npy", said, kind=InputError):
        statistics(run)


@pytest.mark.parametrize(
    ("letter", "length", "said"),
    [
        ("[", 200_000, "32"),
        ("[],", 600_000, "500,000"),
        (" ", jsonfile.MOST_BYTES + 1, "32 MB"),
    ],
)
def test_metadata_past_a_limit_is_refused(run, letter, length, said):
    Path(f"{run}.json").write_text(letter * length)
    with refused("malformed", said, kind=InputError):
        read_about(run)
