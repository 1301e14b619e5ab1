"""Puts each detector of a calibration on one of a core's inputs."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self, TypeVar

from ...calibration.calibration import Calibration
from ...gateware.config import MAX_DETECTORS, CoreConfig
from ...gateware.settings import Settings, on_one_core
from ...support.errors import CalibrationError, InputError
from ...waveforms.traces import RATE_TOLERANCE
from .quantise import Quantised, quantise

T = TypeVar("T")
# Some of a calibration's detectors: each as NAME or NAME=INPUT, or their inputs by name. Inputs count from 1.
Inputs = str | Sequence[str] | Mapping[str, int]


@dataclass(frozen=True, eq=False)
class LoadedDetector:
    """index: its input and its page of registers, counted from 0."""

    name: str
    index: int
    loaded: Quantised

    @property
    def top_class(self) -> int:
        return len(self.loaded.calibration.intervals_ps)

    def with_settings(self, **changes: Any) -> Self:
        return replace(self, loaded=replace(self.loaded, settings=replace(self.loaded.settings, **changes)))


def lone_or_all(by_name: dict[str, T]) -> T | dict[str, T]:
    """What users get: a lone detector's result itself, and those of several by name."""
    return next(iter(by_name.values())) if len(by_name) == 1 else by_name


def by_name(result: T | Mapping[str, T], name: str) -> dict[str, T]:
    """The inverse of `lone_or_all`, where a lone detector has this name."""
    return dict(result) if isinstance(result, Mapping) else {name: result}


def inputs_of(names: Sequence[str], chosen: Inputs | None, config: CoreConfig) -> dict[str, int]:
    """The index of each chosen detector. By default, all of `names` are on the core's inputs in order."""
    known, indices = {name.casefold(): name for name in names}, dict[str, int]()
    for given, number in _pairs(names if chosen is None else chosen):
        if (name := known.get(given.casefold())) is None:
            raise InputError(f"The calibration has no detector {given!r}. Choose {' or '.join(names)}.")
        index = names.index(name) if number is None else number - 1
        if name in indices or index in indices.values():
            raise InputError(f"{name} or its input {index + 1} is given twice. Give each detector its own.")
        if not 0 <= index < config.detectors:
            has = "1 SNSPD input" if config.detectors == 1 else f"the SNSPD inputs 1 to {config.detectors}"
            needed = max(len(names), index + 1)
            larger = f", or use a core for more detectors, such as sim://?detectors={needed}"
            raise CalibrationError(
                f"The detector {name} is to be on input {index + 1}, but this core has {has}. Choose the "
                "detectors that are connected, each with --snspd NAME or --snspd NAME=INPUT"
                f"{larger * (0 <= index < MAX_DETECTORS)}."
            )
        indices[name] = index
    if not indices:
        raise InputError(f"No detector is chosen. Name some of {', '.join(names)}.")
    return {name: indices[name] for name in names if name in indices}


def placed(
    calibrations: Mapping[str, Calibration], indices: Mapping[str, int], config: CoreConfig
) -> list[LoadedDetector]:
    """The detectors of `indices`, in the core's integers and with the steps and the anchor of all."""
    quantised = {}
    for name in indices:
        try:
            quantised[name] = quantise(calibrations[name], config)
        except CalibrationError as error:
            raise CalibrationError(f"Detector {name}: " * (len(calibrations) > 1) + str(error)) from None
    together = on_one_core([one.settings for one in quantised.values()], config)
    return [
        LoadedDetector(name, indices[name], replace(one, settings=settings))
        for (name, one), settings in zip(quantised.items(), together, strict=False)
    ]


def for_all_inputs(used: Mapping[int, Settings], config: CoreConfig) -> list[Settings]:
    """Settings for each input, from those of some by their index. The others count no photons."""
    if config.detectors == 1:
        return [used[0]]
    filled = on_one_core(list(used.values()), config)
    own = dict(zip(used, filled, strict=False))
    return [own.get(index, filled[-1]) for index in range(config.detectors)]


def check_live(calibration: Calibration, sample_rate: float | None) -> None:
    """Refuse a calibration that does not hold for the samples on a core's live inputs."""
    if calibration.unit != "codes" or any((c.gain, c.zero) != (1, 0) for c in calibration.channels):
        raise CalibrationError(
            f"The calibration was made on rescaled {calibration.unit}, but the core sees its ADC's "
            "16-bit codes. Convert it with `pnr calibrate --gain`, or calibrate on a `pnr capture`."
        )
    if calibration.preparation.drawn_sync_at is not None:
        raise CalibrationError(
            "The calibration takes the laser's time from an oscilloscope's trigger offsets, which a live "
            "core does not have. Calibrate on recordings with a sync channel, such as a `pnr capture`."
        )
    if sample_rate and not math.isclose(sample_rate, calibration.sample_rate, rel_tol=RATE_TOLERANCE):
        raise CalibrationError(
            f"The calibration was made at {calibration.sample_rate / 1e9:g} GS/s, but the device samples "
            f"at {sample_rate / 1e9:g} GS/s. Calibrate at the device's rate."
        )


def _pairs(chosen: Inputs) -> list[tuple[str, int | None]]:
    if isinstance(chosen, Mapping):
        chosen = [f"{name}={n if isinstance(n, Integral) else repr(n)}" for name, n in chosen.items()]
    pairs = []
    for one in chosen if isinstance(chosen, list | tuple) else [chosen]:
        if not (found := isinstance(one, str) and re.fullmatch(r"([^=]+)(?:=([0-9]{1,3}))?", one)):
            raise InputError(f"{one!r} names no detector of a device. Give NAME, or NAME=INPUT from 1.")
        pairs.append((found[1], None if found[2] is None else int(found[2])))
    return pairs
