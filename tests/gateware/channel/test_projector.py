import numpy as np
import pytest
from block_bench import at, clocks_with_gaps, run_block, writes

from snspd_pnr import CoreConfig
from snspd_pnr.gateware.channel.projector import Offsets, Projector, dot, recovery_correction
from snspd_pnr.gateware.formats import SINCE_UNKNOWN
from snspd_pnr.gateware.stages import stages_of

EVENTS = 30


@pytest.mark.parametrize(("lanes", "steps", "clock_mhz"), [(1, 8, 50), (3, 1, 400), (8, 2, 400), (9, 1, 150)])
def test_the_projection_is_the_models_even_at_full_scale(lanes, steps, clock_mhz):
    config = CoreConfig(lanes=lanes, max_window=16, clock_mhz=clock_mhz)
    rng, stages, most = np.random.default_rng(lanes), stages_of(config), 1 << config.bias_bits - 1
    clocks = clocks_with_gaps(rng, EVENTS * steps).reshape(EVENTS, steps)
    offsets = rng.integers(-most, most, (2, EVENTS))
    offsets[:, :2] = most - 1, -most
    inputs = {
        "step.active": at(clocks),
        "step.first": at(clocks[:, 0]),
        "bias": at(clocks[:, -1] + stages.bias, offsets[0]),
        "correction": at(clocks[:, -1] + stages.correction, offsets[1]),
    }
    total = 0
    for name in ("snspd", "sync"):
        samples = rng.integers(-(1 << 15), 1 << 15, (EVENTS, steps * lanes))
        weights = rng.integers(-(1 << 17), 1 << 17, samples.shape)
        samples[:2], weights[0], weights[1] = -(1 << 15), -(1 << 17), (1 << 17) - 1
        inputs[f"{name}.samples"] = at(clocks, samples.reshape(-1, lanes), junk=rng)
        inputs[f"{name}.weights"] = at(clocks, weights.reshape(-1, lanes), junk=rng)
        total += dot(samples, weights, np.arange(EVENTS))
    projection = run_block(Projector(config), inputs, ["projection"])["projection"]
    expected = (total >> config.projection_shift) + offsets.sum(axis=0)
    np.testing.assert_array_equal(projection[clocks[:, -1] + stages.projection], expected)


LOOK_UPS = 200


@pytest.mark.parametrize(("entries", "shift", "time_bits"), [(0, 0, 20), (8, 0, 20), (8, 2, 20), (8, 5, 8)])
def test_offsets_are_the_models_under_the_committed_biases(entries, shift, time_bits):
    rng, config = np.random.default_rng(shift), CoreConfig(corrections=entries, time_bits=time_bits)
    limit = 1 << config.bias_bits - 1
    table, staged = rng.integers(-limit, limit, entries), rng.integers(-limit, limit, (LOOK_UPS, 8))
    last, phase = rng.random(LOOK_UPS) < 0.8, rng.integers(8, size=LOOK_UPS)
    since_click = rng.choice(
        [*range(40), config.since_limit - 1, config.since_limit, SINCE_UNKNOWN], LOOK_UPS
    )
    clocks, stages = entries + 2 + np.arange(LOOK_UPS), stages_of(config)
    inputs = {
        **(writes("table", table) if entries else {}),
        "banks.bias": at(clocks + stages.bias - 2, staged),
        "commit": at(clocks[[0, 100]] + stages.bias - 2),
        "last": at(clocks, last),
        "phase": at(clocks, phase),
        "elapsed": at(clocks + stages.since_click, since_click),
    }
    out = run_block(Offsets(config), inputs, ["bias", "correction"], {"settings.shift": shift})

    bias = staged[np.repeat([0, 100], 100), phase]
    correction = recovery_correction(since_click, tuple(table), shift, config.since_limit)
    np.testing.assert_array_equal(out["bias"][clocks + stages.bias], last * bias)
    np.testing.assert_array_equal(out["correction"][clocks + stages.correction], last * correction)
