"""The options that turn a recording into what a lesser digitizer would have made."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..waveforms.digitizer import Digitizer


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH in Hz, such as 10e6:2e9") from None
    return low, high


def add_digitizer_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("emulating a lesser digitizer").add_argument
    add("--band-pass", action="store_true", help="apply a first-order band-pass, from 10 MHz to 2 GHz")
    add("--band", type=_band, metavar="LOW:HIGH", help="the same with other edges, in Hz; LOW may be 0")
    add("--decimate", type=int, default=1, metavar="N", help="then keep every Nth sample")
    add("--bits", type=int, metavar="N", help="then round to N bits of the recorder's range")


def read_digitizer(args: argparse.Namespace) -> "Digitizer":
    from ..waveforms.digitizer import PAPER_BAND_HZ, Digitizer

    band_hz = args.band or (PAPER_BAND_HZ if args.band_pass else None)
    return Digitizer(band_hz=band_hz, decimate=args.decimate, bits=args.bits)
