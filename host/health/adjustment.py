"""How tracking has moved a loaded calibration's trigger level, biases and thresholds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...calibration.calibration import Calibration
from ...calibration.drift.changes import UNCHANGED, Changes
from ...calibration.drift.readings import Sight
from ...gateware.settings import staged_values
from ...waveforms.traces import Traces
from ..driver.quantise import CODE_BITS, Quantised
from ..driver.register_access import Registers, span

MIN_SCALE, MAX_SCALE = 0.6, 1.6
LINEAR_PS = 150  # beyond this, a delay also changes the peaks' shapes
READ_TRIES = 3


@dataclass(frozen=True, kw_only=True)
class Correction:
    """One change of the core's settings during a run.

    revision: counts the changes. Events carry it modulo 256.
    bias_ps: the total that is added to one photon's projection from now on.
    threshold_scale: what the calibration's thresholds are multiplied by from now on.
    time: when it was made, in seconds since 1970.
    first_record: the first event computed with it or a later one; None until that has been read.
    trigger_level: from now on, in 16-bit codes; None without a sync channel.
    followed: the changes of the set-up that the pulses have shown so far.
    detector: the one that it concerns, where there are several. They share the revisions and the level.
    """

    revision: int
    bias_ps: float
    threshold_scale: float
    time: float
    first_record: int | None = None
    trigger_level: int | None = None
    followed: Changes = UNCHANGED
    detector: str | None = None

    def stored(self) -> dict[str, object]:
        """As plain values for JSON."""
        values = vars(self) | {"followed": self.followed._asdict()}
        return {key: value for key, value in values.items() if key != "detector" or value is not None}


@dataclass(frozen=True, kw_only=True)
class Adjustment:
    """What is added to the loaded settings, in the core's units. `scale` multiplies every threshold.

    biases: one for all phases, or one for each.
    """

    level: int = 0
    biases: tuple[int, ...] = (0,)
    scale: float = 1.0

    def bias_ps(self, loaded: Quantised, records: Traces | None) -> float:
        """What it adds to one photon's projection. What a new level adds can only be told from `records`."""
        if self.level and records is not None:
            before, now = (Sight.of(one, records) for one in (loaded.calibration, self.in_force(loaded)))
            singles = (
                before.on_time & now.on_time & (now.projected_ps < loaded.calibration.intervals_ps[0][1])
            )
            if singles.any():
                return float(np.mean(self.scale * now.projected_ps - before.projected_ps, where=singles))
        return float(np.mean(self.biases)) * loaded.unit_ps

    def staged(self, loaded: Quantised) -> dict[str, list[int]]:
        """The values of the registers that may change during a run, with this adjustment."""
        settings = loaded.settings
        intervals = np.array(settings.intervals).reshape(-1, 2)
        finite = np.isfinite(loaded.calibration.intervals_ps).reshape(-1, 2)
        scaled = np.where(finite, np.rint(intervals * self.scale), intervals).astype(np.int64)
        adjusted = replace(
            settings,
            level=settings.level + self.level,
            biases=tuple(np.add(settings.biases, self.biases).tolist()),
            intervals=tuple(scaled.tolist()),
        )
        return staged_values(adjusted, loaded.config)

    def in_force(self, loaded: Quantised) -> Calibration:
        """A calibration that counts as the adjusted core does. It has the loaded one's thresholds."""
        calibration, copies = loaded.calibration, loaded.settings.banks // loaded.calibration.banks
        snspd, *sync = (
            replace(channel, weights_ps=channel.weights_ps.repeat(copies, axis=0) / self.scale)
            for channel in calibration.channels
        )
        bias_ps = np.repeat(calibration.bias_ps, copies) + np.multiply(self.biases, loaded.unit_ps)
        trigger, moved = calibration.trigger, self.level << CODE_BITS - loaded.config.sample_bits
        return replace(
            calibration,
            snspd=snspd,
            sync=next(iter(sync), None),
            trigger=trigger and replace(trigger, level=trigger.level + moved),
            bias_ps=tuple((bias_ps / self.scale).tolist()),
            trained=tuple(np.repeat(calibration.trained, copies).tolist()),
        )

    def fits(self, loaded: Quantised) -> bool:
        largest = np.abs(np.add(loaded.settings.biases, self.biases)).max()
        return MIN_SCALE <= self.scale <= MAX_SCALE and largest < 1 << loaded.config.bias_bits - 1


UNADJUSTED = Adjustment()


def read_adjustment(registers: Registers, loaded: Quantised, detector: int = 0) -> Adjustment | None:
    """The adjustment that the device holds; None if none explains its biases and thresholds."""
    original, phases_each = UNADJUSTED.staged(loaded), loaded.config.banks // loaded.settings.banks
    lows = [low for low, _ in loaded.calibration.intervals_ps]
    top = max((n for n, low in enumerate(lows) if math.isfinite(low) and low), default=None)
    for _ in range(READ_TRIES):
        blocks = registers.batch(
            {}, [span(name, len(words), 0, detector) for name, words in original.items()]
        )
        held = {name: words.view(np.int32) for name, words in zip(original, blocks, strict=True)}
        added = {name: (held[name] - np.array(words)).tolist() for name, words in original.items()}
        scale = 1.0 if top is None else int(held["interval_low"][top]) / original["interval_low"][top]
        level, biases = added.get("trigger_level", [0])[0], added["phase_bias"][::phases_each]
        # Only a new level or scale brings the phases' biases apart.
        are_apart = len(set(biases)) > 1 and (level or scale != 1)
        found = Adjustment(level=level, biases=tuple(biases if are_apart else biases[:1]), scale=scale)
        # The scale comes from a rounded threshold, so the others may be off by a few units.
        if all(
            np.abs(held[name] - np.array(words)).max() <= 4 for name, words in found.staged(loaded).items()
        ):
            return found
        registers.transport.wait()  # a tracker may be writing them just now
    return None
