"""Places the block RAMs and multipliers of a core that fills the ECP5-85F: 32 lanes, or twice 16.

The core uses most of the block RAMs. Left to nextpnr, the last ones land far from their lanes, which
doubles the length of wire. Here each quarter of the chip holds a quarter of the lanes, around a strip for
the rest.
"""

from collections.abc import Iterator
from itertools import product

from ...gateware.config import CoreConfig

LANES = 32  # of all detectors together
# Sites come in groups of four, which begin at these columns.
GROUP_COLUMNS = [*range(4, 60, 9), *range(69, 120, 9)]
RAM_SITES = [(x + 2 * index, f"EBR{index}") for x in GROUP_COLUMNS for index in range(4)]
DSP_SITES = [(x + index, f"MULT18_{index}") for x in GROUP_COLUMNS for index in (0, 1, 4, 5)]

# For each half of the chip: its inner and outer row of block RAMs, and its row of multipliers.
TOP, BOTTOM = (46, 22, 34), (70, 82, 58)
# By the number of detectors: the first sites of the left lanes, of the strip, and of the right lanes.
COLUMNS = {1: (3, 23, 29), 2: (0, 20, 32)}
# Each quarter's half, and whether it is on the right. Two detectors have a half each, so that their sums
# do not meet, and their lanes face each other, since they share the sync's samples.
QUARTERS = {
    1: [(TOP, False), (BOTTOM, False), (BOTTOM, True), (TOP, True)],
    2: [(TOP, False), (TOP, True), (BOTTOM, False), (BOTTOM, True)],
}

# The cells of two neighbouring lanes, a and b, of detector d in each of those rows.
CHANNEL = "core.channel_{d}."
INNER = [
    "player.lane_{d}_{a}",
    CHANNEL + "snspd.history.ring_{a}",
    CHANNEL + "capture.lane_{a}",
    CHANNEL + "sync.history.ring_{a}",
    "player.lane_{d}_{b}",
]
OUTER = [
    CHANNEL + name
    for name in ("snspd.table_{a}", "sync.table_{a}", "capture.lane_{b}", "snspd.table_{b}", "sync.table_{b}")
]
MULTIPLIERS = [f"{CHANNEL}projector.{name}" for name in ("snspd_{a}", "sync_{a}", "snspd_{b}", "sync_{b}")]

# The strip in the middle: for each row, memories and how many blocks they take. nextpnr places the others,
# such as those of the gates, which belong near their pins.
FRONT = {
    "player.sideband_0_0": 1,
    "player.sideband_0_1": 1,
    "core.scheduler.jobs.ram": 1,
    "core.scheduler.phases.ram": 1,
}
DETECTOR = {
    "histogram.bins.counts": 2,
    "histogram.bins.copy": 2,
    "snspd.table_{lanes}": 1,
    "sync.table_{lanes}": 1,
}
TIMER, SPOTS = {"timer.edges.ring_0": 1, "timer.ages.ring_0": 1}, {"spots.notes": 1}


def _of(detector: int, memories: dict[str, int]) -> dict[str, int]:
    return {CHANNEL.format(d=detector) + name: blocks for name, blocks in memories.items()}


STRIPS = {
    1: {22: _of(0, DETECTOR), 46: FRONT | _of(0, TIMER), 70: {"core.queue.ram": 4} | _of(0, SPOTS)},
    2: {
        22: _of(0, SPOTS | DETECTOR | TIMER),
        46: {"core.joint.bins.counts": 2, "core.joint.bins.copy": 2} | FRONT | {"player.sideband_1_1": 1},
        70: {"core.queue.ram": 6},
        82: _of(1, SPOTS | DETECTOR | TIMER),
    },
}


def placements(config: CoreConfig) -> Iterator[tuple[str, str]]:
    """Each cell's name below the design, and its site. There are none for a core of another size."""
    if config.lanes * config.detectors != LANES or config.detectors not in STRIPS:
        return
    left, middle, right = COLUMNS[config.detectors]

    def site(sites: list[tuple[int, str]], index: int, row: int) -> str:
        return f"X{sites[index][0]}/Y{row}/{sites[index][1]}"

    for pair, (detector, lane) in enumerate(product(range(config.detectors), range(0, config.lanes, 2))):
        (inner, outer, dsp), is_right = QUARTERS[config.detectors][pair // 4]
        first = (right if is_right else left) + pair % 4 * len(INNER)
        names = {"a": lane, "b": lane + 1, "d": detector}
        for row, memories in ((inner, INNER), (outer, OUTER)):
            for index, name in enumerate(memories, first):
                yield f"{name.format(**names)}.block_0", site(RAM_SITES, index, row)
        for index, name in enumerate(MULTIPLIERS, first):
            yield f"{name.format(**names)}.dsp", site(DSP_SITES, index, dsp)
    for row, sizes in STRIPS[config.detectors].items():
        blocks = [f"{name}.block_{block}" for name, count in sizes.items() for block in range(count)]
        for index, name in enumerate(blocks, middle + (right - middle - len(blocks)) // 2):
            yield name.format(lanes=config.lanes), site(RAM_SITES, index, row)
