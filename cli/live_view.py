"""The live screen of `pnr monitor`."""

import math
import sys
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.live import Live
from rich.text import Text

from ..calibration.drift.causes import changes_in_words
from ..results.counters import Histogram
from ..results.events.about import UNFINISHED
from ..results.run import RunRecord
from .printing import class_name, with_prefix
from .run_report import corrected, distribution_lines, flag_line, gate_lines, joint_lines, loss_line

BLOCKS, PLAIN_BLOCKS = " ▁▂▃▄▅▆▇█", " ....::::#"
MIN_ROWS, MAX_ROWS = 3, 16


def show(readings: Iterable[RunRecord], title: str) -> None:
    """Redraw a terminal for each reading. Without one, print each below the last."""
    console = Console(force_terminal=sys.stdout.isatty())
    if not console.is_interactive:
        for reading in readings:
            print(*frame(reading, title, console), sep="\n", end="\n\n", flush=True)
        return
    # A redraw would push warnings off the screen, so the last one is part of the frame.
    with Live(console=console, auto_refresh=False) as live, warnings.catch_warnings(record=True) as caught:
        for reading in readings:
            notes = [f"Warning: {warning.message}" for warning in caught[-1:]]
            live.update(Text("\n".join(frame(reading, title, console, notes))), refresh=True)


def frame(reading: RunRecord, title: str, console: Console, notes: Iterable[str] = ()) -> list[str]:
    """The lines for one reading. The histograms take the rows that the text leaves."""
    total, seconds = reading.total.first, max(reading.seconds or 0, 1e-12)
    state = "running" if reading.ended == UNFINISHED else "STOPPED"
    head = [
        f"{title}: {state}{', attached' if reading.attached else ''}",
        "NO TRIGGERS. Check laser and sync.",
    ]
    if triggers := reading.counters.first.triggers:
        head[1] = f"Triggers {with_prefix(triggers / seconds, 'Hz')}, over the last {seconds:.2g} s"
    readers = f"{total.read:,} events read" if total.read else "no program reads the events"
    foot = [line for name in reading for line in _detector_lines(reading, name, seconds)]
    foot += joint_lines(reading.joint_counts, reading.top_classes) if len(reading) > 1 else []
    foot += [
        *gate_lines(reading.gates, reading.keep, total),
        f"In all: {total.triggers:,} triggers, and {readers}",
    ]
    foot += [loss_line(total), *notes]

    used = len(Text("\n".join(head + foot)).wrap(console, console.width))
    height = min((console.height - used - 1) // len(reading) - 2, MAX_ROWS)
    if height < MIN_ROWS and console.is_interactive:
        return [*head, *foot, "A taller window shows the histograms too."]
    blocks, width = PLAIN_BLOCKS if console.options.ascii_only else BLOCKS, max(console.width - 1, 20)
    plots = (line for part in reading.values() for line in _plot(part, width, max(height, MIN_ROWS), blocks))
    return [*head, *plots, *foot]


def _detector_lines(reading: RunRecord, name: str, seconds: float) -> Iterator[str]:
    part, result = reading[name], corrected(reading, reading.calibrations, name)
    calibration, counters, counted = part.calibrations[name], part.counters.first, part.distribution.first
    drift_ps, changes, bias_ps = part.drift_ps[name], part.changes[name], part.corrections[-1].bias_ps
    drift = "not measured yet" if drift_ps is None else f"{drift_ps:+.1f} ps"
    drift += f", after a correction of {bias_ps:+.1f} ps" if bias_ps else ""
    rate = with_prefix((counters.measured - counters.photons[0]) / seconds, "Hz")
    yield f"{name}: clicks {rate}. Drift: {drift}"
    if len(reading) == 1:
        yield from distribution_lines(counted, result)
    else:  # a screen has no room for several tables
        yield "P(n) from 0: " + " ".join(f"{p:.4f}" for p in counted.probabilities)
        if result.light:
            yield "Corrected:   " + " ".join(
                f"{p:.4f}" for p in result.light.pooled(len(counted.counts) - 1)[0]
            )
        yield from result.lines()
    if part.findings:
        gates = ". THE GATES GO ON FIRING" if reading.gates else ""
        yield f"DOES NOT FIT THE CALIBRATION: {part.findings[-1].in_words}{gates}"
    elif calibration.setup is None:
        yield "Pulses: not measured, as the calibration has no pulse template"
    elif changes is None:
        yield "Pulses: not measured yet"
    else:
        yield f"Pulses: {'; '.join(changes_in_words(calibration, changes)) or 'as in the calibration'}"
    yield flag_line(part.total.first)


def _plot(part: RunRecord, width: int, height: int, blocks: str) -> list[str]:
    """One detector's bars with the thresholds through them, each class's name below, and the scale in ps."""
    ((name, calibration),), histogram = part.calibrations.items(), part.histogram.first
    intervals = np.reshape(calibration.intervals_ps, (-1, 2)) * part.corrections[-1].threshold_scale
    if not len(histogram.counts):
        return ["This core has no histogram, so drift is not followed."]
    thresholds = np.unique(intervals.ravel()[1:-1]).tolist()
    edges = np.linspace(*_span(histogram, thresholds), width + 1)
    below = np.r_[0, np.cumsum(histogram.counts)]
    counts = np.diff(np.interp(edges, histogram.edges_ps, below))
    steps = len(blocks) - 1
    levels = np.ceil(counts / max(counts.max(), 1e-9) * height * steps - 0.05).astype(int)
    rows = [[blocks[step] for step in np.clip(levels - row * steps, 0, steps)] for row in range(height)[::-1]]

    names, scale = ["-"] * width, [" "] * width
    _put(rows[0], width, name[:width])
    for n, interval in enumerate(intervals, 1):
        middle = np.clip(interval, edges[0], edges[-1]).mean()
        _put(names, _column(edges, middle), f" {class_name(n, len(intervals))} ")
    for threshold in thresholds:
        for row in (*rows, names):
            row[_column(edges, threshold)] = "|"
    for ps, label in ((edges[-1], " ps"), (edges[0], ""), (0, ""), *((ps, "") for ps in thresholds)):
        _put(scale, _column(edges, ps), f" {ps:.0f}{label} ")
    return ["".join(row).rstrip() for row in (*rows, names, scale)]


def _span(histogram: Histogram, thresholds: list[float]) -> tuple[float, float]:
    """The range to draw: nearly all clicks, 0 and every threshold. It is rounded, so that it holds still."""
    ends = [-10.0, 10.0, *thresholds]
    if total := histogram.counts.sum():
        first, last = np.searchsorted(np.cumsum(histogram.counts), [0.002 * total, 0.998 * total])
        ends += [histogram.edges_ps[first], histogram.edges_ps[last + 1]]
    step = 20 * max(round((max(ends) - min(ends)) / 200), 1)
    return step * math.floor(min(ends) / step - 0.1), step * math.ceil(max(ends) / step + 0.1)


def _column(edges: NDArray[np.float64], ps: float) -> int:
    return int(np.clip(np.searchsorted(edges, ps) - 1, 0, len(edges) - 2))


def _put(row: list[str], column: int, text: str) -> None:
    """Centre `text` on `column`, unless that would cover an earlier one."""
    start = int(np.clip(column - len(text) // 2, 0, len(row) - len(text)))
    if set(row[start : start + len(text)]) <= {" ", "-"}:
        row[start : start + len(text)] = text
