import numpy as np
import pytest
from block_bench import run_block

from snspd_pnr import CoreConfig
from snspd_pnr.gateware.parts.arithmetic import Multiplier


@pytest.mark.quick
def test_products_are_exact_up_to_full_scale():
    rng = np.random.default_rng(0)
    sample = np.r_[-32768, -32768, 32767, 32767, rng.integers(-32768, 32768, 100)]
    weight = np.r_[-131072, 131071, -131072, 131071, rng.integers(-131072, 131072, 100)]
    out = run_block(Multiplier(CoreConfig()), {"sample": sample, "weight": weight}, ["product"])
    np.testing.assert_array_equal(out["product"][Multiplier.LATENCY :][:104], sample * weight)
