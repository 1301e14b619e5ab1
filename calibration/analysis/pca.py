"""Principal components of aligned traces, and the direction in their plane that shows photon number."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ...support.arguments import as_numbers
from ...support.errors import InputError
from ..peaks.shapes import Floats


@dataclass(frozen=True, eq=False)
class Components:
    """The principal components of one recording's clicks.

    vectors: the first two, as rows of unit length, each signed to go with the derivative.
    explained: every component's fraction of the variance, the largest first.
    overlaps: for those two, the cosine of the angle with the derivative.
    """

    mean: Floats = field(repr=False)
    vectors: Floats = field(repr=False)
    explained: Floats = field(repr=False)
    overlaps: tuple[float, float]

    @property
    def first_is_baseline(self) -> bool:
        """Whether the first component is little but a constant offset."""
        return bool(abs(self.vectors[0].sum()) > 0.9 * np.sqrt(len(self.mean)))

    def scores(self, traces: ArrayLike) -> Floats:
        """Traces × 2: where each lies in the plane of the first two components."""
        differences = as_numbers(traces, "traces") - self.mean.astype(np.float32)
        return np.asarray(differences @ self.vectors.T.astype(np.float32), float)


def principal_components(aligned: ArrayLike, derivative: ArrayLike | None = None) -> Components:
    """PCA of records × samples. `derivative` is the one-photon trace's; by default, their own mean's."""
    aligned = as_numbers(aligned, "aligned", 2)
    if len(aligned) < 3:
        raise InputError(f"PCA needs at least 3 traces, and got {len(aligned)}.", "too_few_clicks")
    mean = aligned.mean(axis=0, dtype=np.float64)
    centred = aligned - mean
    variances, columns = np.linalg.eigh(centred.T @ centred)
    slope = np.gradient(mean) if derivative is None else as_numbers(derivative, "derivative", 1)
    vectors = columns.T[:-3:-1]
    cosines = vectors @ slope / np.linalg.norm(slope)
    variances = np.maximum(variances[::-1], np.finfo(float).tiny)
    signed, (first, second) = vectors * np.where(cosines < 0, -1, 1)[:, None], np.abs(cosines).tolist()
    return Components(mean, signed, explained=variances / variances.sum(), overlaps=(first, second))


def fit_angle(reference_scores: ArrayLike, bright_scores: ArrayLike) -> float:
    """The direction in which the bright clicks lie furthest from one photon, in units of their spread.

    For clusters on a line that is Fisher's discriminant between them, without labels. In radians from PC1.
    """
    dim = as_numbers(reference_scores, "reference_scores", 2)
    bright = as_numbers(bright_scores, "bright_scores", 2)
    along_first, along_second = np.linalg.lstsq(np.cov(bright.T), bright.mean(axis=0) - dim.mean(axis=0))[0]
    return float(np.arctan2(along_second, along_first))


@dataclass(frozen=True, eq=False)
class Plane:
    """A bright recording in the plane of its first two components.

    scores: its clicks × 2.
    angle_ps, derivative_ps: for the reference and for this recording, the projection at `angle_rad`, and
        that on the mean derivative. The first is scaled to spread this recording like the second.
    """

    components: Components
    scores: Floats = field(repr=False)
    angle_rad: float
    angle_ps: tuple[Floats, Floats] = field(repr=False)
    derivative_ps: tuple[Floats, Floats] = field(repr=False)
    sample_rate: float


def fit_plane(reference: ArrayLike, bright: ArrayLike, weights_ps: ArrayLike, sample_rate: float) -> Plane:
    """Compare the fitted-angle projection of aligned traces with that on `weights_ps`."""
    components = principal_components(bright, weights_ps)
    scores = components.scores(reference), components.scores(bright)
    angle = fit_angle(*scores)
    dim, lit = (points @ [np.cos(angle), np.sin(angle)] for points in scores)
    dim_ps, lit_ps = (np.asarray(traces) @ np.asarray(weights_ps) for traces in (reference, bright))
    scale = lit_ps.std() / (lit.std() or 1)
    angle_ps = (dim - dim.mean()) * scale, (lit - dim.mean()) * scale
    derivative_ps = dim_ps - dim_ps.mean(), lit_ps - dim_ps.mean()
    return Plane(components, scores[1], angle, angle_ps, derivative_ps, sample_rate)
