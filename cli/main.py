"""Finds the command, runs it, and turns refusals into messages."""

import argparse
import codecs
import importlib
import io
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version

from ..support.errors import PnrError, PnrWarning
from ..support.progress import show_progress
from ..support.signals import cleaning_up
from . import commands

INTERRUPTED = 130  # what shells report for Ctrl-C
PLAIN_LETTERS = {
    "→": "->",
    "±": "+-",
    "×": "x",
    "\u2212": "-",
    "µ": "u",
    "μ": "mu",
    "\u03c3": "sigma",
    "χ": "chi",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pnr", description="Count the photons in each SNSPD pulse. Start with `pnr demo`."
    )
    parser.add_argument("--version", action="version", version=version("snspd-pnr"))
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{found.name}")
        about = command.__doc__ or ""
        subparser = subparsers.add_parser(found.name, help=about.partition("\n")[0], description=about)
        subparser._negative_number_matcher = re.compile(r"-\.?\d")  # as from Python 3.14: -2ns is a value
        subparser.set_defaults(run=command.run)
        command.add_arguments(subparser)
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
        print(
            "pnr: error: there is not enough memory. Close other programs, or give less data.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("pnr: interrupted", file=sys.stderr)
        return INTERRUPTED
    return 0
