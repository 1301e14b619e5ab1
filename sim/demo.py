"""The whole chain on the synthetic detector: record, calibrate, load, replay and compare with the truth."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..calibration.calibrate import calibrate
from ..calibration.calibration import Calibration
from ..calibration.quality import class_labels
from ..gateware.config import CoreConfig
from ..host.device import Device
from ..recordings import write_traces
from ..results.events.files import check_events_output, write_events
from ..results.events.table import Events
from ..support.arguments import PathLike, as_path
from ..support.display import announce
from ..support.errors import InputError
from ..support.outputs import CALIBRATION, PICTURE, SYNTHETIC, check_output, sealed_output
from .detector import synthesize
from .engines.interpreted import InterpretedEngine
from .simulate import simulate
from .transport import SimTransport, fastest_engine

RECORDINGS = ("reference.npz", "bright.npz", "test.npz")
MU = 1.5
RECORDS = 20_000
RECORDS_WITHOUT_COMPILER = 1_000


@dataclass(frozen=True, eq=False)
class DemoResult:
    """What `demo` made. `true_photons` has each event's true class."""

    calibration: Calibration = field(repr=False)
    events: Events
    true_photons: NDArray[np.int64] = field(repr=False)
    picture: Path


def demo(folder: PathLike = "demo", *, overwrite: bool = False) -> DemoResult:
    """Run the whole chain, and write the recordings, calibration, events and a histogram to `folder`.

    overwrite: replace any files of those names, and not only those of an unedited demo.
    """
    folder = as_path(folder)
    picture, saved, counted = folder / "histogram.png", folder / "cal.json", folder / "events.csv"
    kinds = {picture: PICTURE, saved: CALIBRATION} | {folder / name: SYNTHETIC for name in RECORDINGS}
    for path, kind in kinds.items():
        check_output(path, kind, overwrite=overwrite)
    check_events_output(counted, overwrite=overwrite)
    # A real detector's calibration must not turn into the synthetic one's.
    found = [path for path in (*kinds, counted) if path.exists()]
    if found and not (overwrite or picture.exists()):
        remedy = "Give another folder, or --overwrite."
        raise InputError(f"{found[0]} is not from a demo, and would be lost. {remedy}", "would_overwrite")
    engine = fastest_engine(CoreConfig())
    records = RECORDS_WITHOUT_COMPILER if isinstance(engine, InterpretedEngine) else RECORDS
    announce("Synthesising traces ...")
    reference = synthesize(mu=0.003, records=RECORDS // 4, clicks_only=True, seed=1).traces
    bright = synthesize(mu=MU, records=RECORDS, seed=2).traces
    test = synthesize(mu=MU, records=records, seed=3)

    announce("Calibrating, without the true photon numbers ...")
    calibration = calibrate(reference, [bright])

    announce(f"Loading the simulated device and replaying {len(test.traces):,} new records ...")
    with Device(SimTransport(engine)) as device:
        events = simulate(calibration, test.traces, device=device)

    true_photons = np.minimum(test.photons, len(calibration.intervals_ps))
    result = DemoResult(calibration, events, true_photons, picture)
    _draw(result, overwrite)  # first, as it marks the folder as a demo's
    for name, traces in zip(RECORDINGS, (reference, bright, test.traces), strict=True):
        write_traces(folder / name, traces, overwrite=overwrite)
    calibration.save(saved, overwrite=overwrite)
    write_events(counted, events, calibration, overwrite=overwrite)
    return result


def _draw(result: DemoResult, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    figure, intervals = Figure(figsize=(7, 3.6), layout="constrained"), result.calibration.intervals_ps
    truth = result.events.copy()
    truth["photons"] = result.true_photons
    axes = truth.plot(figure.subplots())
    axes.legend(axes.containers, class_labels(len(intervals)), title="True photon number")
    for threshold, _ in intervals[1:]:
        axes.axvline(threshold, color="black", linestyle="--", linewidth=1)
    axes.set_title(f"Synthetic detector at µ = {MU}, with the learnt thresholds")
    with sealed_output(result.picture, PICTURE, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=110)
