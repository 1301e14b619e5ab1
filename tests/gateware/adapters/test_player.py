import numpy as np
import pytest
from block_bench import at, run_block, writes

from snspd_pnr import CoreConfig
from snspd_pnr.gateware.adapters.player import Player, sideband_words
from snspd_pnr.gateware.integer_model import Beats

DEPTH, LATENCY = 8, 4
FIELDS = (
    "valid",
    "snspd[0]",
    "sync",
    "veto",
    "trigger",
    "lane",
    "since_click[0]",
    "snspd[1]",
    "since_click[1]",
)


@pytest.mark.parametrize("lanes", [1, 3, 9])
def test_it_plays_what_was_written_around_the_ring_and_stops_where_told(lanes):
    rng, config = np.random.default_rng(lanes), CoreConfig(lanes=lanes, detectors=2)
    snspd, sync = rng.integers(-32768, 32768, (2, DEPTH, lanes))
    veto, lane = rng.random((DEPTH, lanes)) < 0.5, rng.integers(-1, lanes, DEPTH)
    since_click = rng.integers(1 << 20, size=DEPTH)
    beats = Beats(
        snspd=snspd.reshape(1, -1),
        sync=sync.ravel(),
        veto=veto.ravel(),
        trigger_lane=lane,
        since_click=since_click[None],
    )
    start = DEPTH * max(lanes, 2) + 4
    inputs = {"enable": at(start + np.arange(30)), "until": [5] * (start + 10) + [13] * 30}
    for detector in (0, 1):  # the second gets the first one's words, inverted
        inputs |= {
            f"words[{detector}].write": [1] * snspd.size,
            f"words[{detector}].address": np.add.outer(
                np.arange(DEPTH) * config.row_words, np.arange(lanes)
            ).ravel(),
            f"words[{detector}].write_data": (snspd % (1 << 16) | sync << 16).ravel() ^ -detector,
            **writes(f"sideband[{detector}]", sideband_words(beats, lanes).ravel().astype(int) ^ -detector),
        }
    out = run_block(
        Player(config, DEPTH), inputs, ["played", "announce", *(f"samples.{name}" for name in FIELDS)]
    )

    due, rows = start + LATENCY + np.r_[0:5, 10:18], np.arange(13) % DEPTH
    np.testing.assert_array_equal(np.flatnonzero(out["samples.valid"]), due)
    np.testing.assert_array_equal(np.flatnonzero(out["announce"]), due - 1)
    assert out["played"][-1] == 13
    expected = (snspd, sync, veto @ (1 << np.arange(lanes)), lane >= 0, np.maximum(lane, 0), since_click)
    expected += (~snspd, since_click ^ (1 << 20) - 1)
    for name, values in zip(FIELDS[1:], expected, strict=True):
        np.testing.assert_array_equal(out[f"samples.{name}"][due], values[rows], name)
