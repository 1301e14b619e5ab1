"""Each click's likely photon number, from the peaks of a projection. The core's filter learns from these."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..peaks.model import PeakFit
from ..peaks.selection import KnownLight, explain
from ..peaks.shapes import Floats
from ..peaks.spacing import NUMBERS, PEAKS
from .clicks import MIN_FIT_CLICKS, Clicks
from .features import Features

REFERENCE_WEIGHT = 0.4  # at most, against all bright clicks: a filter must suit every photon number
HIGH_WEIGHT = 0.2  # of clicks with more photons than the classes tell apart


@dataclass(frozen=True, kw_only=True, eq=False)
class Peaks:
    """A projection of all clicks, and its peaks in the `fitted` recordings, which are the rows of `fit`."""

    clicks: Clicks
    values: Floats
    fitted: tuple[int, ...]
    fit: PeakFit

    @cached_property
    def is_bright(self) -> NDArray[np.bool_]:
        """The clicks of the fitted recordings, other than a reference's."""
        return self.clicks.among(np.compress(self.fit.histograms.is_bright, self.fitted).tolist())

    @cached_property
    def is_reference(self) -> NDArray[np.bool_]:
        """The clicks of a reference that is fitted."""
        return self.clicks.among(self.fitted) & ~self.is_bright

    @cached_property
    def posteriors(self) -> Floats:
        """Clicks × peaks: the chance of each photon number. A reference that is not fitted counts as one."""
        chances, grid = np.zeros((len(self.values), PEAKS)), self.fit.grid_ps(1001)
        if (reference := self.clicks.reference) is not None:
            chances[self.clicks.rows(reference)] = np.eye(PEAKS)[0]
        for recording, weights in zip(self.fitted, self.fit.weights, strict=True):
            rows = self.clicks.rows(recording)
            places = np.clip((self.values[rows] - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1.001)
            cell, table = places.astype(np.intp), self.fit.peak_chances(grid, weights).T
            chances[rows] = table[cell] + (places - cell)[:, None] * np.diff(table, axis=0)[cell]
        return chances


@dataclass(frozen=True, kw_only=True, eq=False)
class Labels(Peaks):
    """The peaks of the best projection of the features, which the core could not run.

    weights: of the features, which give `values` roughly.
    usual: which clicks look like the rest.
    """

    features: Features
    weights: Floats
    usual: NDArray[np.bool_]

    def importance(self, classes: int, *, with_reference: bool) -> Floats:
        """Each click's weight in a filter that is to tell `classes` apart."""
        by_number = np.where(classes + 1 >= NUMBERS, 1, HIGH_WEIGHT) * (NUMBERS < PEAKS)
        dim = min(REFERENCE_WEIGHT * self.is_bright.sum() / max(self.is_reference.sum(), 1), 1)
        by_recording = self.is_bright + with_reference * dim * self.is_reference
        return np.asarray(by_recording * self.usual * (self.posteriors @ by_number))

    def class_means(self, values: Floats) -> Floats:
        """The mean of `values` for each photon number, in the bright recordings."""
        chances = self.posteriors[self.is_bright & self.usual]
        return np.asarray(values[self.is_bright & self.usual] @ chances / (chances.sum(axis=0) + 1e-9))

    def separation(self, values: Floats) -> float:
        """How much higher `values` are for two photons than for one, in their widths for those."""
        rows, means = self.is_bright & self.usual, self.class_means(values)[:2]
        variance = np.average((values[rows, None] - means) ** 2, weights=self.posteriors[rows, :2] + 1e-12)
        return float((means[1] - means[0]) / np.sqrt(variance + 1e-300))


def find_peaks(
    clicks: Clicks, values: Floats, recordings: Sequence[int], known: KnownLight, posteriors: Floats | None
) -> Peaks:
    """The peaks of `values`, with a reference to place the first of them, or without if that does better.

    known: its laws hold, and any numbering. The rest is taken from the recordings.
    """
    tried = []
    for fitted, reference in _roles(clicks, values, tuple(recordings)):
        counts = [clicks.counts[index] for index in fitted]
        shares = tuple((recording.clicks, recording.triggered) for recording in counts)
        light = replace(known, reference=reference, mu=tuple(c.mu for c in counts), click_shares=shares)
        fit = explain(
            clicks.parts(values, fitted),
            light,
            None if posteriors is None else clicks.parts(posteriors, fitted),
        )
        # Only the user can say that dim light is single photons and not pairs, unless a law bears that out.
        if reference is None or fitted[reference] == clicks.reference or fit.law != "free":
            tried.append(Peaks(clicks=clicks, values=values, fitted=fitted, fit=fit))
        if fit.is_sound and (fit.law != "free" or not fit.anchored or fit.working[0] > 0.2):
            break
    return max(
        tried,
        key=lambda peaks: (
            peaks.fit.is_sound,
            peaks.fit.is_law_tested and peaks.fit.is_sound,
            not peaks.fit.unexplained,
        ),
    )


def _roles(
    clicks: Clicks, values: Floats, recordings: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], int | None]]:
    """The recordings to fit, and which of them is the reference."""
    if clicks.reference in recordings:
        yield recordings, 0
        yield recordings[1:], None
        return
    yield recordings, None
    means = [
        part.mean() if len(part) >= MIN_FIT_CLICKS else np.inf for part in clicks.parts(values, recordings)
    ]
    if np.isfinite(means).sum() > 1:
        yield recordings, int(np.argmin(means))
