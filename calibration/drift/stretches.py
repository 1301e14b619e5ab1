"""Cuts a recording into stretches within which its set-up held still, and assesses each of them."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.progress import progress
from ...waveforms.traces import Traces
from ..calibration import Calibration
from .assess import RECORDED, Assessment, assess
from .changes import UNCHANGED, Changes, for_codes, in_codes
from .estimate import CHANCE, estimate
from .evidence import Evidence, find_steps, measure
from .readings import Sight

MOST_CELLS = 20_000  # a longer recording is cut only between groups of records
MOST_RECORDS, MOST_SAMPLES = 8000, 1 << 24  # of a stretch, to assess it by


class Stretch(NamedTuple):
    """The records from `start` to just before `stop`."""

    start: int
    stop: int
    assessment: Assessment


def is_steady(calibration: Calibration, sample: Evidence, records: int) -> bool:
    """Whether a sample of a recording shows so little drift that it need not be read again."""
    cuts = find_steps(calibration, [sample], records, max(records // 4000, 256))
    return all(estimate(calibration, sample.between(*ends)).is_slight for ends in pairwise(cuts))


def assess_recording(calibration: Calibration, traces: Traces) -> list[Stretch]:
    """The stretches of a prepared recording, in order."""
    records, calibration = in_codes(calibration, traces), for_codes(calibration)
    if not len(records):
        return []
    click = np.zeros(len(records), np.bool_)

    def evidence() -> Iterator[Evidence]:
        with progress(f"Looking for changes in {traces.name}", len(records)) as advance:
            start = 0
            for chunk in records.chunks():
                sight, rows = Sight.of(calibration, chunk), np.arange(start, start := start + len(chunk))
                click[rows] = sight.click
                yield measure(calibration, sight, rows)
                advance(len(chunk))

    def assessed(start: int, stop: int, last: Stretch | None) -> Stretch:
        """By records from all over it. In dim light, its clicks are added to them. In doubt, `last` lasts."""
        most = min(MOST_RECORDS, max(MOST_SAMPLES // records.snspd.shape[1], 500))
        rows, clicks = _spread(np.arange(start, stop), most), start + np.flatnonzero(click[start:stop])
        if np.count_nonzero(click[rows]) < min(len(clicks), most / 4):
            rows = np.union1d(_spread(rows, most // 2), _spread(clicks, most // 2))
        changes = last.assessment.drift.changes if last else UNCHANGED
        dilution = len(clicks) / (stop - start) / click[rows].mean() if click[rows].any() else 1
        sample = records[rows].rows(0, len(rows))
        return Stretch(start, stop, assess(calibration, sample, start=changes, dilution=dilution))

    # Light that changes makes cuts too, so neighbours that prove alike are assessed again as one.
    groups: list[list[Stretch]] = []
    cuts = find_steps(calibration, evidence(), len(records), MOST_CELLS)
    with progress(f"Measuring the set-up of {traces.name}", len(traces)) as advance:
        for start, stop in pairwise(cuts):
            stretch = assessed(start, stop, groups[-1][-1] if groups else None)
            found = stretch.assessment
            if groups and all(_are_alike(calibration, other.assessment, found) for other in groups[-1]):
                groups[-1].append(stretch)
            else:
                groups.append([stretch])
            advance(stop - start)
    return [assessed(first.start, rest[-1].stop, first) if rest else first for first, *rest in groups]


def _are_alike(calibration: Calibration, first: Assessment, second: Assessment) -> bool:
    """A stretch may only fit beside one that does not if the two clearly differ."""
    a, b, errors = first.drift, second.drift, 2 if first.fits == second.fits else CHANCE
    if min(a.unexplained, b.unexplained) > 1:
        return abs(math.log((a.shape + 0.005) / (b.shape + 0.005))) < 0.3
    steps = np.abs(np.subtract(a.changes, b.changes)) * Changes(1, 1, calibration.relies_on_baseline, 1, 1)
    apart = (steps > errors * np.hypot(a.errors, b.errors)).any()
    if a.peaks is not None and b.peaks is not None:
        differences = np.abs(np.subtract(a.peaks.movement, b.peaks.movement))
        apart |= (
            differences > (CHANCE, CHANCE, RECORDED.clear_blur) * np.hypot(a.peaks.errors, b.peaks.errors)
        ).any()
    is_as_loud = abs(a.noise - b.noise) + abs(a.sync_noise - b.sync_noise) < 0.15
    return max(a.unexplained, b.unexplained) <= 1 and is_as_loud and not apart


def _spread(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]
