"""The tables that `pnr load`, `pnr record` and `pnr monitor` print."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration.calibration import Calibration
from ..calibration.drift.causes import changes_in_words
from ..host.driver.gates import Gate, Gates
from ..host.health.adjustment import Correction
from ..results.counters import Counters
from ..results.events.table import photons_label
from ..results.statistics.dead_time import DeadTimeError
from ..results.statistics.distribution import Distribution
from ..results.statistics.measure import statistics
from ..results.statistics.results import Light
from ..support.errors import InputError, PnrWarning
from ..support.held_warnings import hold_warnings
from .statistics_report import aligned

MOST_COMBINATIONS = 12


class Corrected(NamedTuple):
    """light: None if there is none. The `remark` then says why, and else what is in doubt, if anything."""

    light: Light | None
    remark: str


def corrected(run: object, calibrations: Mapping[str, Calibration], name: str) -> Corrected:
    """One detector's statistics from the core's counts in a run or a reading."""
    try:
        with hold_warnings() as held:
            try:
                light = statistics(run, calibrations, detectors=[name])[name]
            except DeadTimeError:
                figures = _figures(statistics(run, calibrations, detectors=[name], absorbed=True)[name])
                return Corrected(None, f"Absorbed, as counters cannot correct the dead time: {figures}")
    except InputError as error:
        return Corrected(None, f"Not corrected for miscounts: {_cause(error)}.")
    doubts = [one.message for one in held if issubclass(one.category, PnrWarning)]
    return Corrected(light, f"In doubt: {_cause(doubts[0])}." if doubts else "")


def _cause(message: object) -> str:
    cause = re.split(r"\. |, (?:so|and|which|where) ", str(message))[0].removeprefix("These events: ")
    return re.sub(r"^[A-Z](?=[a-z]+ )", lambda letter: letter[0].lower(), cause)


def corrected_lines(result: Corrected, after: str = "") -> list[str]:
    lines = [f"Corrected: {_figures(result.light)}{after}"] if result.light else []
    return lines + [result.remark] * bool(result.remark)


def _figures(light: Light) -> str:
    mean, g2 = (light.stated(name, "+-") for name in ("mean", "g2"))
    least = f" ({light.bound('g2')})" if "g2" in light.at_least and g2 != light.bound("g2") else ""
    return f"mean {mean}, g2 {g2}{least}"


def distribution_lines(found: Distribution, result: Corrected) -> list[str]:
    if not found.events:
        return ["No events, so no P(n)."]
    classes = len(found.counts) - 1
    columns = {
        "": [photons_label(n, classes) for n in range(classes + 1)],
        "events": [f"{count:,}" for count in found.counts],
        "P(n) counted": [
            f"{share:.4f} +- {error:.4f}"
            for share, error in zip(found.probabilities, found.errors, strict=True)
        ],
    }
    if light := result.light:
        columns["corrected"] = [
            f"{share:.4f} +- {error:.4f}" for share, error in zip(*light.pooled(classes), strict=True)
        ]
    if found.poisson:
        columns["Poisson"] = [f"{share:.4f}" for share in found.poisson]
    table = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    if unjudged := found.events - sum(found.counts):
        table.append(
            ["no verdict", f"{unjudged:,}", f"{found.no_verdict:<16.4f}", *[""] * (len(columns) - 3)]
        )
    mu = "" if found.mu is None else f"; mu {found.mu:.3f} from P(0)"
    return [*aligned(table, 2), *corrected_lines(result, mu)]


def joint_lines(counts: NDArray[np.int64], top_classes: Mapping[str, int]) -> list[str]:
    """A table for two detectors, and the commonest combinations for more."""
    names, tops, none = list(top_classes), list(top_classes.values()), len(counts) - 1

    def label(axis: int, n: int) -> str:
        return "no verdict" if n == none else f"{n}{'+' * (n == tops[axis] > 0)}"

    if len(names) == 2:
        rows, columns = (
            [*range(tops[axis] + 1), *[none] * int(counts.take(-1, axis).any())] for axis in (0, 1)
        )
        table = [[f"{names[0]} \\ {names[1]}", *(label(1, n) for n in columns)]]
        table += [[label(0, row), *(f"{counts[row, n]:,}" for n in columns)] for row in rows]
    else:
        commonest = np.argwhere(counts)[np.argsort(-counts[counts > 0], kind="stable")][:MOST_COMBINATIONS]
        table = [[*names, "events"]]
        table += [
            [*(label(*pair) for pair in enumerate(at.tolist())), f"{counts[tuple(at)]:,}"] for at in commonest
        ]
        if others := counts.sum() - counts[tuple(commonest.T)].sum():
            table.append(["others", *[""] * (len(names) - 1), f"{others:,}"])
    return aligned(table)


def gate_lines(gates: Gates, keep: Gate | None, counters: Counters | None = None) -> list[str]:
    """With `counters`, also how often each gate has fired."""
    lines = []
    for index, gate in enumerate(gates):
        if gate:
            fired = f" fired {counters.gates[index]:,} times" if counters else ""
            times = f"{gate.delay_ns:.7g} ns after the trigger, for {gate.width_ns:.7g} ns"
            lines.append(f"Gate {index + 1}{fired} on {gate.condition}, {_doubt(gate)}, {times}")
    if keep:
        lines.append(f"Only events with {keep.condition} are passed on, {_doubt(keep)}.")
    return lines


def _doubt(gate: Gate) -> str:
    if isinstance(gate.doubtful, tuple):
        return f"even in doubt on {' or '.join(gate.doubtful)}"
    return "even in doubt" if gate.doubtful else "unless in doubt"


def flag_line(counters: Counters) -> str:
    counts = {"clipped": counters.clipped, "in recovery": counters.recovery, "untrained": counters.untrained}
    counts["stray"] = counters.stray
    return "Flagged: " + ", ".join(f"{count:,} {name}" for name, count in counts.items())


def tracking_lines(corrections: Sequence[Correction], calibration: Calibration) -> list[str]:
    total_ps = corrections[-1].bias_ps if corrections else 0
    lines = [f"Drift: {len(corrections)} corrections, {total_ps:+.1f} ps in all"]
    if corrections and (followed := "; ".join(changes_in_words(calibration, corrections[-1].followed))):
        lines.append(f"Followed: {followed}")
    return lines


def loss_line(counters: Counters) -> str:
    return (
        f"Lost: {counters.lost_full:,} to a full FIFO (still in P(n)), "
        f"{counters.lost_busy:,} too close to measure"
    )
