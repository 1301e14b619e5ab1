"""Finds what stands between peaks and photon numbers. Each problem names its cause, and what to record."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from ...support.errors import CalibrationError, PnrWarning
from ..peaks.evidence import LIKE_THE_REFERENCE, MIN_OTHERS, OPENING, shows_peaks
from ..peaks.histogram import ENOUGH_CLICKS, EVEN_STEPS
from .directions import against_reference
from .features import HEIGHT, WHOLE_STEP
from .labels import Labels
from .regression import least_squares, predicted

MOST_SHARED_NATS = 0.1  # of mutual information, between a projection and the sample clock's phase
MOST_PREDICTED = 0.7  # of the variance between the peaks, by what came before the pulse
APART = 2.5  # widths, between peaks that show by themselves
VANISHING = 0.15  # the one-photon share in one part of a recording, against its highest in any
UNLIKE = 0.25  # gaps, between a reference's pulses and the lowest peak


class Problem(NamedTuple):
    """A reason to refuse. With the code "remark", it is only worth a warning."""

    code: Literal["recording", "no peaks", "artefact", "numbering", "misfit", "remark"]
    text: str


class Refusal(CalibrationError):
    pass


def report(problems: Iterable[Problem]) -> None:
    """Warn of each remark, up to the first real problem, and refuse that."""
    for code, text in problems:
        if code != "remark":
            raise Refusal(text, code)
        warnings.warn(text, PnrWarning, stacklevel=4)


def validate_labels(labels: Labels) -> list[Problem]:
    """Why these peaks may not be the photon numbers that they are taken for; the most basic first."""
    fit, problems, has_peaks = labels.fit, [*_artefacts(labels)], shows_peaks(labels.fit)
    found = [Problem("numbering" if has_peaks else "no peaks", fit.problem)] if fit.problem else []
    problems += [*unexplained(labels), *found] if has_peaks else [*found, *unexplained(labels)]
    # Sharpening can part any two recordings a little, so merged peaks need a difference that it did not make.
    masks = labels.is_bright, labels.is_reference
    if fit.merged and fit.anchored and not against_reference(labels.features, labels.clicks, *masks):
        problems.append(Problem("no peaks", f"{OPENING}: {LIKE_THE_REFERENCE}"))
    return [*problems, *_unsteady(labels), *(p for p in reference_problems(labels) if p.code != "remark")]


def unexplained(labels: Labels) -> Iterator[Problem]:
    for row in labels.fit.unexplained[::-1]:
        yield Problem(
            "misfit",
            f"{labels.clicks.counts[labels.fitted[row]].name}: photon-number peaks leave "
            f"{labels.fit.goodness[row].misfit:.0%} of its clicks unexplained. A gain, a bias or a delay may "
            "have jumped while it was recorded, or other light may reach the detector. Record again.",
        )


def reference_problems(labels: Labels) -> Iterator[Problem]:
    """A reference that did not place the peaks is a second opinion on which one is the first."""
    clicks, features, fit = labels.clicks, labels.features, labels.fit
    if clicks.reference is None or fit.anchored:
        return
    ways = [labels.values, labels.values - labels.time_slope * features.early_ps]  # its delay may differ
    if not clicks.counts[0].keeps_time:  # and so has neither a time nor a tail
        head = features.columns[:, : -features.history_columns - features.tail_columns]
        amounts = least_squares(np.c_[np.ones(len(head)), head], labels.values, labels.is_bright)
        ways = [head[:, HEIGHT:] @ amounts[1 + HEIGHT :]]
    offsets = (np.median(way[clicks.rows(0)]) - labels.class_means(way)[0] for way in ways)
    offset, pulses = min(offsets, key=abs) / fit.gap_ps, f"The pulses of {clicks.counts[0].name}"
    if offset < -2 * UNLIKE:
        yield Problem(
            "numbering",
            f"{pulses} lie {-offset:.1f} photons below the lowest peak of the other recordings. Either those "
            "hold no one-photon clicks: use less light. Or a gain changed: record again, or calibrate "
            "without the reference.",
        )
    elif abs(offset) > UNLIKE:
        finding = f"{pulses} differ from the lowest peak of the other recordings in more than their delay"
        remedy = "Check that no gain changed, and that the reference is dim."
        if fit.law == "free":
            yield Problem("numbering", f"{finding}, and no law of light says which peak is which. {remedy}")
        else:
            yield Problem("remark", f"{finding}, so the calibration rests on those alone. {remedy}")


def _artefacts(labels: Labels) -> Iterator[Problem]:
    """Anything discrete makes peaks: the clock's phase, an ADC's levels, the periods since the last click."""
    first, second = labels.class_means(labels.features.heights)[:2]
    if _is_recovery(labels):
        yield Problem(
            "artefact",
            f"{OPENING}: the only peaks may be those of the detector's recovery, whose pulses grow with the "
            "time since the last click. Add a dim reference at the same laser rate.",
        )
    if _follows_clock(labels) or (labels.features.counts_by_height and second < WHOLE_STEP * first):
        remedy = "Use a faster sample rate, or more of the ADC's range."
        yield Problem("artefact", f"{OPENING}: the only peaks are made by the sampling. {remedy}")


def _is_recovery(labels: Labels) -> bool:
    features, fit, rows = labels.features, labels.fit, labels.is_bright
    # Photon numbers differ among clicks with the same history, too.
    between = (labels.posteriors[rows] @ labels.class_means(labels.values)).var()
    if predicted(features.history, labels.values, rows)[rows].var() > MOST_PREDICTED * between:
        return True
    # A detector that has recovered less cannot absorb more.
    singles = labels.posteriors[:, 0]
    low = rows & (features.gains <= np.quantile(features.gains[rows], 0.1))
    if singles[low].mean() < singles[rows].mean() - 0.1 - low.sum() ** -0.5:
        return True
    # Nor do more photons make a pulse both later and lower, or far lower.
    first, second, third = heights = labels.class_means(features.heights)[:3]
    by_height, is_filled = labels.separation(features.heights), fit.working[:3] > MIN_OTHERS / 10
    is_far_lower = heights[is_filled].min(initial=first) < first / WHOLE_STEP
    if is_far_lower or (by_height < -1 and labels.separation(features.early_ps) < 0):
        return True
    # Where no wait is known, pulses that regain their height in shrinking steps change in little else.
    dim = features.heights[labels.clicks.recording == labels.clicks.reference]
    is_lowest = fit.anchored or (len(dim) and np.median(dim) < first)  # which recovered pulses never are
    if is_lowest or labels.clicks.knows_last_clicks or (fit.law == "laser" and fit.is_law_tested):
        return False
    is_small, shrinks = second < (WHOLE_STEP + 0.2) * first, (third - second) / (second - first + 1e-9)
    levels_off = shrinks < EVEN_STEPS if is_small else shrinks < EVEN_STEPS**2 and is_filled[2]
    others = np.delete(features.columns, HEIGHT, axis=1)[:, : -features.history_columns]
    by_others = labels.separation(predicted(others, labels.values, rows))
    return bool(levels_off and (features.counts_by_height or by_height > APART > by_others))


def _follows_clock(labels: Labels) -> bool:
    """Whether the projection and the edge's place between two samples have information in common."""
    values, bank = labels.values[labels.is_bright], labels.features.bank[labels.is_bright]
    level = np.searchsorted(np.quantile(values, np.arange(1, 8) / 8), values)
    joint = np.bincount(8 * bank + level, minlength=8 * (bank.max() + 1)).reshape(-1, 8) / len(values)
    shared_nats = special.rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()
    return bool(shared_nats > MOST_SHARED_NATS + joint.size / len(values))


def _unsteady(labels: Labels) -> Iterator[Problem]:
    """The fit knows nothing of the clicks' order. A peak that comes and goes in it is no photon number."""
    for recording in labels.fitted:
        singles = labels.posteriors[labels.clicks.rows(recording), 0]
        parts = np.array_split(singles, int(np.clip(singles.sum() // ENOUGH_CLICKS, 1, 16)))
        shares = [part.mean() for part in parts if len(part)]
        if shares and min(shares) < VANISHING * max(shares):
            yield Problem(
                "misfit",
                f"{labels.clicks.counts[recording].name}: its lowest peak holds {max(shares):.0%} of the "
                f"clicks in one part of the recording and {min(shares):.0%} in another. A gain or the "
                "detector's bias has jumped, or the light became far brighter. Record again, and keep the "
                "set-up steady.",
            )
