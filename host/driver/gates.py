"""Gates in a physicist's units, and their settings in a core."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import product

import numpy as np

from ...gateware.config import GATES, MAX_DETECTORS
from ...gateware.formats import NO_VERDICT, RAW_EVENT
from ...gateware.readout.event_queue import passes_filter
from ...gateware.readout.gates import ANY_NUMBER, GateSettings, meets
from ...support.arguments import check_types, require_type
from ...support.errors import DeviceError, InputError
from .conditions import bits_of, in_words, masks_of, named
from .loading import LoadedDetector
from .register_access import Registers, span


@dataclass(frozen=True)
class Gate:
    """An output of the core that opens for each event whose photon numbers meet `condition`.

    condition: such as "herald=2", "herald>=1,signal=0", "a+b=2" or "sum>=3". A lone detector is "photons".
    delay_ns: from the trigger to the opening, by default as short as the core can make it.
    width_ns: how long it stays open. Both times are rounded to whole samples.
    doubtful: an event that is doubtful on any detector leaves the gate shut. Name the detectors whose doubt
        is to be ignored, or give True or "all" for all.
    """

    condition: str
    _: KW_ONLY
    delay_ns: float | None = None
    width_ns: float = 10.0
    doubtful: bool | tuple[str, ...] = False

    def __post_init__(self) -> None:
        if isinstance(self.doubtful, str | list):
            object.__setattr__(self, "doubtful", _as_doubtful(self.doubtful))
        check_types(Gate, vars(self))
        for name in self.doubtful if isinstance(self.doubtful, tuple) else ():
            require_type(name, str, "A name in doubtful")
        if not 0 < self.width_ns < math.inf:
            raise InputError(f"A gate's width is {self.width_ns} ns. Give a time above 0.")
        if self.delay_ns is not None and not math.isfinite(self.delay_ns):
            raise InputError(f"A gate's delay is {self.delay_ns} ns. Give a finite time, or none.")


def is_none(given: object) -> bool:
    """Whether this stands for no gate or no filter."""
    return given is None or (isinstance(given, str) and given.strip().casefold() == "none")


def _as_doubtful(given: str | list[str]) -> bool | tuple[str, ...]:
    if not isinstance(given, str):
        return tuple(given)
    names = tuple(name.strip() for name in given.split(","))
    return {"all": True, "none": False}.get(given.strip().casefold(), names)


GateLike = Gate | str
GatesLike = GateLike | Sequence[GateLike | None]  # in the order of the outputs; None leaves one shut
Gates = tuple[Gate | None, ...]


def _as_gate(given: GateLike | None) -> Gate | None:
    if is_none(given):
        return None
    return Gate(given) if isinstance(given, str) else require_type(given, Gate, "A gate", "Text will do too.")


def with_gates(
    detectors: Sequence[LoadedDetector], gates: GatesLike, keep: GateLike | None
) -> list[LoadedDetector]:
    """The detectors with these gates in their settings, and with the filter `keep`."""
    listed = gates if isinstance(gates, Sequence) and not isinstance(gates, str) else [gates]
    given, kept, config = [_as_gate(one) for one in listed], _as_gate(keep), detectors[0].loaded.config
    if (any(given) or kept) and not config.gates:
        raise DeviceError(
            "This core has no gates, so it can neither open one nor filter by a condition. Use its "
            "feed-forward pins and --min-photons, or build or export a core with gates."
        )
    if len(given) > GATES:
        raise InputError(f"There are {len(given)} gates, and a core has {GATES}. Give at most that many.")
    shut = GateSettings(delay=detectors[0].loaded.settings.earliest_gate(config), width=0)
    placed = [_timed(gate, detectors) if gate else shut for gate in given + [None] * (GATES - len(given))]
    index = None
    if kept:
        wanted = _untimed(kept, detectors)
        # A mere condition that a gate has too means that gate's events.
        held = [replace(one, delay=shut.delay, width=0) for one in placed]
        held = [replace(one, doubtful=0) for one in held] if isinstance(keep, str) else held
        if wanted in held:
            index = held.index(wanted)
        elif shut in placed:
            placed[index := placed.index(shut)] = wanted
        else:
            raise InputError(
                "The filter takes a gate's place, and both are in use. Keep the events of one of them: "
                f"{' or '.join(repr(gate.condition) for gate in given if gate)}."
            )
    return [one.with_settings(gates=tuple(placed[: config.gates]), filter_gate=index) for one in detectors]


def check_filter(detectors: Sequence[LoadedDetector], min_photons: int) -> None:
    """Refuse a `min_photons` that no event can reach, alone or together with the detectors' filter."""
    loaded, classes = detectors[0].loaded, [range(NO_VERDICT, own.top_class + 1) for own in detectors]
    events = np.zeros((math.prod(map(len, classes)), loaded.config.detectors), RAW_EVENT)
    events["photons"][:, [detector.index for detector in detectors]] = list(product(*classes))
    enough = passes_filter(events["photons"], min_photons)
    if not enough.any():
        top = np.abs(events["photons"]).sum(axis=1).max()
        raise InputError(
            f'No event can pass --min-photons {min_photons}, since the calibration counts only to "{top} or '
            'more". Ask for fewer, or calibrate with more --classes.'
        )
    index, gates = loaded.settings.filter_gate, loaded.settings.gates
    if index is not None and not meets(gates[index], events[enough]).any():
        raise InputError(
            f"No event can pass both --min-photons {min_photons} and --keep "
            f"{in_words(gates[index], detectors)!r}. Leave one of them out."
        )


def gates_in(detectors: Sequence[LoadedDetector]) -> tuple[Gates, Gate | None]:
    """The gates in these detectors' settings, up to the last that can open, and the filter, without times."""
    settings, ns = detectors[0].loaded.settings, _sample_ns(detectors)

    def described(gate: GateSettings) -> Gate:
        names = tuple(one.name for one in detectors if gate.doubtful >> one.index & 1)
        return Gate(in_words(gate, detectors), doubtful=len(names) == len(detectors) or names or False)

    def timed(gate: GateSettings) -> Gate:
        times = round(gate.delay * ns, 6), round(gate.width * ns, 6)
        return replace(described(gate), delay_ns=times[0], width_ns=times[1])

    gates = [timed(gate) if gate.width else None for gate in settings.gates]
    while gates and gates[-1] is None:
        gates.pop()
    keep = None if settings.filter_gate is None else described(settings.gates[settings.filter_gate])
    return tuple(gates), keep


def with_gates_of_core(detectors: Sequence[LoadedDetector], registers: Registers) -> list[LoadedDetector]:
    """The detectors with the gates and the filter that another program has given the core."""
    config = registers.config
    if not config.gates:
        return list(detectors)
    fields = ("delay_beats", "delay_lanes", "width_beats", "width_lanes", "doubtful", "summed", "sums")
    spans = [span("gate_enabled"), span("output_gate"), span("gate_numbers", GATES * config.detectors)]
    blocks = registers.batch({}, spans + [span(f"gate_{name}", GATES) for name in fields])
    (enabled,), (filtering,), numbers, *others = (words.tolist() for words in blocks)
    earliest, gates = detectors[0].loaded.settings.earliest_gate(config), []
    for index in range(GATES):
        held = {name: words[index] for name, words in zip(fields, others, strict=True)}
        delay, width = (
            held.pop(f"{name}_beats") * config.lanes + held.pop(f"{name}_lanes")
            for name in ("delay", "width")
        )
        own = (*numbers[index::GATES], *[ANY_NUMBER] * MAX_DETECTORS)[:MAX_DETECTORS]
        gates.append(
            GateSettings(delay=earliest + delay, width=width * (enabled >> index & 1), numbers=own, **held)
        )
    filter_gate = filtering.bit_length() - 1 if filtering else None
    return [one.with_settings(gates=tuple(gates), filter_gate=filter_gate) for one in detectors]


def _sample_ns(detectors: Sequence[LoadedDetector]) -> float:
    return 1e9 / detectors[0].loaded.calibration.sample_rate


def _untimed(gate: Gate, detectors: Sequence[LoadedDetector]) -> GateSettings:
    loaded, ignored = detectors[0].loaded, list(detectors) if gate.doubtful else []
    if isinstance(names := gate.doubtful, tuple):
        ignored = list(
            {one for name in names for one in named(name, detectors, "The list of doubtful detectors", "all")}
        )
    earliest = loaded.settings.earliest_gate(loaded.config)
    return replace(masks_of(gate.condition, detectors), delay=earliest, doubtful=bits_of(ignored))


def _timed(gate: Gate, detectors: Sequence[LoadedDetector]) -> GateSettings:
    untimed, config, ns = _untimed(gate, detectors), detectors[0].loaded.config, _sample_ns(detectors)
    earliest, latest, widest = (
        untimed.delay,
        untimed.delay + config.max_gate_delay,
        (1 << config.time_bits) - 1,
    )

    def samples(time_ns: float) -> int:
        return round(min(max(time_ns / ns, -1), latest + widest))  # a huge time must not overflow

    delay, width = earliest if gate.delay_ns is None else samples(gate.delay_ns), samples(gate.width_ns)
    if not earliest <= delay <= latest:
        advice = _how_to_open_sooner(detectors) * (delay < earliest)
        raise InputError(
            f"The gate {gate.condition!r} cannot open {gate.delay_ns:g} ns after the trigger. With this core "
            f"and calibration, give a delay from {earliest * ns:.6g} to {latest * ns:.6g} ns, or leave it "
            f"out for the earliest.{advice}"
        )
    if not 1 <= width <= widest:
        raise InputError(
            f"The gate {gate.condition!r} cannot stay open for {gate.width_ns:g} ns. Give a width from "
            f"{ns:.6g} to {widest * ns:.9g} ns."
        )
    return replace(untimed, delay=delay, width=width)


def _how_to_open_sooner(detectors: Sequence[LoadedDetector]) -> str:
    config, each = detectors[0].loaded.config, [one.loaded.settings for one in detectors]
    anchor, ends = each[0].anchor(config), [one.snspd.last for one in each]
    if anchor > max(ends):
        return " More lead of the sync would give the verdict sooner after the click, as `pnr load` shows."
    latest = " The verdict waits for the latest detector, so load only those that the gate needs."
    return latest * (min(ends) < anchor)
