"""Turns an oscilloscope's records into what the core is given: fewer samples, and a sync pulse."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import CalibrationError, InputError
from ..waveforms.digitizer import Digitizer, redigitize, value_limits
from ..waveforms.lazy import mapped_records
from ..waveforms.traces import RATE_TOLERANCE, Records, Traces, decimated

# The drawn sync pulse is a Gaussian. Stored calibrations hold weights for it, so it must never change.
DRAWN_OFFSET, DRAWN_SAMPLES = -24, 64
DRAWN_TOP, DRAWN_WIDTH = 4.0, 3.0  # in samples
DRAWN_CODES, DRAWN_VOLTS = 16_000, 1.0
LEAST_SPREAD = 0.01  # samples; offsets that differ less are those of a locked clock


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """What was done to the recordings before calibrating, and is done again to those that are counted.

    digitizer: applied to recordings that have `digitizer.decimate` × `average` times the calibration's rate.
    average: then, so many neighbouring samples are averaged into one.
    drawn_sync_at: None unless the recordings have no sync channel, but each record's trigger offset. A sync
        pulse is then drawn this many samples after the trigger, so that the offset chooses the bank.
    """

    digitizer: Digitizer | None = None
    average: int = 1
    drawn_sync_at: int | None = None

    def __post_init__(self) -> None:
        if self.average < 1:
            raise InputError("preparation.average must be 1 or more")

    @property
    def decimation(self) -> int:
        """The samples of an original recording to one of the calibration."""
        return self.average * (self.digitizer.decimate if self.digitizer else 1)

    def applied(self, traces: Traces, sample_rate: float) -> Traces:
        """`traces` for a calibration at `sample_rate`. Steps that they have had already are left out."""

        def is_faster_by(factor: int) -> bool:
            ratio = traces.sample_rate / sample_rate
            return factor > 1 and math.isclose(ratio, factor, rel_tol=RATE_TOLERANCE)

        if self.digitizer is not None and is_faster_by(self.decimation):
            traces = redigitize(traces, self.digitizer)
        if is_faster_by(self.average):
            traces = averaged(traces, self.average)
        return traces if self.drawn_sync_at is None else with_drawn_sync(traces, self.drawn_sync_at)


def averaged(traces: Traces, factor: int) -> Traces:
    """The recording with each `factor` samples replaced by their mean. One group starts at the trigger."""
    if factor == 1:
        return traces

    def convert(source: Records, offset: int | None, limits: tuple[float, float] | None) -> Records:
        first = -(offset or 0) % factor
        samples, limits = (source.shape[1] - first) // factor, value_limits(source, limits)

        def means(records: NDArray[Any], _: int) -> NDArray[np.float64]:
            phases = [records[:, first + phase :: factor][:, :samples] for phase in range(factor)]
            values = np.zeros(phases[0].shape)
            for phase in phases:
                values += phase
            values /= factor
            if limits is not None and not limits[0] < records.min() <= records.max() < limits[1]:
                # A group with a clipped sample must still be seen as clipped.
                values[np.min(phases, axis=0) <= limits[0]] = limits[0]
                values[np.max(phases, axis=0) >= limits[1]] = limits[1]
            return values

        dtype = source.dtype.newbyteorder("=")
        return mapped_records(source=source, convert=means, samples=samples, dtype=dtype, name=traces.name)

    middle_ps = (-(traces.snspd_offset or 0) % factor + (factor - 1) / 2) * 1e12 / traces.sample_rate
    return decimated(
        traces,
        factor,
        snspd=convert(traces.snspd, traces.snspd_offset, traces.snspd_range),
        sync=None if traces.sync is None else convert(traces.sync, traces.sync_offset, traces.sync_range),
        later_ps=middle_ps,
    )


def has_telling_offsets(traces: Traces) -> bool:
    """Whether trigger offsets are all that says where the laser pulse fell between two samples."""
    offsets_ps = traces.trigger_offset_ps
    if traces.sync is not None or offsets_ps is None or not len(offsets_ps):
        return False
    return bool(np.ptp(offsets_ps) * 1e-12 * traces.sample_rate > LEAST_SPREAD)


def with_drawn_sync(traces: Traces, at: int) -> Traces:
    """The recording with a noiseless sync pulse, `at` samples after each record's own trigger."""
    if traces.trigger_offset_ps is None:
        raise CalibrationError(
            f"{traces.name} does not give each record's trigger offset, but the calibration needs it in "
            "place of a sync channel. Give the oscilloscope's own binary files, as for the calibration."
        )
    starts = traces.trigger_offset_ps * 1e-12 * traces.sample_rate - at
    usual_start = round(float(np.median(starts))) if len(starts) else 0
    in_volts = traces.unit == "volts"

    def pulses(late: NDArray[np.float64], _: int) -> NDArray[np.float64]:
        times = late + np.arange(DRAWN_OFFSET, DRAWN_OFFSET + DRAWN_SAMPLES)
        height = DRAWN_VOLTS if in_volts else DRAWN_CODES
        return height * np.exp(-(((times - DRAWN_TOP) / DRAWN_WIDTH) ** 2) / 2)

    dtype = np.dtype(np.float32 if in_volts else np.int16)
    sync = mapped_records((starts - usual_start)[:, None], pulses, DRAWN_SAMPLES, dtype, traces.name)
    bare = replace(traces, sync_range=None, trigger_level=None)
    return replace(bare, sync=sync, sync_offset=DRAWN_OFFSET, snspd_offset=usual_start)
