"""Make traces with known photon numbers from a synthetic detector.

The file also holds each record's true number, as `photons`. With several detectors that is their sum, and
each one's is NAME_photons.
"""

import argparse

from ...support.errors import InputError
from ..light_options import numbers
from ..shared_options import add_shared, picked


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help="a .npz or .h5 file")
    add_shared(parser, "--overwrite")
    add(
        "--mu",
        type=float,
        required=True,
        help="mean photons a pulse, absorbed by all detectors together; or pairs",
    )
    add(
        "--light",
        default="laser",
        metavar="NAME",
        help="laser (the default), thermal, squeezed, number, or pairs on two detectors",
    )
    add(
        "--efficiency",
        type=numbers,
        default=[1.0],
        metavar="SHARE,...",
        help="the chance that a photon is absorbed, for all detectors or for each; "
        "squeezed or number light has mu / efficiency photons (default: 1)",
    )
    add("--records", type=int, default=10_000, metavar="N", help="(default: %(default)s)")
    add("--samples", type=int, default=256, metavar="N", help="in each record (default: %(default)s)")
    add("--clicks-only", action="store_true", help="keep only the pulses that made a click")
    add("--detector", default="demo", metavar="NAME", help="demo (the default), paper, height, echo or blind")
    add(
        "--detectors",
        metavar="N|NAME,...",
        help="split the light over up to 4 such detectors, with different cables and pulses; "
        "2 are herald and signal, and more are a, b, c and d",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="[NAME.]FIELD=VALUE",
        help="change all detectors or one, as recovery_ns=30 or signal.noise=200; may be repeated",
    )
    add("--laser-rate", type=float, metavar="HZ", help="let pulses pile up at this rate; stores since_click")
    add("--seed", type=int, default=0, help="give each recording its own (default: 0)")


def run(args: argparse.Namespace) -> None:
    from ...sim.detector import find_detector, several_detectors, write_synthetic

    changes: dict[str, dict[str, str]] = {}
    for key, _, value in (setting.partition("=") for setting in args.set):
        name, _, field = key.rpartition(".")
        changes.setdefault(name, {})[field] = value
    names = args.detectors or ("2" if args.light == "pairs" else "1")
    model = find_detector(args.detector, changes.pop("", {}))
    detectors = several_detectors(int(names) if names.isdecimal() else names.split(","), model)
    detectors = {name: find_detector(one, changes.pop(name, {})) for name, one in detectors.items()}
    if changes:
        raise InputError(
            f"--set names {next(iter(changes))!r}, but the detectors are {', '.join(detectors)}."
        )
    options = picked(args, "mu", "light", "efficiency", "records", "samples", "clicks_only", "laser_rate")
    write_synthetic(args.output, detectors, seed=args.seed, overwrite=args.overwrite, **options)
    which = "detector" if len(detectors) == 1 else f"detectors {', '.join(detectors)}"
    print(f"Wrote {args.records:,} records of the {args.detector} {which} to {args.output}.")
