"""Replay recorded traces through the gateware, simulated or on a board."""

import argparse
from contextlib import nullcontext
from functools import partial

from ..counting import add_counting_arguments, count_and_write
from ..shared_options import picked


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_counting_arguments(parser)
    parser.add_argument("--lanes", type=int, help="samples in each simulated clock, 1 to 32 (default: 16)")
    parser.add_argument("--device", metavar="URL", help="replay on this board, and compare it with the model")
    parser.add_argument("--vcd", metavar="FILE", help="write the waveforms of the first 8 records")


def run(args: argparse.Namespace) -> None:
    from ...host.device import open_device
    from ...sim.simulate import simulate

    with open_device(args.device) if args.device else nullcontext() as device:
        options = picked(args, "lanes", "vcd", "overwrite")
        count_and_write(args, partial(simulate, device=device, **options), args.vcd)
        if device:
            print(f"All events of build {device.build_id} equal the model's.")
