from pathlib import Path

import numpy as np
import pytest
from problems import refused

from snspd_pnr import CoreConfig, Device, selftest
from snspd_pnr.cli.main import main
from snspd_pnr.gateware.readout.gates import meets
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.host.driver import register_access
from snspd_pnr.host.selftest import known_pattern
from snspd_pnr.host.transports.urls import open_transport


def outcomes(result):
    return {check.name: check.outcome for check in result.checks}


@pytest.mark.parametrize("url", ["sim://", "sim://?detectors=2"])
def test_a_sound_device_passes(url, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["selftest", "--device", url]) == 0
    assert capsys.readouterr().out.count("passed   ") == 4
    assert "skipped  DMA: This link has no DMA." in Path("selftest.txt").read_text(encoding="utf-8")


def test_the_pattern_has_every_outcome():
    pattern = known_pattern(CoreConfig(detectors=3))
    assert all(set(photons) == set(range(-1, 8)) for photons in pattern.events["photons"].T)
    assert set(pattern.events["flags"].flat) >= {0, 1, 2}
    assert all(20 < meets(gate, pattern.events).sum() < 200 for gate in pattern.settings[0].gates)


@pytest.mark.parametrize(
    ("check", "name", "word"),
    [
        ("link", "sync_weights", 3),
        ("events", "events", 6),
        ("events", "count_photons", 4),
        ("gates", "count_gates", 2),
    ],
)
def test_one_wrong_bit_fails_its_check(check, name, word, monkeypatch):
    transport, wrong = open_transport("sim://"), address_of(name) + word
    read = transport.read
    transport.read = lambda start, count: read(start, count) ^ (np.arange(start, start + count) == wrong)
    monkeypatch.setattr(register_access, "TIMEOUT_S", 0.1)
    result = selftest(Device(transport))
    assert not result.passed and outcomes(result)[check] == "FAILED"


@pytest.mark.parametrize(
    ("options", "said"), [("noise=0&wander=0&mu=0", "never change"), ("noise=3000", "noise of input 1")]
)
def test_a_dead_or_noisy_input_fails(options, said):
    result = selftest(f"sim://?{options}")
    assert outcomes(result)["inputs"] == "FAILED" and said in str(result)


def test_a_device_that_does_not_open_still_gives_a_report(tmp_path, capsys):
    assert main(["selftest", "--device", str(tmp_path / "no-port"), "-o", str(tmp_path / "report.txt")]) == 1
    assert "attach" in capsys.readouterr().err
    assert "FAILED   link" in (tmp_path / "report.txt").read_text(encoding="utf-8")
    (tmp_path / "notes.txt").write_text("my notes " * 100)
    with refused("output_exists", "notes.txt", "--overwrite"):
        selftest("sim://", tmp_path / "notes.txt")
