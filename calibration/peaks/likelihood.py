"""The likelihood of all recordings' histograms at once, and starting values for its fit.

The recordings have the same peaks, and each has its own light. The likelihood has a local optimum for every
wrong way to number sharp peaks, so fits start from labelled histograms: recordings × peaks × bins, the clicks
of each photon number.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from . import shapes
from .fitter import MAX_PULL, STEP, Fitter
from .histogram import Histograms, visible_peaks
from .photon_distributions import MIN_MU, Law, click_probability, click_weights
from .shapes import INDEX, MAX_CROWDING, NUMBERS, PEAKS, PRIOR, Floats

TAILS = 5  # the priors are Student's t with this many degrees of freedom, so that clear data overrule them
REFERENCE_MU = 0.01  # the centre of its prior
TOP = [INDEX["saturation"], INDEX["widening"]]
MU_GRID = np.geomspace(0.003, 10, 200)
LEAST_LOSS = 0.01  # no light is absorbed whole, so no photon number is empty below one that is full
FREE_PRIOR = np.c_[  # the means (row 0) and widths (row 1) of how free light departs from a laser's
    (0.4, 0.7),  # bunching: 0 is a laser, and 1 is thermal light
    (0.1, 0.4),  # parity: its square favours even numbers, as squeezed light does
    *[(0.0, 0.15)] * (PEAKS - 1),  # each log(weight) on its own
    (0.3, 0.7),  # the same for the last peak, which stands for all higher numbers
]


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood:
    """The parameters are those of the peaks in `PRIOR`, and then a row for each recording's light.

    Such a row is log(mu) and those of `FREE_PRIOR`. Parameters that a fit does not use keep their place,
    so that any fit can start from any other.

    given_mu: NaN where mu is to be estimated.
    outcomes: recordings × 2, how many records had a click and how many had none; zeros where unknown.
    sizes: each recording's clicks, of which its histogram may hold a sample.
    most: with free weights, the photons of a number state, if the light is one.
    open_top: whether the peaks above three may level off together. Thresholds have no need of that.
    """

    histograms: Histograms
    law: Law
    given_mu: Floats
    outcomes: Floats
    sizes: Floats
    most: int | None = None
    open_top: bool = False

    @cached_property
    def prior(self) -> Floats:
        """The centres (row 0) and widths (row 1)."""
        log_mu = np.where(self.histograms.is_bright, 0, np.log(REFERENCE_MU))
        prior = np.hstack([PRIOR, *(np.c_[[mean, 2], FREE_PRIOR] for mean in log_mu)])
        prior[0, TOP] *= self.open_top
        return prior

    @cached_property
    def used(self) -> NDArray[np.intp]:
        """The indices of the parameters that are fitted."""
        used = np.ones(self.prior.shape[1], np.bool_)
        used[TOP] = self.open_top
        self.light_rows(used)[:, 0] = np.isnan(self.given_mu)
        self.light_rows(used)[:, 1:] = self._is_free[:, None]
        return np.flatnonzero(used)

    def light_rows(self, parameters: NDArray[Any]) -> NDArray[Any]:
        """A view of ... × recordings × the parameters of each one's light."""
        rows = parameters[..., PRIOR.shape[1] :]
        return rows.reshape(*parameters.shape[:-1], len(self.given_mu), -1)

    def mu(self, parameters: Floats) -> Floats:
        if self.law != "free":
            return self._model_mu(parameters)
        counted = [*map(_mean_photons, self.weights(parameters), *self.outcomes.T)]
        return np.where(self._is_free, counted, self._model_mu(parameters))

    def weights(self, parameters: Floats) -> Floats:
        """... × recordings × peaks."""
        if self.law != "free":
            return click_weights(self._model_mu(parameters), PEAKS, self.law)
        free = _free_weights(self.light_rows(parameters), self.most)
        return np.where(self._is_free[:, None], free, click_weights(self._model_mu(parameters), PEAKS))

    @property
    def fitter(self) -> Fitter:
        limits = self.prior[0] + MAX_PULL * self.prior[1] * [[-1], [1]]
        limits[1, INDEX["crowding"]] = MAX_CROWDING
        return Fitter(
            counts=np.hstack([self.histograms.counts, self._model_outcomes]),
            expected=self.expected,
            with_slopes=self._with_slopes,
            prior=self.prior,
            tails=TAILS,
            limits=limits,
            used=self.used,
        )

    def expected(self, parameters: Floats) -> Floats:
        """Recordings × (bins + 2): the model's histograms, each followed by its `outcomes`."""
        return self._normalised(parameters, self._amounts(parameters) @ self._in_bins(parameters))

    def labelled(self, parameters: Floats) -> Floats:
        """Recordings × peaks × bins: the counts, divided among the peaks by these parameters."""
        parts = self._amounts(parameters)[..., None] * self._in_bins(parameters).clip(1e-12)
        parts = parts[:, :PEAKS] + parts[:, PEAKS:]
        return np.asarray(parts * (self.histograms.counts / parts.sum(axis=1))[:, None])

    @cached_property
    def _is_free(self) -> NDArray[np.bool_]:
        """A reference is always a dim laser, or free weights could explain away any change in it."""
        return self.histograms.is_bright & (self.law == "free")

    @cached_property
    def _model_outcomes(self) -> Floats:
        """`outcomes` of laser and thermal light. Free weights do not predict the empty records."""
        return self.outcomes * ~self._is_free[:, None]

    @cached_property
    def _edges(self) -> Floats:
        """The outer bins have no ends, so that a peak cannot hide where no click was seen."""
        edges = (self.histograms.edges_ps - self.histograms.centre_ps) / self.histograms.width_ps
        return np.asarray(np.r_[-100 * np.ptp(edges), edges[1:-1], 100 * np.ptp(edges)])

    def _model_mu(self, parameters: Floats) -> Floats:
        return np.where(np.isnan(self.given_mu), np.exp(self.light_rows(parameters)[..., 0]), self.given_mu)

    def _in_bins(self, parameters: Floats) -> Floats:
        """The peaks and then their wings × bins."""
        mean, std, skew = shapes.peak_moments(parameters).T[..., None]
        peaks = shapes.emg_cdf(self._edges, mean[:PEAKS], std[:PEAKS], skew[:PEAKS])
        return np.diff(np.vstack([peaks, scipy.special.ndtr((self._edges - mean[PEAKS:]) / std[PEAKS:])]))

    def _with_slopes(self, parameters: Floats) -> tuple[Floats, Floats]:
        """`expected`, and its derivative by each parameter that is used.

        The costly special functions are evaluated for the three moments, not for each parameter.
        """
        trials = parameters + STEP * np.eye(len(parameters) + 1, len(parameters))[[*self.used, -1]]
        moments, amounts = shapes.peak_moments(trials), self._amounts(trials)
        mean, std, skew = moments[-1].T[..., None]
        peaks = shapes.emg_cdf_slopes(self._edges, mean[:PEAKS], std[:PEAKS], skew[:PEAKS])
        wings = shapes.gaussian_cdf_slopes(self._edges, mean[PEAKS:], std[PEAKS:])
        in_bins = np.diff(np.concatenate([peaks, wings], axis=-2))
        moved = [change[:, None] * amounts[-1] for change in np.moveaxis(moments - moments[-1], -1, 0)]
        mixed = np.concatenate([amounts, *moved], axis=-1).reshape(-1, 8 * PEAKS) @ np.vstack([*in_bins])
        expected = self._normalised(trials, mixed.reshape(*amounts.shape[:2], -1))
        return expected[-1], (expected[:-1] - expected[-1]) / STEP

    def _amounts(self, parameters: Floats) -> Floats:
        """... × recordings × the peaks and then their wings."""
        weights, in_wing = self.weights(parameters), shapes.wing_fractions(parameters)[..., None, :]
        return np.concatenate([weights * (1 - in_wing), weights * in_wing], axis=-1)

    def _normalised(self, parameters: Floats, fractions: Floats) -> Floats:
        stray = shapes.stray_fraction(parameters)[..., None, None]
        fractions = (1 - stray) * np.maximum(fractions, 0) + (stray + 1e-7) / fractions.shape[-1]
        counts = fractions * (self.histograms.clicks[:, None] / fractions.sum(axis=-1, keepdims=True))
        clicking = click_probability(self._model_mu(parameters), self.law)
        outcomes = np.stack([clicking, 1 - clicking], axis=-1) * self._model_outcomes.sum(axis=1)[:, None]
        return np.asarray(np.concatenate([counts, outcomes], axis=-1) + 1e-12)


def by_posteriors(
    histograms: Histograms, values_ps: Sequence[Floats], posteriors: Sequence[Floats]
) -> Floats:
    """Labelled histograms from each recording's projections and posteriors (clicks × peaks)."""
    labelled = np.zeros((len(values_ps), PEAKS, len(histograms.edges_ps) + 1))
    for rows, values, by_peak in zip(labelled, values_ps, posteriors, strict=True):
        bins = np.searchsorted(histograms.edges_ps, values)
        rows[:] = [np.bincount(bins, column, rows.shape[1]) for column in by_peak.T]
    return labelled[..., 1:-1]


def by_valleys(histograms: Histograms) -> Floats:
    """Labelled histograms, cut between the visible peaks. The lowest peak, or the reference's, is 1."""
    counts = histograms.counts[histograms.is_bright].sum(axis=0).astype(np.intp)
    visible = visible_peaks(np.repeat(histograms.centres_ps, counts)) if counts.any() else []
    centres = [centre for centre, _ in visible]
    if histograms.reference is not None:
        above = histograms.centre_ps + 2 * histograms.width_ps
        centres = [histograms.centre_ps, *(centre for centre in centres if centre > above)]
    # Above the last, they are taken to go on at a shrinking distance.
    gap = np.diff(centres)[-1] if len(centres) > 1 else 3 * histograms.width_ps
    centres = np.r_[centres, centres[-1] + gap * np.cumsum(0.7**NUMBERS)][:PEAKS]
    return _cut(histograms, np.searchsorted((centres[1:] + centres[:-1]) / 2, histograms.centres_ps))


def by_quantiles(likelihood: Likelihood) -> Iterator[Floats]:
    """Labelled histograms, cut at the quantiles that the photon-number distribution predicts."""
    histograms, law = likelihood.histograms, likelihood.law
    is_lit = histograms.is_bright & (histograms.clicks > 0)
    brightest = int(np.where(is_lit, histograms.means_ps, -np.inf).argmax())
    given, (clicks, empty) = likelihood.given_mu[brightest], likelihood.outcomes[brightest]
    counts = histograms.counts[brightest]
    below = (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1)
    known = [clicks / empty if law == "thermal" else np.log1p(clicks / empty)] if empty else [0.4, 1.2, 3.0]
    for mu in known if np.isnan(given) else [given]:
        yield _cut(histograms, np.searchsorted(np.cumsum(click_weights(mu, PEAKS, law))[:-1], below))


def renumbered(histograms: Histograms, labelled: Floats, numbers: NDArray[np.intp]) -> Floats:
    """Labelled histograms with these photon numbers for the peaks of the bright recordings."""
    moved = np.eye(PEAKS)[np.clip(numbers, 1, PEAKS) - 1].T @ labelled
    return np.where(histograms.is_bright[:, None, None], moved, labelled)


def start_from(likelihood: Likelihood, labelled: Floats) -> Floats:
    """The parameters whose peaks and light come nearest to these labelled histograms."""
    histograms, pooled = likelihood.histograms, labelled.sum(axis=0)
    x = (histograms.centres_ps - histograms.centre_ps) / histograms.width_ps
    totals = pooled.sum(axis=1) + 1e-9
    means = pooled @ x / totals
    # The mean distance from the centre gives a width that strays hardly change.
    widths = np.maximum(np.sqrt(np.pi / 2) * (pooled * np.abs(x - means[:, None])).sum(axis=1) / totals, 0.1)

    def ladder(crowding: Floats) -> tuple[float, float, float, Floats]:
        terms = np.c_[np.ones(PEAKS), shapes.peak_places(crowding)]
        normal = (terms.T * totals) @ terms + np.diag([0, 1e-3])
        first, gap = np.linalg.solve(normal, terms.T @ (totals * means))
        misses = totals @ (terms @ (first, gap) - means) ** 2
        return misses + (crowding - PRIOR[0, INDEX["crowding"]]) ** 2, first, gap, crowding

    _, first, gap, crowding = min(map(ladder, np.linspace(-1, MAX_CROWDING, 22)))
    trust, by_number = np.sqrt(totals / totals.sum()), np.c_[np.ones(PEAKS), -np.log(NUMBERS)]
    terms = np.r_[by_number * trust[:, None], [[0, 0.1]]]
    width, narrowing = np.linalg.lstsq(terms, np.r_[np.log(widths) * trust, 0])[0]
    start: Floats = likelihood.prior[0].copy()
    names = "mean", "gap", "crowding", "width", "narrowing"
    start[[INDEX[name] for name in names]] = first, np.log(max(gap, 0.1)), crowding, width, narrowing
    return with_light(likelihood, start, labelled.sum(axis=2))


def with_light(likelihood: Likelihood, parameters: Floats, totals: Floats) -> Floats:
    """The same peaks, with the light that comes nearest to `totals`: recordings × the clicks in each peak."""
    start = parameters.copy()
    rows = zip(likelihood.light_rows(start), totals + 1e-9, likelihood.histograms.is_bright, strict=True)
    for row, clicks, is_bright in rows:
        if likelihood.law == "free" and is_bright:
            row[:] = _free_light(clicks, likelihood.most)
        else:
            in_a_click = click_weights(MU_GRID, PEAKS, likelihood.law) @ NUMBERS
            row[0] = np.log(np.interp(clicks @ NUMBERS / clicks.sum(), in_a_click, MU_GRID))
            row[1:] = FREE_PRIOR[0]
    return start


def with_fresh_shoulder(likelihood: Likelihood, parameters: Floats, side: int) -> Floats:
    """A start with the shoulder on this side, as it can trade places with the tail or with two photons."""
    start = parameters.copy()
    start[[INDEX["shoulder"], INDEX["shoulder_mean"], INDEX["shoulder_width"]]] = -2.5, side, -1
    likelihood.light_rows(start)[~likelihood.histograms.is_bright, 0] = np.log(MU_GRID[0])
    return start


def _cut(histograms: Histograms, peak_of_bin: NDArray[np.intp]) -> Floats:
    """Labelled histograms with each bin in one peak. All of a reference's clicks are one photon."""
    peaks = np.where(histograms.is_bright[:, None], peak_of_bin, 0)
    return np.asarray(histograms.counts[:, None] * (peaks[:, None] == np.arange(PEAKS)[:, None]))


def _free_light(clicks: Floats, most: int | None) -> Floats:
    """Weighted least squares on log(clicks), with an unknown constant, held back by the priors."""
    (logs, terms), (centre, width) = _free_terms(most), FREE_PRIOR
    terms, trust = np.c_[np.ones(PEAKS), terms], clicks.clip(0.5, 400)
    stiffness = np.r_[1e-6, 0.05, width**-2]
    targets = np.log(clicks + 0.5) - logs
    if most is not None:
        trust[most:] = 0
    normal = (terms.T * trust) @ terms + np.diag(stiffness)
    _, *row = np.linalg.solve(normal, (terms.T * trust) @ targets + stiffness * np.r_[0, 0, centre])
    row[2] = np.sqrt(max(row[2], centre[1] ** 2))
    return np.array(row)


def _free_terms(most: int | None) -> tuple[Floats, Floats]:
    """The logarithms of a laser's weights at mu = 1, and peaks × terms of what may be added to them.

    most: the light is a number state of so many photons, and so its weights are binomial.
    """
    n, logs = NUMBERS, -scipy.special.gammaln(NUMBERS + 1)
    terms = np.c_[n, -logs, (-1.0) ** n, np.eye(PEAKS)]
    if most is not None:
        terms[:, 2] = 0
        logs -= np.where(n > most, 10 * (n - most), scipy.special.gammaln(np.abs(most - n) + 1))
    return logs, terms


def _free_weights(row: Floats, most: int | None) -> Floats:
    """`click_weights` for free light. The last axis has log(mu), then the parameters of `FREE_PRIOR`."""
    logs, terms = _free_terms(most)
    amounts = row.copy()
    amounts[..., 2] **= 2
    weights = scipy.special.softmax(logs + amounts @ terms.T, axis=-1)
    lost = LEAST_LOSS * NUMBERS[1:] * weights[..., 1:]
    weights[..., 1:] -= lost
    weights[..., :-1] += lost
    return np.asarray(weights)


def _mean_photons(weights: Floats, clicks: float, empty: float) -> float:
    """The mean photon number of a pulse, for light of unknown distribution.

    Where the empty records were not counted, it is that of a laser with as many photons in a click.
    """
    in_a_click = float(weights @ NUMBERS)
    if empty:
        return in_a_click * clicks / (clicks + empty)
    if in_a_click < 1 + 1e-6:
        return MIN_MU
    return float(scipy.optimize.brentq(lambda mu: mu / -np.expm1(-mu) - in_a_click, MIN_MU, in_a_click + 1))
