import math

import pytest
from problems import refused

from snspd_pnr.cli.main import build_parser
from snspd_pnr.sim.detector import find_detector
from snspd_pnr.support.numbers import parse_time


@pytest.mark.parametrize(
    "text",
    ["2us", "2µs", "2μs", " 2 US ", "2e-6s", "2E-6", "0.002ms", "2000ns", "2,0 usec", "+2.e6ps", "2\xa0µs"],
)
def test_spellings_of_one_time(text):
    assert parse_time(text, "ns", needs_unit=True) == pytest.approx(2000, rel=1e-15)


@pytest.mark.parametrize("text", ["", "ns", "120", "2 m", "1,000ns", "2ns3", "nan", "2 ns s", "inf"])
def test_what_is_no_time_with_a_unit_is_refused(text):
    with refused("not_a_time", repr(text)):
        parse_time(text, "ns", needs_unit=True)


def test_a_bare_number_has_the_options_unit():
    assert [parse_time(text, "s") for text in ("90", "1.5min", "0.025h", "inf")] == [90, 90, 90, math.inf]


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ("calibrate a -o b --delay 2µs", "delay", [(None, 2e6)]),
        ("calibrate a -o b --delay -300ps", "delay", [(None, -300)]),
        ("calibrate a -o b --delay a=\u22121ns", "delay", [("a", -1000)]),
        ("load a --device b --gate-delay 2e-9s", "gate_delay", [2]),
        ("load a --device b --gate-delay Earliest", "gate_delay", [None]),
        ("load a --device b --gate-width 2µs", "gate_width", [2000]),
        ("record a --device b -o c --seconds 2h", "seconds", 7200),
        ("record a --device b -o c --timeout 500ms", "timeout", 0.5),
        ("monitor a --device b --interval 100ms", "interval", 0.1),
        ("capture --device b -o c --records 1 --delay-ns 0.2us", "delay_ns", [(None, 200)]),
        ("capture --device b -o c --records 1 --timeout 1min", "timeout", 60),
    ],
)
def test_every_option_takes_every_unit(words, name, value):
    assert getattr(build_parser().parse_args(words.split()), name) == value


def test_a_synthetic_detectors_times_take_units():
    detector = find_detector("demo", {"recovery_ns": "0.03µs", "drift_s": "2ms", "jitter_ps": "9"})
    assert (detector.recovery_ns, detector.drift_s, detector.jitter_ps) == (30, 0.002, 9)
