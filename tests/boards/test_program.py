"""What `program` makes of openFPGALoader's output. The lines are those in its source."""

import hashlib
import importlib
import json
import stat

import pytest
from problems import refused

from snspd_pnr import program
from snspd_pnr.support.display import show_progress

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
programming = importlib.import_module("snspd_pnr.boards.program")
NO_DEVICE = "unable to open ftdi device: -3 (device not found)"
NO_DRIVER = "unable to open ftdi device: -4 (usb_open() failed)"


@pytest.fixture
def built(tmp_path, monkeypatch):
    """Makes a build for a board, and a stand-in for openFPGALoader that runs a script."""

    def make(loader, script):
        folder = tmp_path / "failed once"
        folder.mkdir()
        (folder / "a.bit").write_bytes(b"bits")
        manifest = {"version": 1, "board": "board", "loader": loader, "bitstream": "a.bit"}
        manifest["sha256"] = hashlib.sha256(b"bits").hexdigest()
        (folder / "manifest.json").write_text(json.dumps(manifest))
        (tmp_path / "openFPGALoader").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "openFPGALoader").chmod(stat.S_IRWXU)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
        return folder

    return make


@pytest.mark.parametrize(
    "line", ["Fail", "Wait for CDONE FAIL", "Error: block protection is set", "flash overflow"]
)
@pytest.mark.parametrize("stream", [1, 2])
def test_a_failure_is_noticed_though_the_loader_exits_with_0(line, stream, built):
    with refused("tool_failed", line):
        program(built("ice40_generic", f"echo Done; echo '{line}' >&{stream}; echo Done"), flash=True)


def test_a_success_is_passed_on(built, capsys):
    with show_progress():
        assert program(built("ulx3s", 'echo "$2"; echo Done; echo release interface failed -1'))["loader"]
    assert "\nDone\n" in capsys.readouterr().err


@pytest.mark.quick
def test_a_flash_is_written_only_if_asked(built, tmp_path):
    folder = built("ice40_generic", f'echo "$2" > {tmp_path}/called')
    with refused("flash_only", "--flash"):
        program(folder)
    assert not (tmp_path / "called").exists()
    program(folder, flash=True)
    assert (tmp_path / "called").read_text() == "--write-flash\n"


@pytest.mark.parametrize(
    ("loader", "system", "line", "remedy"),
    [
        ("ecpix5_r03", "Linux", "Error: cannot find board 'ecpix5_r03'", "0.12"),
        ("other", "Linux", "Error: cannot find board 'other'", "--list-boards"),
        ("ecpix5", "Linux", NO_DEVICE, "--loader-board ecpix5_r03"),
        ("ulx3s", "Windows", NO_DRIVER, "Zadig"),
        ("ulx3s", "Linux", NO_DRIVER, None),
        ("ulx3s", "Linux", "", "status 1"),
    ],
)
def test_the_remedy_fits_the_cause(loader, system, line, remedy, built, monkeypatch):
    monkeypatch.setattr(programming.platform, "system", lambda: system)
    with refused("tool_failed", line, remedy or "") as caught:
        program(built(loader, f'echo "{line}" >&2; exit 1'))
    assert remedy or not any(word in str(caught.value) for word in ("Zadig", "--loader-board"))


def test_a_loader_that_hangs_is_ended(built, monkeypatch):
    monkeypatch.setattr(programming, "TIME_LIMIT_S", 0.1)
    with refused("time_limit", "0.1 s"):
        program(built("ulx3s", "exec sleep 60"))
