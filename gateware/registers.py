"""The register map: the one source for the gateware, the driver, the C header and the docs."""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

from amaranth import signed
from amaranth.lib import wiring
from amaranth.lib.wiring import Out

from .config import GATES, MAX_DETECTORS, CoreConfig
from .formats import REVISION_BITS, SPOT_NOTE_WORDS

PRODUCT_ID = int.from_bytes(b"SPNR")
MAP_VERSION = 2  # a core with one detector reports 1
PAGE_WORDS = 0x2000  # from one detector's registers to the next one's
WEIGHT_BITS = 24  # of a word in a weights table; then two each for the click and the arrival test's signs
DETECTOR_WORDS = 0x4000  # what each of several detectors gets of a memory for samples
SPOT_GAP_BITS = 24
NO_SUM = 31  # the bit of `gate_sums` for a sum with a click that has no photon number
# The groups of registers that each detector has for itself.
DETECTOR_GROUPS = (
    *("stored", "bank", "snspd", "sync", "click", "arrival", "timer", "recovery"),
    *("histogram", "spot", "phase", "interval", "tally"),
)
# A program that does not know these must not inherit them. Every program writes `window_steps`.
CLEARED_BY_STEPS = ("window_ahead", "output_gate", "gate_enabled")
_PREFIXES = {"bank": "trigger_bank_", "tally": "count_"}
_UNPREFIXED = ("core", "status", "control", "stored")
Row = tuple[Any, ...]


class Access(enum.Enum):
    STATUS = "read only"
    COUNTER = "read only, as of the last snapshot"
    CONTROL = "read and write"
    SETTING = "read; write only while `run` is 0"
    LOAD = "write only"
    STAGED = "read and write; in force from the next write to `revision`"


@dataclass(frozen=True)
class Register:
    """One register, or an array of `count` of which a small core may have only the first `used`.

    A value reads back extended to 32 bits. A counter takes two words, the low one first. In a core that
    lacks the register, its shape has no bits.
    """

    group: str
    field: str
    address: int
    access: Access
    shape: Callable[[CoreConfig], Any]
    doc: str
    count: int = 1
    used: Callable[[CoreConfig], int] = lambda _: 1

    @property
    def name(self) -> str:
        prefix = "" if self.group in _UNPREFIXED else _PREFIXES.get(self.group, f"{self.group}_")
        return prefix + self.field

    @property
    def is_shared(self) -> bool:
        """Whether all detectors' pages show the same register."""
        return self.group not in DETECTOR_GROUPS

    @property
    def words_each(self) -> int:
        return 2 if self.access is Access.COUNTER else 1

    def access_in(self, config: CoreConfig) -> Access:
        fixed_level = self.name == "trigger_level" and not config.setup_checks
        return Access.SETTING if fixed_level else self.access


@dataclass(frozen=True)
class MemoryRange:
    """A memory's `words` addresses, a power of two. A small core may fill only the first of them.

    stride: from one detector's memory to the next one's, where each has its own.
    """

    name: str
    address: int
    words: int
    access: Access
    doc: str
    stride: int = 0


def _sample(config: CoreConfig) -> Any:
    return signed(config.sample_bits)


def _projection(config: CoreConfig) -> Any:
    return signed(config.projection_bits)


def _pointer(config: CoreConfig) -> range:
    return range(2 * config.event_depth)


def _counter(config: CoreConfig) -> int:
    return config.counter_bits


def _arrival_bound(config: CoreConfig) -> Any:
    return signed(config.click_bits) if config.setup_checks else 0


def _with_spots(bits: int) -> Callable[[CoreConfig], int]:
    return lambda config: bits if config.spot_rows else 0


def _gate(field: str, shape: Callable[[CoreConfig], Any], doc: str) -> Row:
    return field, lambda config: shape(config) if config.gates else 0, doc, GATES, lambda _: GATES


def _lag(point: str) -> list[Row]:
    return [
        ("lag_beats", lambda c: range(c.max_lag_beats + 1), f"Whole beats from {point} to the anchor."),
        ("lag_lanes", lambda c: c.lane_bits, "The rest of that distance, in samples."),
    ]


_WINDOW: list[Row] = [
    *_lag("the window's last sample"),
    ("first_index", lambda c: signed(c.index_bits + 4), "Window length − `window_steps` × lanes."),
    ("clip_low", _sample, "A sample in the window at or below this is clipped."),
    ("clip_high", _sample, "A sample in the window at or above this is clipped."),
]


# fmt: off
# By group, first address and access: registers at consecutive addresses. A row is field, shape and doc,
# and for an array also count and used.
_TABLE: dict[tuple[str, int, Access], list[Row]] = {
    ("core", 0x00, Access.STATUS): [
        ("product_id", 32, f"0x{PRODUCT_ID:08X}, the letters SPNR."),
        ("map_version", 32, "1, or 2 with several detectors. Rises only if an old driver would go wrong."),
        ("build_id", 32, "Identifies the build, as in its manifest."),
        ("latency", 32, "Clocks from the anchor's beat to the strobe, under these settings."),
        ("sample_rate_khz", 32, "The sample rate of the live inputs; 0 if unknown."),
        *((field.name, 32, "The core's parameter of this name.") for field in fields(CoreConfig)),
    ],
    ("status", 0x1E, Access.STATUS): [("clearing", 1, "1 while the core clears the last run.")],
    ("control", 0x1F, Access.CONTROL): [
        ("clear", 1, "A write while `run` is 0 clears all that a new run would, without arming."),
    ],
    ("status", 0x20, Access.STATUS): [
        ("armed", 1, "1 while the core takes triggers."),
        ("events_written", _pointer, "Events put in the FIFO, modulo 2 × `event_depth`."),
        ("events_freed", _pointer, "Events freed from the FIFO, modulo 2 × `event_depth`."),
    ],
    ("stored", 0x23, Access.STATUS): [
        ("records_captured", lambda c: range(c.capture_depth + 2), "Records in the capture memory."),
    ],
    ("status", 0x24, Access.STATUS): [
        ("input_fault", 1, "The design around the core reported broken sample streams during this run."),
        ("replay_depth", 16, "Beats in the replay memory; 0 where the design has none."),
        ("replay_played", 16, "Beats played, modulo 2 × `replay_depth`."),
    ],
    ("stored", 0x27, Access.STATUS): [("spots_taken", _with_spots(32), "Spots taken in this run.")],
    ("control", 0x28, Access.CONTROL): [
        ("run", 1, "From 0 to 1: clear counters, FIFO, histogram, capture and time, then arm. 0 disarms."),
        ("token", 32, "Free for the host. It reads 0 after a reset, which is how the driver notices one."),
        ("release", _pointer, "Frees the FIFO up to this value of `events_written`."),
        ("snapshot", 8, "A write copies all counters at one clock. The value is a tag for the writer."),
        ("revision", REVISION_BITS, "A write puts all staged values in force between two events."),
        ("replay_enable", 1, "The samples come from the replay memory, not from the live inputs."),
        ("replay_until", 16, "Replay runs until `replay_played` has this value."),
    ],
    ("status", 0x2F, Access.STATUS): [
        ("committing", lambda c: c.setup_checks,
            "A new level is on its way. Writes to staged registers and `revision` are ignored meanwhile."),
    ],
    ("trigger", 0x30, Access.SETTING): [
        ("source", 2, "0: a crossing on sync. 1: the external trigger. 2: free running."),
    ],
    ("trigger", 0x31, Access.STAGED): [
        ("level", _sample,
            "The first sync sample at or past this level triggers. A setting without `setup_checks`."),
    ],
    ("trigger", 0x32, Access.SETTING): [
        ("falling", 1, "1: trigger on a falling edge. 0: on a rising one."),
        ("holdoff", lambda c: c.time_bits, "The fewest samples between two triggers."),
    ],
    ("bank", 0x34, Access.SETTING): [
        ("mask", lambda c: max(c.phase_bits, 1), "The phase bits that choose a bank."),
    ],
    ("window", 0x38, Access.SETTING): [
        ("steps", lambda c: range(c.beats(c.max_window) + 1), "The longest window, in beats, rounded up."),
        ("start_beats", lambda c: range(c.max_start_beats + 1), "Whole beats from trigger to first step."),
        ("start_lanes", lambda c: c.lane_bits, "The rest of that distance, in samples."),
        ("ahead", lambda c: c.run_ahead,
            "1: run ahead, if `window_start_beats` reaches `lead_cycles` and each `sync_lag_beats` 4. "
            "Writing `window_steps` clears it."),
    ],
    ("snspd", 0x40, Access.SETTING): _WINDOW,
    ("sync", 0x48, Access.SETTING): _WINDOW,
    ("click", 0x50, Access.SETTING): [
        ("threshold", lambda c: signed(c.click_bits), "The click threshold, minus the count of −1 signs."),
    ],
    ("arrival", 0x51, Access.SETTING): [
        ("low", _arrival_bound, "The lowest sum of a click that is on time, minus the count of −1 signs."),
        ("high", _arrival_bound, "The highest such sum, likewise. A window without signs always passes."),
    ],
    ("timer", 0x54, Access.SETTING): [
        *_lag("the sample at which `since_click` is measured"),
        ("edge_level", lambda c: signed(c.sample_bits + 1), "The change over 8 samples that makes an edge."),
        ("external", 1, "1: take `since_click` from the input, and do not measure it."),
    ],
    ("recovery", 0x5A, Access.SETTING): [
        ("flag_below", lambda c: c.time_bits, "Flag events with fewer samples since the last click."),
        ("shift", 4, "The time since a click, shifted right by this, indexes `corrections_table`."),
    ],
    ("output", 0x60, Access.SETTING): [
        ("min_photons", lambda c: range(7 * c.detectors + 1),
            "Keeps events with fewer photons in all out of the FIFO. `photons` −1 counts as 1."),
        ("stream", 1, "Events leave on the event stream, not through `events`."),
        ("gate", lambda c: c.gates,
            "Bit g: queue only events that meet gate g's condition. Writing `window_steps` clears it."),
    ],
    ("histogram", 0x64, Access.SETTING): [
        ("start", _projection, "The projection at which bin 0 begins."),
        ("shift", 5, "A bin is 2 to this power wide. The outer bins take all that lies beyond."),
    ],
    ("capture", 0x68, Access.SETTING): [
        ("mode", 2, "0: off. 1: any record. 2: clicks only. While on, only captured events are queued."),
    ],
    ("spot", 0x69, Access.SETTING): [
        ("gap", _with_spots(SPOT_GAP_BITS),
            "The fewest clocks between two spots; 0 for none. `capture_mode` must be 0."),
        ("patience", _with_spots(16), "The most records without a click that four spots may pass over."),
    ],
    ("phase", 0x6C, Access.SETTING): [
        ("untrained", lambda c: c.banks, "Bit i flags events of trigger phase i as untrained."),
    ],
    ("phase", 0x70, Access.STAGED): [
        ("bias", lambda c: signed(c.bias_bits), "Added to the projection, for each phase.",
            8, lambda c: c.banks),
    ],
    ("interval", 0x78, Access.STAGED): [
        ("low", _projection, "Entry i: the lowest projection that counts as i + 1 photons.",
            7, lambda c: c.max_photons),
        ("high", _projection, "Entry i: the first projection above that class.",
            7, lambda c: c.max_photons),
    ],
    ("count", 0x90, Access.COUNTER): [
        ("triggers", _counter, "All triggers."),
        ("lost_busy", _counter, "Triggers that came less than `window_steps` beats after a served one."),
        ("lost_full", _counter, "Events that found the FIFO full."),
        ("filtered", _counter, "Events kept out by `output_min_photons`, `output_gate` or capture."),
        ("queued", _counter, "Events put in the FIFO."),
        ("waiting", lambda c: range(c.event_depth + 1), "Events in the FIFO."),
    ],
    ("tally", 0x9C, Access.COUNTER): [
        ("clipped", _counter, "Events flagged as clipped."),
        ("recovery", _counter, "Events flagged as in recovery."),
        ("untrained", _counter, "Events flagged as untrained."),
        ("no_verdict", _counter, "Clicks that fit no photon number, or are stray."),
        ("photons", _counter, "Entry n: events of n photons.", 8, lambda c: c.max_photons + 1),
        ("stray", lambda c: c.counter_bits * c.setup_checks, "Clicks that failed the arrival test."),
    ],
    ("count", 0xB6, Access.COUNTER): [
        _gate("gates", _counter, "Entry g: the events that have opened gate g."),
    ],
    ("gate", 0xC0, Access.SETTING): [
        ("enabled", lambda c: c.gates, "Bit g lets gate g open. Writing `window_steps` clears it."),
        _gate("delay_beats", lambda c: range(c.beats(c.max_gate_delay) + 1),
            "Whole clocks by which the gate opens later than it could."),
        _gate("delay_lanes", lambda c: c.lane_bits, "The rest of that delay, in samples."),
        _gate("width_beats", lambda c: range(c.beats(1 << c.time_bits)), "Whole clocks that it is open."),
        _gate("width_lanes", lambda c: c.lane_bits, "The rest of that width, in samples."),
        _gate("doubtful", lambda c: c.detectors, "Bit d: doubt on detector d does not keep the gate shut."),
        _gate("summed", lambda c: c.detectors, "Bit d: detector d's photons enter the sum."),
        _gate("sums", lambda _: 32, f"Bit n: the sum may be n. Bit {NO_SUM}: a part may be unclassified."),
        ("numbers", lambda c: 9 if c.gates else 0,
            "Entry 2d + g, for detector d and gate g. Bit n: it may count n. Bit 8: or be unclassified.",
            GATES * MAX_DETECTORS, lambda c: GATES * c.detectors),
    ],
}

_WEIGHTS = f"Bits 0 to {WEIGHT_BITS - 1}: a signed coefficient. Bank b of B starts at b × `max_window` / B."
_ROW = "of `lanes` words rounded up to a power of two. A word is a lane: SNSPD low, sync high."
_MEMORIES = [
    MemoryRange("corrections_table", 0x100, 32, Access.SETTING,
        "Signed; added to a projection in recovery.", PAGE_WORDS),
    MemoryRange("snspd_weights", 0x200, 512, Access.SETTING,
        f"{_WEIGHTS} The next two bits: the sample's sign in the click test (0, 1, or 3 for −1). "
        "With `setup_checks`, two more: its sign in the arrival test.", PAGE_WORDS),
    MemoryRange("sync_weights", 0x400, 512, Access.SETTING, _WEIGHTS, PAGE_WORDS),
    MemoryRange("histogram", 0x800, 2048, Access.STATUS,
        "Clicks by projection, two words a bin. Reading the low word latches the high one.", PAGE_WORDS),
    MemoryRange("spot_notes", 0x1000, 2048 * SPOT_NOTE_WORDS, Access.STATUS,
        "Two words for each spot or captured record, the low one first: `since_click` from bit 0, `revision` "
        "from 20, and the anchor's lane from 28.", PAGE_WORDS),
    MemoryRange("events", 0x8000, 0x8000, Access.STATUS,
        "The FIFO: event i is entry i modulo `event_depth`, of 4 words, 8 for two or three detectors, or 16 "
        "for four. Reading does not free it."),
    MemoryRange("capture", 0x10000, 0x10000, Access.STATUS, f"One row a step, {_ROW}", DETECTOR_WORDS),
    MemoryRange("replay_samples", 0x20000, 0x10000, Access.LOAD,
        f"One row a beat, {_ROW} Only the first detector's sync counts.", DETECTOR_WORDS),
    MemoryRange("replay_sideband", 0x30000, 0x10000, Access.LOAD,
        "Two words a beat. First `veto`. Then `since_click` from bit 0, `trigger` at 20, `lane` from 21. "
        "Of a later detector's, only `since_click` counts.",
        DETECTOR_WORDS),
    MemoryRange("joint", 0x30000, 0x4000, Access.STATUS,
        "Events by all detectors' photon numbers, two words a bin, latched as in `histogram`. "
        "The index has a digit for each detector, the first lowest, in base `max_photons` + 2. "
        "A digit's highest value is unclassified. Writes to these addresses go to `replay_sideband`."),
]
# fmt: on


def _registers() -> Iterator[Register]:
    for (group, address, access), rows in _TABLE.items():
        for field, shape, doc, *array in rows:
            of_config = shape if callable(shape) else lambda _, fixed=shape: fixed
            yield (register := Register(group, field, address, access, of_config, doc, *array))
            address += register.count * register.words_each


REGISTERS = {register.name: register for register in _registers()}
MEMORIES = {memory.name: memory for memory in _MEMORIES}


def address_of(name: str, detector: int = 0) -> int:
    """A word address. Each detector has a page, which is laid out as in a core of one detector."""
    if name in REGISTERS:
        return REGISTERS[name].address + PAGE_WORDS * detector
    return MEMORIES[name].address + MEMORIES[name].stride * detector


def map_version(config: CoreConfig) -> int:
    return 1 if config.detectors == 1 else MAP_VERSION


def group_signature(config: CoreConfig, group: str) -> wiring.Signature:
    """A signature with an output for each register of `group`."""
    members = {}
    for register in REGISTERS.values():
        if register.group == group:
            member = Out(register.shape(config))
            members[register.field] = member.array(register.used(config)) if register.count > 1 else member
    return wiring.Signature(members)
