"""How well one projection resolves photon number: confidences, each class's fraction, and miscounts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...support.arguments import is_one_of, require_type
from ...support.errors import CalibrationError, InputError
from ..peaks.histogram import Goodness, goodness_of_fit
from ..peaks.joint import FINAL, best_from, describe
from ..peaks.likelihood import with_light
from ..peaks.model import CLEAR_MISFIT, USEFUL_RECALL, PeakFit, intervals_between, least_error_cuts
from ..peaks.shapes import MAX_CLASSES, Floats, Peak
from ..quality import class_labels
from ..response import Response
from .confidence import bhattacharyya_confidence, humphreys_confidence
from .peak_by_peak import PeakByPeak, fit_peak_by_peak

Procedure = Literal["joint", "paper"]
RESAMPLES = 40
MISFIT = 0.03  # the fraction of clicks that peaks may leave unexplained without a warning
MOST_ERROR = 0.15  # of classes that are said to resolve


@dataclass(frozen=True, kw_only=True)
class Confidence:
    """Between a class and the next, with standard errors. Humphreys' figure is that of the lower class.

    pooled: the upper class is "or more", so that Bhattacharyya's figure too depends on the light.
    """

    pair: str
    bhattacharyya: float
    bhattacharyya_error: float
    humphreys: float
    humphreys_error: float
    pooled: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Resolution:
    """All that follows from the peaks of one projection. What depends on the light is taken at `mu`.

    light: the fraction of the clicks in each of the fit's peaks, at `mu`.
    peaks: of the single photon numbers below the top class. fwhm_ps is the width of the first.
    confusion: row i holds the fractions of class i + 1 that `thresholds_ps` put in each class.
    response: the same for each single photon number from 1 up.
    error: the fraction of all clicks that are put in a wrong class, with its own standard error.
    extra_error: the part of it that a calibration's labels show, and `confusion` does not.
    probabilities: recordings × classes, the classes' fractions of the clicks, fitted freely.
    class_counts: recordings × classes × bins, the model of the histograms in `fit`.
    """

    fit: PeakFit
    procedure: Procedure
    mu: float
    light: Floats
    confidence: tuple[Confidence, ...]
    peaks: tuple[Peak, ...]
    fwhm_ps: float
    fwhm_error_ps: float
    thresholds_ps: Floats
    confusion: Floats
    response: Floats
    error: float
    error_uncertainty: float
    extra_error: float = 0.0
    probabilities: Floats
    probability_errors: Floats
    goodness: tuple[Goodness, ...]
    class_counts: Floats

    def __repr__(self) -> str:
        pairs = ", ".join(f"C({pair.pair}) = {pair.bhattacharyya:.3f}" for pair in self.confidence)
        return f"<Resolution at mu = {self.mu:.3g}: {self.error:.2%} miscounted, {pairs}>"

    @property
    def labels(self) -> list[str]:
        return class_labels(len(self.confusion))

    @property
    def poorly_fitted(self) -> list[int]:
        """The fit's recordings that its peaks miss by more than counting noise, and by enough to matter."""
        rows = enumerate(self.goodness)
        return [row for row, goodness in rows if goodness.misfit > MISFIT and goodness.p_value < CLEAR_MISFIT]

    @property
    def resolves(self) -> bool:
        """Whether peaks that fit and stand apart clearly show that few clicks are miscounted."""
        return bool(
            not (self.poorly_fitted or self.fit.merged)
            and self.confusion.diagonal().min() >= USEFUL_RECALL
            and self.error + 2 * self.error_uncertainty <= MOST_ERROR
        )


def check_choices(classes: int | None, mu: float | None, procedure: str) -> None:
    if not is_one_of(classes, None, *range(2, MAX_CLASSES + 1)):
        raise InputError(f"There can be 2 to {MAX_CLASSES} classes, not {classes}.", "bad_classes")
    if mu is not None and not 0 < require_type(mu, float, "mu") < np.inf:
        raise InputError(
            f"Cannot state the figures at mu = {mu}. Give a mean photon number above 0.", "bad_mu"
        )
    if not is_one_of(procedure, "joint", "paper"):
        raise InputError(f"There is no fit procedure {procedure!r}. Choose joint or paper.", "bad_procedure")


def resolve(
    fit: PeakFit,
    classes: int = 3,
    mu: float | None = None,
    *,
    procedure: Procedure = "joint",
    light_of: PeakFit | None = None,
) -> Resolution:
    """The figures of classes 1, 2, ..., "`classes` or more" at `mu`, by default the recordings' own.

    With `procedure` "paper" the peaks are fitted anew, one by one. The top class is then the residual of
    the recording nearest to `mu`, whose mu the result states.
    light_of: a fit that says what the light is, so that several projections can be compared. `mu` then
        follows its distribution, and is by default that of the recordings that a calibration would be for.
    """
    check_choices(require_type(classes, int, "classes"), mu, procedure)
    require_type(fit, PeakFit, "fit").require_information()
    source = require_type(light_of, PeakFit | None, "light_of") or fit
    shares = np.eye(len(fit.mu))[-1] if light_of is None else light_of.working_shares

    def light(nearby: PeakFit) -> Floats:
        """A fit's own estimate of the light is uncertain along with its peaks."""
        if mu is not None:
            return source.priors(len(source.peaks), mu)
        return shares @ (nearby if source is fit else source).weights

    if procedure == "joint":
        return _joint(fit, classes, mu or float(shares @ source.mu), light)
    return _peak_by_peak(fit, classes, mu or float(shares @ source.mu))


def class_probabilities(fit: PeakFit, classes: int) -> tuple[Floats, Floats]:
    """Recordings × classes: fractions of the clicks, for any light, and their errors.

    The shapes are fitted again too. Shapes that were fitted to one distribution would only give that back.
    That fit prefers a smooth distribution, so the fractions themselves come from least squares on its shapes.
    """
    free = _with_free_weights(require_type(fit, PeakFit, "fit"))
    histograms, weights = free.histograms, 1 / np.maximum(free.expected, 0.1)
    peaked = histograms.counts - free.stray_share * histograms.counts.mean(axis=1, keepdims=True)

    def estimators(nearby: PeakFit) -> Floats:
        """Recordings × classes × bins: what a click in each bin adds to each class."""
        in_bins = Response.of(nearby.peaks).fractions(histograms.edges_ps)[:, 1:-1]
        shapes = np.array([nearby.blend(classes, light) @ in_bins for light in nearby.weights])
        weighted = shapes * weights[:, None]
        return np.asarray(np.linalg.pinv(weighted @ shapes.swapaxes(1, 2), hermitian=True) @ weighted)

    def as_shares(amounts: Floats) -> Floats:
        return np.asarray(amounts / np.maximum(amounts.sum(axis=1, keepdims=True), 1e-9))

    def shares(nearby: PeakFit) -> Floats:
        return as_shares(np.einsum("rcb,rb->rc", estimators(nearby), peaked))

    found = shares(free)
    squares = np.einsum("rcb,rb->rc", (estimators(free) - found[..., None]) ** 2, free.expected)
    counting = np.sqrt(squares) / np.maximum(histograms.clicks, 1)[:, None]
    return as_shares(np.maximum(found, 0)), np.hypot(counting, free.uncertainty(shares))


def _with_free_weights(fit: PeakFit) -> PeakFit:
    """The same histograms fitted again, shapes and all, with free weights."""
    if fit.law == "free":
        return fit
    free = replace(fit.likelihood, law="free", given_mu=np.full(len(fit.mu), np.nan))
    start = with_light(free, fit.solution, fit.weights * fit.histograms.clicks[:, None])
    return describe(best_from(free, [start], FINAL))


def _class_counts(fit: PeakFit, classes: int) -> Floats:
    in_bins = Response.of(fit.peaks).fractions(fit.histograms.edges_ps)[:, 1:-1]
    amounts = fit.weights * fit.histograms.clicks[:, None]
    return np.add.reduceat(amounts[..., None] * in_bins, np.arange(classes), axis=1)


def _merits(densities: Floats, priors: Floats, one_photon: Peak) -> Floats:
    """Each pair's Bhattacharyya confidence, then Humphreys', then the FWHM."""
    humphreys = humphreys_confidence(densities, priors)[:-1]
    return np.concatenate([bhattacharyya_confidence(densities), humphreys, [one_photon.fwhm_ps]])


def _confidences(merits: Floats, errors: Floats) -> tuple[Confidence, ...]:
    pairs = len(merits) // 2
    labels = class_labels(pairs + 1)
    return tuple(
        Confidence(
            pair=f"{labels[i]}→{labels[i + 1]}",
            bhattacharyya=float(merits[i]),
            bhattacharyya_error=float(errors[i]),
            humphreys=float(merits[pairs + i]),
            humphreys_error=float(errors[pairs + i]),
            pooled=i == pairs - 1,
        )
        for i in range(pairs)
    )


def _joint(fit: PeakFit, classes: int, mu: float, light: Callable[[PeakFit], Floats]) -> Resolution:
    grid = fit.grid_ps()

    def merits(fit: PeakFit) -> Floats:
        return _merits(
            fit.densities(grid, classes, light(fit)), fit.priors(classes, light(fit)), fit.peaks[0]
        )

    values, errors = merits(fit), fit.uncertainty(merits)
    thresholds = fit.thresholds(classes, light(fit))
    intervals = intervals_between(thresholds)
    probabilities, probability_errors = class_probabilities(fit, classes)
    return Resolution(
        fit=fit,
        procedure="joint",
        mu=mu,
        light=light(fit),
        confidence=_confidences(values, errors),
        peaks=fit.peaks[: classes - 1],
        fwhm_ps=float(values[-1]),
        fwhm_error_ps=float(errors[-1]),
        thresholds_ps=thresholds,
        confusion=fit.confusion(intervals, light(fit))[:, :-1],
        response=Response.of(fit.peaks[:-1]).fractions(thresholds),  # the last peak is all higher numbers
        error=fit.error(intervals, light(fit)),
        error_uncertainty=float(fit.uncertainty(lambda nearby: nearby.error(intervals, light(nearby)))),
        probabilities=probabilities,
        probability_errors=probability_errors,
        goodness=fit.goodness,
        class_counts=_class_counts(fit, classes),
    )


def _peak_by_peak(fit: PeakFit, classes: int, mu: float) -> Resolution:
    if fit.histograms.reference != 0:
        raise CalibrationError(
            "The paper's procedure fits one photon on a dim reference, and these recordings have none whose "
            "peak lies with the others'. Record one with the same set-up, or use the joint fit.",
            "no_reference",
        )
    histograms = fit.histograms
    shown = len(fit.mu) - 1 - int(np.abs(np.subtract(fit.mu[:0:-1], mu)).argmin())

    def merits(found: PeakByPeak) -> Floats:
        return _merits(found.shares, found.probabilities[shown], found.peaks[0])

    found = fit_peak_by_peak(fit, classes, shown)
    rng = np.random.default_rng(0)
    resampled = [
        fit_peak_by_peak(fit, classes, shown, rng.poisson(histograms.counts).astype(float))
        for _ in range(RESAMPLES)
    ]
    values, errors = merits(found), np.std([merits(resample) for resample in resampled], axis=0, ddof=1)
    cuts = least_error_cuts(found.below, found.probabilities[shown])
    confusion = found.confusion(cuts)
    wrong = [
        1 - resample.probabilities[shown] @ resample.confusion(cuts).diagonal()
        for resample in (found, *resampled)
    ]
    class_counts = found.shares * (found.probabilities * histograms.clicks[:, None])[..., None]
    # The residual agrees with any data, so only the bins that the peaks were fitted on count.
    compared = [slice(None), *[slice(found.windows[-1])] * (len(fit.mu) - 1)]
    spent = [6, *[classes - 1 + 3 * (classes - 2) * (index == shown) for index in range(1, len(fit.mu))]]
    return Resolution(
        fit=fit,
        procedure="paper",
        mu=fit.mu[shown],
        light=fit.weights[shown],
        confidence=_confidences(values, errors),
        peaks=found.peaks,
        fwhm_ps=float(values[-1]),
        fwhm_error_ps=float(errors[-1]),
        thresholds_ps=histograms.edges_ps[cuts],
        confusion=confusion,
        response=confusion[np.minimum(np.arange(len(fit.peaks) - 1), classes - 1)],
        error=float(wrong[0]),
        error_uncertainty=float(np.std(wrong[1:], ddof=1)),
        probabilities=found.probabilities,
        probability_errors=np.std([resample.probabilities for resample in resampled], axis=0, ddof=1),
        goodness=tuple(
            goodness_of_fit(counts[bins], model.sum(axis=0)[bins], parameters)
            for counts, model, bins, parameters in zip(
                histograms.counts, class_counts, compared, spent, strict=True
            )
        ),
        class_counts=class_counts,
    )
