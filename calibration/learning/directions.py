"""Guesses where in the pulses the photon number shows, before any click has a label."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..peaks.evidence import MIN_SIGNIFICANCE
from ..peaks.shapes import Floats
from . import pursuit
from .clicks import Clicks
from .features import HEIGHT, TIME, Features
from .regression import BankedRegression, least_squares

SHAPE_AXES = 10
CLICKS_PER_AXIS = 150  # with fewer, the pursuit finds false peaks in the noise
PURSUED_CLICKS = 12_000
LEAST_CONTRAST = 0.012
PLAIN_SIDE = 0.3  # a correlation with time, height or steepness that tells which way is up


def first_directions(
    features: Features, clicks: Clicks, is_bright: NDArray[np.bool_], is_reference: NDArray[np.bool_]
) -> Iterator[Floats]:
    """Weights of the features to start from, the most promising first. The masks choose the clicks to use."""
    columns, unit = features.columns, np.eye(features.columns.shape[1])
    rows = clicks.some(is_bright, PURSUED_CLICKS)
    if features.counts_by_height:
        yield features.in_pulse * (columns[rows, HEIGHT] @ columns[rows])  # a matched filter
        yield unit[HEIGHT]
        return
    found = _peaked(features, rows, is_reference, with_height=True)
    by_reference = against_reference(features, clicks, is_bright, is_reference)
    to_beat = max([LEAST_CONTRAST, *(contrast for contrast, _ in found)])
    if (
        by_reference
        and not features.shows_recovery
        and pursuit.peak_contrast(columns[rows] @ by_reference[0]) > to_beat
    ):
        yield by_reference.pop()
    for _, weights in found[:2]:
        yield from _upwards(features, rows, weights)
    # A detector's recovery shows in the height, and may have sharper peaks there than any photon number.
    for _, weights in _peaked(features, rows, is_reference, with_height=False)[:2]:
        yield from _upwards(features, rows, weights)
    # Where the peaks merge, only the reference and the paper's assumption are left to go by.
    yield from (*by_reference, unit[TIME])


def against_reference(
    features: Features, clicks: Clicks, is_bright: NDArray[np.bool_], is_reference: NDArray[np.bool_]
) -> list[Floats]:
    """The weights that best tell bright clicks from the reference's, if any do. A change of delay spoils them."""
    if not is_reference.any():
        return []
    rows = np.r_[clicks.some(is_bright, PURSUED_CLICKS), clicks.some(is_reference, PURSUED_CLICKS)]
    history, both = (
        np.c_[np.ones(len(rows)), features.history[rows]],
        np.c_[is_bright[rows], features.columns[rows]],
    )
    both -= history @ least_squares(history, both)
    filters = BankedRegression(both[:, 1:], 0 * rows, 1, np.ones(len(rows))).fit(both[:, :1])
    is_real = np.corrcoef(filters.held_out[:, 0], both[:, 0])[0, 1] * np.sqrt(len(rows)) > MIN_SIGNIFICANCE
    return [filters.weights[0, :, 0]] if is_real else []


def _peaked(
    features: Features, rows: NDArray[np.intp], is_reference: NDArray[np.bool_], *, with_height: bool
) -> list[tuple[float, Floats]]:
    """The weights that show peaks in these clicks, each after its contrast; the most peaked first.

    What the samples before the pulse and the time since the last click predict is taken out first.
    """
    columns = features.columns[rows] - features.columns[rows].mean(axis=0)
    unit = np.eye(columns.shape[1])
    before = unit[:, features.before_pulse]  # whose common level depends on the pulse, whose mean is 0
    known = np.c_[
        np.diff(before), unit[:, -features.history_columns :], unit[:, [] if with_height else [HEIGHT]]
    ]
    unexplained = unit - known @ least_squares(columns @ known, columns)
    shape = unexplained[:, features.in_pulse]
    count = min(max(len(rows) // CLICKS_PER_AXIS, 2), SHAPE_AXES, shape.shape[1] - 1)
    own = [TIME, HEIGHT] if with_height else [TIME]
    axes = np.c_[unexplained[:, own], shape @ pursuit.principal_axes(columns @ shape, count)]
    whitening, starts = pursuit.whitening(columns @ axes)
    axes, starts = (
        axes @ whitening,
        np.r_[
            starts[: len(own) + 2], starts[0] + starts[1 : len(own) + 1], starts[0] - starts[1 : len(own) + 1]
        ],
    )
    if is_reference.sum() > 2 * len(starts.T):  # single photons vary least where photon numbers show
        narrowest = np.linalg.eigh(np.cov((features.columns[is_reference] @ axes).T))[1][:, 0]
        starts = np.r_[[narrowest], starts]
    points = columns @ axes
    found = (
        (pursuit.peak_contrast(points @ direction), axes @ direction)
        for direction in pursuit.pursue(points, starts)
    )
    return [(contrast, weights) for contrast, weights in found if contrast > LEAST_CONTRAST]


def _upwards(features: Features, rows: NDArray[np.intp], weights: Floats) -> list[Floats]:
    """With the sign that rises for earlier, higher or steeper pulses; with both if that is unclear."""
    values = np.c_[
        features.columns[rows] @ weights,
        features.early_ps[rows],
        features.heights[rows],
        features.steepness[rows],
    ]
    correlations = np.corrcoef(values.argsort(axis=0).argsort(axis=0).T)[0, 1:]
    strongest = correlations[np.abs(correlations).argmax()]
    side = 1 if strongest > 0 else -1
    is_plain = abs(strongest) > PLAIN_SIDE and (side * correlations).min() > -abs(strongest) / 2
    return [side * weights] if is_plain else [side * weights, -side * weights]
