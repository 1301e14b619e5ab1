"""What the core's filter may look at, and the way back from weights on that to weights on samples.

The features leave out what changes for other reasons than photon number: the baseline and the height of the
sync pulse, and a shift of both pulses together.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..calibration import Calibration
from ..peaks.shapes import Floats
from ..pulses.placement import MAX_WINDOW
from ..windows import Windows, trigger_bank
from .paper import slope_per_ps, timing_filter
from .regression import TIME_STEPS, noise_of

MIN_BANK_CLICKS = 40
MIN_COVERAGE = 0.99  # of the clicks lie in trained banks, or there are fewer banks


class WindowFeatures:
    """For each click: the shape of its SNSPD window, its sync pulse's time, and last the window's mean level.

    training: the clicks that the filter will learn from.
    """

    def __init__(self, layout: Calibration, clicks: Windows, training: NDArray[np.bool_]) -> None:
        self._layout = layout
        self.bank, self.trained = _assign_banks(layout, clicks, training)
        # An untrained bank borrows the filter of the nearest trained one.
        trained = np.flatnonzero(self.trained)
        self._nearest = trained[np.abs(trained - np.arange(len(self.trained))[:, None]).argmin(axis=1)]
        self.usable = training & self.trained[self.bank]
        self.bank = self._nearest[self.bank]

        rate, members = layout.sample_rate, [self.usable & (self.bank == bank) for bank in self._nearest]
        self._pulses = np.array([clicks.snspd[rows].mean(axis=0) for rows in members])
        self._slopes = np.array([slope_per_ps(pulse, rate) for pulse in self._pulses])
        self._sync_pulses = np.array([clicks.sync[rows].mean(axis=0) for rows in members])
        self._timers = self._sync_pulses
        if layout.sync is not None:
            self._timers = np.array([timing_filter(pulse, rate) for pulse in self._sync_pulses])

        self._noise, self._step_ps = 1.0, 1e12 / rate / TIME_STEPS
        self.values = np.empty((len(training), layout.snspd.length + 2))
        for bank in trained.tolist():
            rows = self.bank == bank
            self.values[rows] = self.in_bank(bank, clicks.snspd[rows], clicks.sync[rows])
        self._noise = noise_of(self.values[:, :-2])
        self.values[:, :-2] /= self._noise
        self.values[:, -1] /= self._noise

    def bank_at(self, phase: Floats) -> NDArray[np.int64]:
        """The trained bank that serves a crossing at each of these shares of the sample period."""
        banks = len(self.trained)
        return np.asarray(self._nearest[np.clip(phase * banks, 0, banks - 1).astype(np.intp)])

    def in_bank(self, bank: int, snspd: NDArray[Any], sync: NDArray[Any]) -> Floats:
        """The features of these windows, as this bank sees them."""
        values = np.empty((len(snspd), snspd.shape[1] + 2))
        times = (sync - self._sync_pulses[bank]) @ self._timers[bank]
        aligned = snspd - self._pulses[bank]
        aligned -= np.outer(times, self._slopes[bank])
        levels = aligned.mean(axis=1)
        values[:, :-2] = (aligned - levels[:, None]) / self._noise
        values[:, -2], values[:, -1] = times / self._step_ps, levels * math.sqrt(snspd.shape[1]) / self._noise
        return values

    def to_calibration(self, weights: Floats, biases: Floats) -> Calibration:
        """The layout with these weights (banks × features) and biases, as the core applies them.

        Without a weight for the last feature, the filter is blind to the baseline.
        """
        weights, biases, layout = weights[self._nearest], biases[self._nearest], self._layout
        shape, time, level = np.split(weights, [layout.snspd.length, layout.snspd.length + 1], axis=1)
        snspd = shape - shape.mean(axis=1, keepdims=True)
        snspd = (snspd + level.sum(axis=1, keepdims=True) / math.sqrt(layout.snspd.length)) / self._noise
        sync = (time[:, 0] / self._step_ps - (snspd * self._slopes).sum(axis=1))[:, None] * self._timers
        biases = biases - (snspd * self._pulses).sum(axis=1) - (sync * self._sync_pulses).sum(axis=1)
        return replace(
            layout,
            method="optimal",
            snspd=replace(layout.snspd, weights_ps=snspd),
            sync=layout.sync and replace(layout.sync, weights_ps=sync),
            bias_ps=tuple(biases.tolist()),
            trained=tuple(self.trained.tolist()),
        )


def _assign_banks(
    layout: Calibration, clicks: Windows, training: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each click's bank and whether each bank is trained, for as many banks as memory and data allow."""
    longest = max(channel.length for channel in layout.channels)
    for banks in (8, 4, 2):
        if layout.trigger is not None and banks * longest <= MAX_WINDOW:
            bank = trigger_bank(clicks.before, clicks.after, layout.trigger.level, banks)
            trained = np.bincount(bank[training], minlength=banks) >= MIN_BANK_CLICKS
            if trained[bank[training]].mean() >= MIN_COVERAGE:
                return bank, trained
    return np.zeros(len(training), np.int64), np.ones(1, np.bool_)
