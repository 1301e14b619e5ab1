"""Draws one reading of `pnr monitor` as lines of text."""

import math
import textwrap
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..calibration.calibration import Calibration
from ..calibration.drift.causes import changes_in_words
from ..host.monitor import MonitorReading
from ..recordings.detector_names import LONE
from ..results.counters import Counters, Histogram
from .run_report import (
    corrected,
    corrected_lines,
    distribution_lines,
    flag_line,
    gate_lines,
    joint_lines,
    loss_line,
)
from .shared_options import with_prefix

BLOCKS, PLAIN_BLOCKS = " ▁▂▃▄▅▆▇█", " ....::::#"
MIN_ROWS, MAX_ROWS = 3, 16


def draw(
    reading: MonitorReading, calibration: Calibration, title: str, size: tuple[int, int], blocks: str
) -> list[str]:
    """The lines of one frame. `size` is the columns and rows to fill."""
    head = _head(reading, title, f", clicks {_click_rate(reading)}")
    foot = [
        *distribution_lines(reading.distribution, corrected(reading, {LONE: calibration}, LONE)),
        _drift_line(reading),
        *_setup_lines(reading, calibration, size[0]),
        *gate_lines(reading.gates, reading.keep, reading.total),
        _total_line(reading.total),
        flag_line(reading.total),
        loss_line(reading.total),
    ]
    columns, rows = size
    height = int(np.clip(rows - len(head) - len(foot) - 3, MIN_ROWS, MAX_ROWS))
    return [*head, *_plot(reading, calibration, columns, height, blocks), *foot]


def draw_several(
    readings: Mapping[str, MonitorReading],
    calibrations: Mapping[str, Calibration],
    title: str,
    size: tuple[int, int],
    blocks: str,
    must_fit: bool,
) -> list[str]:
    """The same for several detectors. If the frame `must_fit`, a small one lacks the histograms."""
    (columns, rows), first = size, next(iter(readings.values()))
    lines = [*_head(first, title, ""), _total_line(first.total), loss_line(first.total)]
    lines += gate_lines(first.gates, first.keep, first.total)
    for name, one in readings.items():
        shares = " ".join(f"{share:.4f}" for share in one.distribution.probabilities)
        lines.append(f"{name}: clicks {_click_rate(one)}, P(n) from 0: {shares}")
        result = corrected(readings, {key: calibrations[key] for key in readings}, name)
        if light := result.light:
            shares = " ".join(f"{share:.4f}" for share in light.pooled(len(one.distribution.counts) - 1)[0])
            lines.append(f"  Corrected P(n) from 0: {shares}")
        own = [
            *corrected_lines(result),
            *_setup_lines(one, calibrations[name], columns - 2),
            _drift_line(one),
            flag_line(one.total),
        ]
        lines += [f"  {line}" for line in own]
    lines += joint_lines(
        first.joint_counts, {name: len(calibrations[name].intervals_ps) for name in readings}
    )
    height = min((rows - len(lines) - 1) // len(readings) - 3, MAX_ROWS)
    if must_fit and height < MIN_ROWS:
        return [*lines, "A taller window shows the histograms too."]
    for name, one in readings.items():
        lines += [f"{name}:", *_plot(one, calibrations[name], columns, max(height, MIN_ROWS), blocks)]
    return lines


def cut(line: str, width: int) -> str:
    """At most `width` characters. It cuts between words, since part of a number would read as another."""
    if len(line) <= width:
        return line
    return f"{line[: max(width - 3, 0)].rpartition(' ')[0]} ..."[:width]


def _head(reading: MonitorReading, title: str, clicks: str) -> list[str]:
    state, seconds = "running" if reading.armed else "STOPPED", max(reading.recent_s, 1e-12)
    triggers = with_prefix(reading.recent.triggers / seconds, "Hz")
    return [
        f"{title}: {state}{', attached' * reading.attached}",
        f"Triggers {triggers}{clicks}, over the last {seconds:.2g} s"
        if reading.recent.triggers
        else "NO TRIGGERS. Check the laser and the sync.",
    ]


def _click_rate(reading: MonitorReading) -> str:
    return with_prefix(
        (reading.recent.measured - reading.recent.photons[0]) / max(reading.recent_s, 1e-12), "Hz"
    )


def _drift_line(reading: MonitorReading) -> str:
    drift = "not measured yet" if reading.drift_ps is None else f"{reading.drift_ps:+.1f} ps"
    return f"Drift: {drift}" + (
        f", after a correction of {reading.bias_ps:+.1f} ps" if reading.bias_ps else ""
    )


def _total_line(total: Counters) -> str:
    readers = f"{total.read:,} events read" if total.read else "no program reads the events"
    return f"In all: {total.triggers:,} triggers, and {readers}"


def _setup_lines(reading: MonitorReading, calibration: Calibration, columns: int) -> list[str]:
    if reading.misfit:
        text = f"DOES NOT FIT THE CALIBRATION: {reading.misfit.in_words}"
        text += ". THE GATES GO ON FIRING" * bool(reading.gates)
    elif reading.changes is None or calibration.setup is None:
        text = "Pulses: not measured" + (" yet" if calibration.setup else ", as the calibration is too old")
    else:
        text = (
            f"Pulses: {'; '.join(changes_in_words(calibration, reading.changes)) or 'as in the calibration'}"
        )
    return textwrap.wrap(text, max(columns - 1, 20))


def _plot(
    reading: MonitorReading, calibration: Calibration, columns: int, height: int, blocks: str
) -> list[str]:
    """Bars with the thresholds through them, each class's name below, and the scale in ps."""
    histogram, width = reading.histogram, max(columns - 1, 20)
    intervals = np.reshape(calibration.intervals_ps, (-1, 2)) * reading.threshold_scale
    if not len(histogram.counts):
        return ["This core has no histogram, so drift is not followed."]
    thresholds = np.unique(intervals.ravel()[1:-1]).tolist()
    edges = np.linspace(*_span(histogram, thresholds), width + 1)
    below = np.r_[0, np.cumsum(histogram.counts)]
    counts = np.diff(np.interp(edges, histogram.edges_ps, below))
    steps = len(blocks) - 1
    levels = np.ceil(counts / max(counts.max(), 1e-9) * height * steps - 0.05).astype(int)
    rows = [[blocks[part] for part in np.clip(levels - row * steps, 0, steps)] for row in range(height)[::-1]]

    names, scale = ["-"] * width, [" "] * width
    for n, interval in enumerate(intervals, 1):
        middle = np.clip(interval, edges[0], edges[-1]).mean()
        _put(names, _column(edges, middle), f" {n}{'+' * (n == len(intervals))} ")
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
