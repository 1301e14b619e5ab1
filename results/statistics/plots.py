"""Draws each kind of result on given axes."""

from typing import TYPE_CHECKING

import numpy as np

from ...calibration.peaks.shapes import Floats
from ...support.figures import COLOURS, legend
from .moments import law_probabilities
from .replicas import pooled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .results import EfficiencyCurve, JointDistribution, LagCorrelation, Light, Povm, ProjectionFit

FAINT = 0.02  # of the largest probability; less shows only on a logarithmic axis
LAW_STYLES = {"poisson": ("Poisson", "o", "black"), "thermal": ("Thermal", "s", COLOURS[5])}
USEFUL_ERROR = 0.2  # of a measured efficiency that is worth drawing


def labels(top: int) -> list[str]:
    return [*map(str, range(top)), f"{top}+"]


def laws_of(light: "Light") -> dict[str, Floats]:
    """At the light's own mean: the best mean of a law that is ruled out can be far from it."""
    top = light.resolved
    return {name: pooled(law_probabilities(name, light.mean, max(top, 1)), top) for name in light.laws}


def draw_distribution(light: "Light", axes: "Axes", log: bool | None) -> "Axes":
    (probabilities, errors), n = light.pooled(light.resolved), np.arange(light.resolved + 1)
    axes.bar(n, probabilities, yerr=errors, capsize=2, color=COLOURS[4], label="Measured")
    for name, values in laws_of(light).items():
        label, marker, colour = LAW_STYLES[name]
        axes.plot(n, values, marker, color=colour, markersize=4, fillstyle="none", label=label)
    axes.set(xlabel="Photons, $n$", ylabel="$P(n)$", xticks=n, xticklabels=labels(light.resolved))
    if log is None:
        log = probabilities[probabilities > 2 * errors].min(initial=1) < FAINT * probabilities.max()
    if log:
        axes.set(yscale="log", ylim=(np.maximum(probabilities, errors).min() / 5, 1.5))
    legend(axes)
    return axes


def draw_projections(fit: "ProjectionFit", axes: "Axes", top: int) -> "Axes":
    centres_ps, peaks = (fit.edges_ps[1:] + fit.edges_ps[:-1]) / 2, pooled(fit.expected, top - 1, axis=0)
    axes.stairs(fit.counts, fit.edges_ps, fill=True, color="0.85")
    for peak, label, colour in zip(peaks, labels(top)[1:], COLOURS, strict=False):
        axes.plot(centres_ps, peak, color=colour, linewidth=1, label=label)
    axes.plot(centres_ps, peaks.sum(axis=0), "k", linewidth=0.7, zorder=1.5, label="Sum")
    filled = centres_ps[peaks.sum(axis=0) > 0.1]
    what = "time (ps)" if fit.projection == "time" else f"{fit.projection} (two photons at 100)"
    axes.set(
        xlabel=f"Projected {what}", ylabel="Clicks", yscale="log", ylim=(0.5, None), xlim=filled[[0, -1]]
    )
    legend(axes, title="Photons", loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    return axes


def draw_povm(povm: "Povm", axes: "Axes") -> "Axes":
    n, verdicts = np.arange(povm.elements.shape[1]), [*labels(len(povm.elements) - 2), "none"]
    for chances, error, label, colour in zip(
        povm.elements, povm.errors, verdicts, ["black", *COLOURS, "0.7"], strict=False
    ):
        if chances.max() > 0.005:
            axes.errorbar(n, chances, error, fmt="o-", markersize=3, linewidth=1, color=colour, label=label)
    axes.set(xlabel="Photons, $n$", ylabel="Chance of the verdict", xticks=n[::2])
    legend(axes, title="Verdict", loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    return axes


def draw_joint(joint: "JointDistribution", axes: "Axes") -> "Axes":
    probabilities, least = (
        joint.probabilities.sum(axis=tuple(range(2, joint.errors.ndim))),
        joint.errors.min(),
    )
    down, across = (labels(size - 1) for size in probabilities.shape)
    image = axes.imshow(
        probabilities.clip(least), origin="lower", norm="log", vmin=least, vmax=1, cmap="Blues"
    )
    axes.figure.colorbar(image, ax=axes, label="Probability")
    axes.set(xlabel=f"Photons on {joint.detectors[1]}", xticks=range(len(across)), xticklabels=across)
    axes.set(ylabel=f"Photons on {joint.detectors[0]}", yticks=range(len(down)), yticklabels=down)
    return axes


def draw_recovery(curve: "EfficiencyCurve", axes: "Axes") -> "Axes":
    shown = curve.measured_errors <= max(USEFUL_ERROR, curve.measured_errors.min())
    waits_ns, fitted, errors = (values[shown] for values in (curve.waits_ns, curve.efficiency, curve.errors))
    axes.fill_between(waits_ns, fitted - errors, fitted + errors, color=COLOURS[4], alpha=0.4, linewidth=0)
    axes.plot(waits_ns, fitted, color=COLOURS[0], linewidth=1, label="Fit")
    axes.errorbar(
        waits_ns,
        curve.measured[shown],
        curve.measured_errors[shown],
        fmt="ko",
        markersize=3,
        label="Measured",
    )
    axes.set(
        xlabel="Time since the last click (ns)", ylabel="Relative efficiency", xlim=(0, None), ylim=(0, None)
    )
    legend(axes, loc="lower right")
    return axes


def draw_lags(lags: "LagCorrelation", axes: "Axes") -> "Axes":
    axes.axhline(1, color="0.7", linewidth=0.7)
    axes.errorbar(lags.lags, lags.g2, lags.errors, fmt="o", markersize=3, color=COLOURS[0])
    first, second = lags.detectors
    axes.set(
        xlabel="Lag (laser periods)" if first == second else f"Periods from {first} to {second}",
        ylabel="$g^{(2)}$",
    )
    axes.locator_params(axis="x", integer=True)
    return axes
