"""The moments of a photon-number distribution, and how well Poisson's and the thermal one describe it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from ...calibration.peaks.photon_distributions import Law, click_probability, click_weights
from ...calibration.peaks.shapes import Floats
from .losses import MOST_PHOTONS, Losses
from .replicas import covariance_of, error_of, pooled

LAWS: dict[str, Law] = {"poisson": "laser", "thermal": "thermal"}
DECIDING = 2  # standard errors by which the merged peaks may move a figure without a word
UNLIKELY = 0.025  # the probability that a bound fails
UNDETERMINED = 0.2  # an error of this fraction of a figure leaves only its bound worth quoting
IDEAL = Losses()
LEAST_EXPECTED = 10  # triggers in the last cell of a chi-square
NO_LIGHT = 1e-12  # in place of a mean of 0
SLOWEST_FALL, TAIL_NUMBERS = 0.8, 60  # of a tail beyond the last peak, from one number to the next


@dataclass(frozen=True, kw_only=True)
class LawFit:
    """Poisson's or the thermal distribution at its best `mean`. Below about 0.003, `p_value` rules it out."""

    mean: float
    chi2: float
    dof: int
    p_value: float


def moments(shown: Floats, losses: Losses = IDEAL) -> dict[str, Floats]:
    """Of the light, from replicas × the numbers that it shows through these losses. That takes no fit."""
    orders = shown @ losses.subsets(shown.shape[-1], 4) / np.maximum(losses.powers(4)[: len(shown)], 1e-100)
    mean = np.maximum(orders[:, 1], NO_LIGHT)
    g2, g3 = 2 * orders[:, 2] / mean**2, 6 * orders[:, 3] / mean**3
    return {"mean": mean, "g2": g2, "g3": g3, "fano": 1 + (g2 - 1) * mean}


def with_tail(shown: Floats, resolved: int, pixels: int | None, sizes: Floats | float = 1.0) -> Floats:
    """Replicas × more numbers, where the last one's light goes on falling as it does below the merged peaks.

    The fall is taken over two numbers at a time, since squeezed light has few odd ones. It may steepen, as
    a laser's does. sizes: by which each replica's tail is multiplied.
    """
    last = min(shown.shape[1] - 1, pixels or MOST_PHOTONS)
    at_least = np.log(np.cumsum(shown[:, ::-1], axis=1)[:, ::-1].clip(NO_LIGHT))
    stride = 2 if last > 5 else 1
    known = min(max(resolved, 2) + stride, last)
    before, fall = np.diff(at_least[:, known - 2 * stride : known + 1 : stride]).T[..., None] / stride
    beyond = np.arange(last + 1 - known, TAIL_NUMBERS - known)
    bend = np.minimum(fall - before, 0) / stride * beyond * (beyond + stride) / 2
    tail = np.exp(at_least[:, known, None] + np.minimum(fall, math.log(SLOWEST_FALL)) * beyond + bend)
    # It cannot hold more than the last peaks leave room for.
    tail *= np.minimum(np.exp(at_least[:, max(last - 3, known), None]) / (tail[:, :1] + 1e-300), 1)
    moved = -np.diff(tail * np.reshape(sizes, (-1, 1)), prepend=0, append=0)
    longer = np.pad(pooled(shown, last), ((0, 0), (0, TAIL_NUMBERS - 1 - last)))
    longer[:, last:] += moved
    return longer


def parity(probabilities: Floats) -> Floats:
    return np.asarray(probabilities @ (-1.0) ** np.arange(probabilities.shape[-1]))


def lower_bounds(
    shown: Floats, resolved: int, losses: Losses, figures: Mapping[str, Floats]
) -> dict[str, float]:
    """The least that a moment can be, for each that the merged peaks or an unknown plateau may decide."""
    capped = [moments(pooled(shown, top), losses) for top in range(resolved, shown.shape[1])]
    bounds = {}
    for name, values in figures.items():
        least = np.min([values, *(lower[name] for lower in capped)], axis=0)
        if values[0] - least[0] > DECIDING * error_of(least) or (
            name == "mean" and is_undetermined(name, values[0], error_of(values))
        ):
            bounds[name] = float(np.quantile(least, UNLIKELY))
    return bounds


def is_undetermined(name: str, value: float, error: Floats | float) -> bool:
    return bool(error > UNDETERMINED * (0.5 if name == "parity" else abs(value)))


def parity_bounds(probabilities: Floats, resolved: int, error: float) -> tuple[float, float] | None:
    sure, unsure = float(parity(probabilities[:resolved])), float(probabilities[resolved:].sum())
    return (sure - unsure, sure + unsure) if unsure > DECIDING * error else None


def law_probabilities(name: str, mean: float, top: int) -> Floats:
    """P(0) to P(`top` or more)."""
    clicks = click_probability(mean, LAWS[name])
    return np.append(1 - clicks, clicks * click_weights(mean, top, LAWS[name]))


def fit_law(name: str, shown: Floats, matrices: Floats, mean: float, resolved: int, triggers: int) -> LawFit:
    """Fits what a distribution of about this `mean` would show through the replicas of `matrices`.

    Only the numbers that are told apart count, and only as far as that or the light fills them.
    """
    expected = law_probabilities(name, mean, matrices.shape[1] - 1) @ matrices
    at_least = np.cumsum(pooled(np.maximum(expected[0], shown[0]), resolved)[::-1])
    top = max(int(np.count_nonzero(triggers * at_least >= LEAST_EXPECTED)) - 1, 2)
    # The last cell follows from the others.
    weights = np.linalg.inv(covariance_of((shown - expected[: len(shown)])[:, :top], triggers))

    def chi2(log_mean: float) -> float:
        law = law_probabilities(name, math.exp(log_mean), matrices.shape[1] - 1)
        misses = (law @ matrices[0] - shown[0])[:top]
        return float(misses @ weights @ misses)

    best = scipy.optimize.minimize_scalar(
        chi2, bounds=math.log(mean) + np.array([-1, 1]), options={"xatol": 1e-7}
    )
    p_value = float(scipy.special.chdtrc(top - 1, best.fun))
    return LawFit(mean=math.exp(best.x), chi2=float(best.fun), dof=top - 1, p_value=p_value)


def pair_moments(joint: Floats) -> dict[str, Floats]:
    """Of replicas × one detector's numbers × another's. Efficiencies have a last axis for the two."""
    first, second = (np.arange(size) for size in joint.shape[1:])
    marginals = [moments(joint.sum(axis=axis)) for axis in (2, 1)]
    means, g2 = (np.stack([marginal[name] for marginal in marginals], axis=-1) for name in ("mean", "g2"))
    product = first @ joint @ second
    difference = (
        np.sum(joint * (first[:, None] - second) ** 2, axis=(1, 2)) - (means[:, 0] - means[:, 1]) ** 2
    )
    other_clicks = np.stack([joint[:, :, 1:].sum(axis=(1, 2)), joint[:, 1:].sum(axis=(1, 2))], axis=-1)
    cross_correlation = product / means.prod(axis=1)
    return {
        "cross_correlation": cross_correlation,
        "noise_reduction": difference / means.sum(axis=1),
        "klyshko": joint[:, 1:, 1:].sum(axis=(1, 2))[:, None] / np.maximum(other_clicks, NO_LIGHT),
        # For twin beams this is exact at any brightness, whatever the distribution of the pairs.
        "efficiency": means * (cross_correlation[:, None] - g2[:, ::-1]),
    }
