"""What the commands that turn traces into events have in common."""

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import InputError
from .recording_options import (
    add_recording_options,
    recording_files,
    recording_options,
    snspd_options,
)
from .shared_options import add_shared

if TYPE_CHECKING:
    from ..results.events.table import Events
    from ..waveforms.traces import Traces

MOST_LINES = 6


def add_counting_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "calibration")
    parser.add_argument("traces", nargs="+", help="one recording: its files, folder or pattern")
    parser.add_argument("-o", "--output", required=True, metavar="EVENTS", help="a .csv, .npy or .h5 file")
    add_shared(parser, "--overwrite")
    parser.add_argument(
        "--adapt", action="store_true", help="follow a change of delay, gain, sync height or pulse shape"
    )
    add_recording_options(parser)


def count_and_write(args: argparse.Namespace, count: Callable[..., Any], vcd: str | None = None) -> None:
    """Call `count(calibration, traces)`, write its events, and print how often each number came.

    For the file of a set, it gets the `CalibrationSet`, and `Traces` by name.
    """
    from ..calibration.calibration_set import as_calibration_or_set, calibrations_in
    from ..host.classify import read_for
    from ..results.events.files import about_path, check_events_output, write_events
    from ..support.arguments import as_path
    from ..waveforms.traces import files_read

    inputs = [args.calibration, *recording_files(args.traces, args)]
    check_events_output(args.output, inputs, overwrite=args.overwrite)
    if vcd and as_path(vcd).resolve() in (as_path(args.output).resolve(), about_path(args.output).resolve()):
        raise InputError(f"{vcd} is also the output. Choose another name for the waveforms.")
    given = as_calibration_or_set(args.calibration)
    calibrations = calibrations_in(given)
    detectors = read_for(calibrations, args.traces, snspd_options(args), **recording_options(args))
    check_events_output(args.output, files_read(detectors.values()), overwrite=args.overwrite)
    traces = detectors if isinstance(given, Mapping) else next(iter(detectors.values()))
    events = count(given, traces, adapt=args.adapt)
    write_events(args.output, events, given, overwrite=args.overwrite)

    print(f"{args.output}: {len(events)} records")
    for (name, calibration), column in zip(calibrations.items(), events.detectors, strict=True):
        if len(calibrations) > 1:
            print(f"\n{name}, on {_channel_of(detectors[name])}:")
        print(*_count_lines(events.detector(column), len(calibration.intervals_ps), args.adapt), sep="\n")


def _channel_of(traces: "Traces") -> str:
    from ..recordings.sources import describe

    source = (traces.source or {})["snspd"]
    return f"channel {source['channel']} of {describe([Path(one).name for one in source['files']])}"


def _count_lines(events: "Events", top_class: int, adapted: bool) -> Iterator[str]:
    import numpy as np

    from ..results.events.table import photons_label

    for photons, records in zip(*np.unique(events["photons"], return_counts=True), strict=True):
        yield f"{photons_label(photons, top_class):>12} {records:>10}"
    if flagged := sum(finding.records for finding in events.findings):
        yield f"{flagged} records do not fit the calibration, and have flag 32."
    if adapted:
        yield from _adaptation_lines(events.adaptations)


def _adaptation_lines(adaptations: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = [
        f"Records {one['first_record']} to {one['last_record']}: "
        f"{'undone' if 'undone' in one else 'calibrated anew'}: "
        f"{'; '.join(one['causes']) or 'a slight change'}."
        for one in adaptations
    ]
    if len(lines) > MOST_LINES:
        lines[MOST_LINES // 2 : -MOST_LINES // 2] = [
            f"... and {len(lines) - MOST_LINES} more, all kept with the events."
        ]
    return lines or ["The set-up is that of the calibration, so there was nothing to adapt to."]
