"""Record traces for `pnr calibrate` with the device itself.

It needs no calibration: it finds the sync level, the polarity, the cable delay and the click level.
On a core for several detectors, it records all at the same triggers, into one file.
"""

import argparse

from ..detector_options import by_detector, for_each_detector
from ..shared_options import add_shared, picked, time_in


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_shared(parser, "--device")
    add("--records", type=int, required=True, metavar="N", help="how many records to keep")
    add("-o", "--output", required=True, metavar="FILE", help="a .npz or .h5 file")
    add_shared(parser, "--overwrite")
    add("--clicks-only", action="store_true", help="keep only records with a click, on any detector")
    add(
        "--snspd",
        action="append",
        metavar="NAME",
        help="name the detector on the next input; repeat it for each (default: all inputs, two as herald "
        "and signal, and more as a, b, c and d)",
    )
    add("--samples", type=int, metavar="N", help="length of a record (default: usually 96)")
    add(
        "--delay-ns",
        **for_each_detector(time_in("ns")),
        metavar="[NAME=]NS",
        help="the rough cable delay, to choose among laser periods; without a name, the first detector's",
    )
    add("--sample-rate", type=float, metavar="HZ", help="if the device does not report it")
    add("--external-trigger", action="store_true", help="use the trigger input, and no sync channel")
    add(
        "--timeout",
        type=time_in("s"),
        default=5,
        metavar="S",
        help="to wait for a sync or a click (default: 5)",
    )


def run(args: argparse.Namespace) -> None:
    from ...host.capture.session import USUAL_NAMES, capture
    from ...host.device import open_device
    from ...host.driver.loading import by_name
    from ...recordings import write_traces
    from ...recordings.writer import check_recording_output

    check_recording_output(args.output, overwrite=args.overwrite)
    with open_device(args.device) as device:
        options = picked(args, "clicks_only", "samples", "sample_rate", "external_trigger")
        names = args.snspd or USUAL_NAMES[device.config.detectors]
        given = by_detector([(name or names[0], ns) for name, ns in args.delay_ns], names, "--delay-ns")
        delay_ns = {name: ns for name, ns in given.items() if ns is not None}
        taken = capture(
            device, args.records, timeout_s=args.timeout, snspd=names, delay_ns=delay_ns, **options
        )
    write_traces(args.output, detectors := by_name(taken, names[0]), overwrite=args.overwrite)
    kind, traces = "clicks" if args.clicks_only else "records", detectors[names[0]]
    of_whom = f", of {' and '.join(names)}" * (len(names) > 1)
    print(f"{args.output}: {len(traces)} {kind} of {traces.snspd.shape[1]} samples{of_whom}")
