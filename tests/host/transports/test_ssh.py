import io
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import pytest
from problems import refused

from snspd_pnr import DeviceError, open_device
from snspd_pnr.host.transports import agent
from snspd_pnr.host.transports.ssh import REMEDIES, REMOTE_COMMAND, ssh_command


@pytest.fixture(autouse=True)
def no_real_ssh(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: "false")


@pytest.mark.parametrize(
    ("place", "end"),
    [
        ("board", ["--", "board"]),
        ("xilinx@192.168.3.1:2222/", ["-l", "xilinx", "-p", "2222", "--", "192.168.3.1"]),
        ("a.b@[fe80::1%eth0]", ["-l", "a.b", "--", "fe80::1%eth0"]),
    ],
)
def test_the_url_reaches_ssh_only_as_user_port_and_host(place, end):
    assert ssh_command(place)[-len(end) - 1 :] == [*end, REMOTE_COMMAND]


@pytest.mark.parametrize(
    "place",
    [
        "",
        "-oProxyCommand=x",
        "-l@board",
        "me@-board",
        "a b",
        "board;id",
        "$(id)@board",
        "me:secret@board",
        "board\n",
        "board:0",
        "board:99999",
        "board:-1",
        "board/path",
        "b%h",
        "bóard",
        "a@b@c",
        "board?identity=key",
    ],
)
def test_any_other_text_is_refused(place):
    with refused("unknown_option" if "?" in place else "bad_url"):
        open_device(f"ssh://{place}")


@pytest.mark.parametrize(("system", "has_limit"), [("linux", True), ("win32", False)])
def test_windows_connects_without_a_time_limit(monkeypatch, system, has_limit):
    monkeypatch.setattr(sys, "platform", system)
    assert ("-oConnectTimeout=10" in ssh_command("board")) == has_limit


def test_a_missing_or_failing_ssh_is_explained(monkeypatch):
    with refused("no_agent", "ssh://board", REMEDIES[""], kind=DeviceError):
        open_device("ssh://board")
    monkeypatch.setattr(shutil, "which", lambda _: None)
    with refused("no_ssh", kind=DeviceError):
        open_device("ssh://board")


def test_a_refused_pipe_size_is_no_failure(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "fcntl", Mock(side_effect=PermissionError))
    with refused("no_agent", kind=DeviceError):
        open_device("ssh://board")


def test_an_agent_lives_on_heartbeats_and_ends_without_them():
    source = Path(agent.__file__).read_text().replace("SILENCE_S = 20.0", "SILENCE_S = 1.0")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", source], **pipes, env=os.environ | {"PYTHONPATH": ""}
    ) as process:
        assert process.stdout.readline() == agent.GREETING
        for _ in range(6):
            agent.send(process.stdin, {}, [])
            time.sleep(0.2)
        agent.send(process.stdin, {"do": "open"}, [])
        assert agent.receive(process.stdout.read)[0]["error"][1] == "no_pynq"
        assert process.wait(10) == 0


def test_a_garbled_length_is_not_waited_for():
    with pytest.raises(ValueError):
        agent.receive(io.BytesIO(b"Welcome to PYNQ").read)
