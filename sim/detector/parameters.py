"""What describes a synthetic detector, and the named presets."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...recordings.detector_names import MAX_DETECTORS, USUAL_NAMES, check_names
from ...support.arguments import check_types, is_one_of, require_type
from ...support.errors import InputError
from ...support.numbers import parse_setting

# What a field must be, as words and as a test. Any other field must be 0 or more.
_RULES: dict[tuple[str, ...], tuple[str, Callable[[float], bool]]] = {
    ("adc_bits",): ("a whole number from 2 to 16", lambda x: 2 <= x <= 16),
    ("sample_rate",): ("in Hz, from 1e8 to 1e12", lambda x: 1e8 <= x <= 1e12),
    ("rise_ps", "fall_ns", "sync_fwhm_ns"): ("above 0", lambda x: x > 0),
    ("steepening", "shoulder_share", "locked_phase"): ("at least 0 and below 1", lambda x: 0 <= x < 1),
    ("gain_drift", "sync_drift"): ("a relative change of -1 or more, such as -0.1", lambda x: x >= -1),
    ("height", "sync_height", "baseline", "delay_ns", "drift_ps", "reflection"): ("finite", math.isfinite),
}
# How the fields begin that detectors on one digitizer and one sync have in common.
SHARED = ("sample_rate", "adc_bits", "locked_phase", "sync_")
# How each of several detectors differs from their model: more cable in ns, and factors on height and advance.
_VARIATIONS = ((0.0, 1.0, 1.0), (3.1, 0.75, 1.25), (-1.7, 1.2, 1.1), (5.3, 0.6, 1.4))


@dataclass(frozen=True, kw_only=True)
class Detector:
    """An SNSPD, a sync photodiode and their digitizer. Levels are in 16-bit codes.

    docs/synthetic-detector.md explains each field. Vary a preset with `dataclasses.replace`.
    """

    # The digitizer.
    sample_rate: float = 5e9
    adc_bits: int = 14
    locked_phase: float | None = None
    noise: float = 90.0
    noise_correlation_ps: float = 0.0
    baseline: float = 0.0
    wander: float = 100.0

    # The sync pulse, and the cables.
    sync_height: float = 16000.0
    sync_fwhm_ns: float = 1.2
    sync_noise: float = 40.0
    delay_ns: float = 6.0
    reflection: float = 0.0
    reflection_ns: float = 2.5

    # What drifts, and when.
    drift_ps: float = 0.0
    gain_drift: float = 0.0
    sync_drift: float = 0.0
    drift_after_s: float = 0.0
    drift_s: float = 0.0

    # The one-photon pulse.
    height: float = 14000.0
    height_scatter: float = 0.01
    rise_ps: float = 900.0
    fall_ns: float = 6.0
    jitter_ps: float = 12.0
    tail_ps: float = 10.0
    shoulder_share: float = 0.0
    shoulder_ps: float = 80.0

    # What a second photon changes.
    advance_ps: float = 64.0
    steepening: float = 0.03
    height_gain: float = 0.0
    jitter_exponent: float = 0.5

    # Between pulses.
    dark_rate: float = 100.0
    recovery_ns: float = 0.0
    recovery_delay_ps: float = 200.0

    def __post_init__(self) -> None:
        check_types(Detector, vars(self))
        for name, value in vars(self).items():
            if value is None:
                continue
            rules = (rule for names, rule in _RULES.items() if name in names)
            wanted, holds = next(rules, ("0 or more", lambda x: x >= 0))
            if not holds(value):
                raise InputError(f"The detector's {name} must be {wanted}, not {value!r}.", "out_of_range")
            most = 1e9 if name.endswith(("_ps", "_s", "_rate")) else 1e6
            if name != "sample_rate" and abs(value) > most:
                raise InputError(f"{name} is {value:g}, and the limit is {most:g}. Lower it.", "out_of_range")

    @property
    def trigger_level(self) -> int:
        """Half of the sync pulse, before any drift. A laser pulse's time is when its sync is half up."""
        return round(self.sync_height / 2)

    def samples(self, ns: float) -> float:
        return ns * 1e-9 * self.sample_rate

    def drifted(self, times: NDArray[Any]) -> NDArray[np.float64]:
        """How much of the drift has happened at these times, which are in samples: from 0 to 1."""
        since_s = times / self.sample_rate - self.drift_after_s
        if self.drift_s:
            return np.asarray(np.clip(since_s / self.drift_s, 0, 1))
        return np.asarray((since_s >= 0) | (self.drift_after_s == 0), np.float64)


DETECTORS: Mapping[str, Detector] = MappingProxyType(
    {
        "demo": Detector(),
        "paper": Detector(jitter_ps=13.5, tail_ps=17.5, shoulder_share=0.06, advance_ps=64.0, steepening=0.0),
        "height": Detector(height=9000.0, advance_ps=0.0, steepening=0.0, height_gain=0.08),
        "echo": Detector(
            height=-14000.0, delay_ns=-30.0, reflection=0.25, noise=150.0, noise_correlation_ps=200.0
        ),
        "blind": Detector(advance_ps=0.0, steepening=0.0, jitter_exponent=0.0),
    }
)
DetectorOrSeveral = Detector | str | Mapping[str, Detector | str]


def find_detector(detector: Detector | str, changes: Mapping[str, str] = MappingProxyType({})) -> Detector:
    """The detector itself or the preset of that name, with changes as text, by [NAME.]FIELD."""
    require_type(detector, Detector | str, "detector")
    if isinstance(detector, str):
        if detector not in DETECTORS:
            presets = ", ".join(DETECTORS)
            raise InputError(f"There is no detector {detector!r}. Choose one of {presets}.", "unknown_preset")
        detector = DETECTORS[detector]
    for key, text in changes.items():
        if (name := key.rpartition(".")[2]) not in vars(detector):
            fields = ", ".join(vars(detector))
            raise InputError(f"The detector has no field {name!r}. Choose from {fields}.", "unknown_option")
        try:
            value: Any = int(text) if name == "adc_bits" else parse_setting(name, text)
        except ValueError:
            raise InputError(f"{key} cannot be {text!r}. Give a number.", "not_a_number") from None
        detector = replace(detector, **{name: value})
    return detector


def several_detectors(names: int | Sequence[str] = 2, like: Detector | str = "demo") -> dict[str, Detector]:
    """Detectors by name. The first is `like`, and the others have other cables, heights and advances.

    names: the names, or their number. Two are then herald and signal, and more are a, b, c and d.
    """
    require_type(names, int | list | tuple, "names")
    if not isinstance(names, Sequence):
        if not 1 <= names <= MAX_DETECTORS:
            raise InputError(f"Cannot make {names} detectors. Ask for 1 to {MAX_DETECTORS}.", "out_of_range")
        names = USUAL_NAMES[names]
    check_names(names)
    model = find_detector(like)
    return {
        name: replace(
            model,
            delay_ns=model.delay_ns + cable_ns,
            height=model.height * height,
            advance_ps=model.advance_ps * advance,
        )
        for name, (cable_ns, height, advance) in zip(names, _VARIATIONS, strict=False)
    }


def described_detectors(
    preset: str, names: str | None, light: str, settings: Mapping[str, str]
) -> dict[str, Detector]:
    """The detectors that the options of `pnr synth` or of sim:// describe.

    names: their number, or their names with commas.
    settings: the text of each FIELD that changes for all detectors, and of each NAME.FIELD.
    """
    changes: dict[str, dict[str, str]] = {}
    for key, text in settings.items():
        changes.setdefault(key.rpartition(".")[0], {})[key] = text
    names, model = names or ("2" if light == "pairs" else "1"), find_detector(preset, changes.pop("", {}))
    detectors = several_detectors(int(names) if names.isdecimal() else names.split(","), model)
    if unknown := [key for name in changes if name not in detectors for key in changes[name]]:
        raise InputError(f"{unknown[0]} names no detector. Use {' or '.join(detectors)}.", "unknown_option")
    return {name: find_detector(detector, changes.get(name, {})) for name, detector in detectors.items()}


def find_detectors(given: DetectorOrSeveral, light: str) -> dict[str, Detector]:
    """Each detector by name. One without a name is "snspd", or for photon pairs the model of both."""
    if not isinstance(given, Mapping):
        return several_detectors(2 if is_one_of(light, "pairs") else 1, find_detector(given))
    check_names(list(given))
    detectors = {name: find_detector(detector) for name, detector in given.items()}
    for key in Detector.__dataclass_fields__:
        if key.startswith(SHARED) and len({getattr(detector, key) for detector in detectors.values()}) > 1:
            cause = f"The detectors differ in {key}, but share a digitizer and a sync"
            raise InputError(f"{cause}. Make it equal.", "detectors_differ")
    return detectors
