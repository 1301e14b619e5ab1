"""Test a device without light, and write a report to attach to a bug.

It plays a known pattern through the core, compares events and gates with the model, and checks DMA and the
inputs' noise. This ends any run. The gates' pins fire, so unplug what they must not switch.
"""

import argparse

from ...support.errors import DeviceError
from ..shared_options import add_shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "--device", "--overwrite")
    parser.add_argument(
        "-o", "--output", default="selftest.txt", metavar="FILE", help="the report (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> None:
    from ...host.selftest import selftest

    result = selftest(args.device, args.output, overwrite=args.overwrite)
    print(*result.checks, sep="\n")
    if not result.passed:
        raise DeviceError(f"The self-test failed. If you report it as a bug, attach {args.output}.")
    print(f"The self-test passed. Its report is {args.output}.")
