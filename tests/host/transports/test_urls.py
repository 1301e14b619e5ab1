"""Device URLs, and the ways in which a scheme gets registered."""

import subprocess
import sys

import pytest
from problems import refused

from snspd_pnr import InputError, open_device
from snspd_pnr.host.transports import urls
from snspd_pnr.host.transports.urls import open_transport, register_scheme


@pytest.fixture(autouse=True)
def forget_new_schemes():
    yield
    urls._OPENERS.pop("lab", None)


@pytest.mark.parametrize(
    ("url", "code", "fact"),
    [
        ("nothing://scope", "unknown_scheme", "serial://"),
        ("uio:///dev/uio0?baud=1", "unknown_option", "'baud'"),
        ("pynq://here", "not_a_number", "'here'"),
        ("COM3?baud=1e6", "not_a_number", "'1e6'"),
        ("sim://?mue=1", "unknown_option", "'mue'"),
        ("sim://?mu=much", "not_a_number", "'much'"),
        ("sim://?light=pairs&signal.noise=much", "not_a_number", "signal.noise"),
    ],
)
@pytest.mark.quick
def test_bad_urls(url, code, fact):
    with refused(code, fact, kind=InputError):
        open_device(url)


@pytest.mark.parametrize(
    ("url", "code", "facts"),
    [
        ("sim://scope", "bad_url", ["sim://scope"]),
        ("sim://?mu=-1", "out_of_range", ["mu", -1]),
        ("sim://?laser_rate=0&drift=60", "out_of_range", ["laser rate"]),
        ("sim://?detector=ideal", "unknown_preset", ["'ideal'"]),
        ("sim://?light=pairs&idler.noise=1", "unknown_option", ["idler", "herald", "signal"]),
        ("sim://?light=pairs&signal.nois=1", "unknown_option", ["'nois'", "noise"]),
        ("sim://?noise=loud", "not_a_number", ["noise", "'loud'"]),
        ("sim://?light=pairs&detectors=3", "detector_count", [2, 3]),
        ("sim://?efficiency=0.5,0.6", "detector_count", [2]),
        ("sim://?pulses_per_wait=0", "out_of_range", ["pulses_per_wait"]),
    ],
)
def test_bad_urls_of_the_simulator(url, code, facts):
    with refused(code, *facts):
        open_device(url)


def test_a_script_registers_a_scheme_with_options():
    seen = []

    def open_lab(url):
        seen.append((url.path, url.options(port=int, rate=float, name=str)))
        return open_transport("sim://")

    register_scheme("lab", open_lab)
    with open_device("lab://rack?port=0x10&rate=8e+07") as device:
        assert device.config.lanes == 16
    assert seen == [("rack", {"port": 16, "rate": 8e7})]


def test_another_package_registers_a_scheme_as_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "lab_link.py").write_text("def open_lab(url):\n    return url.path\n")
    (info := tmp_path / "lab_link-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-link\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[snspd_pnr.transports]\nlab = lab_link:open_lab\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert open_transport("lab://rack") == "rack"


def test_the_simulator_is_imported_only_for_its_own_scheme():
    script = """
import sys
from snspd_pnr import DeviceError, InputError
from snspd_pnr.host.device import open_device
for url in ("no-such-port", "sim://?mu=much"):
    try:
        open_device(url)
    except (DeviceError, InputError) as error:
        print("snspd_pnr.sim" in sys.modules, error)
"""
    port, simulated = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert port.startswith("False no-such-port")
    assert simulated.startswith("True sim://?mu=much: mu must be a number")
