"""The error of a projection by the labels, which is a second opinion on that by its own peaks."""

import numpy as np

from ..peaks.shapes import Floats


def labelled_error(values: Floats, chances: Floats, classes: int, thresholds: Floats | None = None) -> float:
    """The share of clicks in a wrong class by `chances` (clicks × peaks), at these or the best thresholds."""
    pooled = np.add.reduceat(chances, np.arange(classes), axis=1)
    if thresholds is not None:
        return float(1 - pooled[np.arange(len(values)), np.searchsorted(thresholds, values, "right")].mean())
    below = np.cumsum(pooled[np.argsort(values)], axis=0)
    gained_by_cuts = (below[:, :-1] - below[:, 1:]).max(axis=0).sum()
    return float((1 - below[-1, -1] / len(values)) - gained_by_cuts / len(values))
