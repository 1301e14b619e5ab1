"""Guesses where in the pulses the photon number shows, before any click has a label."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..peaks.shapes import Floats
from ..peaks.visible import SIGNIFICANT
from . import pursuit
from .clicks import Clicks
from .features import HEIGHT, TIME, Features
from .regression import BankedRegression, least_squares, predicted

SHAPE_AXES = 10
CLICKS_PER_AXIS = 150  # with fewer, the pursuit finds false peaks in the noise
LEAST_CONTRAST = 0.012
PLAIN_SIDE = 0.3  # a correlation with time, height or steepness that tells which way is up

Mask = NDArray[np.bool_]


def first_directions(
    features: Features, clicks: Clicks, is_bright: Mask, is_reference: Mask
) -> Iterator[Floats]:
    """Weights of the features to start from, the most promising first. The masks choose the clicks to use."""
    rows, unit = clicks.some(is_bright), np.eye(features.columns.shape[1])
    if features.counts_by_height:
        matched_filter = features.in_pulse * (features.columns[rows, HEIGHT] @ features.columns[rows])
        yield from (matched_filter, unit[HEIGHT])
        return
    # A detector's recovery shows in the height, and may have sharper peaks there than any photon number.
    for with_height in (True, False):
        for weights in _peaked(features, rows, is_reference, with_height=with_height)[:2]:
            yield from _upwards(features, rows, weights)
    # Where the peaks merge, only the reference and the paper's assumption are left to go by.
    yield from (*against_reference(features, clicks, is_bright, is_reference), unit[TIME])


def against_reference(
    features: Features, clicks: Clicks, is_bright: Mask, is_reference: Mask
) -> list[Floats]:
    """The weights that best tell bright clicks from the reference's, if any do. A new delay spoils them."""
    if not is_reference.any():
        return []
    rows = np.r_[clicks.some(is_bright), clicks.some(is_reference)]
    both = np.c_[is_bright[rows], features.columns[rows]]
    both -= predicted(features.history[rows], both)
    filters = BankedRegression(both[:, 1:], np.ones(len(rows))).fit(both[:, :1])
    is_real = np.corrcoef(filters.held_out[:, 0], both[:, 0])[0, 1] * np.sqrt(len(rows)) > SIGNIFICANT
    return [filters.weights[0, :, 0]] if is_real else []


def _peaked(
    features: Features, rows: NDArray[np.intp], is_reference: Mask, *, with_height: bool
) -> list[Floats]:
    """The weights that show peaks in these clicks, the most peaked first.

    What the samples before the pulse and the time since the last click predict is taken out first.
    """
    columns = features.columns[rows] - features.columns[rows].mean(axis=0)
    unit = np.eye(len(features.in_pulse))
    own, others = ([TIME, HEIGHT], []) if with_height else ([TIME], [HEIGHT])
    before = np.diff(unit[:, features.before_pulse])  # their common level depends on the pulse
    known = np.c_[before, unit[:, -features.history_columns :], unit[:, others]]
    unexplained = unit - known @ least_squares(columns @ known, columns)
    shape = unexplained[:, features.in_pulse]
    count = min(max(len(rows) // CLICKS_PER_AXIS, 2), SHAPE_AXES, shape.shape[1] - 1)
    axes = np.c_[unexplained[:, own], shape @ pursuit.principal_axes(columns @ shape, count)]
    whitening, (time, *rest) = pursuit.whitening(columns @ axes)
    axes, blended = axes @ whitening, np.array(rest[: len(own)])
    starts = [time, *rest[: len(own) + 1], *(time + blended), *(time - blended)]
    if is_reference.sum() > 2 * len(time):  # single photons vary least where photon numbers show
        starts.insert(0, np.linalg.eigh(np.cov((features.columns[is_reference] @ axes).T))[1][:, 0])
    found = [axes @ direction for direction in pursuit.pursue(columns @ axes, np.array(starts))]
    return [weights for weights in found if pursuit.peak_contrast(columns @ weights) > LEAST_CONTRAST]


def _upwards(features: Features, rows: NDArray[np.intp], weights: Floats) -> list[Floats]:
    """With the sign that rises for earlier, higher or steeper pulses; with both if that is unclear."""
    values = np.c_[features.columns @ weights, features.early_ps, features.heights, features.steepness][rows]
    correlations = np.corrcoef(values.argsort(axis=0).argsort(axis=0).T)[0, 1:]
    strongest = correlations[np.abs(correlations).argmax()]
    side = 1 if strongest > 0 else -1
    is_plain = abs(strongest) > PLAIN_SIDE and (side * correlations).min() > -abs(strongest) / 2
    return [side * weights] if is_plain else [side * weights, -side * weights]
