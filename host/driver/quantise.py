"""Fits a calibration to a core's number formats, or says why it does not fit."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ...calibration.calibration import CODE_MAX, ArrivalTest, Calibration, CalibrationLike, as_calibration
from ...calibration.windows import Windows, cut_windows
from ...gateware.config import CoreConfig
from ...gateware.formats import TriggerSource
from ...gateware.settings import ChannelSettings, Settings
from ...support.arguments import require_type
from ...support.errors import CalibrationError, PnrWarning
from ...waveforms.traces import Traces

CODE_BITS = 16


@dataclass(frozen=True, eq=False)
class Quantised:
    """A calibration rounded to the integers of one core.

    unit_ps: the value of the projection's lowest bit.
    error_ps: the rms error from rounding, for samples spread over the full scale. Real pulses give less.
    """

    calibration: Calibration = field(repr=False)
    config: CoreConfig
    settings: Settings = field(repr=False)
    unit_ps: float
    error_ps: float

    def windows(self, traces: Traces) -> Windows:
        """The windows as this core sees them. One with fewer than 16 bits sees each sample's top bits."""
        dropped, calibration = CODE_BITS - self.config.sample_bits, self.calibration
        if not dropped:
            return cut_windows(calibration, traces)
        if calibration.trigger is not None:
            level = (self.settings.level << dropped) + self.settings.falling * ((1 << dropped) - 1)
            calibration = replace(calibration, trigger=replace(calibration.trigger, level=level))
        wide = cut_windows(calibration, traces)
        names = ("snspd", "sync", "before", "after")
        return replace(wide, **{name: getattr(wide, name) >> dropped for name in names})


def quantise(calibration: CalibrationLike, config: CoreConfig | None = None) -> Quantised:
    """Round a calibration to the integers of a core of `config`, by default the standard one."""
    calibration = as_calibration(calibration)
    config = require_type(config, CoreConfig | None, "config") or CoreConfig()
    if misfit := next(_misfits(calibration, config), None):
        raise CalibrationError(f"The calibration does not fit this core: {misfit}.")
    dropped = CODE_BITS - config.sample_bits
    exact = [channel.weights_ps * 2.0**dropped for channel in calibration.channels]
    recovery, trigger = calibration.recovery, calibration.trigger

    # Choose the finest unit in which the largest coefficient and the largest bias still fit.
    coefficient_ps = max(np.abs(np.hstack(exact)).max(), 1e-12) / ((1 << config.coefficient_bits - 1) - 2)
    offset_ps = np.abs([*calibration.bias_ps, *recovery.corrections_ps]).max()
    bias_room = 1 << config.bias_bits - 2  # half of the range, which leaves the other half for drift
    unit_ps = float(max(coefficient_ps * 2**config.projection_shift, offset_ps / bias_room))
    coefficient_ps = unit_ps / 2**config.projection_shift
    weights = [_round_keeping_sums(values / coefficient_ps) for values in exact]
    rounding = np.hstack(weights) * coefficient_ps - np.hstack(exact)
    sample_variance = (CODE_MAX >> dropped) ** 2 / 3
    error_ps = math.sqrt((rounding**2).sum(axis=1).max() * sample_variance + unit_ps**2 / 6)

    def bound(ps: float) -> int:
        largest = (1 << config.projection_bits - 1) - 1
        return math.ceil(min(max(ps / unit_ps, -largest), largest))

    snspd, *sync = (
        ChannelSettings(
            offset=c.offset, weights=w, clip_low=c.clip_low >> dropped, clip_high=c.clip_high >> dropped
        )
        for c, w in zip(calibration.channels, weights, strict=True)
    )
    histogram_start, histogram_shift = _histogram_range(calibration, unit_ps, config)
    click_limit = (1 << config.click_bits - 1) - 1 - config.max_window
    settings = Settings(
        source=TriggerSource.EXTERNAL if trigger is None else TriggerSource.SYNC,
        level=0 if trigger is None else trigger.level >> dropped,
        falling=trigger is not None and not trigger.rising,
        holdoff=0 if trigger is None else trigger.holdoff,
        snspd=snspd,
        sync=sync[0] if sync else ChannelSettings.unused(calibration.banks),
        click_signs=calibration.click.signs,
        click_threshold=int(np.clip(calibration.click.threshold >> dropped, -click_limit, click_limit)),
        arrival=_arrival_test(calibration.arrival, config, click_limit),
        # The core rounds its sum down, by half a unit on average.
        biases=tuple(
            round(bias / unit_ps + 0.5 * (config.projection_shift > 0)) for bias in calibration.bias_ps
        ),
        untrained=tuple(not trained for trained in calibration.trained),
        intervals=tuple((bound(low), bound(high)) for low, high in calibration.intervals_ps),
        edge_level=recovery.edge_level >> dropped,
        lookback=recovery.lookback,
        flag_below=recovery.flag_below,
        correction_shift=recovery.step.bit_length() - 1,
        corrections=tuple(round(ps / unit_ps) for ps in recovery.corrections_ps),
        histogram_start=histogram_start,
        histogram_shift=histogram_shift,
    )
    return Quantised(calibration, config, settings, unit_ps, error_ps)


def _arrival_test(test: ArrivalTest | None, config: CoreConfig, limit: int) -> ArrivalTest | None:
    if test is None:
        return None
    if not config.setup_checks:
        message = (
            "This core cannot test when a click arrives, so dark counts and stray light near a laser pulse "
            "are counted as its photons. To reject them, use a core that was built with setup_checks."
        )
        warnings.warn(message, PnrWarning, stacklevel=3)
        return None
    dropped = CODE_BITS - config.sample_bits
    return replace(test, low=max(test.low >> dropped, -limit), high=min(-(-test.high >> dropped), limit))


def _round_keeping_sums(values: NDArray[np.float64]) -> NDArray[np.int64]:
    """Round the running sum. Weights that add up to 0 then still do, so the baseline has no effect."""
    return np.asarray(np.diff(np.rint(values.cumsum(axis=1)), axis=1, prepend=0), np.int64)


def _histogram_range(calibration: Calibration, unit_ps: float, config: CoreConfig) -> tuple[int, int]:
    """Start and shift for bins that cover the classes, with as much again on each side for drift."""
    bounds = [abs(end) for end in np.ravel(calibration.intervals_ps)[1:-1].tolist() if math.isfinite(end)]
    top = min(max(bounds, default=1e12 / calibration.sample_rate) / unit_ps, 1 << config.projection_bits - 4)
    bins = max(config.histogram_bins, 2)
    shift = max(math.ceil(math.log2(max(3 * top / bins, 1))), 0)
    return round(top / 2) - (bins << shift) // 2, shift


def _misfits(calibration: Calibration, config: CoreConfig) -> Iterator[str]:
    """Each reason why the calibration does not fit the core, with its remedy."""
    banks, recovery, classes = calibration.banks, calibration.recovery, len(calibration.intervals_ps)
    if banks > config.banks:
        yield f"it has {banks} coefficient banks, and the core {config.banks}. Calibrate with --method paper"
    for name, channel in zip(("SNSPD", "sync"), calibration.channels, strict=False):
        if banks * channel.length > config.max_window:
            yield (
                f"its {name} window needs {banks} × {channel.length} coefficients, and the core holds "
                f"{config.max_window}. Calibrate with --window {config.max_window // banks} or less"
            )
        if not -config.max_before <= channel.offset <= config.max_after:
            yield (
                f"its {name} window starts {channel.offset} samples from the trigger, and the core reaches "
                f"from {-config.max_before} to {config.max_after}. "
                "Match the cables better, or lower the sample rate with --decimate"
            )
    if classes > (most := config.max_photons):
        yield f"it has {classes} classes, and the core {most}. Calibrate with --classes {most}"
    if (corrections := len(recovery.corrections_ps)) > config.corrections:
        yield (
            f"it has {corrections} recovery corrections, and the core {config.corrections}. "
            "Calibrate on recordings without since_click, or build a larger core"
        )
    if max(recovery.step * corrections, recovery.flag_below) > config.since_limit or recovery.step >= 1 << 16:
        yield (
            f"the detector takes longer to recover than the {config.since_limit} samples that the core can "
            "time. Lower the sample rate with --decimate"
        )
    if calibration.trigger and calibration.trigger.holdoff >= 1 << config.time_bits:
        yield f"its hold-off is above {(1 << config.time_bits) - 1} samples. Shorten it"
