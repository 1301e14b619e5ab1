import json
from pathlib import Path

import numpy as np
import pytest
from changed_setups import wrong

from snspd_pnr import CalibrationSet, read_about, read_detectors, read_events
from snspd_pnr.cli.main import main

STORED = Path(__file__).parents[1] / "stored"
PAIR = f"{STORED}/several-detectors"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_from_synthetic_pairs_to_events(capsys):
    for command in (
        "synth --detectors C2,C3 --mu 3.4 --records 4000 --samples 128 -o bright.h5",
        "calibrate --snspd herald=C2 --snspd signal=3 bright.h5 --delay signal=2ns -o cal.json",
        "synth --light pairs --mu 1 --efficiency 0.7,0.6 --set signal.delay_ns=11.1 "
        "--records 2000 --seed 1 -o pairs.npz",
        "classify cal.json pairs.npz -o events.csv",
    ):
        assert main(command.split()) == 0
    printed = capsys.readouterr()
    assert (printed.out.count("Estimated error"), printed.err) == (2, "")
    assert "signal, on channel signal of pairs.npz" in printed.out
    events, about = read_events("events.csv"), read_about("events.csv")
    with np.load("pairs.npz") as truth:
        for name in CalibrationSet.load("cal.json"):
            assert wrong(events.detector(name), truth[f"{name}_photons"]) < 0.08
            assert about["source"]["detectors"][name]["snspd"]["channel"] == name


def test_convert_and_inspect_keep_every_detector(capsys):
    assert main(["convert", f"{PAIR}/traces.npz", "--mu", "signal=0.25", "-o", "all.h5"]) == 0
    assert read_detectors("all.h5")["signal"].mu == 0.25 != read_detectors("all.h5")["herald"].mu
    capsys.readouterr()
    assert main(["inspect", "all.h5", "--snspd", "b=signal", "--snspd", "herald", "--json"]) == 0
    assert [channel["name"] for channel in json.loads(capsys.readouterr().out)["channels"]] == [
        "b",
        "herald",
        "sync",
    ]


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (["analyze", "--reference", f"{PAIR}/traces.npz"], "one detector at a time"),
        (["classify", f"{STORED}/version-3/cal.json", f"{PAIR}/traces.npz"], "is for one detector"),
        (["classify", f"{PAIR}/cal.json", f"{STORED}/version-3/traces.npz"], "no channel or file 'herald'"),
        (["calibrate", f"{PAIR}/traces.npz", "--delay", "1ns", "--delay", "2ns"], "give NAME=VALUE"),
    ],
)
def test_a_second_detector_is_never_dropped(command, said, capsys):
    assert main([*command, "--snspd", "herald", "--snspd", "signal", "-o", "out.npy"]) == 1
    assert said in capsys.readouterr().err


def test_a_second_sync_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["inspect", "a.npz", "--sync", "C1", "--sync", "C2"])
    assert "only once" in capsys.readouterr().err
