"""Starts the agent on a board through the user's own `ssh`, and carries its messages."""

import re
import shutil
import signal
import subprocess
import sys
import threading
import weakref
from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module
from importlib.resources import files
from typing import Any, BinaryIO, cast

from ...support.errors import DeviceError, InputError
from ...support.signals import ENDING, uninterrupted
from . import agent
from .agent import Message

Reply = Future[tuple[Message, bytes]]

ANSWER_S, START_S, HEARTBEAT_S = 30.0, 180.0, 2.0  # the start leaves time to type a password
PIPE_BYTES = 1 << 20  # each read of a pipe waits for Python's lock
PLACE = re.compile(
    r"(?:(?P<user>\w[\w.-]*)@)?(?:(?P<host>\w[\w.-]*)|\[(?P<ipv6>[0-9A-Fa-f:.]+(?:%\w+)?)\])(?::(?P<port>\d+))?/?",
    re.ASCII,
)
OPTIONS = ("ServerAliveInterval=2", "ServerAliveCountMax=5", "ClearAllForwardings=yes")
# The same for every board, with nothing of the URL in it. The agent's source is the first line of the input.
# Python imports from its working folder first, so that is not the user's home.
REMOTE_COMMAND = (
    "if [ $(id -u) = 0 ]; then root=; else root='sudo -n'; fi; exec $root bash -c "
    "'for name in pynq_venv xrt_setup boardname; do . /etc/profile.d/$name.sh; done >/dev/null 2>&1; "
    "cd /; exec python3 -c $0' 'exec(bytes.fromhex(input()))'"
)
REMEDIES = {  # by what ssh or the board's shell has said
    "sudo": "The agent needs root, so log in as root with a key, or let this user run sudo without a "
    "password. docs/rfsoc.md has the commands",
    "No module named|python3: (command )?not found": "Start the board from the RFSoC 4x2's PYNQ image",
    "Permission denied|Host key": "Check that `ssh` alone can log in there",
    "": "Check the board's power, its network cable and its address",
}


def ssh_command(place: str) -> list[str]:
    """place: [USER@]HOST[:PORT]. Each part is held to letters that can be neither an option nor a command."""
    if not (found := PLACE.fullmatch(place)) or not 0 < int(found["port"] or 22) < 1 << 16:
        raise InputError(
            f"{'ssh://' + place!r} names no board. Give ssh://USER@HOST or ssh://USER@HOST:PORT, in letters, "
            "digits, dots and hyphens. Anything else, such as a key's file, goes into ~/.ssh/config."
        )
    if (ssh := shutil.which("ssh")) is None:
        raise DeviceError(
            "ssh is not installed. On Windows, add the optional feature OpenSSH Client; on Debian and "
            "Ubuntu, run `sudo apt install openssh-client`."
        )
    options = [f"-o{option}" for option in OPTIONS]
    if sys.platform != "win32":  # there, OpenSSH before 8.5 spends all of this time on each connection
        options.append("-oConnectTimeout=10")
    options += [
        part for flag, name in (("-l", "user"), ("-p", "port")) if found[name] for part in (flag, found[name])
    ]
    return [ssh, "-T", "-enone", *options, "--", found["host"] or found["ipv6"], REMOTE_COMMAND]


class AgentLink:
    """Requests are answered in order, and several may be on their way. Any failure raises `DeviceError`."""

    def __init__(self, place: str) -> None:
        self._pipes = pipes = _Pipes(ssh_command(place), f"ssh://{place}")
        self.close = weakref.finalize(self, pipes.close)
        try:
            pipes.start()
        except BaseException:
            self.close()
            raise

    @property
    def is_up(self) -> bool:
        return self._pipes.failure is None

    def request(self, message: Message, data: bytes = b"") -> Reply:
        return self._pipes.request(message, data)

    def result(self, reply: Reply, seconds: float = ANSWER_S) -> tuple[Message, bytes]:
        answer, data = self._pipes.result(reply, seconds)
        if "error" in answer:
            raise DeviceError(f"{self._pipes.name}: {answer['error']}")
        return answer, data

    def ask(self, message: Message, data: bytes = b"", seconds: float = ANSWER_S) -> tuple[Message, bytes]:
        return self.result(self.request(message, data), seconds)


class _Pipes:
    """The ssh process, with threads on its pipes: Windows has no other way to wait for one with a limit."""

    def __init__(self, command: list[str], name: str) -> None:
        self.name, self.failure = name, cast(str | None, None)
        self._replies, self._said = deque([Reply()]), deque[str](maxlen=4)
        self._sending, self._closed = threading.Lock(), threading.Event()
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._process = subprocess.Popen(command, **pipes, **_deaf_to_the_terminal())
        self._in, self._out = cast(BinaryIO, self._process.stdin), cast(BinaryIO, self._process.stdout)
        with suppress(ImportError, AttributeError, OSError):  # only Linux can, and it may refuse
            fcntl = import_module("fcntl")
            fcntl.fcntl(self._out, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        self._collector = threading.Thread(target=self._collect_complaints, daemon=True)

    def start(self) -> None:
        greeted, source = self._replies[0], files(__package__).joinpath("agent.py").read_bytes()
        self._collector.start()
        threading.Thread(target=self._read_answers, args=(source,), daemon=True).start()
        self.result(greeted, START_S)
        threading.Thread(target=self._beat, daemon=True).start()

    def request(self, message: Message, data: bytes) -> Reply:
        reply = Reply()
        with uninterrupted(), self._sending:  # half a message would garble all that follow
            if self.failure:
                raise DeviceError(self.failure)
            self._replies.append(reply)
            with suppress(OSError):  # the reader finds the cause
                agent.send(self._in, message, [data])
        return reply

    def result(self, reply: Reply, seconds: float) -> tuple[Message, bytes]:
        try:
            return reply.result(seconds)
        except TimeoutError:
            self._fail(f"{self.name} did not answer for {seconds:g} s. Connect again, or restart the board.")
            raise DeviceError(str(self.failure)) from None

    def close(self) -> None:
        """Without its input the agent ends, and with it ssh."""
        self.failure = self.failure or f"{self.name} has been closed. Open the device again."
        self._closed.set()
        if self._sending.acquire(timeout=1):
            with suppress(OSError):
                self._in.close()
            self._sending.release()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        self._process.kill()
        self._process.wait()

    def _read_answers(self, source: bytes) -> None:
        with self._out:
            try:
                self._in.write(source.hex().encode() + b"\n")
                self._in.flush()
                while not (line := self._out.readline()).endswith(agent.GREETING):  # a login script may print
                    if not line:
                        raise EOFError
            except (OSError, ValueError, EOFError):
                said = self._last_words()
                remedy = next(remedy for sign, remedy in REMEDIES.items() if re.search(sign, said))
                return self._fail(f"{self.name} did not start the agent ({said}). {remedy}.")
            self._replies.popleft().set_result(({}, b""))
            with suppress(OSError, ValueError, EOFError, IndexError):
                while True:
                    answer = agent.receive(self._read_exactly)
                    self._replies.popleft().set_result(answer)
        self._fail(
            f"The connection to {self.name} was lost ({self._last_words()}). Check the network, and connect "
            "again. The core runs on, unless the board has been restarted; then run `pnr program` first."
        )

    def _read_exactly(self, count: int) -> bytes:
        if len(data := self._out.read(count)) < count:
            raise EOFError
        return data

    def _collect_complaints(self) -> None:
        with cast(BinaryIO, self._process.stderr) as lines:
            self._said.extend(filter(None, (line.decode(errors="replace").strip() for line in lines)))

    def _last_words(self) -> str:
        self._collector.join(1)
        text = " ".join(self._said.copy()) or "ssh gave no reason"
        return "".join(filter(str.isprintable, text))[-400:].rstrip(".")

    def _beat(self) -> None:
        with suppress(OSError, ValueError):
            while not self._closed.wait(HEARTBEAT_S):
                with self._sending:
                    agent.send(self._in, {}, [])

    def _fail(self, failure: str) -> None:
        self.failure = self.failure or failure
        self._process.kill()  # which also ends a write that is stuck
        with self._sending:
            while self._replies:
                self._replies.popleft().set_exception(DeviceError(self.failure))


def _deaf_to_the_terminal() -> dict[str, Any]:
    """Ctrl-C ends a run in good order, which takes the connection. ssh can still ask for a password."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"preexec_fn": lambda: [signal.signal(number, signal.SIG_IGN) for number in ENDING]}
