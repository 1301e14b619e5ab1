"""Looks for photon number in the rest of the pulse, beyond the default window."""

import numpy as np

from ..pulses.gather import tail_group
from .labels import Labels
from .regression import BankedRegression
from .scoring import labelled_error

WORTHWHILE = 0.01  # the error that a longer window must save, unless the user allows it
LABEL_BIAS = 0.05  # labels made from the whole pulse favour it by about this share of the error
NEAR_BEST = 0.002  # the shortest window is taken that comes this close to the whole pulse


def best_window(labels: Labels, tail: int, classes: int, longest: int | None) -> int:
    """The samples of the SNSPD window. `tail` are those after the default one, and `longest` the user's limit."""
    features, usual, group = labels.features, labels.clicks.layout.snspd.length, tail_group(tail)
    worthwhile, groups = WORTHWHILE, features.tail_columns
    if longest is not None:
        worthwhile, groups = NEAR_BEST, min(groups, (longest - usual) // group)
    if not groups:
        return usual
    rows = labels.clicks.some(labels.is_bright & labels.usual, 10_000)
    importance, chances = labels.importance(classes, with_reference=False)[rows], labels.posteriors[rows]
    columns, targets = features.columns[rows], labels.values[rows, None]
    history = np.arange(-features.history_columns, 0)

    def error(count: int) -> float:
        seen = np.r_[: columns.shape[1] - len(history) - features.tail_columns + count, history]
        values = BankedRegression(columns[:, seen], 0 * rows, 1, importance).fit(targets).held_out[:, 0]
        return labelled_error(values, chances, classes)

    if error(0) < (least := error(groups)) * (1 + LABEL_BIAS) + worthwhile:
        return usual
    return usual + group * next(count for count in range(1, groups + 1) if error(count) <= least + NEAR_BEST)
