"""Looks for directions along which clicks fall into separate peaks, with no labels and no model of them.

This is projection pursuit. Its measure is how much better a finely blurred histogram describes the clicks
than a coarsely blurred one. Peaks and valleys raise it, and a mere skew or tail hardly does.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..peaks.shapes import Floats

GRID = np.linspace(-6, 6, 481)  # in standard deviations, as are the blurs
STEP = GRID[1] - GRID[0]
FINE, COARSE = 0.1, 0.5
FLOOR = 2e-4  # keeps stray clicks from counting
ROUNDS = 25
LONGEST_TURN, SETTLED = 0.2, 2e-3  # radians
SAME = 0.96  # directions with a larger cosine are one


def principal_axes(features: Floats, count: int) -> Floats:
    """Features × `count`: the directions in which these centred features vary most, the most first."""
    return np.asarray(np.linalg.eigh(features.T @ features)[1][:, ::-1][:, :count])


def whitening(values: Floats) -> tuple[Floats, Floats]:
    """The matrix that gives centred `values` unit covariance, and as rows the old axes in the new space."""
    scatter = values.T @ values / len(values)
    root = np.linalg.cholesky(scatter + 1e-9 * np.diag(scatter.diagonal() + 1e-9))
    return np.linalg.inv(root).T, root / np.linalg.norm(root, axis=1, keepdims=True)


def peak_contrast(values: Floats) -> float:
    """0 for a Gaussian, about 0.1 for peaks that overlap by a few per cent, and more for separate ones."""
    shares = _histogram((values - values.mean()) / (values.std() or 1))
    return float(shares @ _log_contrast(shares) - _of_a_gaussian())


def pursue(whitened: Floats, starts: Floats) -> list[Floats]:
    """The distinct unit vectors that the rows of `starts` climb to, the most peaked first."""
    found: list[Floats] = []
    for start in starts:
        direction = start / np.linalg.norm(start)
        for _ in range(ROUNDS):
            if any(abs(direction @ other) > SAME for other in found):
                break
            turn = _newton_step(whitened, direction)
            direction = (direction + turn) / np.linalg.norm(direction + turn)
            if np.linalg.norm(turn) < SETTLED:
                break
        if all(abs(direction @ other) <= SAME for other in found):
            found.append(direction)
    return sorted(found, key=lambda direction: -peak_contrast(whitened @ direction))


def _newton_step(whitened: Floats, direction: Floats) -> Floats:
    values = whitened @ direction
    shares = _histogram(values)
    slope = ndimage.gaussian_filter1d(np.gradient(_log_contrast(shares), STEP), 1)
    cell, part = _cells(values)
    gradient = (slope[cell] + part * np.diff(slope)[cell]) @ whitened / len(values)
    curvature = shares @ (GRID * slope - np.gradient(slope, STEP))
    turn = (gradient - direction * (direction @ gradient)) / max(curvature, 0.05)
    return np.asarray(turn * min(1, LONGEST_TURN / (np.linalg.norm(turn) + 1e-12)))


def _cells(values: Floats) -> tuple[NDArray[np.intp], Floats]:
    places = np.clip((values - GRID[0]) / STEP, 0, len(GRID) - 1.001)
    cell = places.astype(np.intp)
    return cell, places - cell


def _histogram(values: Floats) -> Floats:
    """Each value is shared between two points of the grid, so that the result changes smoothly with it."""
    cell, part = _cells(values)
    counts = np.bincount(cell, 1 - part, len(GRID)) + np.bincount(cell + 1, part, len(GRID))
    return np.asarray(counts / len(values))


def _log_contrast(shares: Floats) -> Floats:
    fine, coarse = (ndimage.gaussian_filter1d(shares, blur / STEP) + FLOOR for blur in (FINE, COARSE))
    return np.asarray(np.log(fine / coarse))


@cache
def _of_a_gaussian() -> float:
    shares = np.exp(-(GRID**2) / 2) * STEP / np.sqrt(2 * np.pi)
    return float(shares @ _log_contrast(shares))
