"""Measure P(n), g2 and correlations in an event file, corrected for miscounts and dead time.

No law of light is assumed. Every error is one standard deviation, and includes the calibration's.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

from ...support.errors import InputError
from ..shared_options import Once, add_shared, picked

PLUS_MINUS = re.compile(r"\+/?-|±")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("events", metavar="EVENTS", help="from `pnr classify`, `pnr simulate` or `pnr record`")
    add("--herald", action=Once, metavar="NAME=N", help="only the triggers at which this detector counted N")
    add(
        "--efficiency",
        action="extend",
        nargs="+",
        metavar="E",
        help="undo this loss, as 0.85, 0.85+-0.02 or NAME=0.85; one for all detectors, or one for each",
    )
    add(
        "--snspd",
        dest="detectors",
        action="append",
        metavar="NAME",
        help="a detector to measure (default: all)",
    )
    add(
        "--pixels",
        action="extend",
        nargs="+",
        metavar="N",
        help="correct for two photons on one of so many pixels, as 28 or NAME=28",
    )
    add("--lags", type=int, default=0, metavar="N", help="also g2 between pulses up to N periods apart")
    add("--absorbed", action="store_true", help="give the absorbed photons, with no correction for dead time")
    add("--calibration", metavar="FILE", help="the one that counted the events, if their file has lost it")
    add(
        "--include-misfits",
        action="store_true",
        help="also the rows with flag 32, where the set-up had moved",
    )
    add("--json", action="store_true", help="print JSON and nothing else")
    add("-o", "--output", type=Path, metavar="DIR", help="write the JSON, and figures with their data")
    add_shared(parser, "--overwrite")


def run(args: argparse.Namespace) -> None:
    from ...recordings.detector_names import LONE
    from ...results.events.files import read_about
    from ...results.statistics.measure import statistics
    from ..statistics_report import statistics_lines

    if args.output:
        from ...results.statistics.paper import check_statistics_folder, write_statistics  # slow to import

        detectors = args.detectors or read_about(args.events).get("detectors", [LONE])
        check_statistics_folder(args.output, detectors, overwrite=args.overwrite)
    options = picked(args, "herald", "detectors", "include_misfits", "lags", "absorbed")
    if args.efficiency:
        usage = "efficiency", "0.85, 0.85+-0.02 or NAME=0.85"
        options["efficiency"] = _for_each(args.efficiency, lambda text: _value_and_error(text)[0], *usage)
        options["efficiency_error"] = _for_each(
            args.efficiency, lambda text: _value_and_error(text)[1], *usage
        )
    if args.pixels:
        options["pixels"] = _for_each(args.pixels, int, "number of pixels", "28 or NAME=28")
    found = statistics(args.events, args.calibration, **options)
    lines = statistics_lines(found, args.events)
    if args.output:
        written = write_statistics(found, args.output, overwrite=args.overwrite)
        lines += ["", f"Wrote {written}, with figures and their data beside it"]
    print(found.to_json().rstrip() if args.json else "\n".join(lines))


def _value_and_error(text: str) -> tuple[float, float]:
    value, *error = PLUS_MINUS.split(text, maxsplit=1)
    return float(value), float(*error)


def _for_each(
    texts: list[str], read: Callable[[str], float], what: str, forms: str
) -> list[float] | dict[str, float]:
    """In the detectors' order, or by their names."""
    names, values = [text.rpartition("=")[0] for text in texts], []
    for text in texts:
        try:
            values.append(read(text.rpartition("=")[2]))
        except ValueError:
            raise InputError(f"{text!r} is no {what}. Write {forms}.") from None
    if not any(names):
        return values
    if not all(names) or len({name.casefold() for name in names}) < len(names):
        raise InputError(f"Name each {what}'s detector once, or none of them.")
    return dict(zip(names, values, strict=True))
