"""Finds the parameters of any model of a histogram, by maximum likelihood with priors."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import NDArray

from .shapes import Floats

STEP = 1e-6  # of the finite differences
MAX_PULL = 12  # prior widths; keeps the optimiser's wilder trials finite


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitter:
    """Fits a model to counts with Poisson noise.

    expected: from parameters to the counts that they predict, all above 0 and in the shape of `counts`.
    prior: 2 × parameters, the centre and the width of each one's prior.
    tails: the priors are Student's t with this many degrees of freedom. With few, clear data overrule them.
    limits: 2 × parameters, the lowest and the highest value of each. By default, far out in the priors.
    used: the parameters to fit. The others keep the values that they start with.
    with_slopes: gives `expected` and its derivative by each used parameter, where a model has a quick way.
    """

    counts: Floats
    expected: Callable[[Floats], Floats]
    prior: Floats
    tails: float = 1e6  # a Gaussian
    limits: Floats | None = None
    used: NDArray[np.intp] | slice = field(default_factory=lambda: slice(None))
    with_slopes: Callable[[Floats], tuple[Floats, Floats]] | None = None

    def cost(self, parameters: Floats) -> float:
        """-log(likelihood × prior), up to a constant."""
        with np.errstate(all="ignore"):
            deviance = 2 * scipy.special.kl_div(self.counts, self.expected(parameters)).sum()
        priors = (self.tails + 1) * np.log1p(self._pulls(parameters) ** 2 / self.tails).sum()
        return float(deviance + priors) / 2

    def fit(self, start: Floats, steps: int = 200, tolerance: float = 1e-3) -> tuple[float, Floats]:
        """The least cost near `start`, and the parameters there.

        This is Fisher scoring with Levenberg's damping. It ends when a step gains less than `tolerance`.
        """
        (centre, width), used = self.prior, self.used
        reach = MAX_PULL * width
        low, high = (centre - reach, centre + reach) if self.limits is None else self.limits
        best = np.clip(start, low, high)
        cost, damping = self.cost(best), 1.0
        for _ in range(steps):
            gradient, curvature = self._quadratic(best)
            if self.limits is not None:
                # A parameter that presses against its limit stays out of the step, or it misleads the rest.
                free = ~np.where(gradient > 0, best[used] <= low[used], best[used] >= high[used])
                gradient, curvature = gradient * free, curvature * np.outer(free, free)
            while True:
                trial = best.copy()
                trial[used] -= np.linalg.solve(curvature + np.diag(damping / width[used] ** 2), gradient)
                trial = np.clip(trial, low, high)
                if (gain := cost - self.cost(trial)) > 0:
                    break
                if (damping := 8 * damping + 0.1) > 1e10:
                    return cost, best
            best, cost, damping = trial, cost - gain, damping / 4
            if gain < tolerance and damping < 10:
                break
        return cost, best

    def covariance(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The covariance of the used parameters, and how many of them each row of `counts` has fixed."""
        expected, slopes = self._linearised(parameters)
        scaled = (slopes / np.sqrt(expected)).reshape(len(slopes), -1, expected.shape[-1]).swapaxes(0, 1)
        information = scaled @ scaled.mT
        covariance = np.linalg.inv(information.sum(axis=0) + np.diag(self._stiffness(parameters)))
        return covariance, np.einsum("rpq,pq->r", information, covariance)

    def _pulls(self, parameters: Floats) -> Floats:
        return np.asarray(((parameters - self.prior[0]) / self.prior[1])[self.used])

    def _stiffness(self, parameters: Floats) -> Floats:
        """The curvature of the Gaussian priors that pull as hard here as the real ones."""
        softening = (self.tails + 1) / (self.tails + self._pulls(parameters) ** 2)
        return np.asarray(softening / self.prior[1, self.used] ** 2)

    def _quadratic(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The cost's gradient, and its expected curvature."""
        expected, slopes = self._linearised(parameters)
        counts, expected, slopes = self.counts.ravel(), expected.ravel(), slopes.reshape(len(slopes), -1)
        stiffness = self._stiffness(parameters)
        gradient = slopes @ (1 - counts / expected) + stiffness * (parameters - self.prior[0])[self.used]
        return gradient, (slopes / expected) @ slopes.T + np.diag(stiffness)

    def _linearised(self, parameters: Floats) -> tuple[Floats, Floats]:
        if self.with_slopes is not None:
            return self.with_slopes(parameters)
        expected, nudged = self.expected(parameters), parameters + STEP * np.eye(len(parameters))[self.used]
        return expected, (np.array([*map(self.expected, nudged)]) - expected) / STEP
