"""The joint distribution of several detectors, corrected for the miscounts and the losses of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ...calibration.peaks.shapes import Floats
from ...calibration.peaks.spacing import PEAKS
from .channel import Losses, powers_of
from .moments import pair_moments
from .outcomes import Outcomes
from .replicas import error_of, normalised, pooled, through
from .results import JointDistribution, PairStatistics
from .tally import Herald, TriggerTally
from .top_classes import divided
from .unfolding import Sources, Unfolding

REPLICAS, ROUNDS = 101, 200
MOST_OUTCOMES = 32  # of each detector in a pair
SEEDED = 1e-4  # the share of stray clicks to begin with, where the verdicts alone must find it
ORDERS = np.arange(PEAKS + 1, dtype=np.float64)
# From the mean ways to choose so many of a pulse's photons to P(n).
FROM_SUBSETS: Floats = scipy.special.comb(ORDERS[:, None], ORDERS) * (-1.0) ** (ORDERS[:, None] - ORDERS)


@dataclass(frozen=True, eq=False)
class Detectors:
    """One set of triggers. By name: each detector's own unfolding, and its losses up to the peaks."""

    tally: TriggerTally
    alone: Mapping[str, Unfolding]
    losses: Mapping[str, Losses]

    def light(
        self, names: Sequence[str], rng: np.random.Generator, herald: Herald | None = None
    ) -> tuple[Floats, list[int]]:
        """Replicas × each one's photon numbers, and the first on each axis that is not resolved.

        The losses are undone exactly, so an entry may be negative within its error.
        herald: only at the pulses for which that detector, had it recovered, would count so.
        """
        axes = tuple(name for name in self.alone if name in names or (herald and name == herald[0]))
        joint, tops = _unfolded(axes, self.tally, self.alone, rng)
        if not all(self.losses[name].is_ideal for name in axes):
            subsets = through(joint, [self.losses[name].subsets(PEAKS + 1, PEAKS + 1) for name in axes])
            joint = through(subsets / self._powers(axes), [FROM_SUBSETS] * len(axes))
        if herald:
            axis, chances = axes.index(herald[0]), self.heralding(herald, PEAKS)[:REPLICAS]
            joint = normalised(
                np.einsum("r...n,rn->r...", np.moveaxis(joint, 1 + axis, -1), chances), len(names)
            )
            del tops[axis]
        return joint, tops

    def heralding(self, herald: Herald, most: int) -> Floats:
        """Replicas × photons up to `most`: the chance that a recovered herald counts its number."""
        own = self.alone[herald[0]]
        counted = Outcomes.verdicts(own.sources.outcomes.calibration).response(own.pulls)[..., herald[1]]
        return counted @ self.losses[herald[0]].occupancy(most).T

    def _powers(self, names: Sequence[str]) -> Floats:
        """Replicas × each one's orders: by what dead time lowers the moments. Detectors are dead together."""
        others = tuple(axis for axis, name in enumerate(self.alone) if name not in names)
        waits, each = np.ones([1] * len(self.alone)) if self.tally.waits is None else self.tally.waits, []
        waits = normalised(waits.sum(axis=others), len(names))
        for axis, losses in enumerate(self.losses[name] for name in names):
            shares = np.moveaxis(waits, axis, 0).reshape(waits.shape[axis], -1).sum(axis=1)
            powers = powers_of(losses.efficiency * np.ones(len(shares)), PEAKS + 1)
            powers *= (losses.powers(PEAKS + 1) / np.maximum(shares @ powers, 1e-30))[:, None]
            each.append(np.broadcast_to(powers[:REPLICAS], (REPLICAS, *powers.shape[1:])))
        return np.array([through(waits[None], own)[0] for own in zip(*each, strict=True)]).clip(1e-100)


def pair_of(
    names: tuple[str, str],
    joint: Floats,
    tops: Sequence[int],
    each: Sequence[Floats],
    triggers: int,
    *,
    heralded: bool,
) -> PairStatistics:
    figures: dict[str, Any] = {}
    for name, values in pair_moments(joint).items():
        for key, value in ((name, values[0]), (f"{name}_error", error_of(values))):
            figures[key] = tuple(value.tolist()) if value.ndim else float(value)
    return PairStatistics(
        **vars(distribution_of(names, joint, tops, each, triggers)), heralded=heralded, **figures
    )


def _unfolded(
    names: tuple[str, ...], tally: TriggerTally, alone: Mapping[str, Unfolding], rng: np.random.Generator
) -> tuple[Floats, list[int]]:
    """Replicas × each detector's photon numbers, and the first number on each axis that is not resolved."""
    fine = tally.pairs.get((names[0], names[1])) if len(names) == 2 else None
    counts = tally.verdicts_of(*names) if fine is None else fine
    responses, starts, numbers, tops = [], [], [], []
    for axis, own in enumerate(alone[name] for name in names):
        sources, start = own.sources, own.amounts[:REPLICAS]
        if fine is None:
            sources = Sources.of_verdicts(
                Outcomes.verdicts(sources.outcomes.calibration, sources.outcomes.height),
                own.probabilities[0],
            )
            classes = pooled(own.probabilities[:REPLICAS], sources.outcomes.resolved)
            start = np.c_[classes, np.full(REPLICAS, SEEDED)]
        firsts = sources.outcomes.groups(MOST_OUTCOMES)
        counts = np.add.reduceat(counts, firsts, axis=axis)
        responses.append(np.add.reduceat(sources.response(own.pulls[:REPLICAS]), firsts, axis=-1))
        starts.append(normalised(start))
        numbers.append(sources.numbers)
        tops.append(sources.outcomes.resolved)
    joint = through(_likeliest(counts, responses, starts, rng), numbers)
    if fine is None and len(names) == 2:
        each = [alone[name].probabilities[:REPLICAS] for name in names]
        joint = divided(pooled(pooled(joint, tops[0], 1), tops[1], 2), each, rng)
    return joint, tops


def _likeliest(
    counts: Floats, responses: Sequence[Floats], starts: Sequence[Floats], rng: np.random.Generator
) -> Floats:
    """Replicas × each detector's sources, by expectation-maximisation from independent detectors."""
    drawn = np.concatenate([[counts], rng.poisson(counts, (REPLICAS - 1, *counts.shape))])
    drawn, joint = normalised(drawn, counts.ndim), np.ones(REPLICAS)
    for start in starts:
        joint = np.einsum("r...,rn->r...n", joint, start)
    backwards = [np.ascontiguousarray(response.mT) for response in responses]
    for _ in range(ROUNDS):
        joint *= through(drawn / (through(joint, responses) + 1e-12), backwards)
        joint[joint < 1e-100] = 0  # numbers that are smaller still would be slow
    return normalised(joint, counts.ndim)


def distribution_of(
    names: tuple[str, ...], joint: Floats, tops: Sequence[int], each: Sequence[Floats], triggers: int
) -> JointDistribution:
    """each: the P(n) of each detector alone. That was fitted more closely, so the sums are made to agree."""
    for axis, top in enumerate(tops, 1):
        joint = pooled(joint, top, axis)
    estimate = joint[0].clip(1e-12)
    for _ in range(ROUNDS):
        for axis, (own, top) in enumerate(zip(each, tops, strict=True)):
            view = np.moveaxis(estimate, axis, -1)
            view *= pooled(own, top) / np.maximum(view.reshape(-1, top + 1).sum(axis=0), 1e-300)
    return JointDistribution(
        detectors=names, probabilities=estimate, errors=np.hypot(error_of(joint), 1 / triggers)
    )
