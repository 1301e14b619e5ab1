"""What digitizer do I need? Confidences and errors against sample rate, bandwidth and ADC bits."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...recordings import TracesLike, read_traces
from ...support.display import progress
from ...support.errors import CalibrationError, PnrWarning
from ...waveforms.digitizer import MIN_SAMPLES, PAPER_BAND_HZ, Digitizer
from ...waveforms.traces import Records, Traces
from ..calibrate import learn_photon_numbers
from ..learning.job import Job, Request
from ..peaks.joint import fit_peaks
from ..peaks.model import PeakFit, intervals_between
from ..peaks.shapes import Floats
from ..preparation import redigitize
from .confidence import bhattacharyya_confidence
from .offline import learn_offline
from .resolution import check_choices

Axis = Literal["sample_rate_hz", "bandwidth_hz", "bits"]
# From recordings to a method's name, its peaks, and the error that those leave out.
Method = Callable[[Sequence[Traces]], tuple[str, PeakFit, float]]
BITS = (3, 4, 5, 6, 8, 10, 12)
FEWEST_CALIBRATED_BITS = 5  # with fewer, calibration may search for minutes among the ADC's steps
POINTS = 6
TOO_POOR = 0.02  # of added error; calibrating for still worse digitizers is slow, and tells nobody anything


@dataclass(frozen=True)
class SweepPoint:
    """The result with one lesser digitizer, whose `axis` has this `value`.

    bhattacharyya, errors: for each pair of classes; empty where no photon numbers are left.
    method: the projection that they are of. It is None where they are empty, and so are the next two.
    miscounted, miscounted_error: the fraction of the clicks in a wrong class, and its standard error.
    """

    axis: Axis
    value: float
    bhattacharyya: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    method: str | None = None
    miscounted: float | None = None
    miscounted_error: float | None = None


def sweep_digitizer(
    reference: TracesLike,
    bright: TracesLike,
    mu: Sequence[float | None] | None = None,
    *,
    classes: int = 3,
    remove_baseline: bool = False,
) -> tuple[SweepPoint, ...]:
    """Make one thing worse at a time, and repeat the offline analysis of laser light.

    reference, bright: clicks only, cut alike, and few enough for memory. `mu` is theirs, where known.
    The first point is the recording as it is. Bits span the signal, with a quarter of headroom.
    """
    check_choices(classes, None, "joint")

    def offline(worse: Sequence[Traces]) -> tuple[str, PeakFit, float]:
        method = learn_offline(worse[0], remove_baseline=remove_baseline)
        fit = fit_peaks([method.project(method.align(traces)) for traces in worse], mu)
        fit.require_information()
        return "offline", fit, 0.0

    return _sweep([read_traces(reference), read_traces(bright)], offline, classes)


def sweep_calibration(
    recordings: Sequence[Traces], request: Request, classes: int, light: Floats
) -> tuple[SweepPoint, ...]:
    """The same with the filter that `calibrate` gives at each setting, for clicks that divide as `light`.

    recordings: a bright one, after any reference.
    Each axis ends with the first setting that gives no calibration, or adds `TOO_POOR` to the error.
    """

    def calibrated(worse: Sequence[Traces]) -> tuple[str, PeakFit, float]:
        with warnings.catch_warnings(action="ignore", category=PnrWarning):
            found = learn_photon_numbers(Job.start(request, worse, len(worse) > 1))
        return found.calibration.method, found.fit, found.extra_error

    return _sweep(recordings, calibrated, classes, light)


def _sweep(
    recordings: Sequence[Traces], method: Method, classes: int, light: Floats | None = None
) -> tuple[SweepPoint, ...]:
    """Only the sweep of a calibration states its `light`, and is slow enough to end an axis early."""
    settings, syncs = _settings(recordings[0]), [t.sync for t in recordings if t.sync is not None]
    snspd_range, sync_range = _range(*(t.snspd for t in recordings)), _range(*syncs) if syncs else None
    recordings = [replace(t, snspd_range=snspd_range, sync_range=sync_range) for t in recordings]
    points: list[SweepPoint] = []
    with progress("Trying lesser digitizers", len(settings), "settings") as advance:
        for axis, value, digitizer in settings:
            if light is None or not points or not _has_ended(axis, value, points[0], points[-1]):
                points.append(SweepPoint(axis, value))
                with suppress(CalibrationError):
                    worse = [redigitize(traces, digitizer).rows(0, len(traces)) for traces in recordings]
                    points[-1] = _measured(points[-1], *method(worse), classes, light)
            advance(1)
    return tuple(points)


def _has_ended(axis: Axis, value: float, first: SweepPoint, last: SweepPoint) -> bool:
    if first.miscounted is None or (axis == "bits" and value < FEWEST_CALIBRATED_BITS):
        return True
    return last.axis == axis and (last.miscounted is None or last.miscounted > first.miscounted + TOO_POOR)


def most_decimation(traces: Traces) -> int:
    """The largest factor that leaves enough samples to analyse."""
    shortest = min(channel.shape[1] for channel in (traces.snspd, traces.sync) if channel is not None)
    return max(shortest // (2 * MIN_SAMPLES), 1)


def _settings(traces: Traces) -> list[tuple[Axis, float, Digitizer]]:
    rate = traces.sample_rate
    most = min(max(rate / 1e9, 4), most_decimation(traces))  # down to 1 GS/s
    factors = sorted({round(factor) for factor in np.geomspace(1, math.floor(most), POINTS)})
    bandwidths = np.geomspace(0.4 * rate, min(100e6, 0.04 * rate), POINTS).tolist()
    return [
        *(("sample_rate_hz", rate / factor, Digitizer(decimate=factor)) for factor in factors),
        *(("bandwidth_hz", hz, Digitizer(band_hz=(min(PAPER_BAND_HZ[0], hz / 10), hz))) for hz in bandwidths),
        *(("bits", bits, Digitizer(bits=bits)) for bits in reversed(BITS)),
    ]


def _range(*channels: Records) -> tuple[float, float]:
    low, high = min(float(c[:].min()) for c in channels), max(float(c[:].max()) for c in channels)
    margin = (high - low) / 8
    return low - margin, high + margin


def _measured(
    point: SweepPoint, method: str, fit: PeakFit, extra_error: float, classes: int, light: Floats | None
) -> SweepPoint:
    grid, intervals = fit.grid_ps(801), intervals_between(fit.thresholds(classes, light))

    def merits(nearby: PeakFit) -> list[float]:
        densities = nearby.densities(grid, classes, light)
        return [nearby.error(intervals, light), *bhattacharyya_confidence(densities).tolist()]

    (error, *pairs), (uncertainty, *errors) = merits(fit), fit.uncertainty(merits).tolist()
    miscounted = error + extra_error
    return SweepPoint(point.axis, point.value, tuple(pairs), tuple(errors), method, miscounted, uncertainty)
