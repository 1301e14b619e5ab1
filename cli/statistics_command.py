"""The command statistics, and its tables."""

import re
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from ..support.errors import InputError
from ..support.numbers import plus_minus
from .options import Arguments, Once, command, option, output, picked
from .printing import class_name, table

if TYPE_CHECKING:
    from ..results.statistics.results import DetectorStatistics, Light, PairStatistics, PhotonStatistics

PLUS_MINUS = re.compile(r"\+/?-|±")
RULED_OUT, RARE = 0.003, 0.01
DISTRIBUTIONS = {"poisson": "Poisson", "thermal": "thermal"}
_measured = partial(plus_minus, sign="+-")


@command(
    option("events EVENTS", "from `pnr classify`, `pnr simulate` or `pnr record`"),
    option("--herald NAME=N", "only the triggers at which this detector counted N", action=Once),
    option(
        "--efficiency E",
        "correct for this loss, as 0.85, 0.85+-0.02 or NAME=0.85; one for all detectors, or one for each",
        action="extend",
        nargs="+",
    ),
    option("--snspd NAME", "a detector to measure (default: all)", dest="detectors", action="append"),
    option("--pixels N", "correct for photons on one pixel, as 28 or NAME=28", action="extend", nargs="+"),
    option("--lags N", "also g2 between pulses up to N periods apart", type=int, default=0),
    option("--absorbed", "give the absorbed photons, with no correction for dead time"),
    option("--calibration FILE", "the one that counted the events, if their file has lost it"),
    option("--include-misfits", "also the rows with flag 32, where the set-up had drifted"),
    option("--json", "print JSON and nothing else"),
    *output("DIR", "write the JSON, and figures with their data", type=Path, default=None),
)
def statistics(args: Arguments) -> None:
    """Measure P(n), g2 and correlations in an event file, corrected for miscounts and dead time.

    It assumes no photon-number distribution. Errors are one standard deviation, with the calibration's.
    """
    from ..recordings.detector_names import LONE
    from ..results.events.files import read_about
    from ..results.statistics.measure import statistics

    if args.output:
        from ..results.statistics import publication  # slow to import

        detectors = args.detectors or read_about(args.events).get("detectors", [LONE])
        publication.check_statistics_folder(args.output, detectors, overwrite=args.overwrite)
    chosen = picked(args, "herald", "detectors", "include_misfits", "lags", "absorbed")
    if texts := args.efficiency:
        usage = "efficiency", "0.85, 0.85+-0.02 or NAME=0.85"
        chosen["efficiency"] = _for_each(texts, lambda text: _value_and_error(text)[0], *usage)
        chosen["efficiency_error"] = _for_each(texts, lambda text: _value_and_error(text)[1], *usage)
    if args.pixels:
        chosen["pixels"] = _for_each(args.pixels, int, "number of pixels", "28 or NAME=28")
    found = statistics(args.events, args.calibration, **chosen)
    lines = list(_report(found, args.events))
    if args.output:
        written = publication.write_statistics(found, args.output, overwrite=args.overwrite)
        lines += ["", f"Wrote {written}, with figures and their data beside it"]
    print(found.to_json().rstrip() if args.json else "\n".join(lines))


def _value_and_error(text: str) -> tuple[float, float]:
    value, *error = PLUS_MINUS.split(text, maxsplit=1)
    return float(value), float(*error)


def _for_each(
    texts: list[str], read: Callable[[str], float], what: str, forms: str
) -> list[float] | dict[str, float]:
    """In the detectors' order, or by their names."""
    names, values = [text.rpartition("=")[0] for text in texts], []
    for text in texts:
        try:
            values.append(read(text.rpartition("=")[2]))
        except ValueError:
            raise InputError(f"{text!r} is no {what}. Write {forms}.") from None
    if not any(names):
        return values
    if not all(names) or len({name.casefold() for name in names}) < len(names):
        raise InputError(f"Name each {what}'s detector once, or none of them.")
    return dict(zip(names, values, strict=True))


def _report(found: "PhotonStatistics", name: str) -> Iterator[str]:
    source = "its rows" if found.source == "events" else "the core's counters, as the file lacks some events"
    yield f"{name}: {found.triggers:,} triggers, from {source}"
    is_absorbed, when = found.photons == "absorbed", ""
    if herald := found.herald:
        counted = f"{herald.detector} counted {herald.photons}"
        purity, when = _measured(herald.purity, herald.purity_error), f", where {counted}"
        yield f"{counted} at {herald.triggers:,} of them, with a purity of {purity}"
    for detector, light in found.detectors.items():
        yield f"\n{detector}{when}{', absorbed photons' if is_absorbed else ''}:"
        yield from _distribution(light, is_absorbed)
        if not herald or detector != herald.detector:
            yield from _figures(light, is_absorbed)
        yield from _recovery(light)
    for pair in found.pairs:
        yield from _pair(pair, is_absorbed)
    for lags in found.lags:
        cells = dict(zip(lags.lags.tolist(), map(_measured, lags.g2, lags.errors), strict=True))
        cells |= dict.fromkeys(lags.left_out, "in the dead time")
        yield f"\n{lags.detectors[0]}, and {lags.detectors[1]} so many laser periods later:"
        yield from table([["lag", "g2"], *([str(lag), cells[lag]] for lag in sorted(cells))])
    if found.notes:
        yield "\n" + "\n".join(textwrap.fill(note, 100, subsequent_indent="  ") for note in found.notes)


def _distribution(light: "DetectorStatistics", is_absorbed: bool) -> Iterator[str]:
    def pooled(shown: "Light") -> list[str]:
        return list(map(_measured, *shown.pooled(shown.resolved)))

    *counts, without_number = light.counted
    columns = {"counted": [f"{count / light.triggers:.4f}" for count in counts]}
    if light.absorbed and not is_absorbed:
        columns["absorbed" if light.pixels is None else "pixels that fired"] = pooled(light.absorbed)
    columns["absorbed P(n)" if is_absorbed else "corrected P(n)"] = pooled(light.detected or light)
    if light.efficiency is not None:
        columns[f"before a loss to {light.efficiency:g}"] = pooled(light)
    for cells in columns.values():
        cells[-1] = f"({len(cells) - 1}+) {cells[-1]}"
    rows = [[str(n), *row] for n, row in enumerate(zip_longest(*columns.values(), fillvalue=""))]
    yield from table([["n", *columns], *rows])
    if without_number:
        yield f"  {without_number:,} clicks got no photon number"


def _figures(light: "DetectorStatistics", is_absorbed: bool) -> Iterator[str]:
    from ..results.statistics.results import FIGURE_NAMES

    rows, absorbed = [], None if is_absorbed else light.absorbed
    for name, label in FIGURE_NAMES.items():
        beside = f"(absorbed: {absorbed.stated(name, '+-')})" if absorbed else ""
        rows.append([label, light.stated(name, "+-"), beside])
    for name, fit in light.laws.items():
        outcome = "ruled out" if fit.p_value < RULED_OUT else f"fits, with the mean {fit.mean:.3g}"
        test = f"(chi2 {fit.chi2:.1f} for {fit.dof} dof, p = {fit.p_value:.2g})"
        rows.append([DISTRIBUTIONS[name], outcome, test])
    if light.detected is not None:
        yield "  Before the loss:"
    yield from table(rows, left=range(3))


def _recovery(light: "DetectorStatistics") -> list[str]:
    """The recovery curve until the detector has recovered, at the times that are not rare."""
    if (curve := light.recovery) is None:
        return []
    rows = [["since the last click", "efficiency"]]
    for at in (curve.triggers > RARE * curve.triggers.sum()).nonzero()[0]:
        efficiency = _measured(curve.efficiency[at], max(curve.errors[at], 0.002))
        rows.append([f"{curve.waits_ns[at]:.3g} ns", efficiency])
        if curve.efficiency[at] > 1 - RARE:
            break
    return table(rows)


def _pair(pair: "PairStatistics", is_absorbed: bool) -> Iterator[str]:
    (first, second), (rows, columns) = pair.detectors, pair.probabilities.shape
    how, when = "absorbed" if is_absorbed else "detected", "the heralded" if pair.heralded else "all"
    yield f"\n{first} and {second}, as {how} at {when} triggers:"
    joint = [[class_name(n, rows - 1), *(f"{p:.5f}" for p in pair.probabilities[n])] for n in range(rows)]
    headings = [f"{first} \\ {second}", *(class_name(n, columns - 1) for n in range(columns))]
    yield from table([headings, *joint])
    yield f"  Their errors are up to {pair.errors.max():.2g}."
    figures = {
        "cross-correlation": _measured(pair.cross_correlation, pair.cross_correlation_error),
        "noise reduction factor": _measured(pair.noise_reduction, pair.noise_reduction_error),
    }
    for index, name in enumerate(pair.detectors):
        figures[f"Klyshko efficiency of {name}"] = (
            f"{_measured(pair.klyshko[index], pair.klyshko_error[index])}, or "
            f"{_measured(pair.efficiency[index], pair.efficiency_error[index])} without multiple pairs"
        )
    yield from table(figures.items(), left=[0, 1])
