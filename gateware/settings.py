"""A core's settings as integers, and the register values that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import SupportsInt

import numpy as np
from numpy.typing import NDArray

from ..calibration.calibration import ArrivalTest
from ..support.arguments import check_types
from .config import GATES, CoreConfig
from .formats import CaptureMode, TriggerSource
from .readout.gates import GateSettings
from .registers import WEIGHT_BITS
from .stages import SYNC_LAG_BEATS, stages_of


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelSettings:
    """One channel's window, which starts `offset` samples after the trigger. weights: banks × length."""

    offset: int
    weights: NDArray[np.int64] = field(repr=False)
    clip_low: int
    clip_high: int

    @classmethod
    def unused(cls, banks: int) -> "ChannelSettings":
        return cls(offset=0, weights=np.zeros((banks, 0), np.int64), clip_low=0, clip_high=0)

    @property
    def length(self) -> int:
        return int(self.weights.shape[1])

    @property
    def last(self) -> int:
        return self.offset + self.length - 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """A `Calibration` in one core's integer units, as `quantise` makes it. Times are in samples.

    They are one detector's. On a core with several, `on_one_core` makes them share their steps.

    longest_window, last_sample: the most samples in any detector's window, and the latest `last_needed`.
    gates: those that are in use, from the first.
    filter_gate: only events that meet the condition of this gate, counted from 0, are queued.
    """

    source: TriggerSource
    level: int
    falling: bool
    holdoff: int
    snspd: ChannelSettings
    sync: ChannelSettings
    click_signs: NDArray[np.int8] = field(repr=False)
    click_threshold: int
    arrival: ArrivalTest | None = None
    biases: tuple[int, ...]
    untrained: tuple[bool, ...]
    intervals: tuple[tuple[int, int], ...]
    edge_level: int
    lookback: int
    flag_below: int = 0
    correction_shift: int = 0
    corrections: tuple[int, ...] = ()
    external_since: bool = False
    min_photons: int = 0
    stream: bool = False
    histogram_start: int = 0
    histogram_shift: int = 0
    capture: CaptureMode = CaptureMode.OFF
    spot_gap: int = 0  # the fewest clocks between two sampled waveforms; 0 for none
    spot_patience: int = 0  # the most records without a click that four of them may skip
    longest_window: int = 0
    last_sample: int = 0
    gates: tuple[GateSettings, ...] = ()
    filter_gate: int | None = None

    @property
    def banks(self) -> int:
        return len(self.biases)

    @property
    def channels(self) -> list[ChannelSettings]:
        """The channels whose window is not empty."""
        return [channel for channel in (self.snspd, self.sync) if channel.length]

    def steps(self, config: CoreConfig) -> int:
        """The clocks that an event occupies the multipliers."""
        return config.beats(max(self.longest_window, self.snspd.length, self.sync.length))

    def anchor(self, config: CoreConfig) -> int:
        """The sample that latency counts from, in samples after the trigger. The last step is in its beat.

        It is the last sample of any window, unless the trigger comes too late for the steps to end there.
        """
        earliest = (stages_of(config).ahead + self.steps(config) - 1) * config.lanes
        return max(earliest, self.last_sample, self.last_needed(config))

    def last_needed(self, config: CoreConfig) -> int:
        """The earliest anchor that this detector's windows allow."""
        # Running ahead, the core has no bypass for the sync's samples, which hardly ever come last.
        delays = (0, SYNC_LAG_BEATS * config.run_ahead * config.lanes)
        pairs = zip((self.snspd, self.sync), delays, strict=True)
        return max((channel.last + delay for channel, delay in pairs if channel.length), default=0)

    def earliest_gate(self, config: CoreConfig) -> int:
        """The shortest delay of a gate, from the trigger's sample at the input to the gate at the output."""
        return self.anchor(config) + stages_of(config).gate_latency * config.lanes

    def with_all_phases(self, config: CoreConfig) -> "Settings":
        """Settings for the same events with a bank, and so a bias, for as many phases as there is room."""
        if self.source != TriggerSource.SYNC:
            return self
        longest = max(self.snspd.length, self.sync.length, 1)
        copies = 1
        while 2 * copies * self.banks <= min(config.banks, config.max_window // longest):
            copies *= 2
        return replace(
            self,
            snspd=replace(self.snspd, weights=self.snspd.weights.repeat(copies, axis=0)),
            sync=replace(self.sync, weights=self.sync.weights.repeat(copies, axis=0)),
            biases=tuple(np.repeat(self.biases, copies).tolist()),
            untrained=tuple(np.repeat(self.untrained, copies).tolist()),
        )


def on_one_core(detectors: Sequence[Settings], config: CoreConfig) -> list[Settings]:
    """Settings for each of a core's detectors, with the same steps and anchor. Unused ones count no photons.

    The trigger, the event filter, the capture mode and the gates must already be the same in all.
    """
    longest = max(channel.length for detector in detectors for channel in detector.channels)
    last = max(detector.last_needed(config) for detector in detectors)
    first = detectors[0]
    unused = replace(
        first,
        snspd=ChannelSettings.unused(first.banks),
        sync=ChannelSettings.unused(first.banks),
        click_signs=np.zeros(0, np.int8),
        click_threshold=1,
        arrival=None,
        untrained=(False,) * first.banks,
        flag_below=0,
        spot_gap=0,
    )
    filled = [*detectors, *[unused] * (config.detectors - len(detectors))]
    return [replace(detector, longest_window=longest, last_sample=last) for detector in filled]


def staged_values(settings: Settings, config: CoreConfig) -> dict[str, list[int]]:
    """The words of the registers that may change during a run, by name."""
    unused = [(0, 0)] * (config.max_photons - len(settings.intervals))
    lows, highs = zip(*settings.intervals, *unused, strict=True)
    return {
        **({"trigger_level": [int(settings.level)]} if config.setup_checks else {}),
        "phase_bias": np.repeat(settings.biases, config.banks // settings.banks).tolist(),
        "interval_low": list(lows),
        "interval_high": list(highs),
    }


def register_values(settings: Settings, config: CoreConfig) -> dict[str, list[int]]:
    """The words to write, by register or memory name, for `quantise(calibration, config).settings`.

    Write them in this order. On a core with several detectors, they are those of one detector's page.
    """
    check_types(register_values, locals())
    s, lanes = settings, config.lanes
    steps, anchor = s.steps(config), s.anchor(config)
    phases_each = config.banks // s.banks
    untrained = np.repeat(s.untrained, phases_each)

    def split(name: str, samples: int) -> dict[str, int]:
        return {f"{name}_beats": samples // lanes, f"{name}_lanes": samples % lanes}

    values: dict[str, SupportsInt] = {
        "trigger_source": s.source,
        "trigger_level": s.level,
        "trigger_falling": s.falling,
        "trigger_holdoff": s.holdoff,
        "trigger_bank_mask": config.banks - phases_each,
        "window_steps": steps,
        **split("window_start", anchor - (steps - 1) * lanes),
        **({"window_ahead": 1} if config.run_ahead else {}),
        "click_threshold": s.click_threshold - np.count_nonzero(s.click_signs < 0),
        **split("timer_lag", anchor - s.lookback),
        "timer_edge_level": s.edge_level,
        "timer_external": s.external_since,
        "recovery_flag_below": s.flag_below,
        "recovery_shift": s.correction_shift,
        "output_min_photons": s.min_photons,
        "output_stream": s.stream,
        "histogram_start": s.histogram_start,
        "histogram_shift": s.histogram_shift,
        "capture_mode": s.capture,
        "phase_untrained": sum(1 << int(phase) for phase in np.flatnonzero(untrained)),
    }
    idle_lag = SYNC_LAG_BEATS * config.run_ahead * lanes
    for name, channel in (("snspd", s.snspd), ("sync", s.sync)):
        values |= split(f"{name}_lag", anchor - channel.last if channel.length else idle_lag)
        values[f"{name}_first_index"] = channel.length - steps * lanes
        values[f"{name}_clip_low"], values[f"{name}_clip_high"] = channel.clip_low, channel.clip_high
    patterns = [s.click_signs]
    if config.setup_checks and s.arrival is not None:
        patterns.append(s.arrival.signs)
        negatives = int(np.count_nonzero(s.arrival.signs < 0))
        values |= {"arrival_low": s.arrival.low - negatives, "arrival_high": s.arrival.high - negatives}
    if config.spot_rows:
        values |= {"spot_gap": s.spot_gap, "spot_patience": s.spot_patience}

    return {
        **{name: [int(value)] for name, value in values.items()},
        **staged_values(s, config),
        **(_gate_values(s, config) if config.gates else {}),
        "corrections_table": [*s.corrections, *[0] * (config.corrections - len(s.corrections))],
        "snspd_weights": _table(s.snspd.weights, patterns, config),
        "sync_weights": _table(s.sync.weights, [], config),
    }


def _gate_values(settings: Settings, config: CoreConfig) -> dict[str, list[int]]:
    earliest, lanes = settings.earliest_gate(config), config.lanes
    gates = [*settings.gates, *[GateSettings(delay=earliest, width=0)] * (GATES - len(settings.gates))]
    return {
        "output_gate": [0 if settings.filter_gate is None else 1 << settings.filter_gate],
        "gate_enabled": [sum(1 << index for index, gate in enumerate(gates) if gate.width)],
        "gate_delay_beats": [(gate.delay - earliest) // lanes for gate in gates],
        "gate_delay_lanes": [(gate.delay - earliest) % lanes for gate in gates],
        "gate_width_beats": [gate.width // lanes for gate in gates],
        "gate_width_lanes": [gate.width % lanes for gate in gates],
        "gate_doubtful": [gate.doubtful for gate in gates],
        "gate_summed": [gate.summed for gate in gates],
        "gate_sums": [gate.sums for gate in gates],
        "gate_numbers": [gate.numbers[detector] for detector in range(config.detectors) for gate in gates],
    }


def _table(weights: NDArray[np.int64], patterns: list[NDArray[np.int8]], config: CoreConfig) -> list[int]:
    banks, length = weights.shape
    table = np.zeros((banks, config.max_window // banks), np.int64)
    table[:, :length] = weights % (1 << WEIGHT_BITS)
    for index, signs in enumerate(patterns):
        table[:, :length] |= signs.astype(np.int64) % 4 << WEIGHT_BITS + 2 * index
    return list(table.ravel().tolist())
