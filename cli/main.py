"""Parses the command line, runs the command, and turns refusals into messages."""

import argparse
import codecs
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version

from ..support.display import show_progress
from ..support.errors import PnrError, PnrWarning
from ..support.stopping import cleaning_up
from . import calibration_commands, hardware_commands, run_commands, statistics_command, trace_commands
from .options import Command

INTERRUPTED = 130  # what shells report for Ctrl-C
MODULES = trace_commands, calibration_commands, statistics_command, run_commands, hardware_commands
PLAIN_LETTERS = {"→": "->", "±": "+-", "×": "x", "−": "-", "µ": "u", "μ": "mu", "σ": "sigma", "χ": "chi"}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pnr", description="Count the photons in each SNSPD pulse. Start with `pnr demo`."
    )
    parser.add_argument("--version", action="version", version=version("snspd-pnr"))
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    defined = [found for module in MODULES for found in vars(module).values()]
    for run, options in (found for found in defined if isinstance(found, Command)):
        about = run.__doc__ or ""
        subparser = subparsers.add_parser(run.__name__, help=about.partition("\n")[0], description=about)
        subparser._negative_number_matcher = re.compile(r"-\.?\d")  # as from Python 3.14: -2ns is a value
        subparser.set_defaults(run=run)
        for add_to in options:
            add_to(subparser)
    return parser


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    with suppress(OSError):  # a run under nohup or disown outlives its terminal
        print(f"pnr: warning: {message}", file=sys.stderr)


def _in_plain_letters(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    return PLAIN_LETTERS.get(letter) or ascii(letter)[1:-1], error.start + 1


def _print_anything() -> None:
    """Windows writes to a pipe or a file in an encoding such as cp1252, which lacks most letters."""
    codecs.register_error("pnr-plain", _in_plain_letters)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="pnr-plain")


def main(argv: Sequence[str] | None = None) -> int:
    _print_anything()
    args = build_parser().parse_args(argv)
    try:
        with cleaning_up(), warnings.catch_warnings(), show_progress():
            warnings.simplefilter("default", PnrWarning)
            warnings.showwarning = _print_warning
            args.run(args)
    except BrokenPipeError:
        # Whoever read our output, such as `head`, has enough. Python must not try to flush it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (PnrError, OSError) as error:
        where = f"{name}: " if (name := getattr(error, "filename", None)) else ""
        print(f"pnr: error: {where}{getattr(error, 'strerror', None) or error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("pnr: error: not enough memory. Close other programs, or give less data.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("pnr: interrupted", file=sys.stderr)
        return INTERRUPTED
    return 0
