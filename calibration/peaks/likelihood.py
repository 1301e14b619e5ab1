"""The model of all recordings' histograms at once: peaks that they share, and each one's own light."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from . import light, spacing
from .fitter import MAX_PULL, STEP, Fitter
from .histogram import Histograms
from .light import Law
from .shapes import Floats, emg_cdf, emg_cdf_slopes, gaussian_cdf_slopes
from .spacing import INDEX, PEAKS

TAILS = 5  # the priors are Student's t with this many degrees of freedom, so that clear data overrule them
REFERENCE_MU = 0.01  # the centre of its prior
TOP = [INDEX["saturation"], INDEX["widening"]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood:
    """Its parameters are those of `spacing`, and a row of `light` for each recording.

    Such a row is log(mu) and the bends of free weights. Parameters that a fit does not use keep their place,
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
        prior = np.hstack([spacing.PRIOR, *(np.c_[[mean, 2], light.free_priors(PEAKS)] for mean in log_mu)])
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
        rows = parameters[..., spacing.PRIOR.shape[1] :]
        return rows.reshape(*parameters.shape[:-1], len(self.given_mu), -1)

    def mu(self, parameters: Floats) -> Floats:
        if self.law != "free":
            return self._law_mu(parameters)
        counted = [*map(light.mean_photons, self.weights(parameters), *self.outcomes.T)]
        return np.where(self._is_free, counted, self._law_mu(parameters))

    def weights(self, parameters: Floats) -> Floats:
        """... × recordings × peaks."""
        if self.law != "free":
            return light.click_weights(self._law_mu(parameters), PEAKS, self.law)
        free = light.free_weights(self.light_rows(parameters), self.most)
        return np.where(self._is_free[:, None], free, light.click_weights(self._law_mu(parameters), PEAKS))

    @property
    def fitter(self) -> Fitter:
        limits = self.prior[0] + MAX_PULL * self.prior[1] * [[-1], [1]]
        limits[1, INDEX["crowding"]] = spacing.MAX_CROWDING
        return Fitter(
            counts=np.hstack([self.histograms.counts, self._law_outcomes]),
            expected=self.expected,
            with_slopes=self._with_slopes,
            prior=self.prior,
            tails=TAILS,
            limits=limits,
            used=self.used,
        )

    def expected(self, parameters: Floats) -> Floats:
        """Recordings × (bins + 2): the model's histograms, each followed by its `outcomes`."""
        return self._normalised(parameters, self._amounts(parameters) @ self._shares(parameters))

    def labelled(self, parameters: Floats) -> Floats:
        """Recordings × peaks × bins: the counts, divided among the peaks by these parameters."""
        parts = self._amounts(parameters)[..., None] * self._shares(parameters).clip(1e-12)
        parts = parts[:, :PEAKS] + parts[:, PEAKS:]
        return np.asarray(parts * (self.histograms.counts / parts.sum(axis=1))[:, None])

    @cached_property
    def _is_free(self) -> NDArray[np.bool_]:
        """A reference is always a dim laser, or free weights could explain away any change in it."""
        return self.histograms.is_bright & (self.law == "free")

    @cached_property
    def _law_outcomes(self) -> Floats:
        """Only a law says how many records are empty."""
        return self.outcomes * ~self._is_free[:, None]

    @cached_property
    def _edges(self) -> Floats:
        """The outer bins have no ends, so that a peak cannot hide where no click was seen."""
        edges = (self.histograms.edges_ps - self.histograms.centre_ps) / self.histograms.width_ps
        return np.asarray(np.r_[-100 * np.ptp(edges), edges[1:-1], 100 * np.ptp(edges)])

    def _law_mu(self, parameters: Floats) -> Floats:
        return np.where(np.isnan(self.given_mu), np.exp(self.light_rows(parameters)[..., 0]), self.given_mu)

    def _shares(self, parameters: Floats) -> Floats:
        """The peaks and then their wings × bins."""
        mean, std, skew = spacing.moments(parameters).T[..., None]
        peaks = emg_cdf(self._edges, mean[:PEAKS], std[:PEAKS], skew[:PEAKS])
        return np.diff(np.vstack([peaks, special.ndtr((self._edges - mean[PEAKS:]) / std[PEAKS:])]))

    def _with_slopes(self, parameters: Floats) -> tuple[Floats, Floats]:
        """`expected`, and its derivative by each parameter that is used.

        The costly special functions are evaluated for the three moments, not for each parameter.
        """
        trials = parameters + STEP * np.eye(len(parameters) + 1, len(parameters))[[*self.used, -1]]
        moments, amounts = spacing.moments(trials), self._amounts(trials)
        mean, std, skew = moments[-1].T[..., None]
        peaks = emg_cdf_slopes(self._edges, mean[:PEAKS], std[:PEAKS], skew[:PEAKS])
        wings = gaussian_cdf_slopes(self._edges, mean[PEAKS:], std[PEAKS:])
        shapes = np.diff(np.concatenate([peaks, wings], axis=-2))
        moved = [change[:, None] * amounts[-1] for change in np.moveaxis(moments - moments[-1], -1, 0)]
        mixed = np.concatenate([amounts, *moved], axis=-1).reshape(-1, 8 * PEAKS) @ np.vstack([*shapes])
        expected = self._normalised(trials, mixed.reshape(*amounts.shape[:2], -1))
        return expected[-1], (expected[:-1] - expected[-1]) / STEP

    def _amounts(self, parameters: Floats) -> Floats:
        """... × recordings × the peaks and then their wings."""
        weights, in_wing = self.weights(parameters), spacing.wing_shares(parameters)[..., None, :]
        return np.concatenate([weights * (1 - in_wing), weights * in_wing], axis=-1)

    def _normalised(self, parameters: Floats, shares: Floats) -> Floats:
        stray = spacing.stray_share(parameters)[..., None, None]
        shares = (1 - stray) * np.maximum(shares, 0) + (stray + 1e-7) / shares.shape[-1]
        counts = shares * (self.histograms.clicks[:, None] / shares.sum(axis=-1, keepdims=True))
        chance = light.click_chance(self._law_mu(parameters), self.law)
        outcomes = np.stack([chance, 1 - chance], axis=-1) * self._law_outcomes.sum(axis=1)[:, None]
        return np.asarray(np.concatenate([counts, outcomes], axis=-1) + 1e-12)
