"""Write any recording as our own .npz or HDF5 file.

The channels, sample rate and layout are then settled, so later commands need no options to read it.
"""

import argparse
from dataclasses import replace

from ..detector_options import by_detector, for_each_detector
from ..recording_options import (
    add_recording_options,
    detector_channels,
    recording_files,
    recording_options,
)
from ..shared_options import add_shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "recording")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the .npz or .h5 file to write")
    add_shared(parser, "--overwrite")
    parser.add_argument(
        "--mu",
        **for_each_detector(float),
        metavar="[NAME=]MU",
        help="the mean photon number, to store with it",
    )
    add_recording_options(parser)


def run(args: argparse.Namespace) -> None:
    from ...recordings import read_detectors, write_traces
    from ...recordings.writer import check_recording_output

    check_recording_output(args.output, recording_files(args.recording, args), overwrite=args.overwrite)
    detectors = read_detectors(args.recording, detector_channels(args), **recording_options(args))
    for name, mu in by_detector(args.mu, list(detectors), "--mu").items():
        detectors[name] = detectors[name] if mu is None else replace(detectors[name], mu=mu)
    write_traces(args.output, detectors, overwrite=args.overwrite)
    traces = next(iter(detectors.values()))
    lengths = " or ".join(dict.fromkeys(f"{one.snspd.shape[1]:,}" for one in detectors.values()))
    channels = ", ".join(detectors) + " and sync" * (traces.sync is not None)
    print(
        f"Wrote {args.output}: {len(traces):,} × {lengths} samples of {channels}, "
        f"in {traces.unit}, at {traces.sample_rate / 1e9:.6g} GS/s."
    )
