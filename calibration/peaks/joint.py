"""Fits all peaks to all recordings at once, with shapes that they share and weights from a law of light."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...support.arguments import as_numbers
from ...support.errors import InputError
from . import spacing, starts
from .evidence import find_problem
from .histogram import bin_projections, judge
from .light import as_mu_list
from .likelihood import Likelihood
from .model import NUDGE, PeakFit
from .shapes import Floats, Peak

MIN_EMPTY = 0.01  # fewer empty records than this may just be the misses of a clicks-only recording
MIN_REFERENCE_EMPTY = 0.75  # and a reference with fewer kept those in which another detector clicked
TRIAL = (12, 0.5)  # the most steps, and the gain in log-likelihood below which they end
CLOSE = (40, 0.05)
FINAL = (200, 1e-3)


@dataclass(frozen=True, eq=False)
class Optimum:
    """Parameters at which `likelihood` is greatest, and -log of it there."""

    likelihood: Likelihood
    cost: float
    parameters: Floats

    @property
    def totals(self) -> Floats:
        """Recordings × peaks: the clicks in each."""
        return self.likelihood.weights(self.parameters) * self.likelihood.histograms.clicks[:, None]


def fit_peaks(
    projections_ps: Sequence[ArrayLike],
    mu: Sequence[float | None] | None = None,
    *,
    click_shares: Sequence[tuple[int, int] | None] | None = None,
    start: PeakFit | None = None,
) -> PeakFit:
    """Fit the photon-number peaks of laser light, without labels.

    projections_ps: the projections of the clicks of each recording, a near-pure one-photon reference first.
    mu: each recording's mean number of absorbed photons; None is estimated.
    click_shares: (clicks, records) of each recording that kept its empty records, which sharpens its mu.
    start: a fit of nearly the same projections, to save time.
    """
    if not isinstance(projections_ps, Iterable) or hasattr(projections_ps, "columns"):
        raise InputError("projections_ps must be a list with one array for each recording, as [dim, bright].")
    projections_ps = [as_numbers(values, "each entry of projections_ps") for values in projections_ps]
    likelihood = likelihood_of(projections_ps, mu, click_shares, reference=0)
    if start is not None and len(start.mu) == len(projections_ps):
        return describe(best_from(likelihood, [start.solution], FINAL))
    labelled = [*starts.by_law(likelihood), starts.by_valleys(likelihood.histograms)]
    return describe(
        polished(best_from(likelihood, [starts.start_from(likelihood, rows) for rows in labelled], TRIAL))
    )


def refit(fit: PeakFit, projections_ps: Sequence[Floats], posteriors: Sequence[Floats]) -> PeakFit:
    """Fit the same clicks under the same law of light, in another projection.

    posteriors: for each recording, clicks × peaks of the chance of each photon number.
    """
    likelihood = replace(fit.likelihood, histograms=bin_projections(projections_ps, fit.histograms.reference))
    labelled = starts.by_posteriors(likelihood.histograms, projections_ps, posteriors)
    return describe(best_from(likelihood, [starts.start_from(likelihood, labelled)], CLOSE))


def fitted_to_labels(fit: PeakFit, projections_ps: Sequence[Floats], posteriors: Sequence[Floats]) -> PeakFit:
    """The peaks that best describe the clicks of each known number, however lumpy their histogram is."""
    labelled = starts.by_posteriors(fit.histograms, projections_ps, posteriors)
    each = np.ones(spacing.PEAKS)
    histograms = replace(fit.histograms, counts=labelled.sum(axis=0), reference=None)
    known = _OneNumberEach(
        histograms=histograms, law="laser", given_mu=each, outcomes=np.zeros((len(each), 2)), sizes=each
    )
    found = best_from(
        known, [starts.start_from(known, np.eye(len(each))[..., None] * histograms.counts)], CLOSE
    )
    solution = starts.with_light(fit.likelihood, fit.solution, labelled.sum(axis=2))
    shapes = slice(spacing.PRIOR.shape[1])
    solution[shapes] = found.parameters[shapes]
    return describe(Optimum(fit.likelihood, fit.cost, solution))


class _OneNumberEach(Likelihood):
    """Its histograms are those of one photon, of two, and so on."""

    def weights(self, parameters: Floats) -> Floats:
        return np.broadcast_to(np.eye(spacing.PEAKS), (*parameters.shape[:-1], spacing.PEAKS, spacing.PEAKS))


def rescaled(fit: PeakFit, scale: float, zero_ps: float) -> PeakFit:
    """The same fit for projections that had `zero_ps` taken off, and were then multiplied by `scale`."""
    old = fit.histograms
    histograms = replace(
        old,
        edges_ps=scale * (old.edges_ps - zero_ps),
        centre_ps=scale * (old.centre_ps - zero_ps),
        width_ps=scale * old.width_ps,
    )
    return describe(Optimum(replace(fit.likelihood, histograms=histograms), fit.cost, fit.solution))


def with_open_top(fit: PeakFit) -> PeakFit:
    """The same fit with more freedom for the high peaks, on which the moments of other light depend."""
    return describe(best_from(replace(fit.likelihood, open_top=True), [fit.solution], FINAL))


def likelihood_of(
    projections_ps: Sequence[ArrayLike],
    mu: Sequence[float | None] | None,
    click_shares: Sequence[tuple[int, int] | None] | None,
    reference: int | None,
) -> Likelihood:
    histograms, count = bin_projections(projections_ps, reference), len(projections_ps)
    given = np.array([None] * count if mu is None else as_mu_list(mu), np.float64)
    shares = [None] * count if click_shares is None else click_shares
    if len(given) != count or len(shares) != count:
        raise InputError(f"There are {count} recordings. Give one mu and one click share (or None) for each.")
    clicks, records = np.transpose(
        [share or (seen, seen) for share, seen in zip(shares, histograms.clicks, strict=True)]
    )
    for index in np.flatnonzero((clicks < 0) | (clicks > records)):
        raise InputError(f"A recording cannot have {clicks[index]:g} clicks in {records[index]:g} records.")
    kept_empty = records - clicks > np.where(histograms.is_bright, MIN_EMPTY, MIN_REFERENCE_EMPTY) * records
    outcomes = np.c_[clicks, records - clicks] * kept_empty[:, None] * 1.0
    return Likelihood(
        histograms=histograms, law="laser", given_mu=given, outcomes=outcomes, sizes=clicks * 1.0
    )


def best_from(likelihood: Likelihood, guesses: Iterable[Floats], effort: tuple[int, float]) -> Optimum:
    found = (Optimum(likelihood, *likelihood.fitter.fit(start, *effort)) for start in guesses)
    return min(found, key=lambda optimum: optimum.cost)


def polished(rough: Optimum) -> Optimum:
    """The optimum near a rough one, with the one-photon peak's shoulder on whichever side is best."""
    likelihood = rough.likelihood
    guesses = [
        rough.parameters,
        *(starts.with_fresh_shoulder(likelihood, rough.parameters, side) for side in (1, -1)),
    ]
    return best_from(likelihood, [best_from(likelihood, guesses, CLOSE).parameters], FINAL)


def describe(optimum: Optimum) -> PeakFit:
    likelihood, solution = optimum.likelihood, optimum.parameters
    histograms = likelihood.histograms
    expected = likelihood.expected(solution)[:, :-2]
    covariance, spent = likelihood.fitter.covariance(solution)
    # Where peaks stand far apart, their finer shapes change no count.
    gap_ps = np.exp(solution[spacing.INDEX["gap"]]) * histograms.width_ps
    coarse = np.arange(0, expected.shape[1], max(int(gap_ps / 8 / histograms.bin_ps), 1))
    goodness = tuple(
        map(judge, *(np.add.reduceat(rows, coarse, axis=1) for rows in (histograms.counts, expected)), spent)
    )
    # A model that misses the data by more than counting noise is that much less certain.
    covariance *= max(sum(g.chi2 for g in goodness) / sum(g.dof for g in goodness), 1)

    def physical(parameters: Floats) -> tuple[tuple[Peak, ...], tuple[float, ...], Floats]:
        peaks = spacing.to_peaks(parameters, histograms.centre_ps, histograms.width_ps)
        return peaks, tuple(likelihood.mu(parameters).tolist()), likelihood.weights(parameters)

    peaks, mu, weights = physical(solution)
    variances, directions = np.linalg.eigh(covariance)
    steps = np.zeros((len(variances), len(solution)))
    # Any root of the covariance would do. In a triangular one, only the first steps move the peaks.
    steps[:, likelihood.used] = NUDGE * np.linalg.qr((directions * np.sqrt(variances.clip(0))).T).R
    neighbours = tuple(physical(solution + step) for step in steps)
    mu_error = np.linalg.norm(np.subtract([nearby_mu for _, nearby_mu, _ in neighbours], mu), axis=0) / NUDGE
    fit = PeakFit(
        peaks=peaks,
        law=likelihood.law,
        mu=mu,
        mu_error=tuple(mu_error.tolist()),
        goodness=goodness,
        counted=tuple(bool(row.any()) for row in likelihood.outcomes),
        stray_share=float(spacing.stray_share(solution)),
        cost=optimum.cost,
        problem=None,
        weights=weights,
        likelihood=likelihood,
        expected=expected,
        solution=solution,
        neighbours=neighbours,
    )
    return replace(fit, problem=find_problem(fit))
