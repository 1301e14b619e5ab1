"""Measure P(n), g2 and correlations in an event file, corrected for miscounts, with error bars.

No law of light is assumed. Every error is one standard deviation, and includes the calibration's.
"""

import argparse
import re
from pathlib import Path
from typing import Any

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
    from ...host.events.files import read_about
    from ...host.statistics.measure import statistics
    from ...recordings.detector_names import LONE
    from ..statistics_report import statistics_lines

    if args.output:
        from ...host.statistics.paper import check_statistics_folder, write_statistics  # slow to import

        detectors = args.detectors or read_about(args.events).get("detectors", [LONE])
        check_statistics_folder(args.output, detectors, overwrite=args.overwrite)
    options = picked(args, "herald", "detectors", "include_misfits") | _efficiencies(args.efficiency or [])
    found = statistics(args.events, args.calibration, **options)
    lines = statistics_lines(found, args.events)
    if args.output:
        written = write_statistics(found, args.output, overwrite=args.overwrite)
        lines += ["", f"Wrote {written}, with figures and their data beside it"]
    print(found.to_json().rstrip() if args.json else "\n".join(lines))


def _efficiencies(texts: list[str]) -> dict[str, Any]:
    names, values, errors = [], [], []
    for text in texts:
        name, _, numbers = text.rpartition("=")
        value, *error = PLUS_MINUS.split(numbers, maxsplit=1)
        try:
            values.append(float(value))
            errors.append(float(*error))
        except ValueError:
            raise InputError(f"{text!r} is no efficiency. Write 0.85, 0.85+-0.02 or NAME=0.85.") from None
        names.append(name)
    if not any(names):
        return {"efficiency": values or None, "efficiency_error": errors or 0.0}
    if not all(names) or len({name.casefold() for name in names}) < len(names):
        raise InputError("Name each efficiency's detector once, or none of them.")
    return {
        "efficiency": dict(zip(names, values, strict=True)),
        "efficiency_error": dict(zip(names, errors, strict=True)),
    }
