"""Watch a device: its histogram, rates, P(n), flags, losses and drift.

A running device is not disturbed. An idle one is loaded and armed, and left running. Ctrl-C ends the watch.
"""

import argparse
import os
import shutil
import sys
import textwrap
import warnings
from contextlib import suppress

from ..gate_options import add_gate_options, gate_options
from ..shared_options import add_shared, picked, time_in

HOME, CLEAR_LINE, CLEAR_BELOW, CLEAR_SCREEN = "\x1b[H", "\x1b[K", "\x1b[J", "\x1b[2J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "calibration", "--device", "--seconds", "--track")
    parser.add_argument(
        "--interval", type=time_in("s"), default=1, metavar="S", help="of readings (default: 1)"
    )
    add_gate_options(parser, without="those of a running device")


def run(args: argparse.Namespace) -> None:
    from ...calibration.calibration_set import calibrations_in
    from ...host.device import open_device
    from ...host.monitor import monitor
    from ..screen import BLOCKS, PLAIN_BLOCKS, cut, draw, draw_several

    calibrations = calibrations_in(args.calibration)
    options = picked(args, "seconds", "track") | gate_options(args)
    in_place = sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
    blocks = BLOCKS if (sys.stdout.encoding or "").lower().startswith("utf") else PLAIN_BLOCKS
    with (
        open_device(args.device) as device,
        warnings.catch_warnings(record=in_place) as caught,  # a redraw would wipe them off the screen
        suppress(KeyboardInterrupt, BrokenPipeError),
    ):
        title = f"{args.device}, build {device.build_id}"
        readings = monitor(device, calibrations, interval_s=args.interval, **options)
        for index, reading in enumerate(readings):
            columns, rows = shutil.get_terminal_size()
            notes = textwrap.wrap(f"Warning: {caught[-1].message}", max(columns - 1, 20)) if caught else []
            size = columns, rows - len(notes)
            if isinstance(reading, dict):
                lines = draw_several(reading, calibrations, title, size, blocks, in_place)
            else:
                lines = draw(reading, calibrations[device.detectors[0]], title, size, blocks)
            lines += notes
            if in_place:
                frame = "".join(f"{cut(line, columns - 1)}{CLEAR_LINE}\n" for line in lines[: rows - 1])
                print(f"{CLEAR_SCREEN * (not index)}{HOME}{frame}{CLEAR_BELOW}", end="", flush=True)
            else:
                print("\n".join(lines), end="\n\n", flush=True)
