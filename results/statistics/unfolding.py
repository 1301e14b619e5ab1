"""From counted outcomes back to the replicas of the photon numbers, under no law of light."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...calibration.peaks.histogram import Goodness, judge
from ...calibration.peaks.shapes import Floats
from .outcomes import Outcomes
from .replicas import REPLICAS, deviates, least_squares, normalised

ROUNDS, SETTLED = 40, 0.02  # in standard errors
ROUGHNESS = 0.02  # by which a bin may differ from any smooth peak; it stops huge counts from bending them
LEAST_VARIANCE = 0.1  # of a count, so that one click in an empty place cannot steer the fit
BRIGHT = 0.01  # with this share of clicks in the last three peaks, those beyond them are light too
SLOWEST_TOP_FALL = 0.7  # from one number to the next, within a top class that nothing divides
FALL_DOUBT = 0.4  # of that fall's logarithm, as a share
NEEDED = 6  # the gain in chi-square that shows a rise among the merged peaks


@dataclass(frozen=True, eq=False)
class Sources:
    """All that an outcome can come from: each photon number, and then some backgrounds.

    pooling: sources × photon numbers, the blend that each of the first sources is.
    backgrounds: each one's outcomes. counted_as: each one's photon number, which is 0 for a stray click.
    """

    outcomes: Outcomes
    pooling: Floats
    backgrounds: Floats
    counted_as: tuple[int, ...]

    @classmethod
    def of_verdicts(cls, outcomes: Outcomes, blend: Floats) -> "Sources":
        """The top class is one source, which divides as the P(n) in `blend` does."""
        top = outcomes.resolved
        pooling = np.eye(top + 1, len(blend))
        pooling[top, top:] = top_blend(blend, top)
        return cls(outcomes, pooling, np.eye(outcomes.count)[-1:], (0,))

    @classmethod
    def of_bins(cls, outcomes: Outcomes, counts: Floats) -> "Sources":
        """The backgrounds lie below the bins, evenly over them, and above the last peak.

        Only a time can be stray. A height between the peaks is still that of photons, and has no end.
        """
        peaks, edges_ps, last = outcomes.peaks.peaks, outcomes.edges_ps, len(outcomes.peaks.peaks)
        centres_ps, bins = (edges_ps[1:] + edges_ps[:-1]) / 2, np.eye(len(edges_ps) + 1)
        statistics, end_ps = outcomes.calibration.statistics, outcomes.calibration.intervals_ps[-1][1]
        is_height = statistics is not None and statistics.projection == "height"
        nearest = is_height * (
            1 + np.abs(centres_ps - np.c_[[peak.mean_ps for peak in peaks]]).argmin(axis=0)
        )
        shapes = [(bins[0], 0), *((bins[1:-1][nearest == n].mean(axis=0), n) for n in np.unique(nearest))]
        if edges_ps[-1] > peaks[-1].mean_ps + 3 * peaks[-1].std_ps:
            # Unless clicks crowd into the last peaks, those beyond them are strays.
            inner, before = counts[2:-1], centres_ps < peaks[0].mean_ps - 5 * peaks[0].std_ps
            in_last = (peaks[-3].mean_ps < centres_ps) & (centres_ps < peaks[-1].mean_ps + peaks[-1].std_ps)
            flat = inner[before].sum() / max(before.sum(), 1)
            is_bright = bool((inner[in_last] - flat).sum() > BRIGHT * counts[1:].sum())
            shapes.append((bins[-1], last * (is_height or (is_bright and end_ps > edges_ps[-1]))))
            shapes += [(bins[1:-1][centres_ps > peaks[-1].mean_ps].mean(axis=0), last)] * is_bright
        backgrounds, numbers = zip(*shapes, strict=True)
        return cls(outcomes, np.eye(last + 1), outcomes.gathered(np.array(backgrounds)), numbers)

    @property
    def numbers(self) -> Floats:
        """Sources × photon numbers: what each counts as."""
        return np.vstack([self.pooling, np.eye(self.pooling.shape[1])[list(self.counted_as)]])

    def response(self, pulls: Floats) -> Floats:
        """... × sources × outcomes."""
        light = self.pooling @ self.outcomes.response(pulls)
        backgrounds = np.broadcast_to(self.backgrounds, (*light.shape[:-2], *self.backgrounds.shape))
        return np.concatenate([light, backgrounds], axis=-2)

    def slopes(self, amounts: Floats, pulls: Floats) -> Floats:
        """Directions × outcomes: how the expected counts change as the peaks do."""
        in_peaks = (amounts[: len(self.pooling)] @ self.pooling)[1:]
        return self.outcomes.gathered(self.outcomes.peaks.slopes(self.outcomes.edges_ps, pulls, in_peaks))


@dataclass(frozen=True, eq=False)
class Unfolding:
    """One detector's triggers, divided among their sources.

    amounts: replicas × sources, in triggers. pulls: replicas × directions, how far the peaks are off.
    blends: replicas × numbers from the top class on, as which that divides where only verdicts are known.
    """

    sources: Sources
    counts: Floats
    amounts: Floats
    pulls: Floats
    goodness: Goodness
    blends: Floats | None = None

    @cached_property
    def probabilities(self) -> Floats:
        """Replicas × photon numbers from 0."""
        found, top = normalised(self.amounts @ self.sources.numbers), len(self.sources.pooling) - 1
        if self.blends is not None:
            found[:, top:] = found[:, top:].sum(axis=1, keepdims=True) * self.blends
        return found

    def verdict_response(self) -> Floats:
        """Replicas × photon numbers × verdicts: the chance of each."""
        outcomes = self.sources.outcomes
        return Outcomes.verdicts(outcomes.calibration, outcomes.stretch).response(self.pulls)

    def counted_as(self) -> Floats:
        """Replicas × photon numbers × verdicts: the triggers that had the one and got the other."""
        sources, light = self.sources, len(self.sources.pooling)
        joint = (self.amounts[:, :light] @ sources.pooling)[..., None] * self.verdict_response()
        backgrounds = self.amounts[:, light:, None] * (sources.backgrounds @ sources.outcomes.as_verdicts())
        return np.asarray(joint + sources.numbers[light:].T @ backgrounds)


def top_blend(probabilities: Floats, top: int) -> Floats:
    """The share of each number from `top` on in the light of them all. Without any, it is all in `top`."""
    above = np.maximum(probabilities[..., top:], 0)
    return normalised(above + 1e-12 * np.eye(1, above.shape[-1])[0])


def unfold(
    outcomes: Outcomes, counts: Floats, strays: float, rng: np.random.Generator, blends: Floats | None = None
) -> Unfolding:
    """The likeliest amounts that are not negative, with peaks that are off no more than they may be.

    strays: the triggers among `counts[0]` with a stray click, which may have blinded the detector.
    blends: some replicas of how the top class of verdicts divides. By default it goes on falling.
    """
    if outcomes.are_verdicts:
        blends = _falling_blends(outcomes, counts, rng) if blends is None else blends
        sources = Sources.of_verdicts(outcomes, blends[0])
        blends = top_blend(blends[np.arange(REPLICAS) % len(blends)], outcomes.resolved)
    else:
        sources, blends = Sources.of_bins(outcomes, counts), None
    pulls = step = np.zeros(len(outcomes.peaks.deviations))
    amounts, expected, reach = np.zeros(len(sources.numbers)), counts + 1.0, 1.0
    roughness = np.r_[0, np.full(len(counts) - 1, ROUGHNESS * (not outcomes.are_verdicts))]
    for _ in range(ROUNDS):  # Fisher scoring, with the peaks' freedom folded into the counts' covariance
        response, slopes = sources.response(pulls), sources.slopes(amounts, pulls)
        noise = expected + (roughness * expected) ** 2 + LEAST_VARIANCE
        whitening = np.linalg.inv(np.linalg.cholesky(np.diag(noise) + slopes.T @ slopes))
        seen, following = counts + pulls @ slopes, slopes @ whitening.T @ whitening
        amounts = least_squares(whitening @ response.T, whitening @ seen)
        wanted = following @ (seen - amounts @ response) - pulls
        reach = min(reach * (1.2 if wanted @ step >= 0 else 0.5), 1)  # a step that turns back was too long
        step = reach * wanted / max(np.abs(wanted).max(), 1)
        pulls, earlier = pulls + step, expected
        expected = (amounts @ sources.response(pulls) + earlier) / 2
        if max(np.abs(step).max(), (np.abs(expected - earlier) / np.sqrt(noise)).max()) < SETTLED:
            break
    goodness = _judged(counts, expected, noise, pulls, int(np.count_nonzero(amounts)))

    drawn_pulls = rng.normal(0, outcomes.peaks.doubts, (REPLICAS, len(pulls)))
    changes = rng.poisson(counts, (REPLICAS, len(counts))) - counts + drawn_pulls @ slopes
    changes += roughness * expected * rng.normal(size=changes.shape)
    changes[:, 1:] *= np.sqrt(max(goodness.reduced, 1)) if goodness.p_value < 1e-3 else 1
    changes[:, 0] -= strays * rng.random(REPLICAS)
    if blends is not None:  # another blend is miscounted differently
        top = outcomes.resolved
        changes -= amounts[top] * (blends - blends[0]) @ outcomes.response(pulls)[top:]
    changes[0] = drawn_pulls[0] = 0
    rotation, design = np.linalg.qr(whitening @ response.T)
    targets = (seen + changes) @ whitening.T @ rotation
    steps = _falling_top(sources, design, targets[0])
    replicas = np.array([steps @ least_squares(design @ steps, target) for target in targets])
    drawn_pulls = (seen + changes - replicas @ response) @ following.T - drawn_pulls
    return Unfolding(sources, counts, replicas, drawn_pulls, goodness, blends)


def _falling_blends(outcomes: Outcomes, counts: Floats, rng: np.random.Generator) -> Floats:
    """Replicas × photon numbers: a top class that goes on falling about as the classes below it do."""
    ratio = min(counts[-2] / max(counts[-3:-1].sum(), 1), SLOWEST_TOP_FALL)
    ratios = ratio ** np.exp(FALL_DOUBT * deviates(rng, REPLICAS))
    return np.asarray(ratios[:, None] ** np.abs(np.arange(len(outcomes.peaks.peaks) + 1) - outcomes.resolved))


def _falling_top(sources: Sources, design: Floats, target: Floats) -> Floats:
    """Sources × steps, whose sums are the amounts in which P(n + 2) <= P(n) among the merged peaks.

    Left free, their light jumps from peak to peak by chance. Counts that need a rise get any amounts.
    """
    free = np.eye(design.shape[1])
    falling = free.copy()
    for number in range(sources.outcomes.resolved + 2, len(sources.pooling)):
        falling[:, number] += falling[:, number - 2]
    misses = [
        np.sum((design @ one @ least_squares(design @ one, target) - target) ** 2) for one in (free, falling)
    ]
    return falling if misses[1] - misses[0] < NEEDED else free


def _judged(counts: Floats, expected: Floats, noise: Floats, pulls: Floats, sources: int) -> Goodness:
    plain = judge(counts[1:], expected[1:], 0)
    filled = expected > 1
    chi2 = ((counts - expected) ** 2 / noise)[filled].sum() + pulls @ pulls
    return Goodness(chi2=float(chi2), dof=max(int(filled.sum()) - sources, 1), misfit=plain.misfit)
