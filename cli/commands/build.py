"""Build a bitstream for a board.

The build fails unless the routed design meets its clock.
"""

import argparse

from ..shared_options import add_shared, picked, time_in


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("board", help="rfsoc4x2, ecpix5, ecpix5-pair, ulx3s, ulx3s-adc, icebreaker, or a .py file with BOARD")
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write into")
    add_shared(parser, "--overwrite")
    add("--seed", type=int, help="the first seed of place and route (default: the board's)")
    add("--tries", type=int, default=4, help="seeds to try (default: %(default)s)")
    add("--minutes", type=time_in("min"), help="time limit of each tool (default: 30, and 360 for Vivado)")
    add("--system-tools", action="store_true", help="use Yosys and nextpnr from the PATH")
    add = parser.add_argument_group("rfsoc4x2, which needs Vivado").add_argument
    add("--project", metavar="DIR", help="from `pnr export --platform` (default: ./project, if there is one)")
    add("--detectors", type=int, metavar="N", help="build a new project for 1 to 3 (default: 1)")


def run(args: argparse.Namespace) -> None:
    from ...boards.build import build

    options = picked(args, "seed", "tries", "minutes", "system_tools", "project", "detectors", "overwrite")
    made = build(args.board, args.output, **options)
    detectors = made["core"]["detectors"]
    print(
        f"{args.output}/{made['bitstream']}: build {made['build_id']}, {made['sample_rate'] / 1e9:g} GS/s at "
        f"{made['clock_mhz']:g} MHz (routed: {made['fmax_mhz']:g} MHz), latency {made['latency_cycles']} "
        f"clocks or {made['latency_ns']:g} ns, for {detectors} detector{'s' * (detectors > 1)}"
    )
