"""The two long-running commands, and the ways in which they end."""

import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from demo_calibrations import calibration_of
from problems import warned

from snspd_pnr.cli.main import INTERRUPTED, main
from snspd_pnr.results.events.files import about_path, read_about, read_events

URL = "sim://?mu=1.5&laser_rate=25e6"
PNR = [sys.executable, "-c", "import sys; from snspd_pnr.cli.main import main; sys.exit(main())"]


@pytest.fixture(autouse=True)
def calibration_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibration_of().save("cal.json")


def signalled_recording(path, number):
    """Send the signal once the file holds events, and return the exit status."""
    command = [*PNR, "record", "cal.json", "--device", URL, "--events", "1000000000", "-o", str(path)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:

        def wait_until(condition):
            while not condition():
                assert process.poll() is None
                time.sleep(0.05)

        try:
            wait_until(lambda: path.exists() and path.stat().st_size >= 50_000)
            # Those rows count once the header says so, which is certain when the next batch begins.
            described = about_path(path).read_bytes()
            wait_until(lambda: about_path(path).read_bytes() != described)
            process.send_signal(number)
            return process.wait(120)
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_ctrl_c_or_a_closed_terminal_ends_in_good_order(tmp_path, name):
    assert signalled_recording(tmp_path / "e.csv", getattr(signal, name)) == INTERRUPTED
    about = read_about("e.csv")
    assert about["ended"] == "stopped"
    assert len(read_events("e.csv")) == about["counters"]["triggers"]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_a_killed_recording_opens(tmp_path):
    assert signalled_recording(tmp_path / "e.h5", signal.SIGKILL) == -signal.SIGKILL
    with warned("unfinished_run"):
        events = read_events("e.h5")
    assert len(events) > 0
    assert np.abs(np.diff(events["timestamp"]) - 200).max() < 2
    assert read_about("e.h5")["counters"]["triggers"] >= len(events)


def test_the_monitor_prints_plain_frames_without_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "24")
    assert main(["monitor", "cal.json", "--device", URL, "--seconds", "0.3", "--interval", "0.1"]) == 0
    frame = capsys.readouterr().out.split("\n\n")[-2]
    assert "\x1b" not in frame
    assert len(lines := frame.splitlines()) < 24
    assert max(len(line) for line in lines if not line.startswith(("Caution", "Not corrected"))) < 80
    assert re.search(r"-+ 1 -+\|-+ 2 -+\|-+ 3\+? ", frame)
    assert all(
        word in frame
        for word in ("Triggers 25 MHz", "Poisson", "Flagged", "Lost", "Drift", "no program reads")
    )


def test_a_narrow_terminal_never_shows_part_of_a_number(capsys, monkeypatch):
    for name, value in (("COLUMNS", "45"), ("LINES", "40"), ("TERM", "xterm")):
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(["monitor", "cal.json", "--device", URL, "--seconds", "0.01", "--gate", "photons>=0"]) == 0
    lines = re.sub(r"\x1b\[[?\d]*[A-Za-z]", "", capsys.readouterr().out).splitlines()
    assert max(map(len, lines)) <= 45
    words = " ".join(lines).split()
    assert re.search(r"Gate 1 \(snspd>=0\) fired [\d,]+ times, [\d.]+ ns after", " ".join(words))
    assert all(
        re.fullmatch(r"[01]\.\d{4}", words[at + 1])
        for at, word in enumerate(words[: words.index("Corrected:")])
        if word == "+-"
    )
    assert "…" not in "".join(lines)


def test_a_terminal_keeps_the_last_warning_on_the_screen(capsys, monkeypatch):
    for name, value in (("COLUMNS", "400"), ("LINES", "40"), ("TERM", "xterm")):
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert (
        main(["monitor", "cal.json", "--device", f"{URL}&gain_drift=-0.3&drift_s=0", "--seconds", "0.01"])
        == 0
    )
    assert re.search(r"(?s)DOES NOT FIT.*Warning: The set-up has drifted", capsys.readouterr().out)


def test_the_monitor_writes_to_a_pipe_in_a_windows_code_page():
    command = [*PNR, "monitor", "cal.json", "--device", URL, "--seconds", "0.01"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "FORCE_COLOR": "1"}
    printed = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    assert b"#" in printed and b"\x1b" not in printed and b"\\u" not in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["record", "cal.json", "--device", URL, "-o", "e.txt"], "must end in"),
        (["record", "cal.json", "--device", "no-such-port", "-o", "e.npy"], "does not exist"),
        (
            ["record", "cal.json", "--device", URL, "-o", "cal.json/e.npy", "--events", "5"],
            "cannot be written",
        ),
        (["monitor", "cal.json", "--device", URL, "--interval", "0"], "above 0"),
        (["capture", "--device", URL, "--records", "5", "-o", "e.csv"], ".npz or .h5"),
    ],
)
def test_refusals(arguments, message, capsys):
    assert main(arguments) == 1
    assert message in capsys.readouterr().err
