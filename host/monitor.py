"""Watches a running core through its counters and histogram, without touching its events."""

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..calibration.calibration_set import CalibrationsLike
from ..calibration.drift.changes import Changes
from ..calibration.drift.findings import Finding
from ..results.counters import Counters, Histogram
from ..results.statistics.distribution import Distribution, distribution
from ..support.arguments import check_types
from ..support.errors import DeviceError, InputError
from .device import Device, check_device, gates_to_carry_on
from .driver.gates import Gate, GateLike, Gates, GatesLike, gates_in, with_gates
from .driver.loading import Inputs, lone_or_all
from .health.detector_watch import DetectorWatch
from .health.watch import SetupWatch, check_tracking

RECENT_READINGS = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class MonitorReading:
    """The state of a running core and one of its detectors, from `monitor`.

    recent, histogram, distribution: cover the last ten intervals, which lasted `recent_s` on the device.
    total: the counts since the monitor began.
    attached: another program started the run.
    drift_ps: how far the peaks lie from the calibration's, after `bias_ps`; None until it can be measured.
    bias_ps, threshold_scale: the drift correction in force, as in a `Correction`.
    changes: how the pulses clearly differ from the calibration's; None until they have been measured.
    misfit: why the counts cannot be trusted now, or None. Its record numbers mean nothing.
    joint_counts, gates, keep: as a `Device` has them. The counts cover the same time as `recent`.
    """

    attached: bool
    armed: bool
    recent_s: float
    recent: Counters = field(repr=False)
    total: Counters
    histogram: Histogram
    distribution: Distribution
    drift_ps: float | None
    bias_ps: float
    threshold_scale: float
    changes: Changes | None = None
    misfit: Finding | None = None
    joint_counts: NDArray[np.int64] = field(repr=False)
    gates: Gates
    keep: Gate | None


@dataclass(frozen=True, eq=False)
class _Counts:
    """All that the core had counted at its time `seconds`, by detector."""

    counters: dict[str, Counters]
    seconds: float
    histograms: dict[str, Histogram]
    joint: NDArray[np.int64]

    @classmethod
    def read(cls, device: Device) -> "_Counts":
        control, run = device.control, device.control.run
        control.counters()
        seconds = device.registers.transport.seconds()
        device.histogram()
        control.joint_counts()
        counters = {one.name: run.counters_of(one.index) for one in run.detectors}
        return cls(
            counters, seconds, {one.name: run.histogram_of(one) for one in run.detectors}, run.joint_counts
        )


def monitor(
    device: Device,
    calibration: CalibrationsLike,
    *,
    interval_s: float = 1.0,
    seconds: float | None = None,
    track: bool = False,
    gates: GatesLike | None = None,
    keep: GateLike | None = None,
    snspd: Inputs | None = None,
) -> Iterator[MonitorReading | dict[str, MonitorReading]]:
    """Yield one reading each `interval_s`, for `seconds` or without end. The core is left running.

    A running device is joined, and not disturbed unless `track` is set. An idle one is loaded and armed.
    Several detectors each have their reading, by name.

    gates, keep, snspd: as in `Device.load`. A running device keeps its own, and others are refused.
    """
    check_types(monitor, {"interval_s": interval_s, "seconds": seconds, "track": track})
    if not (0 < interval_s < math.inf and (seconds is None or seconds > 0)):
        raise InputError(f"The interval and the time must be above 0 s, not {interval_s} and {seconds}.")
    if attached := check_device(device).armed:
        device.attach(calibration, snspd=snspd)
        _require_gates(device, gates, keep)
    else:
        gates = gates_to_carry_on(device, calibration, snspd) if gates is None else gates
        device.load(calibration, gates=gates, keep=keep, snspd=snspd)
        if track:
            check_tracking(device.control)
        device.arm()
        device.control.release()  # it only looks on, unless it tracks
    transport, watch = device.registers.transport, SetupWatch(device.control, track=track)
    history = deque([first := _Counts.read(device)], RECENT_READINGS + 1)

    def reading(own: DetectorWatch) -> MonitorReading:
        old, new, name, loaded = history[0], history[-1], own.detector.name, own.detector.loaded
        recent, histogram = new.counters[name].since(old.counters[name]), new.histograms[name]
        latest, adjustment = own.latest and own.latest.assessment, watch.tracker.refresh(own.detector)
        return MonitorReading(
            attached=attached,
            armed=device.armed,
            recent_s=new.seconds - old.seconds,
            recent=recent,
            total=new.counters[name].since(first.counters[name]),
            histogram=Histogram(histogram.edges_ps, histogram.counts - old.histograms[name].counts),
            distribution=distribution(recent, own.detector.top_class),
            drift_ps=own.shift_ps,
            bias_ps=adjustment.bias_ps(loaded, own.latest.records if own.latest else None),
            threshold_scale=adjustment.scale,
            changes=latest.changes if latest and latest.drift.clicks else None,
            misfit=own.misfit,
            joint_counts=new.joint - old.joint,
            gates=device.gates,
            keep=device.keep,
        )

    end = time.monotonic() + (seconds or math.inf)
    while True:
        due = min(time.monotonic() + interval_s, end)
        while True:
            transport.wait()
            watch.poll()
            device.control.follow_counters()
            if time.monotonic() >= due:
                break
        if due >= end:
            watch.conclude()
        history.append(_Counts.read(device))
        yield lone_or_all({own.detector.name: reading(own) for own in watch.detectors})
        if due >= end:
            return


def _require_gates(device: Device, gates: GatesLike | None, keep: GateLike | None) -> None:
    """Refuse gates or a filter that the running core does not have."""
    if gates is None and keep is None:
        return
    wanted = gates_in(
        with_gates(device.control.run.detectors, device.gates if gates is None else gates, keep)
    )
    if wanted[0] != device.gates or wanted[1] not in (None, device.keep):
        raise DeviceError(
            "The device is running with other gates or another filter than these, and the monitor does not "
            "disturb a run. Leave them out to watch it, or set them with `pnr load`, which ends the run."
        )
