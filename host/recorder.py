"""Streams a device's events to a file."""

import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..calibration.calibration_set import CalibrationsLike, calibrations_in
from ..calibration.drift.findings import Finding
from ..gateware.formats import Flag
from ..results.counters import SHARED, Counters, CounterSet, Histogram
from ..results.events.about import UNFINISHED, About, describe
from ..results.events.files import check_events_output
from ..results.events.growing_file import GrowingFile
from ..results.events.table import flag_misfits
from ..results.statistics.distribution import Distribution, distribution
from ..support.arguments import as_path, check_types
from ..support.atomic import PathLike
from ..support.errors import DeviceError, InputError, PnrWarning
from ..support.held_warnings import noted_warnings
from ..support.outputs import in_use, ownership_of
from ..support.progress import progress
from ..support.signals import cleaning_up, uninterrupted
from .classify import WARNINGS
from .device import Device, check_device, gates_to_carry_on
from .driver.gates import Gate, GateLike, Gates, GatesLike
from .driver.loading import Inputs, LoadedDetector, lone_or_all
from .driver.run import Run
from .event_stream import TIMEOUT_S, EventStream, check_stream
from .health.adjustment import Correction

FLUSH_S = 1.0
FLUSH_ROWS = 1 << 17
PROBLEMS = {  # by the name of their counter
    "lost_full": "were lost because the link is slower than the laser, so the file has gaps. The counters "
    "and the histogram include them. Use --min-photons, a faster link or a slower laser",
    "lost_busy": "came too soon after another to be measured. Calibrate with a shorter --window",
    "clipped": f"{WARNINGS[Flag.CLIPPED]}. Attenuate the signal",
    "recovery": f"{WARNINGS[Flag.RECOVERY]} (flag 2)",
    "untrained": f"{WARNINGS[Flag.UNTRAINED]}. Calibrate again",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordedRun:
    """What `record` did. Each trigger is accounted for:

    counters.triggers == rows + counters.waiting + counters.filtered + counters.lost

    ended: "complete", or "stopped" before the events or seconds that were asked for.
    findings: the rows that do not fit the calibration, and why.
    joint_counts, gates, keep: as a `Device` has them. `counters.gates` says how often each gate opened.

    With several detectors, each has its `counters`, `histogram` and `distribution` by name, and each
    correction and finding names its `detector`.
    """

    rows: int
    ended: str
    counters: Counters | CounterSet
    histogram: Histogram | dict[str, Histogram]
    distribution: Distribution | dict[str, Distribution]
    corrections: list[Correction] = field(repr=False)
    findings: list[Finding] = field(default_factory=list, repr=False)
    joint_counts: NDArray[np.int64] = field(repr=False)
    gates: Gates
    keep: Gate | None


def record(
    device: Device,
    calibration: CalibrationsLike,
    path: PathLike,
    *,
    events: int | None = None,
    seconds: float | None = None,
    min_photons: int = 0,
    track: bool = False,
    timeout_s: float = TIMEOUT_S,
    stop: Callable[[], bool] = lambda: False,
    gates: GatesLike | None = None,
    keep: GateLike | None = None,
    snspd: Inputs | None = None,
    overwrite: bool = False,
) -> RecordedRun:
    """Load, arm, and write events to a `.h5`, `.npy` or `.csv` file. However it ends, it disarms.

    events, seconds: the run ends with exactly this many rows, or after this time by the host's clock.
    min_photons: events with fewer are counted, but not written.
    track, timeout_s: as in `Device.events`.
    stop: called between reads; True ends the run in good order.
    gates, keep, snspd: as in `Device.load`. Without `gates`, those of a run with this calibration go on.
    overwrite: replace any file, and not only unedited classified events.

    After an exception, the file holds all that was read, and the cause.
    """
    inputs = [calibration] if isinstance(calibration, str | os.PathLike) else []
    check_events_output(path, inputs, overwrite=overwrite, is_live=True)
    check_types(record, {"seconds": seconds, "track": track, "timeout_s": timeout_s, "stop": stop})
    if seconds is not None and not seconds > 0:
        raise InputError(f"Cannot record for {seconds} seconds. Give a time above 0.")
    check_device(device)
    calibrations = calibrations_in(calibration)
    check_stream(events, timeout_s)
    if not (output := ownership_of(path)).take():
        raise in_use(path)
    try:
        device.control.claim()
        gates = gates_to_carry_on(device, calibrations, snspd) if gates is None else gates
        by_dma = device.registers.transport.has_dma
        with noted_warnings() as doubts:
            device.load(
                calibrations, min_photons=min_photons, stream=by_dma, gates=gates, keep=keep, snspd=snspd
            )
        with cleaning_up(), ExitStack() as armed:
            armed.callback(_disarm_or_warn, device)
            stream = device.events(events, track=track, timeout_s=timeout_s)
            asked = {"min_photons": min_photons, "track": track, "load_warnings": doubts}
            return _write_run(device, stream, path, asked, events, seconds, stop, armed)
    finally:
        output.release()
        device.control.release()


def _disarm_or_warn(device: Device) -> None:
    with uninterrupted():
        try:
            # A core that another program has taken over is no longer ours to stop.
            if device.registers["token"] in (device.control.run.token, 0):
                device.control.disarm()
        except (Exception, KeyboardInterrupt) as error:  # a user's transport may raise anything
            message = (
                "The core could not be disarmed, so its gates may still be firing. Run `pnr load --no-arm` "
                f"once it can be reached, or switch the board off. The cause: {error}"
            )
            warnings.warn(message, PnrWarning, stacklevel=2)


def _write_run(
    device: Device,
    stream: EventStream,
    path: PathLike,
    asked: About,
    events: int | None,
    seconds: float | None,
    stop: Callable[[], bool],
    armed: ExitStack,
) -> RecordedRun:
    """armed: disarms the core when it is closed."""
    run = device.control.run
    calibrations = {one.name: one.loaded.calibration for one in run.detectors}
    fixed = describe(lone_or_all(calibrations))
    keep = device.keep
    fixed |= asked | {"keep": keep and keep.condition, "keep_doubtful": keep and keep.doubtful}
    fixed |= {"build_id": device.build_id}
    fixed |= {"core": asdict(device.config), "started": time.time(), "ended": UNFINISHED}
    fixed |= {"inputs": {one.name: one.index + 1 for one in run.detectors}}
    file, gates = GrowingFile(path, fixed), device.gates
    chunks = [np.zeros(0, file.dtype)]
    flagged_to: dict[tuple[str | None, int], int] = {}  # by each finding's detector and first row

    def about() -> About:
        return fixed | {
            "updated": time.time(),
            **_counts(run),
            "gates": [
                gate and asdict(gate) | {"fired": run.counters.gates[at]} for at, gate in enumerate(gates)
            ],
            "corrections": [correction.stored() for correction in stream.corrections],
            "findings": [finding.stored() for finding in stream.findings],
        }

    def read_counts() -> None:
        device.counters()
        device.histogram()
        device.control.joint_counts()

    def flush(described: About) -> None:
        with uninterrupted():  # or rows would be dropped, or written twice
            write_chunks(described)

    def write_chunks(described: About) -> None:
        # As bytes, since NumPy would copy one column after another.
        rows, chunks[1:] = np.concatenate([one.view(np.uint8) for one in chunks]).view(file.dtype), []
        for one in stream.findings:  # it may reach back to rows that are written already
            flag_misfits(rows, [(one.first_record, one.last_record)], one.detector)
            key = one.detector, one.first_record
            late = range(flagged_to.get(key, one.first_record), min(one.last_record + 1, file.given))
            flagged_to[key] = one.last_record + 1
            if late:
                file.flag_misfit(late, one.detector)
        file.append(rows, described)

    ended, draining, flushed = "complete", False, time.monotonic()
    deadline, described = flushed + (seconds or math.inf), about()
    try:
        with progress("Recording", events, "events") as advance:
            while not stream.finished:
                if not draining and (stop() or time.monotonic() > deadline):
                    ended, draining = "complete" if time.monotonic() > deadline else "stopped", True
                    stream.stop()
                if len(chunk := stream.poll()):
                    chunks.append(np.asarray(chunk))
                    advance(len(chunk))
                if is_due := time.monotonic() > flushed + FLUSH_S:
                    read_counts()
                    flushed, described = time.monotonic(), about()
                # A run that gives nothing leaves an older file alone.
                if (is_due and run.taken) or run.taken - file.given >= FLUSH_ROWS:
                    flush(described)
        device.control.disarm()
        armed.pop_all()
        device.registers.wait_until(lambda: not device.counters().in_flight, "The core did not stop")
        read_counts()
        flush(about())
    except BaseException as error:
        cause = str(error).replace(f"{as_path('~')}{os.sep}", f"~{os.sep}")  # the file may get published
        ended = "interrupted" if isinstance(error, KeyboardInterrupt) else f"failed: {cause}"
        with uninterrupted():
            try:
                armed.close()  # first, as the file may keep us waiting
                with suppress(DeviceError):  # if the link still holds, the file can account for each trigger
                    read_counts()
            finally:
                if chunks[1:]:
                    flush(about())
        raise
    finally:
        with uninterrupted():
            file.close(about() | {"ended": ended})
    _warn_of_losses(run)
    return RecordedRun(
        rows=file.rows,
        ended=ended,
        counters=run.counters,
        histogram=run.histogram,
        distribution=lone_or_all(
            {one.name: distribution(run.counters_of(one.index), one.top_class) for one in run.detectors}
        ),
        corrections=stream.corrections,
        findings=stream.findings,
        joint_counts=run.joint_counts,
        gates=gates,
        keep=keep,
    )


def _counts(run: Run) -> About:
    """What the core has counted. With several detectors, "counters" has only those that they share."""

    def own(one: LoadedDetector) -> About:
        histogram = {name: values.tolist() for name, values in vars(run.histogram_of(one)).items()}
        return {"counters": asdict(run.counters_of(one.index)), "histogram": histogram}

    if len(run.detectors) == 1:
        return own(run.detectors[0])
    return {
        "counters": {name: getattr(run.counters, name) for name in SHARED},
        "by_detector": {one.name: own(one) for one in run.detectors},
        "joint_counts": run.joint_counts.tolist(),
    }


def _warn_of_losses(run: Run) -> None:
    for name, problem in PROBLEMS.items():
        detectors = run.detectors[:1] if name in SHARED else run.detectors
        for one in detectors:
            counters, which = run.counters_of(one.index), f"Detector {one.name}: " * (len(detectors) > 1)
            if count := getattr(counters, name):
                message = f"{which}{count} of {counters.triggers} triggers {problem}."
                warnings.warn(message, PnrWarning, stacklevel=4)
