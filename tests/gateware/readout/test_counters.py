import numpy as np
import pytest
from block_bench import at, run_block

from snspd_pnr import CoreConfig
from snspd_pnr.gateware.formats import RAW_EVENT
from snspd_pnr.gateware.readout.counters import (
    ClickHistogram,
    PhotonCounters,
    TriggerCounters,
    count_events,
    histogram_of,
)


@pytest.mark.parametrize("kind", [TriggerCounters, PhotonCounters])
def test_a_snapshot_holds_the_models_counts_since_the_last_clear(kind):
    rng, count = np.random.default_rng(0), 200
    events = np.zeros(count, RAW_EVENT)
    events["photons"], events["flags"] = rng.integers(-1, 8, count), rng.integers(128, size=count)
    fate = rng.choice(["queued", "filtered", "lost", "no event"], count)
    served, refused, crowded, opened = rng.integers([[2], [2], [16], [4]], size=(4, count))
    stimulus = {
        **{name: fate == name for name in ("queued", "filtered", "lost")},
        **{name: events[name] for name in ("photons", "flags")},
        **{"served": served, "refused": refused, "crowded": crowded, "opened": opened},
        "done": fate != "no event",
    }
    # The same stimulus three times: before the clear, before the snapshot, and after it.
    clocks = np.add.outer([0, 210, 420], np.arange(count))
    inputs = {name: at(clocks, np.tile(values, 3)) for name, values in stimulus.items()}
    inputs |= {"clear": at([205]), "snapshot": at([415]), "waiting": at(np.r_[410:420], 77)}

    expected = {
        **count_events(events[fate != "no event"], max_photons=7),
        "triggers": served.sum() + refused.sum() + crowded.sum(),
        "lost_busy": refused.sum() + crowded.sum(),
        "lost_full": stimulus["lost"].sum(),
        "filtered": stimulus["filtered"].sum(),
        "queued": stimulus["queued"].sum(),
        "waiting": 77,
        "gates": (np.sum(opened & 1), np.sum(opened >> 1)),
    }
    block = kind(CoreConfig())
    inputs = {name: values for name, values in inputs.items() if name in block.signature.members}
    expected = {name: expected[name] for name in block.counts.signature.members}
    out = run_block(block, inputs, [f"counts.{name}" for name in expected])
    for name, value in expected.items():
        assert not out[f"counts.{name}"][:417].any(), name
        assert (out[f"counts.{name}"][417:] == value).all(), name


BINS, COUNT = 8, 200
COUNTED_AFTER = 6  # clocks


@pytest.mark.parametrize(("start", "shift"), [(-3, 0), (1000, 3), (-(1 << 29), 27)])
def test_a_read_in_any_clock_gives_the_models_count_since_the_last_clear(start, shift):
    rng, block = np.random.default_rng(shift), ClickHistogram(CoreConfig(histogram_bins=BINS))
    projection = start + rng.integers(-2 << shift, BINS + 2 << shift, COUNT)
    projection[50:60], projection[60:62] = projection[50], (-(1 << 31), (1 << 31) - 1)
    click, asked = rng.random(COUNT) < 0.85, rng.integers(BINS, size=COUNT)
    asked[::2] = np.clip(projection - start >> shift, 0, BINS - 1)[::2]  # the bin that has just changed
    before, clocks = np.arange(COUNT), COUNT + 10 + BINS + np.arange(COUNT)
    reads = clocks + COUNTED_AFTER
    inputs = {
        "click": at([before, clocks], np.tile(click, 2)),
        "projection": at([before, clocks], np.tile(projection, 2)),
        "clear": at(COUNT + 8 + np.arange(BINS)),
        "words.read": at(reads),
        "words.address": at(reads, 2 * asked),
    }
    out = run_block(block, inputs, ["words.read_data"], {"settings.start": start, "settings.shift": shift})

    so_far = [histogram_of(projection[:n][click[:n]], start, shift, BINS) for n in range(1, COUNT + 1)]
    expected = np.array(so_far)[np.arange(COUNT), asked]
    np.testing.assert_array_equal(out["words.read_data"][reads + block.words.signature.latency], expected)
