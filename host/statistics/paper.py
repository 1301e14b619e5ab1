"""Writes photon statistics as figures for a paper, each with its data."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ...support.arguments import as_path, require_type
from ...support.atomic import PathLike
from ...support.figures import COLOURS, legend, panels, saved
from ...support.folder import check_folder, write_together
from .moments import law_probabilities
from .results import DetectorStatistics, PairStatistics, PhotonStatistics, ProjectionFit

STATISTICS, NUMBERS = "statistics", "statistics.json"
COLUMN_INCHES = (3.4, 2.6)  # one column of a journal
FAINT = 0.005  # a probability that only a logarithmic axis shows
LAW_STYLES = {"poisson": ("Poisson", "o"), "thermal": ("Thermal", "s")}

Table = tuple[Sequence[str], Iterable[Sequence[object]]]


def check_statistics_folder(folder: PathLike, detectors: Sequence[str], *, overwrite: bool) -> None:
    """For the files that the statistics of these detectors may have."""
    stems = [f"{kind}-{name}" for kind in ("distribution", "povm", "projections") for name in detectors]
    stems += [f"joint-{first}-{second}" for first, second in combinations(detectors, 2)]
    names = [f"{stem}.{suffix}" for stem in stems for suffix in ("pdf", "csv")]
    check_folder(folder, STATISTICS, [NUMBERS, *names], overwrite=overwrite)


def write_statistics(found: PhotonStatistics, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write statistics.json, and each figure as a PDF beside a CSV of its data, all or none.

    The unedited figures of earlier statistics in that folder are removed. Returns the JSON file's path.

    overwrite: replace any files of the same names, and not only those.
    """
    require_type(found, PhotonStatistics, "The statistics")
    contents = {NUMBERS: found.to_json().encode()}
    for name, figure, (header, rows) in _figures(found):
        figure.set_size_inches(COLUMN_INCHES)
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *rows])
        contents |= {f"{name}.pdf": saved(figure, "pdf"), f"{name}.csv": text.getvalue().encode()}
    write_together(folder, STATISTICS, contents, overwrite=overwrite)
    return as_path(folder) / NUMBERS


def _figures(found: PhotonStatistics) -> Iterator[tuple[str, Figure, Table]]:
    for name, one in found.detectors.items():
        yield f"distribution-{name}", *_distribution(one)
        yield f"povm-{name}", *_povm(one)
        if one.fit:
            yield f"projections-{name}", *_projections(one.fit, (one.detected or one).resolved)
    for pair in found.pairs:
        yield f"joint-{'-'.join(pair.detectors)}", *_joint(pair)


def _labels(top: int) -> list[str]:
    return [*map(str, range(top)), f"{top}+"]


def _photons(one: DetectorStatistics) -> str:
    return "Detected photons, $n$" if one.detected is None else "Photons before the loss, $n$"


def _distribution(one: DetectorStatistics) -> tuple[Figure, Table]:
    figure, (axes,) = panels(1)
    (probabilities, errors), top = one.pooled(one.resolved), max(one.resolved, 1)
    n, labels = np.arange(len(probabilities)), _labels(one.resolved)
    # At the light's own mean: the best mean of a law that is ruled out can be far from it.
    laws = {name: law_probabilities(name, one.mean, top)[: len(n)] for name in one.laws}
    axes.bar(n, probabilities, yerr=errors, capsize=2, color=COLOURS[4], label="Measured")
    for colour, (name, values) in zip(("black", COLOURS[5]), laws.items(), strict=True):
        label, marker = LAW_STYLES[name]
        axes.plot(n, values, marker, color=colour, markersize=4, fillstyle="none", label=label)
    axes.set(xlabel=_photons(one), ylabel="$P(n)$", xticks=n, xticklabels=labels)
    if (seen := probabilities[probabilities > 2 * errors]).size and seen.min() < FAINT:
        axes.set(yscale="log", ylim=(seen.min() / 5, 1.5))
    legend(axes)
    rows = zip(labels, probabilities, errors, *laws.values(), strict=True)
    return figure, (["photons", "probability", "error", *laws], rows)


def _projections(fit: ProjectionFit, resolved: int) -> tuple[Figure, Table]:
    figure, (axes,) = panels(1)
    top, centres_ps = min(resolved, len(COLOURS)), (fit.edges_ps[1:] + fit.edges_ps[:-1]) / 2
    peaks, labels = np.add.reduceat(fit.expected, np.arange(top)), _labels(top)[1:]
    axes.stairs(fit.counts, fit.edges_ps, fill=True, color="0.85")
    for peak, label, colour in zip(peaks, labels, COLOURS, strict=False):
        axes.plot(centres_ps, peak, color=colour, linewidth=1, label=label)
    axes.plot(centres_ps, peaks.sum(axis=0), "k", linewidth=0.7, zorder=1.5, label="Sum")
    filled = centres_ps[peaks.sum(axis=0) > 0.1]
    what = "time (ps)" if fit.projection == "time" else f"{fit.projection} (two photons at 100)"
    axes.set(
        xlabel=f"Projected {what}", ylabel="Clicks", yscale="log", ylim=(0.5, None), xlim=filled[[0, -1]]
    )
    legend(axes, title="Photons", loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    header = ["low_ps", "high_ps", "clicks", *(f"fit_{label}" for label in labels)]
    return figure, (header, zip(fit.edges_ps[:-1], fit.edges_ps[1:], fit.counts, *peaks, strict=True))


def _povm(one: DetectorStatistics) -> tuple[Figure, Table]:
    figure, (axes,) = panels(1)
    elements, errors = one.povm.elements, one.povm.errors
    n, labels = np.arange(elements.shape[1]), [*_labels(len(elements) - 2), "none"]
    for chances, error, label, colour in zip(
        elements, errors, labels, ["black", *COLOURS, "0.7"], strict=False
    ):
        if chances.max() > 0.005:
            axes.errorbar(n, chances, error, fmt="o-", markersize=3, linewidth=1, color=colour, label=label)
    axes.set(xlabel=_photons(one), ylabel="Chance of the verdict", xticks=n[::2])
    legend(axes, title="Verdict", loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    header = ["photons", *(f"{kind}_{label}" for kind in ("verdict", "error") for label in labels)]
    return figure, (header, zip(n, *elements, *errors, strict=True))


def _joint(pair: PairStatistics) -> tuple[Figure, Table]:
    figure, (axes,) = panels(1)
    probabilities, (first, second) = pair.probabilities, pair.detectors
    down, across = (_labels(size - 1) for size in probabilities.shape)
    least = float(pair.errors.min())
    image = axes.imshow(probabilities.clip(least), origin="lower", norm=LogNorm(least, 1), cmap="Blues")
    figure.colorbar(image, ax=axes, label="Probability")
    axes.set(xlabel=f"Photons on {second}", xticks=range(len(across)), xticklabels=across)
    axes.set(ylabel=f"Photons on {first}", yticks=range(len(down)), yticklabels=down)
    rows = [(down[a], across[b], value, pair.errors[a, b]) for (a, b), value in np.ndenumerate(probabilities)]
    return figure, ([f"{first}_photons", f"{second}_photons", "probability", "error"], rows)
