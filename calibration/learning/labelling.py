"""Works out each click's photon number, as well as can be done off line and without being told any.

The candidates stand in one list: each description of the clicks, with each direction to start from. Their
peaks are fitted and sharpened in turn, until some stand clear and pass `validate`.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..peaks.light import Law
from ..peaks.selection import KnownLight
from ..peaks.shapes import Floats
from ..peaks.spacing import NUMBERS
from . import pursuit
from .clicks import MIN_FIT_CLICKS, Clicks
from .clusters import SCORES, Clusters, normalised
from .directions import first_directions
from .features import Features
from .labels import Labels, find_peaks
from .recovery import follow_singles
from .regression import BankedRegression, least_squares, typical
from .validate import Problem, validate_labels

ALIKE = 0.95  # projections that correlate more show the same thing
DIMMING = 4  # roughly the power of its pulses' height with which a recovering detector's efficiency grows
MOST_ROUNDS = 10
LEAST_SHARPENING = 3e-4  # of the peaks' contrast


def label(
    clicks: Clicks,
    descriptions: Iterable[Features],
    bright: Sequence[int],
    laws: tuple[Law, ...],
    classes: int,
) -> tuple[Labels, list[Problem]]:
    """The best labels for these bright recordings and any reference, and what is wrong with them."""
    recordings = [index for index in clicks.timed if index in (clicks.reference, *bright)]
    tried: list[tuple[Labels, list[Problem]]] = []
    for features in descriptions:
        # What a recovering detector absorbs is no thermal light, though it may look like that.
        known = KnownLight(
            laws=tuple(law for law in laws if law != "thermal" or not features.shows_recovery), is_rough=True
        )
        usual = typical(features.columns, clicks.some(clicks.among(recordings), 20_000)) & clicks.among(
            recordings
        )
        is_bright = usual & clicks.among(bright)
        for weights in first_directions(features, clicks, is_bright, usual & ~is_bright):
            values = features.columns @ weights
            if features.shows_recovery:
                terms = np.c_[np.ones(len(values)), features.history[:, not features.counts_by_height :]]
                values -= terms @ follow_singles(values, terms, is_bright, usual & ~is_bright)
            if not features.counts_by_height and any(
                _is_alike(values, labels, features) for labels, _ in tried
            ):
                continue
            start = _labels(clicks, features, usual, recordings, known, values, weights, None)
            # Sharpening may bend the axis, but only a law of light can show that the start did not.
            found = [start] if start.fit.is_law_tested else []
            if start.importance(classes, with_reference=False).sum() >= MIN_FIT_CLICKS / 2:
                found.append(_labels(clicks, features, usual, recordings, known, *_sharpened(start, classes)))
            tried += [(labels, validate_labels(labels)) for labels in found or [start]]
            # Free weights also fit a projection in which all higher numbers fall together.
            best, problems = max(tried, key=_rank)
            is_proven = best.fit.law != "free" or best.fit.working[2:].sum() > best.fit.working[1] / 5
            if not features.counts_by_height and _is_settled(best, problems) and is_proven:
                break
        if tried and _is_settled(*max(tried, key=_rank)):
            break
    return max(tried, key=_rank)


def _is_settled(labels: Labels, problems: list[Problem]) -> bool:
    return not problems and not labels.fit.merged


def _is_alike(values: Floats, labels: Labels, features: Features) -> bool:
    """Whether a start would only lead to these clear peaks again."""
    rows, is_clear = labels.is_bright & labels.usual, not labels.fit.merged and not labels.fit.unexplained
    return (
        is_clear
        and labels.features is features
        and np.corrcoef(values[rows], labels.values[rows])[0, 1] > ALIKE
    )


def _labels(
    clicks: Clicks,
    features: Features,
    usual: NDArray[np.bool_],
    recordings: Sequence[int],
    known: KnownLight,
    values: Floats,
    weights: Floats,
    posteriors: Floats | None,
) -> Labels:
    peaks = find_peaks(clicks, values, recordings, known, posteriors)
    return Labels(
        clicks=clicks,
        values=values,
        fitted=peaks.fitted,
        fit=peaks.fit,
        features=features,
        weights=weights,
        usual=usual,
    )


def _rank(candidate: tuple[Labels, list[Problem]]) -> tuple[bool, bool, bool, float]:
    """A key that is highest for the best labels, or for the refusal that says most."""
    labels, problems = candidate
    fit, bright = labels.fit, labels.values[labels.is_bright & labels.usual]
    if problems:
        return False, not problems[0].is_of_direction, False, pursuit.peak_contrast(bright)
    if not (fit.merged and fit.anchored):
        return True, not fit.merged, fit.is_law_tested and not fit.merged, -fit.usual_error
    # A bent axis makes merged peaks seem sharper, but it does not rank more clicks above the reference's.
    reference = np.sort(labels.values[labels.is_reference])
    return True, False, False, float(np.searchsorted(reference, bright).mean() / len(reference))


def _sharpened(start: Labels, classes: int) -> tuple[Floats, Floats, Floats]:
    """Expectation-maximisation: fit the projection to the labels, and the labels to the projection.

    Returns the projection, its weights and the posteriors.
    """
    features, fit, chances, judged = (
        start.features,
        start.fit,
        start.posteriors,
        start.is_bright & start.usual,
    )
    importance = start.importance(classes, with_reference=fit.merged)
    priors = chances.copy()
    for recording, weights in zip(start.fitted, fit.weights, strict=True):
        priors[start.clicks.rows(recording)] = weights
    # A detector that has recovered less absorbs fewer photons.
    priors *= np.minimum(features.gains, 1)[:, None] ** (DIMMING * NUMBERS)

    def projected(regression: BankedRegression, scores: Floats) -> tuple[Floats, Floats]:
        targets = chances @ scores
        filters = regression.fit(targets)
        rows = start.usual if features.shows_recovery else judged
        values = [
            _without_history(*pair, features, rows)
            for pair in zip(filters.held_out.T, targets.T, strict=True)
        ]
        return np.transpose(values), filters.weights.mean(axis=0)

    def relabelled(values: Floats) -> Floats:
        return normalised(
            Clusters.of(values, chances, importance).likelihoods(values, features.gains**2) * priors
        )

    if features.shows_recovery:
        chances = relabelled(start.values[:, None])
    # Two scores and several banks together are free enough to invent peaks, so one bank finds their blend.
    regression = BankedRegression(features.columns, 0 * features.bank, 1, importance)
    both, _ = projected(regression, SCORES)
    clusters = Clusters.of(both, chances, importance)
    scores = (clusters.centres @ clusters.best_direction(fit.working, classes))[:, None]
    if features.banks > 1:
        regression = BankedRegression(features.columns, features.bank, features.banks, importance)
    values, weights = projected(regression, scores)
    # In windows that are cut by the trigger, more rounds would bend the axis to sharpen the jitter away.
    for _ in range(MOST_ROUNDS if features.is_aligned or features.counts_by_height else 2):
        chances = relabelled(values)
        again = projected(regression, scores)
        if (
            pursuit.peak_contrast(again[0][judged, 0])
            < pursuit.peak_contrast(values[judged, 0]) + LEAST_SHARPENING
        ):
            break
        values, weights = again
    return values[:, 0], weights[:, 0], chances


def _without_history(values: Floats, targets: Floats, features: Features, rows: NDArray[np.bool_]) -> Floats:
    """What came before a pulse may move its peak and narrow its gaps, but must not stand in for its number."""
    moving = np.c_[np.ones(len(values)), features.history]
    # Only where height counts does a lower pulse have narrower gaps. Other shapes were divided by their height.
    narrowing = np.delete(moving, 1, axis=1) if features.counts_by_height else moving[:, :1]
    amounts = least_squares(np.c_[moving, narrowing * (targets - targets.min())[:, None]], values, rows)
    shifts, gaps = moving @ amounts[: moving.shape[1]], narrowing @ amounts[moving.shape[1] :]
    return np.asarray((values - shifts) / np.clip(gaps / np.median(gaps), 0.5, 2))
