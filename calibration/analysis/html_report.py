"""The report of an analysis: its figures, each of which is None without data, and its HTML page."""

import json
from base64 import b64encode
from dataclasses import replace
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ...support.arguments import PathLike, as_path, require_type
from ...support.display import COLOURS, announce, legend, panels, saved
from ...support.numbers import plus_minus
from ...support.outputs import check_folder, write_together
from ..peaks.photon_distributions import Law, click_weights
from ..peaks.shapes import Floats
from .pca import Plane
from .resolution import fit_one_peak
from .result import METHOD_NAMES, Analysis
from .summary import SWEEP_AXES, light_in_words, percent, summarize, title
from .sweep import SweepPoint

PROJECTION_AXIS = "Projected time (ps)"
TIME_AXIS = "Time after the trigger (ns)"
UNITS = {"volts": "V", "codes": "ADC codes"}
PAGE_DPI = 150
REPORT = "a report"


def _headed(figure: Figure, analysis: Analysis, method: str | None = None, text: str = "{}") -> Figure:
    """The figure under the name of its projection, by default the shown one, so that it also stands alone."""
    heading = text.format(title(analysis, method or analysis.shown))
    figure.suptitle(heading[0].upper() + heading[1:], fontsize="medium", fontweight="bold")
    return figure


def light_label(analysis: Analysis, index: int) -> str:
    mu = analysis.mu[index]
    return f"recording {index + 1}" if mu is None else f"μ = {mu:.3g}"


def by_light(analysis: Analysis, most: int) -> list[tuple[int, Any]]:
    """Up to `most` recordings that have clicks, from dim to bright, each with a colour."""
    with_clicks = [index for index, dataset in enumerate(analysis.datasets) if dataset.components]
    mu = {index: analysis.fits[analysis.shown].mu[index - len(analysis.datasets)] for index in with_clicks}
    dimmest, *others = sorted(with_clicks, key=lambda index: (index >= analysis.has_reference, mu[index]))
    while len(others) >= most:
        # Drop the one that is most like its dimmer neighbour, but never the brightest.
        steps = [mu[high] - mu[low] for low, high in zip([dimmest, *others], others[:-1], strict=False)]
        others.pop(steps.index(min(steps)))
    step = 0.85 / max(len(others), 1)
    return [(index, colormaps["viridis"](step * place)) for place, index in enumerate([dimmest, *others])]


def _label_counts(axes: Axes, analysis: Analysis, method: str, counts: Floats) -> None:
    """Name the axes, and show the bins that hold all but the outermost of `counts`."""
    histograms, kind = analysis.fits[method].histograms, analysis.measures(method)
    fraction = counts.cumsum() / max(counts.sum(), 1)
    low, high = histograms.centres_ps[np.searchsorted(fraction, [2e-4, 1 - 2e-4]).clip(max=len(fraction) - 1)]
    label = PROJECTION_AXIS if kind == "time" else f"Projected {kind} (two photons at 100)"
    axes.set(xlabel=label, ylabel=f"Clicks per {histograms.bin_ps:.2g}" + (" ps" if kind == "time" else ""))
    axes.set_xlim(low - histograms.width_ps, high + histograms.width_ps)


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
    is_time = analysis.measures(analysis.shown) == "time"
    axes.set_ylabel("Probability density (1/ps)" if is_time else "Probability density")
    legend(axes)
    return _headed(figure, analysis)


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
    for number, (label, colour) in enumerate(zip(resolution.labels, COLOURS, strict=False)):
        fractions = resolution.probabilities[seen, number]
        errors = resolution.probability_errors[seen, number]
        predicted = click_weights(smooth, classes, law)[:, number]
        statistics.plot(smooth / analysis.efficiency, predicted, color=colour, lw=1)
        statistics.errorbar(arriving, fractions, errors, fmt="o", ms=4, color=colour, label=label)
        excess = fractions - click_weights(mu, classes, law)[:, number]
        departures.errorbar(arriving, excess, errors, fmt="o", ms=3, lw=0.8, color=colour)
    statistics.set(ylabel="Fraction of the clicks", ylim=(-0.04, 1.3), yticks=np.linspace(0, 1, 6))
    statistics.set_title("Lines: thermal light" if law == "thermal" else "Lines: Poisson", fontsize="medium")
    legend(statistics, title="Photons", loc="upper right", ncols=min(classes, 4))
    departures.axhline(0, color="black", lw=0.8)
    departures.set(xlabel="μ (photons per pulse)", ylabel="Fraction − line")
    fitted.set_xlabel("")
    return _headed(figure, analysis)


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
    legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    return _headed(figure, analysis)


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
    for (row, column), fraction in np.ndenumerate(resolution.confusion):
        size, colour = "medium" if len(labels) < 6 else "x-small", "white" if fraction > 0.5 else "black"
        matrix.text(column, row, f"{100 * fraction:.1f}", ha="center", va="center", color=colour, size=size)
    matrix.set(xticks=places, xticklabels=labels, yticks=places, yticklabels=labels)
    matrix.set(xlabel="Photons counted", ylabel="Photons absorbed")
    matrix.set_title("Fraction of each row (%)", fontsize="medium")
    for probabilities, label, colour in zip(povm, ["0", *labels], ["black", *COLOURS], strict=False):
        curves.plot(probabilities, "o-", ms=4, lw=1, color=colour, label=label)
    what = "absorbed" if analysis.efficiency == 1 else f"arriving (efficiency {analysis.efficiency:g})"
    curves.set(xlabel=f"Photons {what}", ylabel="Probability of the outcome", xticks=range(povm.shape[1]))
    legend(curves, title="Outcome", loc="upper left", bbox_to_anchor=(1, 1))
    return _headed(figure, analysis)


def digitizer_sweep(analysis: Analysis) -> Figure | None:
    if not analysis.sweep or analysis.sweep[0].method is None:
        return None
    figure, all_axes = panels(3, 2, height=5.4, sharex="col", sharey="row")
    pairs = [confidence.pair for confidence in analysis.resolutions[analysis.shown].confidence]
    for column, (axis, scale, unit, name) in enumerate(SWEEP_AXES):
        wrong, confident = all_axes[column], all_axes[column + 3]
        points = [point for point in analysis.sweep if point.axis == axis]
        x = np.array([point.value / scale for point in points])
        values, errors = np.transpose([_merits(point, len(pairs)) for point in points], (1, 2, 0))
        other = np.array([point.method not in (None, analysis.shown) for point in points])
        lines = [(wrong, "black", None), *zip([confident] * len(pairs), COLOURS, pairs, strict=False)]
        for (axes, colour, label), y, error in zip(lines, values, errors, strict=True):
            axes.errorbar(x, y, error, fmt="o-", ms=4, lw=1, color=colour, label=label)
            axes.plot(x[other], y[other], "o", ms=4, color=colour, mfc="white", zorder=3)
        refused, along_top = x[np.isnan(values[0])], wrong.get_xaxis_transform()
        wrong.plot(refused, [0.97] * len(refused), "x", color=COLOURS[5], transform=along_top)
        confident.set(xlabel=f"{name} ({unit})", ylim=(0, 1.03), xscale="linear" if axis == "bits" else "log")
        confident.set_xticks(x, [f"{value:.3g}" if value >= 10 else f"{value:.2g}" for value in x])
        confident.set_xticks([], minor=True)
    all_axes[0].set(ylabel="Clicks miscounted (%)", ylim=(0, 1.15 * all_axes[0].get_ylim()[1]))
    all_axes[3].set_ylabel("Bhattacharyya confidence")
    legend(all_axes[-1], loc="lower right", ncols=1 + len(pairs) // 4)
    _explain_marks(all_axes[2], analysis)
    return _headed(figure, analysis, text="{}, calibrated anew for each digitizer")


def _merits(point: SweepPoint, pairs: int) -> Floats:
    """The values and then their errors: the fraction miscounted in per cent, and each pair's confidence."""
    if point.miscounted is None or point.miscounted_error is None:
        return np.full((2, 1 + pairs), np.nan)
    values = [100 * point.miscounted, *point.bhattacharyya]
    return np.array([values, [100 * point.miscounted_error, *point.errors]])


def _explain_marks(axes: Axes, analysis: Analysis) -> None:
    others = {point.method for point in analysis.sweep} - {analysis.shown}
    for method in filter(None, others):
        axes.plot([], [], "o", ms=4, color="black", mfc="white", label=f"{METHOD_NAMES[method]} instead")
    if None in others:
        axes.plot([], [], "x", color=COLOURS[5], label="no calibration")
    if others:
        legend(axes, loc="upper right")


def _around_edge(analysis: Analysis, before: float, after: float) -> slice:
    """The samples from so many rise times before the edge's middle to so many after."""
    middle, rise = analysis.offline.edge.middle, analysis.offline.edge.rise
    return slice(max(middle - round(before * rise) - 1, 0), middle + round(after * rise) + 2)


def pulse(analysis: Analysis) -> Figure:
    figure, (whole, close) = panels(2, width_ratios=(3, 2))
    times, near = analysis.times_ns, _around_edge(analysis, 1.5, 3)
    _draw_pulses(whole, analysis)
    for index, colour in by_light(analysis, 4):
        if components := analysis.datasets[index].components:
            label = f"PC1, {light_label(analysis, index)}"
            close.plot(times[near], components.vectors[0, near], color=colour, label=label)
    derivative = analysis.offline.weights_ps / np.linalg.norm(analysis.offline.weights_ps)
    close.plot(times[near], derivative[near], color=COLOURS[5], ls="--", label="mean derivative")
    close.set(xlabel=TIME_AXIS, ylabel="Weight (unit vector)")
    close.set_title(METHOD_NAMES["offline"], fontsize="medium")
    legend(close, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _draw_pulses(axes: Axes, analysis: Analysis) -> None:
    """To the end of the pulse, since its falling edge may count photons too."""
    pulses, resolution = analysis.pulses, analysis.resolutions.get(analysis.shown)
    times = analysis.times_ns[0] + np.arange(pulses.shape[1]) * 1e9 / analysis.sample_rate
    axes.plot(times, pulses[0], color=COLOURS[6], lw=0.6, alpha=0.7, label="one click")
    if resolution is None:
        axes.plot(times, pulses.mean(axis=0), color="black", lw=1, label="mean")
    else:
        projected_ps = analysis.datasets[analysis.brightest].projections_ps[analysis.shown]
        classes = np.searchsorted(resolution.thresholds_ps, projected_ps[: len(pulses)], "right")
        _draw_means(axes, times, pulses, classes, [f"mean of {label}" for label in resolution.labels])
        axes.set_title(f"classes of the {title(analysis, analysis.shown)}", fontsize="medium")
    axes.set(xlabel=TIME_AXIS, ylabel=f"Signal ({UNITS[analysis.unit]})")
    legend(axes)


def _draw_means(
    axes: Axes, times: Floats, traces: NDArray[Any], classes: NDArray[Any], labels: list[str]
) -> None:
    for number, label in enumerate(labels):
        if (classes == number).any():
            axes.plot(times, traces[classes == number].mean(axis=0), color=COLOURS[number], lw=1, label=label)


def scree(analysis: Analysis) -> Figure | None:
    components = analysis.datasets[analysis.brightest].components
    if components is None:
        return None
    figure, (first, cumulative, across) = panels(3, height=2.9)
    explained = 100 * components.explained
    numbers = np.arange(1, len(explained) + 1)
    first.bar(numbers[:10], explained[:10], color=COLOURS[0])
    first.set(xlabel="Principal component", ylabel="Explained variance (%)", xticks=numbers[:10])
    cumulative.semilogx(numbers, explained.cumsum(), color=COLOURS[0])
    cumulative.set(xlabel="Number of components", ylabel="Cumulative variance (%)")
    pairs = zip(analysis.mu, analysis.datasets, strict=True)
    if points := [(mu, *dataset.components.overlaps) for mu, dataset in pairs if mu and dataset.components]:
        light, *overlaps = np.transpose(points)
        for number, values in enumerate(overlaps):
            across.semilogx(light, values, "os"[number], ms=4, color=COLOURS[number], label=f"PC{number + 1}")
        legend(across, loc="center left")
    across.set(xlabel="μ (photons per pulse)", ylabel="Overlap with the derivative", ylim=(-0.04, 1.04))
    return _headed(figure, analysis, "offline", "Principal components of the traces behind the {}")


def planes(analysis: Analysis) -> Figure | None:
    plane, filtered = analysis.plane, analysis.filtered_plane
    if plane is None or filtered is None:
        return None
    figure, (recorded, lesser, directions, histograms) = panels(2, 2, height=6.4)
    _draw_plane(recorded, plane, UNITS[analysis.unit], "As recorded")
    _draw_plane(lesser, filtered, UNITS[analysis.unit], "Band-passed")

    cos, sin = np.cos(plane.angle_rad), np.sin(plane.angle_rad)
    along, across = np.array([[cos, sin], [-sin, cos]]) @ plane.components.vectors
    directions.plot(analysis.times_ns, along, color=COLOURS[1], lw=1, label="at the fitted angle")
    directions.plot(analysis.times_ns, across, color=COLOURS[6], lw=1, label="perpendicular to it")
    directions.set(xlabel=TIME_AXIS, ylabel="Weight (unit vector)")
    legend(directions)

    curves = (
        (plane.derivative_ps[1], "mean derivative", "black", "-"),
        (filtered.derivative_ps[1], "mean derivative, band-passed", COLOURS[0], "-"),
        (plane.angle_ps[1], "fitted angle", COLOURS[1], "--"),
    )
    low, high = np.quantile(np.concatenate([curve[0] for curve in curves]), [0.0005, 0.9995])
    edges = np.linspace(low, high, 81)
    for values, label, colour, style in curves:
        histograms.stairs(np.histogram(values, edges)[0], edges, color=colour, ls=style, label=label)
    histograms.set(xlabel=PROJECTION_AXIS, ylabel=f"Clicks per {edges[1] - edges[0]:.2g} ps")
    histograms.margins(y=0.4)
    legend(histograms, loc="upper right")
    return _headed(figure, analysis, "offline", "{} (mean derivative) and fitted-angle projection")


def _draw_plane(axes: Axes, plane: Plane, unit: str, title: str) -> None:
    low, high = np.quantile(plane.scores, [0.0005, 0.9995], axis=0)
    limits = np.c_[low - 0.1 * (high - low), high + 0.1 * (high - low)]
    first, second = plane.scores.T
    axes.hist2d(first, second, bins=90, range=limits, norm=LogNorm(), cmap="Blues", rasterized=True)
    cos, sin = np.cos(plane.angle_rad), np.sin(plane.angle_rad)
    label = f"fitted angle, {np.degrees(plane.angle_rad):.1f}°"
    axes.axline((0, 0), (cos, sin), color=COLOURS[1], ls="--", label=label)
    axes.axline((0, 0), (-sin, cos), color=COLOURS[6], ls=":")
    axes.set(xlabel=f"PC1 ({unit})", ylabel=f"PC2 ({unit})", xlim=limits[0], ylim=limits[1])
    axes.set_title(f"{title}, {plane.sample_rate / 1e9:.3g} GS/s", fontsize="medium")
    axes.locator_params(nbins=5)
    axes.legend(loc="upper right", fontsize="small", edgecolor="none")


def rising_edges(analysis: Analysis) -> Figure | None:
    resolution = analysis.resolutions.get(analysis.shown)
    if resolution is None:
        return None
    figure, (single, means) = panels(2)
    classes = np.searchsorted(resolution.thresholds_ps, analysis.edge_projections_ps[analysis.shown], "right")
    times, close, wide = analysis.times_ns, _around_edge(analysis, 0.6, 0.4), _around_edge(analysis, 1.2, 2)
    for trace, number in zip(analysis.edges[:300], classes, strict=False):
        single.plot(times[close], trace[close], color=COLOURS[number], lw=0.5, alpha=0.4)
    _draw_means(means, times[wide], analysis.edges[:, wide], classes, resolution.labels)
    single.set(xlabel=TIME_AXIS, ylabel=f"Signal ({UNITS[analysis.unit]})")
    means.set(xlabel=TIME_AXIS, ylabel=f"Mean signal ({UNITS[analysis.unit]})")
    legend(means, title="Photons")
    return _headed(figure, analysis, text="Classes of the {}")


_OF_PEAKS = histograms, peak_fit, one_photon, response, methods
_OF_TRACES = pulse, scree, planes, rising_edges
FIGURES = {draw.__name__: draw for draw in (*_OF_PEAKS, *_OF_TRACES, digitizer_sweep)}


def draw_figures(analysis: Analysis) -> dict[str, Figure]:
    """Every figure for which there is data, by name."""
    require_type(analysis, Analysis, "analysis")
    return {name: figure for name, draw in FIGURES.items() if (figure := draw(analysis)) is not None}


def check_report_folder(folder: PathLike, *, overwrite: bool) -> None:
    names = ["report.html", "summary.json", *(f"figures/{name}.pdf" for name in FIGURES)]
    check_folder(folder, REPORT, names, overwrite=overwrite)


def write_report(analysis: Analysis, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write report.html, summary.json and figures/*.pdf, all or none, and return the report's path.

    overwrite: replace any files of those names, and not only those of an unedited report.
    """
    check_report_folder(folder, overwrite=overwrite)
    announce("Drawing the report")
    figures, summary = draw_figures(analysis), summarize(analysis)
    pictures = {name: b64encode(saved(figure, "png", PAGE_DPI)).decode() for name, figure in figures.items()}
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["plus_minus"] = plus_minus
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        summary,
        analysis=analysis,
        pictures=pictures,
        titles={name: title(analysis, name) for name in analysis.fits},
        light_in_words=light_in_words(analysis),
        package_version=version("snspd-pnr"),
    )
    contents = {
        "report.html": page.encode(errors="backslashreplace"),  # a file's name may not be valid Unicode
        "summary.json": (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode(),
    }
    contents |= {f"figures/{name}.pdf": saved(figure, "pdf") for name, figure in figures.items()}
    write_together(folder, REPORT, contents, overwrite=overwrite)
    return as_path(folder) / "report.html"
