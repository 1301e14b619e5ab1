"""The record of a run: its parts by detector, its stored form, and its statistics."""

import json

import pytest
from demo_calibrations import calibration_of
from live_bench import PAIR
from problems import refused

from snspd_pnr import open_device, record, statistics
from snspd_pnr.results.run import RunRecord


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("run") / "pairs.npy"


@pytest.fixture(scope="module")
def run(path):
    with open_device("sim://?light=pairs&mu=0.6&efficiency=0.9,0.5&laser_rate=25e6") as device:
        return record(device, PAIR, path, events=300, keep="herald=1")


def test_each_detectors_part_is_a_record_of_its_own(run):
    assert list(run) == ["herald", "signal"] and "idler" not in run
    for name, part in run.items():
        assert part.counters.photons == run.counters[name].photons
        assert part.joint_counts.tolist() == [*part.counters.photons, part.counters.no_verdict]
        assert (part.rows, part.keep, list(part.calibrations)) == (300, run.keep, [name])


def test_the_stored_counts_come_back(run):
    stored = RunRecord.from_stored(json.loads(json.dumps(run.stored())), PAIR)
    assert json.dumps(stored.stored()["by_detector"]) == json.dumps(run.stored()["by_detector"])
    assert (stored.joint_counts == run.joint_counts).all()


def test_a_record_carries_its_calibration_and_measures_as_its_file_does(run, path):
    assert statistics(run).to_json() == statistics(run, PAIR).to_json() == statistics(path).to_json()
    with refused("other_calibration"):
        statistics(run, calibration_of())
