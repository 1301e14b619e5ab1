"""Looks for photon number in the rest of the pulse, beyond the default window."""

import numpy as np

from ..peaks.model import SLIGHT_ERROR
from ..pulses.gather import tail_group
from ..pulses.placement import tail_length
from .clusters import labelled_error
from .job import Job
from .labels import Labels
from .regression import BankedRegression
from .training import AGREEING

NEAR_BEST = 0.002  # the shortest window is taken that comes this close to the whole pulse


def best_window(job: Job, labels: Labels) -> int:
    """The samples of the SNSPD window. A longer one must save a point of error, unless the user allows it."""
    request, features, usual = job.request, labels.features, labels.clicks.layout.snspd.length
    classes, group = request.trained_classes, tail_group(tail_length(job.survey, labels.clicks.layout))
    groups = min(features.tail_columns, ((request.window or 2**30) - usual) // group)
    if groups <= 0 or request.method == "paper":
        return min(request.window or usual, usual)
    rows = labels.clicks.some(labels.is_bright)
    columns, importance = features.columns[rows], labels.importance(classes, with_dim=False)[rows]

    def error(count: int) -> float:
        end = columns.shape[1] - features.history_columns
        seen = np.delete(columns, np.s_[end - features.tail_columns + count : end], axis=1)
        values = BankedRegression(seen, importance).fit(labels.values[rows, None]).held_out[:, 0]
        return labelled_error(values, labels.posteriors[rows], classes)

    least = error(groups)  # which the labels favour a little, as they were made from the whole pulse
    if error(0) < AGREEING * least + (NEAR_BEST if request.window else 2 * SLIGHT_ERROR):
        return usual
    return usual + group * next(count for count in range(1, groups + 1) if error(count) <= least + NEAR_BEST)
