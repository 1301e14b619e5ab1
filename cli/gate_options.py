"""The options with which `load`, `record` and `monitor` choose detectors, gates and the filter."""

import argparse
from collections.abc import Sequence
from typing import Any, TypeVar

from ..support.errors import InputError
from .shared_options import Once, time_in

T = TypeVar("T")
_time_ns = time_in("ns", needs_unit=True)


def _delay_ns(text: str) -> float | None:
    return None if text.casefold() == "earliest" else _time_ns(text)


def add_gate_options(parser: argparse.ArgumentParser, without: str) -> None:
    """without: what the command does if it is given no --gate."""
    parser.add_argument(
        "--snspd",
        action="append",
        metavar="NAME[=INPUT]",
        help="use only this detector of the calibration; may be repeated. They are on the core's inputs in "
        "order, unless INPUT, from 1, says otherwise",
    )
    group = parser.add_argument_group(
        "gates", "Give --gate twice for two outputs, and each --gate-... once for both or once for each."
    )

    def add(flag: str, metavar: str, text: str, **more: Any) -> None:
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=text, **more)

    add(
        "--gate",
        "CONDITION",
        f'open an output for herald=2, "herald>=1,signal=0", a+b=2, "sum>=3" or none (default: {without})',
    )
    add("--gate-delay", "TIME", "from the trigger, as 120ns (default: earliest)", type=_delay_ns)
    add("--gate-width", "TIME", "how long it stays open (default: 10ns)", type=_time_ns)
    add(
        "--gate-doubtful",
        "NAME,...",
        "open it even if these detectors, or all, are in doubt; without a gate, this holds for --keep "
        "(default: none)",
    )
    group.add_argument(
        "--keep",
        action=Once,
        metavar="CONDITION",
        help="pass on only the events that meet this and are not in doubt; join several with commas",
    )


def gate_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `Device.load`, `record` or `monitor`. They lack `gates` without a --gate."""
    from ..host.driver.gates import Gate, is_none

    conditions = [None if is_none(text) else text for text in args.gate]
    keep = None if is_none(args.keep) else args.keep
    given = {"delay_ns": args.gate_delay, "width_ns": args.gate_width, "doubtful": args.gate_doubtful}
    if keep is not None and len(args.gate_doubtful) == 1 and not any(conditions):
        keep = Gate(keep, doubtful=given.pop("doubtful")[0])
    fields = {
        field: _for_each(values, conditions, f"--gate-{field.removesuffix('_ns')}")
        for field, values in given.items()
        if values
    }
    gates = [
        None if text is None else Gate(text, **{name: each[at] for name, each in fields.items()})
        for at, text in enumerate(conditions)
    ]
    return {"snspd": args.snspd, "keep": keep, **({"gates": gates} if gates else {})}


def _for_each(values: Sequence[T], conditions: Sequence[str | None], flag: str) -> list[T]:
    if conditions.count(None) == (gates := len(conditions)):
        raise InputError(f"{flag} belongs to a gate. Add its condition, as --gate herald=2.")
    if len(values) not in (1, gates):
        raise InputError(f"There are {len(values)} of {flag} for {gates} --gate. Give one, or one for each.")
    return list(values) * (gates if len(values) == 1 else 1)
