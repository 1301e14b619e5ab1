"""The tables that `pnr statistics` prints."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from ..results.statistics.results import (
    FIGURE_NAMES,
    DetectorStatistics,
    LagCorrelation,
    Light,
    PairStatistics,
    PhotonStatistics,
)
from ..support.numbers import plus_minus

RULED_OUT, RARE = 0.003, 0.01
LAW_NAMES = {"poisson": "Poisson", "thermal": "thermal"}


def measured(value: float, error: float) -> str:
    return plus_minus(value, error, "+-")


def aligned(table: Sequence[Sequence[str]], gap: int = 3) -> list[str]:
    widths = [max(map(len, column)) + gap for column in zip(*table, strict=True)]
    return ["".join(map(str.rjust, row, widths)).rstrip() for row in table]


def statistics_lines(found: PhotonStatistics, name: str) -> list[str]:
    source = (
        "its rows" if found.source == "events" else "the core's counters, since the file lacks some events"
    )
    lines = [f"{name}: {found.triggers:,} triggers, from {source}"]
    if herald := found.herald:
        lines.append(
            f"{herald.detector} counted {herald.photons} at {herald.triggers:,} of them, with a purity of "
            f"{measured(herald.purity, herald.purity_error)}"
        )
    when = f", where {herald.detector} counted {herald.photons}" if herald else ""
    is_absorbed = found.photons == "absorbed"
    for detector, own in found.detectors.items():
        lines += [
            "",
            f"{detector}{when}{', absorbed photons' if is_absorbed else ''}:",
            *_numbers(own, is_absorbed),
        ]
        lines += _figures(own, is_absorbed) if not herald or detector != herald.detector else []
        lines += _recovery(own)
    for pair in found.pairs:
        lines += ["", *_pair(pair, is_absorbed)]
    for lags in found.lags:
        lines += ["", *_lags(lags)]
    notes = [line for note in found.notes for line in textwrap.wrap(note, 100, subsequent_indent="  ")]
    return [*lines, *[""] * bool(notes), *notes]


def _column(light: Light) -> list[str]:
    cells = [measured(*pair) for pair in zip(*light.pooled(light.resolved), strict=True)]
    return [*cells[:-1], f"({light.resolved}+) {cells[-1]}"]


def _numbers(own: DetectorStatistics, is_absorbed: bool) -> list[str]:
    *verdicts, unjudged = own.counted
    shares = [f"{count / own.triggers:.4f}" for count in verdicts]
    columns = {"counted": [*shares[:-1], f"({len(shares) - 1}+) {shares[-1]}"]}
    if own.absorbed and not is_absorbed:
        columns["absorbed" if own.pixels is None else "pixels that fired"] = _column(own.absorbed)
    columns["absorbed P(n)" if is_absorbed else "corrected P(n)"] = _column(own.detected or own)
    if own.efficiency is not None:
        columns[f"before a loss to {own.efficiency:g}"] = _column(own)
    rows = [[str(n), *cells] for n, cells in enumerate(zip_longest(*columns.values(), fillvalue=""))]
    return aligned([["n", *columns], *rows]) + [f"   {unjudged:,} clicks had no verdict"] * bool(unjudged)


def _recovery(own: DetectorStatistics) -> list[str]:
    """The curve until it has recovered, at the waits that are not rare."""
    if (curve := own.recovery) is None:
        return []
    rows = [["since the last click", "efficiency"]]
    for at in np.flatnonzero(curve.triggers > RARE * curve.triggers.sum()):
        rows.append(
            [f"{curve.waits_ns[at]:.0f} ns", measured(curve.efficiency[at], max(curve.errors[at], 0.002))]
        )
        if curve.efficiency[at] > 1 - RARE:
            break
    return aligned(rows)


def _lags(lags: LagCorrelation) -> list[str]:
    first, second = lags.detectors
    cells = dict(zip(lags.lags.tolist(), map(measured, lags.g2, lags.errors), strict=True))
    cells |= dict.fromkeys(lags.left_out, "in the dead time")
    table = [["lag", "g2"], *([str(lag), cells[lag]] for lag in sorted(cells))]
    return [f"{first}, and {second} so many laser periods later:", *aligned(table)]


def _figures(one: DetectorStatistics, is_absorbed: bool) -> list[str]:
    lines = ["   Before the loss:"] * (one.detected is not None)
    for name, label in FIGURE_NAMES.items():
        beside = f"(absorbed: {one.absorbed.stated(name, '+-')})" if one.absorbed and not is_absorbed else ""
        lines.append(f"   {label:<12} {one.stated(name, '+-'):<20} {beside}".rstrip())
    for name, fit in one.laws.items():
        verdict = "ruled out" if fit.p_value < RULED_OUT else f"fits, with the mean {fit.mean:.3g}"
        test = f"chi2 {fit.chi2:.1f} for {fit.dof} dof, p = {fit.p_value:.2g}"
        lines.append(f"   {LAW_NAMES[name]:<12} {verdict} ({test})")
    return lines


def _pair(pair: PairStatistics, is_absorbed: bool) -> list[str]:
    (first, second), (rows, columns) = pair.detectors, pair.probabilities.shape
    table = [[f"{first} \\ {second}", *(f"{n}{'+' * (n == columns - 1)}" for n in range(columns))]]
    table += [
        [f"{n}{'+' * (n == rows - 1)}", *(f"{p:.5f}" for p in row)]
        for n, row in enumerate(pair.probabilities)
    ]
    figures = {
        "cross-correlation": measured(pair.cross_correlation, pair.cross_correlation_error),
        "noise reduction factor": measured(pair.noise_reduction, pair.noise_reduction_error),
    }
    for index, name in enumerate(pair.detectors):
        figures[f"Klyshko efficiency of {name}"] = (
            f"{measured(pair.klyshko[index], pair.klyshko_error[index])}, or "
            f"{measured(pair.efficiency[index], pair.efficiency_error[index])} without multiple pairs"
        )
    width = max(map(len, figures))
    how = "absorbed" if is_absorbed else "detected"
    return [
        f"{first} and {second}, as {how} at {'the heralded' if pair.heralded else 'all'} triggers:",
        *aligned(table),
        *(f"   {label:<{width}}  {text}" for label, text in figures.items()),
    ]
