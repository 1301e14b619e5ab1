"""An analysis in words and numbers: its warnings, its conclusions, and the contents of summary.json."""

import math
from dataclasses import asdict
from itertools import takewhile
from typing import Any

import numpy as np

from ...support.arguments import require_type
from ...support.errors import warn
from ...support.numbers import plus_minus
from ..learning.validation import NO_INFORMATION
from ..peaks.photon_distributions import click_weights
from ..quality import class_labels
from .resolution import MOST_ERROR, Resolution
from .result import METHOD_NAMES, Analysis

FORMAT, VERSION = "snspd-pnr summary", 2
FEW_CLICKS = 1000
LOW_MU = 0.2
CLEAR_GAIN = 0.8  # the ratio of errors from which one method is plainly better than another
NO_CALIBRATION = "These recordings give no calibration."
SWEEP_AXES = (  # each with its scale, its unit and its name
    ("sample_rate_hz", 1e9, "GS/s", "Sample rate"),
    ("bandwidth_hz", 1e9, "GHz", "Bandwidth"),
    ("bits", 1, "bits", "ADC resolution"),
)
_LIMITS = {
    "jitter_ps": ("the jitter of the detector and the laser", "A quieter readout would gain little."),
    "snspd_noise_ps": ("noise on the SNSPD channel", "Try a quieter amplifier or a higher bias."),
    "baseline_ps": ("a wandering baseline", "Use --remove-baseline; the core's filters ignore it."),
    "sync_noise_ps": ("noise on the sync channel", "Put more light on the photodiode."),
}


def warn_of_weak_points(analysis: Analysis) -> None:
    """Warn of whatever should be checked before the figures of an analysis are believed."""
    for dataset in analysis.datasets:
        tally = dataset.tally
        for count, among, what, code in (
            (tally.untriggered, tally.records, "records have no usable trigger", "no_trigger"),
            (tally.recovering, tally.records, "records come before the detector has recovered", "recovering"),
            (tally.clipped, tally.clicks, "clicks are clipped", "clipped"),
        ):
            if count > 0.001 * among:
                warn(f"{dataset.name}: {count:,} of {among:,} {what}, and are left out.", code)
    reference, fit = analysis.datasets[0], analysis.fits[analysis.shown]
    if analysis.offline.timing is not None and analysis.offline.timing.on_slope:
        warn("The sync pulse has a flat top, so the offline method aligns on its rising edge.", "flat_sync")
    if reference.tally.set_aside:
        warn(
            f"{reference.name} only confirms the peak of one photon, and is in no figure. That is usual "
            "for dark counts, continuous light or a fast laser. Otherwise its peak differs from the others'.",
            "reference_set_aside",
        )
    elif analysis.has_reference and (used := reference.tally.used) < FEW_CLICKS:
        text = f"{reference.name} has only {used} clicks, too few to show a shoulder on the one-photon peak."
        warn(f"{text} Record several thousand.", "few_clicks")
    if (resolution := analysis.resolutions.get(analysis.shown)) is None:
        return
    bright = sum(dataset.tally.used for dataset in analysis.datasets[analysis.has_reference :])
    if bright < FEW_CLICKS:
        warn(f"The brighter recordings have only {bright} clicks. Record 10,000 or more.", "few_clicks")
    if resolution.procedure == "paper" and len(resolution.labels) > 2:
        text = "Fitted one by one, each peak takes in part of the next. That shifts the classes' fractions"
        warn(f"{text} and confidences by more than their errors. The joint fit does not.", "paper_procedure")
    for row in resolution.poorly_fitted:
        dataset, goodness = analysis.datasets[row - len(fit.mu)], resolution.goodness[row]
        warn(
            f"{dataset.name}: the peaks of the {METHOD_NAMES[analysis.shown]} leave {goodness.misfit:.0%} of "
            f"its clicks unexplained (χ²/dof = {goodness.reduced:.1f}), so the figures may be off by more "
            "than their errors. Check that the light and the set-up were steady, or try --light free.",
            "poor_fit",
        )
    if fit.stray_share > 0.01:
        text = f"{fit.stray_share:.1%} of the clicks belong to no peak, and the stated errors leave them out."
        warn(f"{text} Look for dark counts, stray light and reflections.", "stray_clicks")
    if resolution.mu < LOW_MU < np.max(fit.mu):
        text = f"Errors are stated at mu = {resolution.mu / analysis.efficiency:.2g}, where nearly every"
        warn(f"{text} click is one photon. For brighter light, give a larger --at-mu.", "low_at_mu")
    if (right := resolution.confusion.diagonal()).min() < 0.5:
        text = f"Class {resolution.labels[int(right.argmin())]} is miscounted more often than not."
        warn(f"{text} Its peak and its confidences are mostly inferred from its neighbours.", "weak_class")


def percent(fraction: float) -> str:
    """Down to where a fit of peaks no longer supports a figure."""
    if fraction < 1e-4:
        return "under 0.01 %"
    return f"{100 * fraction:.{2 if fraction < 0.01 else 1}f} %"


def title(analysis: Analysis, method: str) -> str:
    return METHOD_NAMES[method] + (" (deployed)" if method == analysis.deployed else "")


def caveat(resolution: Resolution) -> str:
    """Why the true error may be larger than the stated one, if there is a reason."""
    return "peaks fit poorly" if resolution.poorly_fitted else "peaks merge" if resolution.fit.merged else ""


def light_in_words(analysis: Analysis) -> str:
    """The light that errors are stated for."""
    if (shown := analysis.resolutions.get(analysis.shown)) is None:
        return ""
    mu = shown.mu / analysis.efficiency
    if analysis.stated_light == "free":
        return f"the recorded light, with no distribution assumed (mu roughly {mu:.2g})"
    return f"{analysis.stated_light} light of mu = {mu:.3g}"


def conclusions(analysis: Analysis) -> list[str]:
    """A headline, and then a paragraph each on errors, on other methods, on limits and on the digitizer."""
    shown = analysis.resolutions.get(analysis.shown)
    if shown is None:
        problem = analysis.fits["offline"].problem
        if all(cause.code in NO_INFORMATION for cause in (problem, analysis.refusal) if cause):
            return ["These recordings show no photon number.", str(problem)]
        return [NO_CALIBRATION, str(analysis.refusal)]
    error, verb = percent(shown.error), "resolve" if shown.resolves else "overlap"
    if not analysis.deployed:
        opening = [NO_CALIBRATION, str(analysis.refusal)]
    elif shown.poorly_fitted:
        opening = [f"The peaks fit poorly, so more than the estimated {error} may be miscounted."]
    else:
        opening = [f"{_listed(shown.labels)} photons {verb}, with {error} of the clicks miscounted."]
    paragraphs = [*(about(analysis, shown) for about in (_errors, _others, _limit)), _digitizer(analysis)]
    if analysis.efficiency_error is not None:
        fraction = plus_minus(100 * analysis.efficiency, 100 * analysis.efficiency_error)
        paragraphs.append(f"The detector absorbs {fraction} % of the photons, if mu is a true power meter's.")
    return [text for text in opening + paragraphs if text]


def _listed(words: list[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def _errors(analysis: Analysis, shown: Resolution) -> str:
    if analysis.deployed is None:
        opening = f"The offline projection, which the core cannot run, miscounts {percent(shown.error)}."
    else:
        why = " because a learned one showed no gain" if analysis.deployed == "paper" else ""
        opening = f"That is with the {METHOD_NAMES[analysis.deployed]}, which pnr calibrate deploys{why}."
    fractions = zip(shown.labels, shown.confusion.diagonal(), strict=True)
    right = _listed([f"{percent(fraction)} for {label}" for label, fraction in fractions])
    sentences = [
        opening,
        f"It holds for {light_in_words(analysis)}, and is estimated from the fitted peaks.",
        f"The fraction counted right is {right}.",
    ]
    if shown.extra_error >= 0.0005:  # the least that shows in a rounded percentage
        sentences.append(f"The whole pulses show that another {percent(shown.extra_error)} are miscounted.")
    if shown.procedure == "paper" and analysis.deployed:
        sentences.append("The peaks were fitted one by one, so pnr calibrate states other figures.")
    if shown.poorly_fitted:
        sentences.append("Read the warnings before you use any figure.")
    elif analysis.deployed:
        sentences.append(_other_classes(shown))
    return " ".join(filter(None, sentences))


def _other_classes(shown: Resolution) -> str:
    """What more classes would cost, or fewer save."""
    fit, classes = shown.fit, len(shown.labels)
    most = fit.resolved_classes(shown.light, fewest=classes) if shown.resolves else classes - 1
    for count in range(most, classes if shown.resolves else 1, -1):
        if (error := fit.least_error(count, shown.light) + shown.extra_error) <= MOST_ERROR:
            return f"With the classes {_listed(class_labels(count))}, its error would be {percent(error)}."
    return ""


def _others(analysis: Analysis, shown: Resolution) -> str:
    others = []
    for method in analysis.compared:
        if (found := analysis.resolutions[method]) is not shown:
            note = f" (its {caveat(found)}, so it may be more)" if caveat(found) else ""
            others.append(f"{percent(found.error)} with the {METHOD_NAMES[method]}{note}")
    return f"To compare, the error for {_listed(shown.labels)} is {_listed(others)}." if others else ""


def _limit(analysis: Analysis, shown: Resolution) -> str:
    offline, budget = analysis.resolutions.get("offline"), analysis.budget
    if offline is None and (kind := analysis.measures(analysis.shown)) != "time":
        return f"Photon number changes the {kind} of these pulses, and hardly their arrival time."
    if offline is None:
        return f"The offline projection gives no figures. {analysis.fits['offline'].problem}"
    gap, width = f"{offline.fit.gap_ps:.0f} ps", f"{offline.fwhm_ps:.1f} ps"
    text = f"On the offline projection two photons come {gap} before one, whose peak is {width} wide (FWHM)."
    if budget is None:
        return f"{text} To learn what sets that width, record more samples before each pulse."
    variances = {name: std**2 for name, std in asdict(budget).items()}
    largest = max(variances, key=lambda name: variances[name])
    cause, remedy = _LIMITS[largest]
    if analysis.shown == "optimal" and shown.error < CLEAR_GAIN * offline.error and largest == "jitter_ps":
        remedy = "The optimal filter gets round part of it by using the pulse's shape."
    fraction = variances[largest] / sum(variances.values())
    return f"{text} Its limit is {cause}, with {100 * fraction:.0f} % of that peak's variance. {remedy}"


def _digitizer(analysis: Analysis) -> str:
    if not analysis.sweep:
        return ""
    if (recorded := analysis.sweep[0].miscounted) is None:
        return "The sweep's sample of clicks gives no calibration, so it cannot rate lesser digitizers."
    needs, allowed = [], recorded + 0.01
    for axis, scale, unit, _ in SWEEP_AXES:
        points = [point for point in analysis.sweep if point.axis == axis]
        if good := [*takewhile(lambda p: p.miscounted is not None and p.miscounted < allowed, points)]:
            needs.append(f"{good[-1].value / scale:.{2 if good[-1].value < scale else 3}g} {unit}")
    text = "Changing one thing at a time, the deployed filter's error rises by less than a point"
    return f"{text} with a digitizer of as little as {_listed(needs)}."


def summarize(analysis: Analysis) -> dict[str, Any]:
    """Plain dictionaries, lists and numbers. The top level is that of the deployed filter."""
    plane, povm = require_type(analysis, Analysis, "analysis").plane, analysis.povm
    methods = {name: _method(analysis, name) for name in analysis.fits}
    if analysis.deployed == "paper":  # which is then what the method "optimal" gives
        methods["optimal"] = methods["paper"]
    return {
        "format": FORMAT,
        "version": VERSION,
        "verdict": conclusions(analysis),
        "warnings": list(analysis.warnings),
        "sample_rate_hz": analysis.sample_rate,
        "efficiency": analysis.efficiency,
        "efficiency_error": analysis.efficiency_error,
        "deployed": analysis.deployed,
        "light": analysis.fits[analysis.shown].law if analysis.shown in analysis.resolutions else None,
        **methods[analysis.shown],
        "datasets": [_dataset(analysis, index) for index in range(len(analysis.datasets))],
        "datasets_method": analysis.shown,
        "povm": None if povm is None else povm.tolist(),
        "width_budget": analysis.budget and asdict(analysis.budget),
        "pca_angle_deg": plane and math.degrees(plane.angle_rad),
        "methods": methods,
        "sweep": [
            {
                point.axis: point.value,
                "method": point.method,
                "error": point.miscounted,
                "error_uncertainty": point.miscounted_error,
                "bhattacharyya": [*point.bhattacharyya],
                "bhattacharyya_error": [*point.errors],
            }
            for point in analysis.sweep
        ],
    }


def _method(analysis: Analysis, name: str) -> dict[str, Any]:
    fit, resolution = analysis.fits[name], analysis.resolutions.get(name)
    problem = str(fit.problem) if fit.problem else None
    what = {"method": name, "projection": analysis.measures(name), "problem": problem}
    if resolution is None:
        fwhm, error = fit.peaks[0].fwhm_ps, float(fit.uncertainty(lambda nearby: nearby.peaks[0].fwhm_ps))
        return what | {"confidence": [], "fwhm_ps": fwhm, "fwhm_error_ps": error}
    mu = resolution.mu / analysis.efficiency
    return what | {
        "confidence": [asdict(pair) | {"mu": mu} for pair in resolution.confidence],
        "fwhm_ps": resolution.fwhm_ps,
        "fwhm_error_ps": resolution.fwhm_error_ps,
        "procedure": resolution.procedure,
        "classes": resolution.labels,
        "at_mu": mu,
        "error": resolution.error,
        "error_uncertainty": resolution.error_uncertainty,
        "resolves": resolution.resolves,
        "caveat": caveat(resolution) or None,
        "thresholds_ps": resolution.thresholds_ps.tolist(),
        "confusion": resolution.confusion.tolist(),
        "peaks": [asdict(peak) for peak in resolution.peaks],
    }


def _dataset(analysis: Analysis, index: int) -> dict[str, Any]:
    dataset, resolution = analysis.datasets[index], analysis.resolutions.get(analysis.shown)
    components = dataset.components
    return {
        "name": dataset.name,
        "mu": analysis.mu[index],
        "mu_error": analysis.mu_errors[index],
        "mu_given": dataset.mu_given,
        **_statistics(resolution if dataset.tally.used else None, analysis.row(index)),
        "records": dataset.tally.records,
        **asdict(dataset.tally),
        "pc1_overlap": components and components.overlaps[0],
        "explained_variance": components and components.explained[:10].tolist(),
    }


def _statistics(resolution: Resolution | None, row: int | None) -> dict[str, Any]:
    if resolution is None or row is None:
        return {"fitted": 0, "probabilities": [], "probability_errors": [], "poisson": [], "goodness": None}
    fit, goodness = resolution.fit, resolution.goodness[row]
    return {
        "fitted": int(fit.histograms.clicks[row]),
        "probabilities": resolution.probabilities[row].tolist(),
        "probability_errors": resolution.probability_errors[row].tolist(),
        "poisson": click_weights(fit.mu[row], len(resolution.labels)).tolist(),
        "goodness": asdict(goodness) | {"p_value": goodness.p_value},
    }
