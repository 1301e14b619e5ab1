import numpy as np
import pytest
from block_bench import at, run_block

from snspd_pnr import CoreConfig
from snspd_pnr.gateware.formats import EVENT
from snspd_pnr.gateware.readout.event_queue import EventQueue, passes_filter

DEPTH, COUNT, EVENT_WORDS = 4, 200, 4
FATES = ["queued", "filtered", "lost"]


def random_events(rng):
    """Random events as 128-bit numbers, and their photon numbers."""
    events = np.array([int.from_bytes(rng.bytes(16)) for _ in range(COUNT)], object)
    photons, field = rng.integers(-1, 8, COUNT), EVENT["photons"]
    return events & ~(15 << field.offset) | (photons % 16).astype(object) << field.offset, photons


@pytest.mark.parametrize(("min_photons", "capturing"), [(0, 0), (1, 0), (3, 0), (3, 1)])
def test_each_event_is_queued_filtered_or_lost_and_the_bus_reads_those_waiting(min_photons, capturing):
    rng, queue = np.random.default_rng(min_photons), EventQueue(CoreConfig(event_depth=DEPTH))
    events, photons = random_events(rng)
    done, captured, release = rng.random((3, COUNT)) < [[0.7], [0.6], [0.3]]
    release_to, word = rng.integers(2 * DEPTH, size=COUNT), rng.integers(EVENT_WORDS, size=COUNT)
    wanted = captured if capturing else passes_filter(photons[:, None], min_photons)

    kept, freed, fates, waiting, reads = [], 0, [], [], {}
    for clock in range(COUNT):
        waiting.append(len(kept) - freed)
        if waiting[-1]:
            index = rng.integers(freed, len(kept))
            reads[clock] = index % DEPTH * EVENT_WORDS + word[clock], kept[index] >> 32 * int(word[clock])
        fate = "filtered" if not wanted[clock] else "lost" if waiting[-1] == DEPTH else "queued"
        fates.append(fate if done[clock] else "no event")
        kept += [events[clock]] * (fates[-1] == "queued")
        if release[clock] and (more := (release_to[clock] - freed) % (2 * DEPTH)) <= waiting[-1]:
            freed += more
    assert len(kept) > 3 * DEPTH
    assert "lost" in fates

    inputs = {
        "done": done,
        "event": events,
        "photons": np.abs(photons),
        "captured": captured,
        "release": release,
    }
    inputs |= {"release_to": release_to, "words.address": at([*reads], [a for a, _ in reads.values()])}
    fixed = {"settings.min_photons": min_photons, "capturing": capturing}
    out = run_block(queue, inputs, [*FATES, "waiting", "words.read_data"], fixed)
    for fate in FATES:
        assert out[fate][EventQueue.LATENCY :][:COUNT].tolist() == [found == fate for found in fates], fate
    assert out["waiting"][:COUNT].tolist() == waiting
    answers = out["words.read_data"][np.add([*reads], queue.words.signature.latency)]
    assert answers.tolist() == [event & 0xFFFF_FFFF for _, event in reads.values()]


@pytest.mark.quick
def test_under_back_pressure_the_stream_gives_every_queued_event_once():
    rng = np.random.default_rng(0)
    events, _ = random_events(rng)
    ready = np.r_[rng.random(COUNT) < 0.4, [True] * 10]
    inputs = {"done": rng.random(COUNT) < 0.5, "event": events, "stream.ready": ready, "clearing": [1]}
    outputs = ["queued", "lost", "waiting", "stream.valid", "stream.payload"]
    out = run_block(EventQueue(CoreConfig(event_depth=DEPTH)), inputs, outputs, {"settings.stream": 1})
    taken = np.flatnonzero(out["stream.valid"][: len(ready)] & ready)
    queued, lost = (np.flatnonzero(out[fate]) - EventQueue.LATENCY for fate in ("queued", "lost"))
    assert out["stream.payload"][taken].tolist() == events[queued].tolist()
    assert set(out["waiting"][lost]) == {DEPTH}
    assert len(queued) + len(lost) == inputs["done"].sum()


def test_events_that_the_bus_has_read_do_not_leave_again_on_the_stream():
    inputs = {
        "done": [1] * 3,
        "release": at([10]),
        "release_to": at([10], 2),
        "settings.stream": at(np.r_[20:40]),
    }
    out = run_block(
        EventQueue(CoreConfig(event_depth=DEPTH)), inputs, ["stream.valid", "waiting"], {"stream.ready": 1}
    )
    assert not out["stream.valid"].any()
    assert out["waiting"][-1] == 1
