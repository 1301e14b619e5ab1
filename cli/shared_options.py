"""The options and formats that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from ..support.errors import InputError
from ..support.times import parse_time


def time_in(unit: str, *, needs_unit: bool = False) -> Callable[[str], float]:
    """The `type` of an option that is a time. See `parse_time`."""

    def time(text: str) -> float:
        try:
            return parse_time(text, unit, needs_unit=needs_unit)
        except InputError as error:
            raise argparse.ArgumentTypeError(error) from None

    return time


SHARED: dict[str, dict[str, Any]] = {
    "calibration": {"help": "from `pnr calibrate`"},
    "recording": {"nargs": "+", "metavar": "FILE", "help": "the files, folder or pattern to read"},
    "--device": {"required": True, "metavar": "URL", "help": "COM3, ssh://USER@BOARD, sim://, ..."},
    "--seconds": {"type": time_in("s"), "metavar": "S", "help": "end after this time, as 90 or 2h"},
    "--min-photons": {"type": int, "default": 0, "metavar": "N", "help": "pass on no events with fewer"},
    "--overwrite": {
        "action": "store_true",
        "help": "also replace what cannot be made again: a measurement, an input, an edited or foreign file",
    },
    "--track": {"action": "store_true", "help": "correct a drift of the peaks while running"},
}


class Once(argparse.Action):
    """Stores an option that one might repeat, as for each detector, and refuses a second value."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: Any = None,
    ) -> None:
        if getattr(namespace, self.dest) not in (None, values):
            raise argparse.ArgumentError(self, "give it only once")
        setattr(namespace, self.dest, values)


def picked(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """These options, as keywords for a function that calls them the same."""
    return {name: getattr(args, name) for name in names}


def add_shared(parser: argparse.ArgumentParser, *names: str) -> None:
    for name in names:
        parser.add_argument(name, **SHARED[name])


def with_prefix(value: float, unit: str, digits: int = 3) -> str:
    """As in "80 MHz"."""
    power = sum(float(f"{value:.{digits}g}") >= limit for limit in (1e3, 1e6, 1e9))
    return f"{value / 1000**power:.{digits}g} {' kMG'[power].strip()}{unit}"
