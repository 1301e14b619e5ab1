"""Figures of the projections and their fits. Each is None if it has no data."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ....support.figures import COLOURS, legend, panels
from ...peaks.light import Law, click_weights
from ...peaks.shapes import Floats
from ..peak_by_peak import fit_one_peak
from ..result import METHOD_NAMES, Analysis
from ..sweep import SweepPoint
from .canvas import by_light, light_label, name_filter, projection_label
from .conclusions import SWEEP_AXES, percent, title


def _label_counts(axes: Axes, analysis: Analysis, method: str, counts: Floats) -> None:
    """Name the axes, and show the bins that hold all but the outermost of `counts`."""
    histograms, unit = analysis.fits[method].histograms, " ps" * (analysis.measures(method) == "time")
    share = counts.cumsum() / max(counts.sum(), 1)
    low, high = histograms.centres_ps[np.searchsorted(share, [2e-4, 1 - 2e-4]).clip(max=len(share) - 1)]
    margin = histograms.width_ps
    axes.set(
        xlabel=projection_label(analysis, method),
        ylabel=f"Clicks per {histograms.bin_ps:.2g}{unit}",
        xlim=(low - margin, high + margin),
    )


def _draw_fit(axes: Axes, analysis: Analysis, method: str) -> None:
    """The brightest recording. It is counted from the end, since a fit may lack the reference."""
    resolution, index = analysis.resolutions[method], analysis.brightest - len(analysis.datasets)
    histograms = resolution.fit.histograms
    x, model = histograms.centres_ps, resolution.class_counts[index]
    axes.stairs(histograms.counts[index], histograms.edges_ps, color="black", lw=0.8, label="measured")
    for counts, label, colour in zip(model, resolution.labels, COLOURS, strict=False):
        axes.fill_between(x, counts, color=colour, alpha=0.35, lw=0)
        axes.plot(x, counts, color=colour, lw=1, label=label)
    for threshold in resolution.thresholds_ps:
        axes.axvline(threshold, color="black", ls=":", lw=0.8)
    _label_counts(axes, analysis, method, histograms.counts[index])
    axes.set_ylim(bottom=0)


def histograms(analysis: Analysis) -> Figure:
    figure, (axes,) = panels(1)
    found = analysis.fits[analysis.shown].histograms
    densities = found.counts / np.maximum(found.clicks, 1)[:, None] / found.bin_ps
    for index, colour in by_light(analysis, 6):
        label = light_label(analysis, index)
        axes.stairs(densities[analysis.row(index)], found.edges_ps, color=colour, lw=1.2, label=label)
    _label_counts(axes, analysis, analysis.shown, found.counts.sum(axis=0))
    axes.set_ylabel("Probability density" + " (1/ps)" * (analysis.measures(analysis.shown) == "time"))
    legend(axes)
    name_filter(figure, analysis)
    return figure


def peak_fit(analysis: Analysis) -> Figure | None:
    resolution, index = analysis.resolutions.get(analysis.shown), analysis.brightest - len(analysis.datasets)
    if resolution is None:
        return None
    figure, (fitted, statistics, misses, departures) = panels(2, 2, 5.2, height_ratios=(3, 1), sharex="col")
    found, model = resolution.fit.histograms, resolution.class_counts[index].sum(axis=0)
    _draw_fit(fitted, analysis, analysis.shown)
    fitted.set_title(light_label(analysis, analysis.brightest), fontsize="medium")
    fitted.set_ylim(top=1.3 * found.counts[index].max())
    fitted.legend(loc="upper center", ncols=4, fontsize="small", framealpha=1, edgecolor="none")
    pulls = (found.counts[index] - model) / np.sqrt(np.maximum(model, 1))
    misses.stairs(pulls, found.edges_ps, color="black", fill=True, alpha=0.6)
    misses.set(xlabel=fitted.get_xlabel(), ylabel="Residual (σ)")

    seen = found.clicks > 0
    mu = np.array(resolution.fit.mu)[seen]
    smooth = np.linspace(0, 1.1 * mu.max(), 200)
    classes, arriving = len(resolution.labels), mu / analysis.efficiency
    law: Law = "thermal" if resolution.fit.law == "thermal" else "laser"
    law_name = "thermal law" if law == "thermal" else "Poisson"
    for number, (label, colour) in enumerate(zip(resolution.labels, COLOURS, strict=False)):
        shares, errors = resolution.probabilities[seen, number], resolution.probability_errors[seen, number]
        lawful = click_weights(smooth, classes, law)[:, number]
        statistics.plot(smooth / analysis.efficiency, lawful, color=colour, lw=1)
        statistics.errorbar(arriving, shares, errors, fmt="o", ms=4, color=colour, label=label)
        excess = shares - click_weights(mu, classes, law)[:, number]
        departures.errorbar(arriving, excess, errors, fmt="o", ms=3, lw=0.8, color=colour)
    statistics.set(ylabel="Share of the clicks", ylim=(-0.04, 1.3), yticks=np.linspace(0, 1, 6))
    statistics.set_title(f"Lines: {law_name}", fontsize="medium")
    legend(statistics, title="Photons", loc="upper right", ncols=min(classes, 4))
    departures.axhline(0, color="black", lw=0.8)
    departures.set(xlabel="μ (photons per pulse)", ylabel="Share − line")
    fitted.set_xlabel("")
    name_filter(figure, analysis)
    return figure


def one_photon(analysis: Analysis) -> Figure | None:
    fit, resolution = analysis.fits[analysis.shown], analysis.resolutions.get(analysis.shown)
    if not fit.anchored:
        return None
    peak = fit.peaks[0] if resolution is None else resolution.peaks[0]
    found = fit.histograms
    counts, edges = found.counts[0], found.edges_ps
    plain = fit_one_peak(edges, counts, replace(peak, shoulder_share=0))
    figure, (axes,) = panels(1)
    axes.stairs(counts, edges, color="black", lw=0.8, label=f"reference, {light_label(analysis, 0)}")
    both = f"EMG and shoulder ({percent(peak.shoulder_share)})"
    for shape, colour, label in ((plain, COLOURS[1], "best EMG alone"), (peak, COLOURS[0], both)):
        axes.plot(found.centres_ps, counts.sum() * np.diff(shape.cdf(edges)), color=colour, label=label)
    if resolution is not None and resolution.procedure == "joint":
        higher = resolution.class_counts[0, 1:].sum(axis=0)
        axes.plot(found.centres_ps, higher, color=COLOURS[2], ls=":", label="more than one photon")
    _label_counts(axes, analysis, analysis.shown, counts)
    axes.set(yscale="log", ylim=(0.5, 3 * counts.max()))
    name_filter(figure, analysis)
    legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def methods(analysis: Analysis) -> Figure | None:
    shown = {name: analysis.resolutions[name] for name in analysis.compared}
    if not shown:
        return None
    figure, all_axes = panels(len(shown), height=2.9)
    for axes, (name, resolution) in zip(all_axes, shown.items(), strict=True):
        _draw_fit(axes, analysis, name)
        axes.set_title(f"{title(analysis, name)}\n{percent(resolution.error)} miscounted", fontsize="medium")
    return figure


def response(analysis: Analysis) -> Figure | None:
    resolution, povm = analysis.resolutions.get(analysis.shown), analysis.povm
    if resolution is None or povm is None:
        return None
    figure, (matrix, curves) = panels(2, width_ratios=(2, 3))
    labels, places = resolution.labels, range(len(resolution.labels))
    matrix.imshow(resolution.confusion, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(resolution.confusion):
        size, colour = "medium" if len(labels) < 6 else "x-small", "white" if share > 0.5 else "black"
        matrix.text(column, row, f"{100 * share:.1f}", ha="center", va="center", color=colour, fontsize=size)
    matrix.set_xticks(places, labels)
    matrix.set_yticks(places, labels)
    matrix.set(xlabel="Photons counted", ylabel="Photons absorbed")
    matrix.set_title("Share of each row (%)", fontsize="medium")
    for chances, label, colour in zip(povm, ["0", *labels], ["black", *COLOURS], strict=False):
        curves.plot(chances, "o-", ms=4, lw=1, color=colour, label=label)
    what = "absorbed" if analysis.efficiency == 1 else f"arriving (efficiency {analysis.efficiency:g})"
    curves.set(xlabel=f"Photons {what}", ylabel="Probability of the outcome", xticks=range(povm.shape[1]))
    legend(curves, title="Outcome", loc="upper left", bbox_to_anchor=(1, 1))
    name_filter(figure, analysis)
    return figure


def digitizer_sweep(analysis: Analysis) -> Figure | None:
    if not analysis.sweep or analysis.sweep[0].method is None:
        return None
    figure, all_axes = panels(3, 2, height=5.4, sharex="col", sharey="row")
    pairs = [one.pair for one in analysis.resolutions[analysis.shown].confidence]
    for wrong, confident, (axis, scale, unit, name) in zip(
        all_axes[:3], all_axes[3:], SWEEP_AXES, strict=True
    ):
        points = [point for point in analysis.sweep if point.axis == axis]
        x = np.array([point.value / scale for point in points])
        values, errors = np.transpose([_merits(point, len(pairs)) for point in points], (1, 2, 0))
        other = np.array([point.method not in (None, analysis.shown) for point in points])
        lines = [(wrong, "black", None), *zip([confident] * len(pairs), COLOURS, pairs, strict=False)]
        for (axes, colour, label), y, error in zip(lines, values, errors, strict=True):
            axes.errorbar(x, y, error, fmt="o-", ms=4, lw=1, color=colour, label=label)
            axes.plot(x[other], y[other], "o", ms=4, color=colour, mfc="white", zorder=3)
        refused = x[np.isnan(values[0])]
        wrong.plot(
            refused, [0.97] * len(refused), "x", color=COLOURS[5], transform=wrong.get_xaxis_transform()
        )
        confident.set(xlabel=f"{name} ({unit})", ylim=(0, 1.03), xscale="linear" if axis == "bits" else "log")
        confident.set_xticks(x, [f"{value:.3g}" if value >= 10 else f"{value:.2g}" for value in x])
        confident.xaxis.set_minor_formatter(NullFormatter())
        for axes in (wrong, confident):
            axes.tick_params(axis="x", which="minor", bottom=False)
    all_axes[0].set(ylabel="Clicks miscounted (%)", ylim=(0, 1.15 * all_axes[0].get_ylim()[1]))
    all_axes[3].set_ylabel("Bhattacharyya confidence")
    legend(all_axes[-1], loc="lower right", ncols=1 + len(pairs) // 4)
    _explain_marks(all_axes[2], analysis)
    name_filter(figure, analysis, text="{}, calibrated anew for each digitizer")
    return figure


def _merits(point: SweepPoint, pairs: int) -> Floats:
    """The values and then their errors: the share miscounted in per cent, and each pair's confidence."""
    if point.miscounted is None or point.miscounted_error is None:
        return np.full((2, 1 + pairs), np.nan)
    values, errors = (
        [100 * point.miscounted, *point.bhattacharyya],
        [100 * point.miscounted_error, *point.errors],
    )
    return np.array([values, errors])


def _explain_marks(axes: Axes, analysis: Analysis) -> None:
    others = {point.method for point in analysis.sweep} - {analysis.shown}
    for method in filter(None, others):
        axes.plot([], [], "o", ms=4, color="black", mfc="white", label=f"{METHOD_NAMES[method]} instead")
    if None in others:
        axes.plot([], [], "x", color=COLOURS[5], label="no calibration")
    if others:
        legend(axes, loc="upper right")
