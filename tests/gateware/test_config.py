import numpy as np
import pytest
from problems import refused

from snspd_pnr import CoreConfig, InputError
from snspd_pnr.gateware.settings import register_values

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("name", "value", "limit"), [("lanes", 33, "1 to 32"), ("corrections", 3, "2 to 32")]
)
def test_an_impossible_size_is_refused_by_name(name, value, limit):
    with refused("out_of_range", name, value, limit, kind=InputError):
        CoreConfig(**{name: value})


@pytest.mark.parametrize(
    ("call", "facts"),
    [
        (lambda: CoreConfig(lanes="16"), ["lanes", "str"]),
        (lambda: CoreConfig(max_after=2.5e3), ["max_after", "float"]),
        (lambda: register_values("cal.json", CoreConfig()), ["settings", "Settings", "str"]),
    ],
)
def test_a_wrong_type_is_refused_by_name(call, facts):
    with pytest.raises(InputError) as caught:
        call()
    assert all(fact in str(caught.value) for fact in facts), caught.value


def test_numpys_integers_describe_the_same_core():
    config = CoreConfig(lanes=np.int64(12))
    assert (repr(config), config.lane_bits) == (repr(CoreConfig(lanes=12)), 4)
