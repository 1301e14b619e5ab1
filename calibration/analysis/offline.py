"""The paper's offline method: align each trace on its sync pulse, then project it on the mean derivative."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...recordings import TracesLike, read_traces
from ...support.arguments import as_numbers
from ...support.errors import CalibrationError
from ...waveforms.edges import Edge, find_edge, parabola_peaks, slope_per_ps
from ...waveforms.shifts import fourier_shift
from ...waveforms.traces import Traces
from ..peaks.shapes import Floats
from ..projection import stated_trigger

MIN_REACH = 2.5  # samples on either side of the top, so that a parabola has points to spare


def derivative_weights_ps(mean: ArrayLike, sample_rate: float) -> Floats:
    """Weights that turn a trace's difference from `mean` into how much earlier it comes, in ps.

    Their shape is the finite difference. That falls short of a steep edge's true slope, which sets the scale.
    """
    mean = as_numbers(mean, "mean", 1)
    derivative = np.gradient(mean)
    return np.asarray(derivative / (derivative @ slope_per_ps(mean, sample_rate)))


@dataclass(frozen=True, kw_only=True, eq=False)
class SyncTiming:
    """Where the laser pulse lies in sync records.

    on_slope: the pulse has a flat top, so the parabola goes through the peak of its derivative instead.
    """

    top: float
    reach: float
    on_slope: bool

    def delays(self, sync: NDArray[Any]) -> Floats:
        """How many samples later than usual each record's pulse lies."""
        pulses = np.gradient(sync, axis=1) if self.on_slope else sync
        return parabola_peaks(pulses, self.top, self.reach) - self.top


@dataclass(frozen=True, kw_only=True, eq=False)
class OfflineMethod:
    """The offline projection, for records that are cut alike around their triggers.

    mean, edge: the aligned one-photon trace and its leading edge.
    timing: None without a sync channel, where the recorder's own trigger is taken as exact.
    baseline_samples: the mean of this many first samples is taken off each record.
    """

    mean: Floats = field(repr=False)
    edge: Edge
    weights_ps: Floats = field(repr=False)
    timing: SyncTiming | None
    baseline_samples: int

    def align(self, clicks: TracesLike) -> NDArray[np.float32]:
        """The SNSPD records, free of the digitizer's trigger jitter."""
        clicks = read_traces(clicks)
        records = np.asarray(clicks.snspd[:], np.float32)
        if self.baseline_samples:
            records = records - records[:, : self.baseline_samples].mean(axis=1, keepdims=True)
        if self.timing is None or clicks.sync is None or not len(records):
            return records
        return fourier_shift(records, self.timing.delays(clicks.sync[:]))

    def project(self, aligned: ArrayLike) -> Floats:
        """In ps: one photon lies at 0, and an earlier pulse is positive."""
        differences = as_numbers(aligned, "aligned") - self.mean.astype(np.float32)
        return np.asarray(differences @ self.weights_ps.astype(np.float32), float)


def learn_offline(reference: TracesLike, *, remove_baseline: bool = False) -> OfflineMethod:
    """Learn the offline projection from one-photon clicks. They must fit in memory, with none empty."""
    reference = read_traces(reference)
    rough = reference.snspd[:].mean(axis=0, dtype=np.float64)
    edge = edge_of(reference, "SNSPD", rough)
    quiet, timing = quiet_samples(edge) if remove_baseline else 0, _learn_timing(reference)
    method = OfflineMethod(mean=rough, edge=edge, weights_ps=0 * rough, timing=timing, baseline_samples=quiet)
    mean = method.align(reference).mean(axis=0, dtype=np.float64)
    return replace(method, mean=mean, weights_ps=derivative_weights_ps(mean, reference.sample_rate))


def quiet_samples(edge: Edge) -> int:
    """How many samples come before even the earliest pulse."""
    return max(edge.foot - max(edge.rise // 2, 2), 1)


def _learn_timing(reference: Traces) -> SyncTiming | None:
    if reference.sync is None:
        return None
    mean = reference.sync[:].mean(axis=0, dtype=np.float64)
    edge = edge_of(reference, "sync", mean)
    shape = edge.relative(mean)
    fallen = np.flatnonzero(shape[edge.top :] < 0.85)
    on_slope = not len(fallen) or bool(fallen[0] > max(edge.rise, 3))
    if on_slope:
        near, reach = edge.middle - 0.5, edge.rise / 2
    else:
        near = edge.top + float(shape[edge.top : edge.top + fallen[0]].argmax())
        reach = near - edge.middle + 1
    rough = SyncTiming(top=near, reach=max(reach, MIN_REACH), on_slope=on_slope)
    return replace(rough, top=near + float(rough.delays(mean[None])[0]))


def edge_of(clicks: Traces, channel: str, mean: Floats) -> Edge:
    """The edge of the mean record of the "SNSPD" or the "sync" channel."""
    if (edge := find_edge(mean, stated_trigger(clicks) if channel == "sync" else None)) is None:
        text = f"{clicks.name}: the {channel} channel shows no pulse. Pass records that each hold a click."
        raise CalibrationError(text, "no_pulse")
    return edge
