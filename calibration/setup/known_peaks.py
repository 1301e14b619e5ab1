"""A calibration's own peaks: where they lie in a later histogram, and how many clicks that miscounts.

Each peak has a free weight, so nothing here depends on the light.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..peaks.histogram import judge
from ..peaks.light import click_weights
from ..peaks.shapes import Floats
from ..statistics import Statistics

MOST_BINS, BINS_PER_WIDTH = 48, 2.5
SEARCH_WIDTHS, SEARCH_STEPS = 8, 48  # in widths of the one-photon peak, and in trials, to either side
STRAY_SHARE, MOST_STRAYS = 0.002, 0.03  # of the clicks always lie anywhere, and may
# In log-likelihood for each click: for each width that the peaks move, so that a lone peak keeps its number;
# and for light that has no single photons, which any loss would bring.
JUMP_COST, NO_SINGLES_COST = 0.002, 0.015
NO_SINGLES = 0.02
# Higher peaks merge, so that a shift of theirs looks like more light. One or two photons must anchor the fit.
ANCHORING, ANCHORING_SINGLES, ANCHORING_PAIRS = 0.05, 0.012, 0.25  # both with some singles, or pairs alone
PRIOR_WIDTHS = np.array([3, 0.1, 1])  # of shift, stretch and variance; in widths of the one-photon peak
MODEL_ERRORS = np.array([0.04, 0.008, 0.04])  # likewise: how well fitted peaks describe other light
ROUNDS, SETTLED = 8, 0.25  # in standard errors
BEYOND_CHANCE = 1e-6
CHECKED_STRETCH = 2  # standard errors, from which on a stretch must also beat the unstretched peaks


class Binned(Protocol):
    """A histogram whose first and last bin also hold all that lies beyond them."""

    @property
    def edges_ps(self) -> Floats: ...

    @property
    def counts(self) -> NDArray[Any]: ...


class Bins(NamedTuple):
    edges_ps: Floats
    counts: NDArray[Any]


class Movement(NamedTuple):
    """What lay at x now lies at `shift_ps + (1 + stretch) * x`, with `variance` (ps²) of noise added."""

    shift_ps: float = 0.0
    stretch: float = 0.0
    variance: float = 0.0

    def then(self, later: "Movement") -> "Movement":
        scale = 1 + later.stretch
        return Movement(
            later.shift_ps + scale * self.shift_ps,
            scale * (1 + self.stretch) - 1,
            later.variance + scale**2 * self.variance,
        )


STILL = Movement()


@dataclass(frozen=True, kw_only=True, eq=False)
class PeakReadings:
    """Of any number of histograms, along the leading axis.

    movements, covariances: the fields of a `Movement`, right only while they are small.
    weights: each peak's share of the clicks; then that of all higher peaks, and of a flat background.
    expected: the counts that the moved peaks give.
    """

    movements: Floats
    covariances: Floats
    weights: Floats
    expected: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class FoundPeaks:
    """The peaks in one histogram.

    covariance: of the fields of `movement`, close to it.
    stretch_doubt: how many times larger than that the stretch's error is.
    weights: the share of the clicks in each peak, the last meaning "or more".
    misfit: the share of the clicks that the peaks do not explain, if that is beyond chance.
    width_ps: of the calibration's one-photon peak.
    """

    movement: Movement
    covariance: Floats
    stretch_doubt: float
    weights: Floats
    misfit: float
    width_ps: float

    @property
    def errors(self) -> Floats:
        return np.asarray(np.sqrt(self.covariance.diagonal()) * (1, self.stretch_doubt, 1))

    @property
    def anchored(self) -> bool:
        return bool(_are_anchored(self.weights))

    @property
    def has_singles(self) -> bool:
        return bool(self.weights[0] >= NO_SINGLES)

    @property
    def blur(self) -> float:
        """The added variance, as a share of the one-photon peak's own."""
        return self.movement.variance / self.width_ps**2

    @property
    def blur_error(self) -> float:
        return float(self.errors[2]) / self.width_ps**2

    @property
    def displacement(self) -> float:
        """How far the peaks clearly lie from their place and width, roughly in widths."""
        clear = np.maximum(np.abs(self.movement) - 3 * self.errors, 0)
        return float(clear @ [1 / self.width_ps, 4, 1 / self.width_ps**2]) if self.anchored else 0.0


class KnownPeaks:
    """edges_ps: of the bins that `read` takes. They end at the peak of three photons; the rest is one bin.

    doubt: how many times less well than usual the peaks hold in other light.
    """

    def __init__(self, statistics: Statistics, doubt: float = 1.0) -> None:
        self._statistics, self._grid_ps, densities = statistics, statistics.grid_ps, statistics.densities
        below = np.cumsum(densities, axis=1) - densities / 2
        self._below = below / np.maximum(below[:, -1:], 1e-300)
        self.width_ps, self.gap_ps = (
            statistics.widths_ps[0],
            statistics.centres_ps[1] - statistics.centres_ps[0],
        )
        self._top_ps = float(np.interp(0.5, self._below[2], self._grid_ps))
        low_ps, narrowest_ps = statistics.centres_ps[0] - 4 * self.width_ps, min(statistics.widths_ps[:2])
        bins = min(math.ceil((self._top_ps - low_ps) / narrowest_ps * BINS_PER_WIDTH), MOST_BINS)
        self.edges_ps = np.linspace(low_ps, self._top_ps, bins + 1)

        step = narrowest_ps / 4
        before, at, after = self._shares(self.edges_ps + step * np.array([[-1], [0], [1]]))
        self._peaks = np.vstack([at, np.eye(1, bins + 2, bins + 1), np.full(bins + 2, 1 / (bins + 2))])
        narrower, wider = self._shares(self.edges_ps * np.array([[0.99], [1.01]]))
        slopes = [
            (before - after) / (2 * step),
            (narrower - wider) / 0.02,
            (before + after - 2 * at) / step**2 / 2,
        ]
        self._slopes = np.stack(slopes, axis=1).reshape(len(at), -1)
        self._units = np.array([self.width_ps, 1, self.width_ps**2])
        self._model_errors = doubt * MODEL_ERRORS * self._units
        # The clicks of several photons limit how well the calibration knew its peaks.
        self._learned_from = 100 + 2 * sum(one.clicks * sum(one.shares[1:]) for one in statistics.recordings)

    def binned(self, projected_ps: Floats) -> Bins:
        """A histogram that is fine and wide enough for `find`."""
        reach_ps = self._reach_ps + 2 * self.width_ps
        span = self.edges_ps[0] - reach_ps, self.edges_ps[-1] + reach_ps
        counts, edges_ps = np.histogram(projected_ps.clip(*span), 2048, span)
        return Bins(edges_ps, counts)

    def read(self, counts: Floats) -> PeakReadings:
        """One step of Fisher scoring for each row of `counts`. That has a bin beyond each end too."""
        clicks, moving = np.maximum(counts.sum(axis=1, keepdims=True), 1), len(self._slopes)
        peaks = np.broadcast_to(self._peaks, (len(counts), *self._peaks.shape))
        weights = likeliest_weights(peaks, (counts / clicks)[:, None], 25)
        shares = weights @ self._peaks + STRAY_SHARE / counts.shape[1]
        slopes = np.concatenate(
            [
                (weights[:, :moving] @ self._slopes).reshape(len(counts), 3, -1)
                * (PRIOR_WIDTHS * self._units)[:, None],
                (weights + 1e-3)[..., None] * self._peaks,
            ],
            axis=1,
        )
        # Every parameter is in units of its prior's width.
        weighted = slopes * (clicks / shares)[:, None]
        inverse = np.linalg.inv(weighted @ slopes.mT + np.eye(slopes.shape[1]))
        steps = inverse @ (weighted @ (counts / clicks - shares)[..., None])
        scale, singles = PRIOR_WIDTHS * self._units, weights[:, :1]
        covariances = (
            inverse[:, :3, :3] * np.outer(scale, scale) * (1 + clicks / self._learned_from)[..., None]
        )
        covariances += (self._model_errors * (1 + 2 * (1 - singles) ** 4))[..., None] ** 2 * np.eye(3)
        expected = clicks * (shares + (steps.mT @ slopes)[:, 0]).clip(STRAY_SHARE / counts.shape[1])
        return PeakReadings(
            movements=steps[:, :3, 0] * scale, covariances=covariances, weights=weights, expected=expected
        )

    def find(self, histogram: Binned, start: Movement = STILL) -> FoundPeaks:
        """The likeliest place of the peaks near `start`."""
        movement = start._replace(variance=0.0)
        for _ in range(ROUNDS):
            counts = _rebinned(histogram, movement.shift_ps + (1 + movement.stretch) * self.edges_ps)
            found = self.read(counts[None])
            shift_ps, stretch, variance = found.movements[0]
            if not _are_anchored(found.weights[0]):
                break
            (shift_variance, shared, _), (_, stretch_variance, _), _ = found.covariances[0]
            if found.weights[0, :2].min() < NO_SINGLES or stretch_variance > PRIOR_WIDTHS[1] ** 2 / 4:
                # A lone peak says nothing of the others' distance, so all of its move is a shift.
                shift_ps, stretch = shift_ps - shared / stretch_variance * stretch, 0.0
            step = Movement(np.clip(shift_ps, -self.width_ps, self.width_ps), np.clip(stretch, -0.1, 0.1))
            movement = step.then(movement)
            if max(shift_ps**2 / shift_variance, stretch**2 / stretch_variance) < SETTLED**2:
                break
        *weights, higher, flat = found.weights[0]
        weights[-1] += higher
        fit = judge(counts, found.expected[0], 3)
        stray = flat - MOST_STRAYS - 3 / math.sqrt(max(counts.sum(), 1))
        return FoundPeaks(
            movement=Movement(float(movement.shift_ps), float(movement.stretch), float(variance)),
            covariance=found.covariances[0],
            stretch_doubt=self._stretch_doubt(histogram, movement, found.covariances[0]),
            weights=np.array(weights) / max(sum(weights), 1e-12),
            misfit=fit.misfit * (fit.p_value < BEYOND_CHANCE) + max(stray, 0),
            width_ps=self.width_ps,
        )

    def search(self, histogram: Binned) -> Movement:
        """Roughly the likeliest of all shifts within reach."""
        shifts_ps = self._reach_ps * np.linspace(-1, 1, 2 * SEARCH_STEPS + 1)
        edges_ps = np.linspace(
            self.edges_ps[0] - self._reach_ps, self._grid_ps[-1] + self._reach_ps, 2 * MOST_BINS
        )
        counts = _rebinned(histogram, edges_ps)
        shares = counts / max(counts.sum(), 1)
        weights, log_chances = _fitted(self._shares(edges_ps - shifts_ps[:, None]), shares, 25)
        merits = log_chances @ shares - JUMP_COST * np.abs(shifts_ps) / self.width_ps
        merits -= NO_SINGLES_COST * (weights[:, 0] < NO_SINGLES)
        # Light that is too bright to show the first peaks is no reason to move them.
        merits[~_are_anchored(weights) & (shifts_ps != shifts_ps[SEARCH_STEPS])] = -np.inf
        return Movement(float(shifts_ps[merits.argmax()]))

    @property
    def calibration_light(self) -> Floats:
        """Each peak's share of the clicks, in the light that the predicted error is for."""
        statistics = self._statistics
        if statistics.peak_shares:
            return np.array(statistics.peak_shares)
        *exact, pooled = statistics.shares
        law = click_weights(
            statistics.mu, len(self._below), "thermal" if statistics.light == "thermal" else "laser"
        )
        higher = law[len(exact) :] + 1e-12
        return np.concatenate([exact, pooled * higher / higher.sum()])

    def wrong_shares(self, intervals_ps: ArrayLike, movement: Movement = STILL) -> Floats:
        """For each peak, the share that lies in another class, or beyond all, after this movement."""
        grid_ps, below, scale = self._grid_ps, self._below, max(1 + movement.stretch, 0.05)
        if (blur := min(math.sqrt(max(movement.variance, 0)) / scale / (grid_ps[1] - grid_ps[0]), 100)) > 0.3:
            below = scipy.ndimage.gaussian_filter1d(below, blur, mode="nearest")
        ends = (np.ravel(intervals_ps) - movement.shift_ps) / scale
        # Each peak is narrowed about its own middle.
        narrowed = math.sqrt(np.clip(1 + movement.variance / self.width_ps**2, 0.5, 1))
        middles = [np.interp(0.5, row, grid_ps) for row in below]
        places = (middle + (ends - middle) / narrowed for middle in middles)
        inside = np.diff(
            [np.interp(at, grid_ps, row, left=0, right=1) for at, row in zip(places, below, strict=True)]
        )
        own = np.minimum(np.arange(len(below)), len(ends) // 2 - 1)
        return np.asarray(1 - inside[np.arange(len(below)), 2 * own] - inside[:, 1::2].sum(axis=1))

    def _stretch_doubt(self, histogram: Binned, movement: Movement, covariance: Floats) -> float:
        """The factor on its error that leaves a stretch no more significant than its likelihood ratio.

        A few clicks of two photons can pass for closer peaks of two and three. The curvature of the
        likelihood there says nothing of how little better that fits.
        """
        shift_error, stretch_error, _ = np.sqrt(covariance.diagonal())
        if (claimed := abs(movement.stretch) / stretch_error) < CHECKED_STRETCH:
            return 1.0
        edges_ps = movement.shift_ps + max(1 + movement.stretch, 1) * self.edges_ps
        counts, from_first = _rebinned(histogram, edges_ps), edges_ps - movement.shift_ps
        unstretched = from_first - shift_error * np.linspace(-3, 3, 7)[:, None]
        peaks = self._shares(np.vstack([from_first / (1 + movement.stretch), unstretched]))
        others = np.broadcast_to(self._peaks[-2:], (len(peaks), 2, len(counts)))
        _, log_chances = _fitted(np.concatenate([peaks, others], axis=1), counts / max(counts.sum(), 1), 50)
        likelihoods = log_chances @ counts
        shown = math.sqrt(max(2 * (likelihoods[0] - likelihoods[1:].max()), CHECKED_STRETCH**2))
        return float(max(claimed / shown, 1))

    @property
    def _reach_ps(self) -> float:
        return max(SEARCH_WIDTHS * self.width_ps, 1.5 * self.gap_ps)

    def _shares(self, edges_ps: Floats) -> Floats:
        """... × peaks × bins, with a bin beyond each end of the edges."""
        below = np.stack([np.interp(edges_ps, self._grid_ps, row) for row in self._below], axis=-2)
        return np.diff(below, prepend=0, append=1)


def likeliest_weights(likelihoods: Floats, shares: Floats, rounds: int) -> Floats:
    """The share of the clicks in each of some fixed peaks, under no law of light. It is quick, and rough.

    likelihoods: ... × peaks × points, each peak's density or share at each point.
    shares: of the clicks at each point.
    """
    weights = np.full((*likelihoods.shape[:-2], 1, likelihoods.shape[-2]), 1 / likelihoods.shape[-2])
    for _ in range(rounds):  # expectation-maximisation
        weights *= (shares / (weights @ likelihoods + 1e-300)) @ likelihoods.mT
    return weights[..., 0, :]


def _fitted(trials: Floats, shares: Floats, rounds: int) -> tuple[Floats, Floats]:
    """Of trials × peaks × bins: each trial's likeliest weights, and the log of each bin's chance then."""
    trials = (1 - STRAY_SHARE) * trials + STRAY_SHARE / len(shares)
    weights = likeliest_weights(trials, shares, rounds)
    return weights, np.log((weights[:, None] @ trials)[:, 0])


def _are_anchored(weights: Floats) -> NDArray[np.bool_]:
    singles, pairs = weights[..., 0], weights[..., 1]
    return ((singles >= ANCHORING_SINGLES) & (singles + pairs >= ANCHORING)) | (pairs >= ANCHORING_PAIRS)


def _rebinned(histogram: Binned, edges_ps: Floats) -> Floats:
    """The counts between these edges, and beyond each end."""
    below = np.cumsum(histogram.counts)
    at_edges: Floats = np.interp(edges_ps, histogram.edges_ps[1:-1], below[:-1])
    return np.diff(at_edges, prepend=0, append=below[-1])
