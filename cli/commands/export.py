"""Write the core as Verilog for a digitizer's own FPGA design.

With it come clock-crossing constraints, a C header and the register map as JSON. --platform adds a
board's whole Vivado project.
"""

import argparse
import json

from ...support.errors import InputError
from ..shared_options import add_shared, picked

USUAL = {"registers": "axi", "sample_rate": None, "packet_events": 256, "clock_mhz": 0}
SIZES = {
    "max_window": "coefficients on each channel, shared among the banks",
    "max_before": "how many samples before the trigger a window may start",
    "max_after": "how many samples after the trigger a window may start",
    "event_depth": "events that the FIFO holds",
    "capture_depth": "clocks of raw samples that the capture memory holds",
    "max_gate_delay": "how many samples a gate can be held back; 0 for no gates",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    choose = parser.add_mutually_exclusive_group(required=True).add_argument
    choose("--lanes", type=int, metavar="N", help="samples a channel takes in a clock")
    choose("--platform", metavar="BOARD", help="rfsoc4x2, which takes only --detectors")
    add("--detectors", type=int, default=1, metavar="N", help="SNSPD channels on the one sync (default: 1)")
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write into")
    add_shared(parser, "--overwrite")
    add(
        "--registers",
        choices=("axi", "adq"),
        help="AXI4-Lite (the default), or a mailbox in an ADQ digitizer's user registers",
    )
    add("--sample-rate", type=float, metavar="HZ", help="lets the host refuse a calibration for another rate")
    add(
        "--clock-mhz",
        type=int,
        metavar="MHZ",
        help="the clock to pipeline for (default: the sample rate, or 5 GS/s, over the lanes)",
    )
    add("--packet-events", type=int, metavar="N", help="most events in a packet (default: 256)")
    parser.set_defaults(**USUAL)
    sizes = parser.add_argument_group("sizes")
    for name, about in SIZES.items():
        sizes.add_argument(f"--{name.replace('_', '-')}", type=int, metavar="N", help=about)


def run(args: argparse.Namespace) -> None:
    from ...boards.export import export
    from ...boards.rfsoc.project import export_project
    from ...gateware.config import CoreConfig

    sizes = {name: size for name in SIZES if (size := getattr(args, name)) is not None}
    if args.platform is None:
        config = CoreConfig(lanes=args.lanes, detectors=args.detectors, clock_mhz=args.clock_mhz, **sizes)
        paths = export(
            config, args.output, **picked(args, "registers", "sample_rate", "packet_events", "overwrite")
        )
    elif given := [*sizes, *(name for name, usual in USUAL.items() if getattr(args, name) != usual)]:
        raise InputError(f"A platform decides --{given[0].replace('_', '-')} itself. Leave that out.")
    else:
        paths = export_project(args.platform, args.output, **picked(args, "detectors", "overwrite"))
    print("Wrote", *paths, sep="\n  ")
    made = json.loads(next(path for path in paths if path.suffix == ".json").read_text())
    gate = f" and a gate {made['gate_latency_cycles']}" if "gate_latency_cycles" in made else ""
    print(
        f"The verdict comes {made['latency_cycles']} clocks after the last sample{gate}, if the sync leads "
        f"the windows by {made['lead_cycles']} clocks."
    )
    if args.platform:
        print(f"`pnr build {args.platform} --project {args.output} -o bitstream` runs Vivado on it.")
