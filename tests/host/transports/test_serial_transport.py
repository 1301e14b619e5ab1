"""The driver against a quick stand-in for the bridge. tests/boards has it against the gateware itself."""

import random

import numpy as np
import pytest
from faulty_line import FaultyLine
from hypothesis import given
from hypothesis import strategies as st
from problems import refused

from snspd_pnr.gateware.adapters.uart_bridge import REPLY_HEADER, REQUEST_HEADER, VERSION
from snspd_pnr.host.transports import uart
from snspd_pnr.host.transports.uart import SerialTransport, decode_frame, encode_frame, encode_request
from snspd_pnr.support.errors import DeviceError


class Bridge:
    """`requests` and `replies` each turn one frame into the list of frames that gets through."""

    def __init__(self, *, expected=0, version=VERSION):
        self.expected, self.version, self.memory, self.writes = expected, version, {}, []
        self.requests = self.replies = lambda frame: [frame]
        self._pending = b""

    def step(self, data):
        *bodies, self._pending = (self._pending + data).split(b"\x7e")
        heard = [copy for body in bodies if (frame := decode_frame(body)) for copy in self.requests(frame)]
        return b"".join(encode_frame(copy) for frame in heard for copy in self.replies(self._answer(*frame)))

    def _answer(self, header, address, *words):
        request, data = REQUEST_HEADER.from_bits(header), []
        executed = request.sequence == self.expected
        if executed:
            self.expected = (self.expected + 1) % 4096
            self.writes += enumerate(words, address)
            self.memory.update(enumerate(words, address))
            data = [] if words else [self.memory.get(address + at, 0) for at in range(request.count)]
        fields = {"sequence": request.sequence, "reply": 1, "version": self.version, "burst_shift": 1}
        return [
            REPLY_HEADER.const({**fields, "expected": self.expected, "executed": executed}).as_bits(),
            *data,
        ]


def unreliable(rng):
    """Loses, repeats and delays frames, and replays old ones."""
    history = []

    def deliver(frame):
        history.append(frame)
        old = rng.choice(history[-4:])
        return rng.choices([[frame], [], [frame, frame], [old, frame], [frame, old]], [4, 1, 1, 1, 1])[0]

    return deliver


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(uart, "SILENCE_S", 0.004)


def test_the_documented_example():
    assert (
        encode_request(5, 0x7E, 1, [1]).hex(" ") == "7e 05 20 01 08 7d 5e 00 00 00 01 00 00 00 49 13 96 30 7e"
    )


@given(st.lists(st.sampled_from([0x7E7D5E5D, 0x5E7D7D7E, 0x5D7D]) | st.integers(0, 2**32 - 1), min_size=1))
def test_frames_round_trip(words):
    nothing, body, _ = encode_frame(words).split(b"\x7e")
    assert (nothing, decode_frame(body), decode_frame(body[1:])) == (b"", tuple(words), None)


@pytest.mark.parametrize("faults", ["none", "bytes", "frames"])
def test_every_word_is_written_once_and_in_order(faults):
    bridge, rng, wanted = Bridge(expected=4000), random.Random(1), []
    if faults == "frames":
        bridge.requests, bridge.replies = unreliable(rng), unreliable(rng)
    with FaultyLine(bridge.step, byte_faults=0.003 * (faults == "bytes")) as line:
        link, choices = SerialTransport(line.port, timeout=20), np.random.default_rng(0)
        for _ in range(80):
            address, words = choices.integers(30), choices.integers(2**32, size=choices.integers(20))
            link.write(address, words)
            wanted += enumerate(words.tolist(), address)
            assert np.array_equal(link.read(address, len(words)), words)
        link.close()
    assert bridge.writes == wanted
    assert bridge.expected < 4000  # the numbers wrapped
    assert faults == "none" or link.retries > 10


def test_a_long_read_is_split():
    bridge = Bridge()
    bridge.memory = {address: address for address in range(1000)}
    with FaultyLine(bridge.step) as line:
        assert SerialTransport(line.port).read(3, 900).tolist() == list(range(3, 903))


def test_a_reset_is_reported_and_writes_nothing():
    bridge = Bridge(expected=77)
    with FaultyLine(bridge.step) as line:
        link = SerialTransport(line.port)
        bridge.expected = 0
        with refused("device_reset", kind=DeviceError):
            link.write(1, [2])
        assert bridge.writes == []
        link.write(3, [4])
        assert bridge.writes == [(3, 4)]


def test_a_write_after_a_timeout_is_not_mistaken_for_the_lost_one():
    bridge = Bridge()
    with FaultyLine(bridge.step) as line:
        link, working = SerialTransport(line.port, timeout=0.5), bridge.replies
        bridge.replies = lambda frame: []
        with refused("no_answer", kind=DeviceError):
            link.write(1, [2])
        bridge.replies = working
        link.write(3, [4])
    assert bridge.writes == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    ("far_end", "cause"),
    [
        (lambda data: b"", "no_answer"),
        (lambda data: data, "damaged_replies"),
        (lambda data: b"$GPGGA,chatter\r\n", "damaged_replies"),
        (Bridge(version=VERSION + 1).step, "other_protocol"),
    ],
)
def test_another_device_is_named_and_its_port_released(far_end, cause):
    with FaultyLine(far_end) as line:
        for _ in range(2):
            with refused(cause, kind=DeviceError):
                SerialTransport(line.port, timeout=0.3)


def test_a_port_in_use_missing_or_of_another_kind(tmp_path):
    with FaultyLine(Bridge().step) as line:
        first = SerialTransport(line.port)
        with refused("port_in_use", kind=DeviceError):
            SerialTransport(line.port)
        first.close()
        with refused("closed", kind=DeviceError):
            first.read(0, 1)
        SerialTransport(line.port).close()
    with refused("no_port", kind=DeviceError):
        SerialTransport(str(tmp_path / "ttyUSB0"))
    (tmp_path / "file").touch()
    with refused("cannot_open", kind=DeviceError):
        SerialTransport(str(tmp_path / "file"))


def test_a_pulled_cable():
    with FaultyLine(Bridge().step) as line:
        link = SerialTransport(line.port)
        line.unplug()
        with refused("link_lost", kind=DeviceError):
            link.read(0, 1)
        link.close()


def test_nothing_outside_the_map_or_a_word_is_sent():
    bridge = Bridge()
    with FaultyLine(bridge.step) as line:
        link = SerialTransport(line.port)
        for address, words in [(2**18 - 1, [1, 2]), (-1, [1]), (0, [1] * 20 + [-1]), (0, [2**32])]:
            with refused("bad_access"):
                link.write(address, words)
    assert bridge.writes == []
