"""See it work: synthesise traces, calibrate, and count their photons in the simulated gateware."""

import argparse

from ..shared_options import add_shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo", metavar="DIR", help="default: %(default)s")
    add_shared(parser, "--overwrite")


def run(args: argparse.Namespace) -> None:
    from ...results.events.table import photons_label
    from ...sim.demo import demo

    result = demo(args.output, overwrite=args.overwrite)
    counted, true = result.events["photons"], result.true_photons
    classes = len(result.calibration.intervals_ps)
    print(f"\n{'':>12} {'counted':>9} {'true':>9}")
    for photons in range(min(counted.min(), 0), classes + 1):
        label = photons_label(photons, classes)
        print(f"{label:>12} {(counted == photons).sum():>9} {(true == photons).sum():>9}")
    print(f"\n{(counted != true)[true > 0].mean():.1%} of the clicks got a wrong number.")
    if statistics := result.calibration.statistics:
        print(f"The calibration expected {statistics.error:.1%}.")
    print(f"The histogram is {result.picture}; the traces, calibration and events lie beside it.")
