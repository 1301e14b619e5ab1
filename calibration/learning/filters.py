"""The core's filters: the paper's mean derivative, and an optimal one that is fitted to the labels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...waveforms.edges import slope_per_ps, timing_filter
from ...waveforms.shifts import cut_later
from ..calibration import Calibration
from ..peaks.histogram import MIN_CLICKS
from ..peaks.model import SLIGHT_ERROR
from ..peaks.shapes import Floats
from ..projection import Windows, trigger_bank, weighted_sum_ps
from ..pulses.placement import MAX_WINDOW
from .clicks import DIMMING, Clicks
from .job import Job
from .labels import SCORES, Clusters, Labels, labelled_error
from .regression import TIME_STEPS, BankedRegression, noise_of, typical

MIN_BANK_CLICKS = 40
MIN_COVERAGE = 0.99  # of the clicks lie in trained banks, or there are fewer banks

# Typical drifts. The trigger's walk is not linear in the sync pulse's height, so that needs several.
GAIN_CHANGE = 0.07
SYNC_CHANGES = (-0.15, -0.075, 0.075, 0.15)

ONE_PHOTON_WEIGHT = 0.22  # of all clicks' weight: most errors lie between the higher peaks
FULL_STRENGTH = 0.002  # the tolerance that allows the drifts of `drift_scatter`; more allows larger ones
SPENT = 0.6  # of the tolerance beyond that, since the labels understate what a filter loses


def paper_filter(layout: Calibration, reference: Windows, bright: Sequence[Windows] = ()) -> Calibration:
    """`layout` with the mean derivatives of the one-photon clicks in `reference`, which project to 0."""

    def weights(windows: NDArray[np.int16]) -> NDArray[np.float64]:
        return timing_filter(windows.mean(axis=0), layout.sample_rate)[None]

    sync = layout.sync and replace(layout.sync, weights_ps=-weights(reference.sync))
    unbiased = replace(layout, snspd=replace(layout.snspd, weights_ps=weights(reference.snspd)), sync=sync)
    unbiased = _balanced(unbiased, [clicks for clicks in bright if len(clicks.found)] or [reference])
    return replace(unbiased, bias_ps=(-float(weighted_sum_ps(unbiased, reference).mean()),))


def _balanced(calibration: Calibration, clicks: Sequence[Windows]) -> Calibration:
    """Scale the sync term so that the trigger's phase cancels on these clicks.

    The SNSPD term is only linear over a small shift, so its gain on real pulses is not quite 1.
    """
    if calibration.sync is None:
        return calibration
    sync_ps = [part.sync @ calibration.sync.weights_ps[0] for part in clicks]
    phase = np.concatenate([values - values.mean() for values in sync_ps])
    total = np.concatenate([weighted_sum_ps(calibration, part) for part in clicks])
    if phase.std() < 0.15 * 1e12 / calibration.sample_rate:
        return calibration  # a locked clock: one that runs free gives 0.29 samples
    # With few clicks, the measured excess is drawn towards 0 by a prior of 10 %.
    excess = phase @ total / (phase @ phase + total.var() / 0.1**2)
    weights_ps = (1 - excess) * calibration.sync.weights_ps
    return replace(calibration, sync=replace(calibration.sync, weights_ps=weights_ps))


class WindowFeatures:
    """What the optimal filter may weigh, and the way back from weights on that to weights on samples.

    For each click, that is the shape of its SNSPD window, its sync pulse's time, and last the window's mean
    level. Left out are the sync pulse's baseline and height, and a shift of both pulses together.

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
        """The trained bank that serves a crossing at each of these fractions of the sample period."""
        banks = len(self.trained)
        return np.asarray(self._nearest[np.clip(phase * banks, 0, banks - 1).astype(np.intp)])

    def in_bank(self, bank: int, snspd: NDArray[Any], sync: NDArray[Any]) -> Floats:
        """The features of these windows in this bank."""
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

        Without a weight for the last feature, the filter ignores the baseline.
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


def drift_scatter(job: Job, all_clicks: Clicks, features: WindowFeatures, weights: Floats) -> Floats:
    """Banks × features × features: what training with a random gain and sync height would add to the scatter.

    It is that of pulses halfway between two classes, since only those near a threshold change their class.
    weights: clicks × classes, each click's weight in each class.
    """
    layout, some = all_clicks.layout, all_clicks.some(weights.sum(axis=1) > 0)
    total, banks = weights.sum(), len(features.trained)
    clicks, weights = all_clicks.windows.rows(some), weights[some]

    def halfway(bank: NDArray[np.int64], *channels: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
        """Banks × thresholds: the mean windows halfway between two classes, and their weights."""
        both = np.hstack(channels)
        counts = np.array([weights[bank == at].sum(axis=0) for at in range(banks)])
        sums = np.array([weights[bank == at].T @ both[bank == at] for at in range(banks)])
        means = sums / np.maximum(counts, MIN_CLICKS)[..., None]
        lower, upper = counts[:, :-1], counts[:, 1:]
        fractions = np.sqrt(lower * upper) * (np.minimum(lower, upper) >= MIN_CLICKS)
        snspd, sync = np.split((means[:, :-1] + means[:, 1:]) / 2, [layout.snspd.length], axis=-1)
        return snspd, sync, fractions / max(fractions.sum(), 1e-9)

    snspd, sync, fractions = halfway(features.bank[some], clicks.snspd, clicks.sync)
    usual = np.array([*map(features.in_bank, range(banks), snspd, sync)])

    def scatter(snspd: Floats, sync: Floats, weights: Floats) -> Floats:
        moves = np.array([*map(features.in_bank, range(banks), snspd, sync)]) - usual
        return np.asarray(np.einsum("bt,btf,btg->bfg", weights * (fractions > 0), moves, moves))

    pulses = snspd - snspd[..., : layout.baseline_samples].mean(axis=-1, keepdims=True)
    added = scatter(snspd + GAIN_CHANGE * pulses, sync, fractions)
    if edge := job.triggering_edge:
        before, after = clicks.before.astype(np.float64), clicks.after
        phase = (edge.trigger.level - before) / (after - before)
        for change in SYNC_CHANGES:
            # The trigger walks along its edge, so each bank gets the pulses of one of its neighbours.
            later, moved = np.divmod(phase + edge.walk(1 + change), 1)
            windows = (cut_later(channel, later.astype(np.intp)) for channel in (clicks.snspd, clicks.sync))
            snspd, sync, walked = halfway(features.bank_at(moved), *windows)
            added += scatter(snspd, edge.scaled(sync, 1 + change), walked) / len(SYNC_CHANGES)
    return np.asarray(total * added)


class _Trial(NamedTuple):
    """One way to fit the filter, to a `target` that blends the labels' scores, with weighted clicks."""

    error: float
    cost: float
    regression: BankedRegression
    target: Floats
    weights: Floats


def optimal_filter(job: Job, labels: Labels) -> tuple[Calibration, Floats, float]:
    """The learned filter on an arbitrary scale, each click's projection, and the error spent on tolerance."""
    request, clicks, posteriors = job.request, labels.clicks, labels.posteriors
    classes, gains = request.trained_classes, labels.features.gains
    importance = labels.importance(classes, with_dim=True)
    features = WindowFeatures(clicks.layout, clicks.windows, importance > 0)
    importance *= typical(features.values, clicks.some(features.usable)) & features.usable
    # Where peaks merge, a filter could match its labels by bending the axis, which sharpens nothing.
    targets = labels.values[:, None] if labels.fit.merged else posteriors @ SCORES

    has_table = labels.features.shows_recovery and clicks.knows_last_clicks
    terms = clicks.recovery.terms(clicks.waits)[:, : None if has_table else 0]
    shared = terms.shape[1]

    def trial(weights: Floats, with_baseline: bool, with_table: bool) -> _Trial:
        seen = np.c_[terms * with_table, features.values if with_baseline else features.values[:, :-1]]
        regression = BankedRegression(seen, weights, features.bank, len(features.trained), shared)
        held_out = regression.fit(targets).held_out
        blend = Clusters(held_out, posteriors, weights).best_direction(labels.fit.fractions, classes)
        values = held_out @ blend
        cost = error = labels.error_of(values, classes)
        if labels.features.shows_recovery:  # in dim light, all clicks are like the best recovered of these
            rows = labels.spans_recovery & (gains >= np.quantile(gains[labels.is_bright], 0.97))
            centres = np.sort(labels.class_means(values)[:classes])
            middles = (centres[1:] + centres[:-1]) / 2
            cost += labelled_error(values[rows], posteriors[rows], classes, middles) / 3
        return _Trial(error, cost, regression, targets @ blend[:, None], weights)

    # A filter that relies on a table or the baseline, or is for the recorded light, must be clearly better.
    best = trial(_for_any_light(importance, labels), False, False)
    others = [(best.weights, True, False), *[(best.weights, aid, True) for aid in (False, True) if has_table]]
    if labels.features.shows_recovery:
        others += [(weights, True, has_table) for weights in (np.sqrt(best.weights * importance), importance)]
    for weights, with_baseline, with_table in others:
        cost = best.cost - SLIGHT_ERROR / (2 if labels.features.shows_recovery and not with_table else 1)
        if cost > 0 and (found := trial(weights, with_baseline, with_table)).cost < cost:
            best = found

    filters = best.regression.fit(best.target)
    if request.tolerance:
        # Well-resolved higher numbers will get classes too, and count towards the cost.
        given = int(request.classes or labels.fit.cheap_classes(labels.fit.fractions))
        weights = np.add.reduceat(posteriors, np.arange(given), axis=1) * best.weights[:, None]
        scatter = drift_scatter(job, clicks, features, weights)
        scatter = np.pad(scatter, [(0, 0), (shared, 0), (shared, 0)])
        extra = SPENT * max(request.tolerance - FULL_STRENGTH, 0)
        allowed = labels.error_of(filters.held_out[:, 0], given) + extra

        def excess(strength: float) -> float:
            values = best.regression.fit(best.target, strength**2 * scatter).held_out[:, 0]
            return labels.error_of(values, given) - allowed - 1e-9

        if excess(strength := math.sqrt(request.tolerance / FULL_STRENGTH)) > 0:
            strength = scipy.optimize.brentq(excess, 0, strength, xtol=strength / 20)
        filters = best.regression.fit(best.target, strength**2 * scatter)
    calibration = features.to_calibration(filters.weights[:, shared:, 0], filters.biases[:, 0])
    values, corrections = filters.held_out[:, 0], terms @ filters.weights[0, :shared, 0]
    return calibration, values - corrections, labels.error_of(values, classes) - best.error


def _for_any_light(importance: Floats, labels: Labels) -> Floats:
    """Weights of the clicks that hardly depend on the light that was recorded."""
    # Low pulses have the noisiest labels. High ones are rare in bright light, but the rule in dim light.
    weights = importance * np.where(labels.is_bright, labels.features.gains**DIMMING, 1)
    singles = labels.posteriors[:, 0]
    odds = ONE_PHOTON_WEIGHT / (1 - ONE_PHOTON_WEIGHT) * (weights.sum() / (weights @ singles + 1) - 1)
    return np.asarray(weights * (1 + (np.clip(odds, 0.01, 5) - 1) * singles))
