import pytest
from problems import refused

from snspd_pnr.gateware.registers import PRODUCT_ID, address_of
from snspd_pnr.host.transports.urls import open_transport

pytestmark = pytest.mark.quick


def test_a_url_sets_up_the_detector_behind_a_core_that_answers():
    transport = open_transport("sim://?noise=50&snspd.drift=30&laser_rate=20e6")
    detector = transport.detector.detector
    assert (detector.noise, detector.drift_ps, detector.drift_s) == (50, 30, 100_000 / 20e6)
    assert transport.read(address_of("product_id"), 1).tolist() == [PRODUCT_ID]
    before = transport.seconds()
    transport.wait()
    assert transport.seconds() - before == pytest.approx(128 / 20e6, rel=1e-3)
    transport.close()


@pytest.mark.parametrize(
    ("rest", "code", "fact"),
    [
        ("scope", "bad_url", "sim://scope"),
        ("?pulses_per_wait=0", "out_of_range", "pulses_per_wait"),
        ("?light=pairs&idler.noise=1", "unknown_option", "idler.noise"),
    ],
)
def test_a_wrong_url_is_refused(rest, code, fact):
    with refused(code, fact):
        open_transport(f"sim://{rest}")
