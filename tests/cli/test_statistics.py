import csv
import json
from pathlib import Path

import pytest
from demo_calibrations import calibration_of
from drawn_events import events_of, events_of_several, lossy, recovering, thermal, with_laser

from snspd_pnr import write_events
from snspd_pnr.cli.main import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_events("one.csv", events_of(thermal(0.5, 5000)), calibration_of())


def test_the_table_the_json_and_the_figures_agree(capsys):
    pairs = thermal(0.3, 10_000)
    write_events("two.h5", *events_of_several(herald=lossy(pairs, 0.7), signal=lossy(pairs, 0.6, 2)))
    assert main(["statistics", "one.csv", "-o", "out", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["detectors"]["snspd"]["g2"] == pytest.approx(2, abs=0.2)
    assert (
        main(
            ["statistics", "two.h5", "--herald", "herald=1", "--efficiency", "signal=0.6+-0.01", "-o", "out"]
        )
        == 0
    )
    table, signal = (
        capsys.readouterr().out,
        json.loads(Path("out/statistics.json").read_text())["detectors"]["signal"],
    )
    assert (signal["efficiency"], signal["efficiency_error"]) == (0.6, 0.01)
    assert f"{signal['g2']:.2f} +- " in table
    assert all(words in table for words in ("purity", "Klyshko", "noise reduction", "before a loss"))
    with Path("out/distribution-signal.csv").open() as file:
        empty, single, *_ = csv.DictReader(file)
    assert float(single["probability"]) == signal["probabilities"][1]
    assert float(empty["thermal"]) == pytest.approx(1 / (1 + signal["mean"]))
    figures = {
        f"{kind}-{name}" for kind in ("distribution", "povm", "projections") for name in ("herald", "signal")
    }
    for suffix in ("pdf", "csv"):
        assert {path.stem for path in Path("out").glob(f"*.{suffix}")} == {*figures, "joint-herald-signal"}


def test_the_recovery_the_absorbed_photons_and_the_lags_are_reported(capsys):
    def step(ns):
        return 1.0 * (ns > 20)

    write_events("fast.npy", recovering(thermal(0.5, 8000), step)[0], with_laser(step))
    assert main(["statistics", "fast.npy", "--lags", "3", "--pixels", "snspd=28", "-o", "out"]) == 0
    table = capsys.readouterr().out
    assert all(words in table for words in ("since the last click", "(absorbed: ", "1  in the dead time"))
    for stem, column in (("recovery-snspd", "efficiency"), ("lags-snspd-snspd", "g2")):
        assert column in Path(f"out/{stem}.csv").read_text().partition("\n")[0].split(",")
        assert Path(f"out/{stem}.pdf").exists()
    assert main(["statistics", "fast.npy", "--absorbed"]) == 0
    assert "absorbed P(n)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--efficiency most", "'most' is no efficiency"),
        ("--efficiency 0.8+-", "is no efficiency"),
        ("--efficiency snspd=0.8 0.7", "Name each"),
        ("--pixels many", "'many' is no number of pixels"),
        ("--efficiency nan", "Give a fraction"),
        ("--calibration paper.json", "another calibration"),
        ("-o one.csv", "not a folder"),
    ],
)
def test_refusals(options, said, capsys):
    calibration_of(method="paper").save("paper.json")
    assert main(["statistics", "one.csv", "--json", *options.split()]) == 1
    printed = capsys.readouterr()
    assert (printed.out, said in printed.err) == ("", True)
