"""Fits the core's filter for each bank to the labelled clicks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..calibration import Calibration
from ..peaks.shapes import Floats
from ..pulses.trigger import TriggeringEdge
from .clusters import SCORES, Clusters
from .labels import Labels
from .regression import BankedRegression, BankFilters, typical
from .scoring import labelled_error
from .tolerance import drift_scatter
from .window_features import WindowFeatures

ONE_PHOTON_SHARE = 0.22  # of all clicks' weight: most errors lie between the higher peaks
CLEAR_GAIN = 0.005  # of error
SPENT = 0.6  # of the tolerance, since a filter's true cost may exceed the labels' estimate
UNSURE = 0.0013  # and less this, the noise of that estimate and of the thresholds
FULL_STRENGTH = 0.002  # the tolerance that allows the drifts of `drift_scatter`; more allows larger ones


class _Trial(NamedTuple):
    """target: the blend of the labels' scores that the filter is fitted to. weights: of the clicks."""

    error: float
    regression: BankedRegression
    target: Floats
    weights: Floats


def optimal_filter(
    labels: Labels, edge: TriggeringEdge | None, classes: int, given_classes: int, tolerance: float
) -> tuple[Calibration, Floats, float]:
    """The learned filter on an arbitrary scale, each click's projection, and the error spent on tolerance.

    classes: those that it learns to tell apart. given_classes: those that count towards the tolerance.
    """
    clicks, chances, judged = labels.clicks, labels.posteriors, labels.is_bright
    importance = labels.importance(classes, with_reference=True)
    features = WindowFeatures(clicks.layout, clicks.windows, importance > 0)
    importance *= typical(features.values, clicks.some(features.usable, 20_000)) & features.usable
    # A recovering detector's pulses vary in height, and it is single photons that teach a filter to ignore that.
    # Where peaks merge, a filter could match its labels by bending the axis, which sharpens nothing.
    targets = labels.values[:, None] if labels.fit.merged else chances @ SCORES

    def trial(weights: Floats, *, with_baseline: bool) -> _Trial:
        seen = features.values if with_baseline else features.values[:, :-1]
        regression = BankedRegression(seen, features.bank, len(features.trained), weights)
        held_out = regression.fit(targets).held_out
        direction = Clusters.of(held_out, chances, weights).best_direction(labels.fit.working, classes)
        error = labelled_error(held_out[judged] @ direction, chances[judged], classes)
        return _Trial(error, regression, targets @ direction[:, None], weights)

    # A filter for the recorded light alone, or one that relies on the baseline, must be clearly better.
    best = trial(_for_any_light(importance, labels), with_baseline=False)
    for weights, with_baseline in [
        (best.weights, True),
        *((importance, flag) for flag in (False, True) if labels.features.shows_recovery),
    ]:
        if (
            best.error > CLEAR_GAIN
            and (other := trial(weights, with_baseline=with_baseline)).error < best.error - CLEAR_GAIN
        ):
            best = other
    error, regression, target, importance = best

    filters = sharpest = regression.fit(target)
    if tolerance:
        pooled = np.add.reduceat(chances, np.arange(given_classes), axis=1)
        scatter = drift_scatter(clicks, edge, features, pooled * importance[:, None])

        def tolerant(strength: float) -> BankFilters:
            return regression.fit(target, strength**2 * scatter)

        def error_of(filters: BankFilters) -> float:
            return labelled_error(filters.held_out[judged, 0], pooled[judged], given_classes)

        # Against far larger drifts a filter gains nothing more, and the labels understate what it loses.
        least, most = error_of(sharpest), math.sqrt(tolerance / FULL_STRENGTH)
        budget = max(SPENT * tolerance - UNSURE, 0)
        filters = tolerant(_strongest(lambda strength: error_of(tolerant(strength)) - least, budget, most))
    spent = labelled_error(filters.held_out[judged, 0], chances[judged], classes) - error
    return (
        features.to_calibration(filters.weights[..., 0], filters.biases[:, 0]),
        filters.held_out[:, 0],
        spent,
    )


def _for_any_light(importance: Floats, labels: Labels) -> Floats:
    """Weights of the clicks that hardly depend on the light that was recorded."""
    # Low pulses have the noisiest labels. High ones are rare in bright light, but the rule in dim light.
    weights, singles = (
        importance * np.where(labels.is_bright, labels.features.gains**4, 1),
        labels.posteriors[:, 0],
    )
    odds = ONE_PHOTON_SHARE / (1 - ONE_PHOTON_SHARE) * (weights.sum() / (weights @ singles + 1) - 1)
    return np.asarray(weights * (1 + (np.clip(odds, 0.01, 5) - 1) * singles))


def _strongest(cost: Callable[[float], float], budget: float, most: float) -> float:
    """The strength of drifts, up to `most`, at which `cost` reaches the budget."""
    low, high = (0.0, 0.0), (most, cost(most))  # each with its cost
    if high[1] <= budget:
        return most
    for _ in range(3):
        strength = math.sqrt(max(low[0], most / 32) * high[0])
        tried = strength, cost(strength)
        low, high = (tried, high) if tried[1] <= budget else (low, tried)
    return low[0] + (high[0] - low[0]) * (budget - low[1]) / (high[1] - low[1])
