"""The losses between the light and the detected photons: an efficiency that may vary, and then pixels."""

from dataclasses import dataclass, field, replace
from itertools import cycle

import numpy as np
import scipy

from ...calibration.peaks.shapes import PEAKS, Floats
from .replicas import covariance_of, least_squares, normalised

MOST_PHOTONS = 40
MERGED_ERROR = 0.2  # of the merged peaks' light may belong to another of them


@dataclass(frozen=True, eq=False)
class Losses:
    """efficiency, fractions: replicas × states of the detector, its efficiency and fraction of pulses.

    pixels: equally lit ones, each of which shows one photon at most. None resolves any number.
    brightness: of the light in each state, on any scale, if it is correlated.
    """

    efficiency: Floats = field(default_factory=lambda: np.ones((1, 1)))
    fractions: Floats = field(default_factory=lambda: np.ones((1, 1)))
    pixels: int | None = None
    brightness: Floats | float = 1.0

    @property
    def is_ideal(self) -> bool:
        return self.pixels is None and bool((self.efficiency == 1).all())

    def behind(self, efficiency: Floats) -> "Losses":
        """The same after a further loss, of which there is one for each replica."""
        return replace(self, efficiency=self.efficiency * efficiency[:, None])

    def powers(self, count: int) -> Floats:
        """Replicas × orders from 0: the factor by which the loss lowers each factorial moment."""
        weights = self.fractions[..., None] * powers_of(self.brightness * np.ones_like(self.fractions), count)
        return np.asarray(np.sum(weights * powers_of(self.efficiency, count), axis=1) / weights.sum(axis=1))

    def occupancy(self, most: int) -> Floats:
        """Absorbed photons up to `most` × the number that the peaks show."""
        rows = np.eye(most + 1)
        for number in range(1, most + 1) if self.pixels else ():
            fresh = rows[number - 1] * (1 - np.arange(most + 1) / (self.pixels or 1)).clip(0)
            rows[number] = rows[number - 1] - fresh + np.roll(fresh, 1)
        return np.add.reduceat(rows, np.arange(PEAKS + 1), axis=1)

    def matrix(self, most: int) -> Floats:
        """Replicas × photons up to `most` × the number that the peaks show."""
        top = most if self.pixels else PEAKS
        before, after = np.ogrid[: most + 1, :top]
        kept = normalised(self.fractions * self.brightness)[..., None] * powers_of(self.efficiency, top)
        # To lose so many, and keep so many.
        probabilities = powers_of(1 - self.efficiency, most + 1).mT @ kept
        exact = scipy.special.comb(before, after) * probabilities[:, (before - after).clip(0), after]
        absorbed = np.concatenate([exact, (1 - exact.sum(axis=-1, keepdims=True)).clip(0)], axis=-1)
        return absorbed @ self.occupancy(top) if self.pixels else absorbed

    def subsets(self, numbers: int, orders: int) -> Floats:
        """Detected numbers × orders j: on average, these are the ways to choose j of the absorbed photons."""
        shown, columns = np.arange(numbers - 1), [np.ones(numbers)]
        photons_per_step = self.pixels / np.maximum(self.pixels - shown, 1) if self.pixels else 1
        for _ in range(1, orders):
            columns.append(np.r_[0, np.cumsum(columns[-1][:-1] * photons_per_step)])
        return np.transpose(columns)

    def light(self, shown: Floats, resolved: int, triggers: int, most: int = MOST_PHOTONS) -> Floats:
        """Replicas × photons up to `most`: the P(n), never negative, that comes closest to showing this."""
        merged = np.arange(shown.shape[1]) >= resolved
        exchange = np.diag(merged) - np.outer(merged, merged) / merged.sum()
        covariance = covariance_of(shown, triggers) + exchange * (MERGED_ERROR * shown[0] @ merged) ** 2
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        blends = np.eye(most + 1)[None]
        if self.pixels and self.pixels < PEAKS:  # nothing divides the light that can fill all pixels
            falls = np.r_[0.45, np.linspace(0.1, 0.8, len(shown) - 1)]
            blends = np.repeat(blends[:, : self.pixels + 1], len(shown), axis=0)
            blends[:, -1, self.pixels :] = normalised(powers_of(falls, most + 1 - self.pixels))
        designs = cycle(whitening @ (blends @ self.matrix(most)[: len(shown)]).mT)
        amounts = np.array([*map(least_squares, designs, shown @ whitening.T)])
        return normalised((amounts[:, None] @ blends)[:, 0])


def powers_of(values: Floats, count: int) -> Floats:
    """The powers from 0, on a new last axis."""
    return np.vander(values.ravel(), count, increasing=True).reshape(*values.shape, count)
