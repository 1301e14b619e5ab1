"""Learn to count photons from recordings with 1 to 2 photons a pulse, of any light.

No labels are needed. A dim reference helps where the peaks overlap. Alone, it gives a projection and the
click test, but no photon numbers. With a --snspd for each, up to four detectors on one sync get one file.
"""

import argparse
from collections.abc import Sequence
from typing import TypeVar

from ..detector_options import by_detector, for_each_detector
from ..digitizer_options import add_digitizer_options, read_digitizer
from ..light_options import add_light_options, numbers
from ..recording_options import add_recording_options, detector_channels, recording_files, recording_options
from ..shared_options import add_shared, picked, time_in

T = TypeVar("T")


def _pair(text: str) -> tuple[float, float]:
    if len(values := numbers(text)) > 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not one number for both channels, or SNSPD,SYNC")
    return values[0], values[-1]


def _thresholds(text: str) -> float | str:
    try:
        return text if text == "independent" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a mean photon number, or 'independent'") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_light_options(parser, several=True)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="CAL.json", help="where to write the calibration")
    add_shared(parser, "--overwrite")
    add("--method", choices=("optimal", "paper"), default="optimal", help="the filter (default: optimal)")
    add(
        "--window",
        type=int,
        metavar="N",
        help="the most samples in a window (default: 32 at 5 GS/s, or more if that saves a point of error)",
    )
    add("--classes", type=int, metavar="N", help="3 to 7 (default: 3, and more if they are well resolved)")
    add(
        "--thresholds",
        type=_thresholds,
        metavar="MU|independent",
        help="for least error at this mu (default: the bright recordings'), or independent of the light",
    )
    add("--reject", type=float, default=0.0, metavar="SHARE", help="of least certain clicks, as 0.1")
    add(
        "--tolerance",
        type=float,
        default=0.003,
        metavar="SHARE",
        help="the error to spend on indifference to gain and laser power (default: 0.003; 0 is the sharpest)",
    )

    add = parser.add_argument_group("calibrating for another set-up than the recordings' own").add_argument
    add(
        "--delay",
        **for_each_detector(time_in("ps", needs_unit=True)),
        metavar="[NAME=]TIME",
        help="how much later the SNSPD pulse comes there, as 2.5ns or -300ps",
    )
    add(
        "--gain",
        **for_each_detector(_pair),
        metavar="[NAME=]SNSPD[,SYNC]",
        help="its ADC codes for each recorded volt or code",
    )
    add("--zero", **for_each_detector(_pair), metavar="[NAME=]SNSPD[,SYNC]", help="its code for a recorded 0")
    add_digitizer_options(parser)
    add_recording_options(parser)


def run(args: argparse.Namespace) -> None:
    from ...calibration.calibrate import calibrate
    from ...calibration.calibrate_detectors import calibrate_detectors
    from ...calibration.calibration import Calibration
    from ...calibration.rewiring import Rewiring
    from ...recordings.recording import read_detector_recordings
    from ...support.checksums import CALIBRATION
    from ...support.outputs import check_output
    from ..calibration_summary import summarise

    inputs = recording_files([*filter(None, [args.reference]), *args.bright], args)
    check_output(args.output, CALIBRATION, inputs, overwrite=args.overwrite)
    recordings = read_detector_recordings(
        args.reference, args.bright, detector_channels(args), **recording_options(args)
    )
    names = list(max(recordings, key=len, default={"snspd": None}))
    mu, delay, gain, zero = (
        by_detector(getattr(args, key), names, f"--{key}") for key in ("mu", "delay", "gain", "zero")
    )
    rewiring = {
        name: Rewiring(delay_ps=delay[name] or 0.0, gain=gain[name], zero=zero[name] or (0.0, 0.0))
        for name in names
    }
    options = picked(args, "light", "method", "window", "classes", "thresholds", "reject", "tolerance")
    options["digitizer"] = read_digitizer(args)

    def given(each: Sequence[T]) -> tuple[T | None, Sequence[T]]:
        return (None, each) if args.reference is None else (each[0], each[1:])

    def summary(calibration: Calibration, labels: list[str]) -> str:
        return summarise(calibration, labels, args.method, args.light)

    if len(names) == 1:
        lone = [traces for one in recordings for traces in one.values()]
        calibration = calibrate(*given(lone), mu=mu[names[0]], rewiring=rewiring[names[0]], **options)
        calibration.save(args.output, overwrite=args.overwrite)
        print(summary(calibration, [one.name for one in lone]))
        print(f"\nWrote {args.output}")
        return
    calibrations = calibrate_detectors(*given(recordings), mu=mu, rewiring=rewiring, **options)
    calibrations.save(args.output, overwrite=args.overwrite)
    for name, calibration in calibrations.items():
        heading = f"Detector {name}"
        print(heading, "=" * len(heading), sep="\n")
        print(summary(calibration, [one[name].name for one in recordings]), end="\n\n")
    print(f"Wrote {args.output}, with the detectors {', '.join(calibrations)} on one trigger")
