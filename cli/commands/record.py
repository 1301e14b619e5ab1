"""Load a calibration, and write the device's events to a file.

Without --events or --seconds it runs until Ctrl-C. The file is readable all along, and after a crash.
"""

import argparse

from ...support.signals import asked_to_stop
from ..gate_options import add_gate_options, gate_options
from ..shared_options import add_shared, picked, time_in


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_shared(parser, "calibration", "--device", "--seconds", "--min-photons", "--track")
    add("-o", "--output", required=True, metavar="EVENTS", help="a .h5, .npy or .csv file")
    add_shared(parser, "--overwrite")
    add("--events", type=int, metavar="N", help="write exactly this many rows")
    add(
        "--timeout",
        type=time_in("s"),
        default=10,
        metavar="S",
        help="to wait for a trigger (default: 10; or inf)",
    )
    add_gate_options(parser, without="those of a run with this calibration")


def run(args: argparse.Namespace) -> None:
    from ...host.device import open_device
    from ...host.driver.loading import by_name
    from ...host.recorder import record
    from ...results.events.files import check_events_output
    from ..run_report import (
        corrected,
        distribution_lines,
        flag_line,
        gate_lines,
        joint_lines,
        loss_line,
        tracking_lines,
    )

    # Before the device, which may be slow to open.
    check_events_output(args.output, [args.calibration], overwrite=args.overwrite, is_live=True)
    options = picked(args, "events", "seconds", "min_photons", "track", "overwrite") | gate_options(args)
    with open_device(args.device) as device, asked_to_stop() as stop:
        done = record(device, args.calibration, args.output, timeout_s=args.timeout, stop=stop, **options)
    detectors = device.control.run.detectors
    each = by_name(done.counters, first := detectors[0].name)
    loaded = {one.name: one.loaded.calibration for one in detectors}
    counters, several = each[first], len(detectors) > 1
    print(f"{args.output}: {done.rows:,} events")
    print(
        f"Triggers: {counters.triggers:,}, of which {counters.filtered:,} filtered "
        f"and {counters.waiting:,} after the last row"
    )
    print(loss_line(counters), *gate_lines(done.gates, done.keep, counters), sep="\n")
    if done.gates:
        print("The core is now disarmed, so its gates stay shut.")
    for one in detectors:
        name = one.name if several else None
        print(*[f"\n{name}:"] * several, flag_line(each[one.name]), sep="\n")
        if args.track:
            corrections = [correction for correction in done.corrections if correction.detector == name]
            print(*tracking_lines(corrections, one.loaded.calibration), sep="\n")
        findings = [finding for finding in done.findings if finding.detector == name]
        if flagged := sum(finding.records for finding in findings):
            print(
                f"{flagged:,} events do not fit the calibration, and have flag 32: {findings[-1].in_words}."
            )
        table = distribution_lines(
            by_name(done.distribution, first)[one.name], corrected(done, loaded, one.name)
        )
        print(*["", "Counted on the chip:"] * (not several), *table, sep="\n")
    if several:
        table = joint_lines(done.joint_counts, {one.name: one.top_class for one in detectors})
        print("", "Counted together on the chip:", *table, sep="\n")
    if done.ended == "stopped" and (args.events or args.seconds):
        raise KeyboardInterrupt
