"""Finds what stands between peaks and photon numbers. Each problem names its cause, and what to record."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...support.errors import CalibrationError, PnrWarning
from ..peaks.evidence import LIKE_THE_REFERENCE, OPENING
from ..peaks.shapes import Floats
from .clusters import SCORES
from .directions import against_reference
from .features import HEIGHT, TIME, WHOLE_STEP
from .labels import Labels, Peaks
from .regression import least_squares

Code = Literal[
    "no peaks",
    "artefact",
    "recovery",
    "unexplained",
    "numbering",
    "unsteady",
    "reference",
    "recording",
    "error",
    "remark",
]
MOST_SHARED_NATS = 0.1  # of mutual information, between a projection and what no photon number depends on
EVEN_STEPS = 0.85  # the second step in height against the first
APART = 2.5  # widths, between peaks that show by themselves
VANISHING = 0.15  # the one-photon share in one part of a recording, against its highest in any
UNLIKE = 0.25  # gaps, between a reference's pulses and the lowest peak


@dataclass(frozen=True)
class Problem:
    """A reason to refuse. With the code "remark", it is only worth a warning."""

    code: Code
    text: str

    @property
    def is_of_direction(self) -> bool:
        """Whether it only shows that photon number lies in another projection, if in any."""
        return self.code in ("artefact", "recovery")


class Refusal(CalibrationError):
    def __init__(self, problem: Problem | str) -> None:
        """A text is that of another refusal, reworded."""
        self.code = problem.code if isinstance(problem, Problem) else None
        super().__init__(problem.text if isinstance(problem, Problem) else problem)


def report(problems: Iterable[Problem]) -> None:
    """Warn of each remark, up to the first real problem, and refuse that."""
    for problem in problems:
        if problem.code != "remark":
            raise Refusal(problem)
        warnings.warn(problem.text, PnrWarning, stacklevel=4)


def validate_labels(labels: Labels) -> list[Problem]:
    """Why these peaks may not be the photon numbers that they are taken for; the most basic first."""
    problems = [*_other_causes(labels), *unexplained(labels)]
    if (text := labels.fit.problem) is not None:
        problems.append(Problem("no peaks" if text.startswith(OPENING) else "numbering", text))
    # Sharpening can part any two recordings a little, so merged peaks need a difference that no label touched.
    masks = labels.is_bright & labels.usual, labels.is_reference & labels.usual
    if (
        labels.fit.merged
        and labels.fit.anchored
        and not against_reference(labels.features, labels.clicks, *masks)
    ):
        problems.append(Problem("no peaks", f"{OPENING}: {LIKE_THE_REFERENCE}"))
    return [*problems, *_unsteady(labels), *(p for p in reference_problems(labels) if p.code != "remark")]


def unexplained(peaks: Peaks) -> Iterator[Problem]:
    for row in peaks.fit.unexplained[::-1]:
        yield Problem(
            "unexplained",
            f"{peaks.clicks.counts[peaks.fitted[row]].name}: photon-number peaks leave "
            f"{peaks.fit.goodness[row].misfit:.0%} of its clicks unexplained. A gain, a bias or a delay may have "
            "jumped while it was recorded, other light may reach the detector, or the sync may not be the "
            "laser's own. Record again.",
        )


def reference_problems(labels: Labels) -> Iterator[Problem]:
    """A reference that did not place the peaks is a second opinion on which one is the first."""
    clicks, features, fit = labels.clicks, labels.features, labels.fit
    if clicks.reference is None or fit.anchored:
        return
    values, rows = labels.values, labels.is_bright & labels.usual
    if not clicks.counts[0].keeps_time:  # and has neither a time nor a tail
        terms = np.c_[
            np.ones(len(values)), features.columns[:, : -features.history_columns - features.tail_columns]
        ]
        amounts = least_squares(terms, values, rows)
        ways = [terms[:, 2:] @ amounts[2:]]
    else:  # its delay may differ
        ways = [values, values - features.columns[:, TIME] * labels.weights[TIME]]
    offset = (
        min((np.median(way[clicks.rows(0)]) - labels.class_means(way)[0] for way in ways), key=abs)
        / fit.gap_ps
    )
    name = clicks.counts[0].name
    if offset < -2 * UNLIKE:
        yield Problem(
            "reference",
            f"The pulses of {name} lie {-offset:.1f} photons below the lowest peak of the other "
            "recordings. Either those hold no one-photon clicks: use less light. Or a gain changed: record "
            "again, or calibrate without the reference.",
        )
    elif abs(offset) > UNLIKE:
        finding = f"The pulses of {name} differ from the lowest peak of the other recordings in more than their delay"
        remedy = "Check that no gain changed, and that the reference is dim."
        if fit.law == "free":
            yield Problem("reference", f"{finding}, and no law of light says which peak is which. {remedy}")
        else:
            yield Problem("remark", f"{finding}, so the calibration rests on those alone. {remedy}")


def _other_causes(labels: Labels) -> Iterator[Problem]:
    """Anything discrete makes peaks: the sample clock's phase, and the laser periods since the last click."""
    features, fit, rows = labels.features, labels.fit, labels.is_bright & labels.usual
    if _shared_nats(labels.values[rows], features.bank[rows]) > MOST_SHARED_NATS:
        yield Problem(
            "artefact",
            f"{OPENING}: the only peaks follow the sample clock's phase. Use a faster sample rate, or more of the ADC's range.",
        )
    heights, early_ps = labels.class_means(features.heights), labels.class_means(features.early_ps)
    if features.counts_by_height and heights[1] < (WHOLE_STEP - 0.1) * heights[0]:
        yield Problem(
            "artefact",
            f"{OPENING}: the pulses' heights show steps that are no whole photons. Lower the noise.",
        )
    terms = np.c_[np.ones(len(rows)), features.history]
    predicted = terms[rows] @ least_squares(terms, labels.values, rows)
    # Peaks of photon number show among clicks with the same history, too.
    is_predictable = (
        predicted.var() > 0.7 * (labels.posteriors[rows] @ labels.class_means(labels.values)).var()
    )
    # A detector that has recovered less cannot absorb more.
    low = rows & (features.gains < np.quantile(features.gains[rows], 0.1) + 0.01)
    is_reversed = (
        labels.posteriors[low, 0].mean() < labels.posteriors[rows, 0].mean() - 0.1 - low.sum() ** -0.5
    )
    is_late_and_low = early_ps[1] < early_ps[0] and labels.separation(features.heights) < -1
    # Pulses regain their height in shrinking steps. The times, a reference or a laser's law rule that out.
    levels_off = (
        heights[2] - heights[1] < EVEN_STEPS * (heights[1] - heights[0])
        and heights[1] < (WHOLE_STEP + 0.1) * heights[0]
    )
    is_unproven = not (features.shows_recovery or fit.anchored or (fit.law == "laser" and fit.is_law_tested))
    if (
        is_predictable
        or is_reversed
        or is_late_and_low
        or (levels_off and is_unproven and _shows_only_in_height(labels))
    ):
        yield Problem(
            "recovery",
            f"{OPENING}: the only peaks may be those of the detector's recovery, whose pulses grow with the time since "
            "the last click. Add a dim reference at the same laser rate, and record continuously or with trigger times.",
        )


def _shows_only_in_height(labels: Labels) -> bool:
    features, rows = labels.features, labels.is_bright & labels.usual
    if features.counts_by_height or labels.separation(features.heights) < APART:
        return features.counts_by_height
    others = np.c_[
        np.ones(len(rows)), np.delete(features.columns, HEIGHT, axis=1)[:, : -features.history_columns]
    ]
    return labels.separation(others @ least_squares(others, labels.posteriors @ SCORES[:, 0], rows)) < APART


def _shared_nats(values: Floats, groups: NDArray[np.int64]) -> float:
    """The mutual information of the two, beyond that of chance."""
    level = np.searchsorted(np.quantile(values, np.arange(1, 8) / 8), values)
    joint = np.bincount(8 * groups + level, minlength=8 * (groups.max() + 1)).reshape(-1, 8) / len(values)
    return float(
        special.rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()
        - joint.size / len(values)
    )


def _unsteady(labels: Labels) -> Iterator[Problem]:
    """The fit knows nothing of the clicks' order. A peak that comes and goes in it is no photon number."""
    for recording in labels.fitted:
        singles = labels.posteriors[labels.clicks.rows(recording), 0]
        parts = np.array_split(singles, int(np.clip(singles.sum() // 100, 1, 16)))
        shares = [part.mean() for part in parts if len(part)]
        if shares and min(shares) < VANISHING * max(shares):
            yield Problem(
                "unsteady",
                f"{labels.clicks.counts[recording].name}: its lowest peak holds {max(shares):.0%} of the clicks in one "
                f"part of the recording and {min(shares):.0%} in another. A gain or the detector's bias has "
                "jumped, or the light became far brighter. Record again, and keep the set-up steady.",
            )
