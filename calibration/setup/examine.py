"""Measures a set-up's condition: it undoes what it has found and looks again, until nothing is left."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ...recordings.traces import Traces
from ..calibration import Calibration
from .changes import UNCHANGED, Changes, undone
from .condition import FEW_EMPTIES, LEAST_CLICKS, OTHER_SYNC_SHAPE, Condition, read_condition, without_strays
from .first_look import first_look
from .known_peaks import STILL, Binned, KnownPeaks, Movement
from .readings import Sight

ROUNDS, SETTLED = 12, 0.4  # in standard errors
FEW_CLICKS, MOSTLY = 0.02, 0.9  # of the records
SLIGHT = 0.5  # a `Condition.flaw` that leaves nothing to look for
CLEARLY = 0.7  # times the flaw of the best explanation so far
PLAIN_SINGLES = 0.08  # of the clicks
RECOVERY_SHIFT = 0.12  # of the one-photon peak's width: how far recovering clicks usually seem to move it
NARROWER = 0.12  # of the one-photon peak's variance


def examine(
    calibration: Calibration, peaks: KnownPeaks | None, records: Traces, start: Changes = UNCHANGED
) -> Condition:
    """The condition of these records, which are in codes and in memory.

    The explanation nearest to `start` stands unless it is wanting. Only then may peaks trade numbers.
    """
    best = near = _settled(calibration, peaks, records, start, search=False)
    has_clicks = near.clicks >= max((1 - near.empty) / 2, FEW_CLICKS) * len(records)
    if has_clicks and near.flaw < SLIGHT and (near.peaks is None or near.peaks.has_singles):
        return near
    starts = _other_starts(calibration, peaks, records, near)
    for other_start in islice(starts, 2 if has_clicks and near.flaw < SLIGHT else None):
        other = _settled(calibration, peaks, records, other_start, search=True)
        if _is_better(other, best) and (best := other).flaw < SLIGHT:
            break
    return best


def examine_peaks(
    calibration: Calibration, peaks: KnownPeaks, histogram: Binned, empty: float, shapes_hold: bool
) -> Condition:
    """The condition that a histogram alone shows. It has no `changes`, only peaks that have moved."""

    def starting_at(start: Movement) -> Condition:
        found = without_strays(calibration, peaks.find(histogram, start), empty)
        if not shapes_hold:
            doubt = np.diag([(RECOVERY_SHIFT * peaks.width_ps) ** 2, 0, 0])
            shift = Movement(found.movement.shift_ps)
            found = replace(found, misfit=0.0, movement=shift, covariance=found.covariance + doubt)
        return Condition(clicks=int(histogram.counts.sum()), empty=empty, peaks=found)

    def as_if_undone(condition: Condition) -> Condition:
        assert condition.peaks is not None
        return replace(
            condition,
            peaks=replace(condition.peaks, movement=condition.peaks.movement._replace(shift_ps=0.0)),
        )

    near, far = starting_at(STILL), starting_at(peaks.search(histogram))
    return far if _is_better(as_if_undone(far), as_if_undone(near)) else near


def _other_starts(
    calibration: Calibration, peaks: KnownPeaks | None, records: Traces, near: Condition
) -> Iterator[Changes]:
    of_sync = None
    if near.errors.sync_gain < np.inf and near.sync_shape < OTHER_SYNC_SHAPE and near.triggered > MOSTLY:
        of_sync = Changes(sync_gain=near.changes.sync_gain, sync_baseline=near.changes.sync_baseline)
    if peaks is not None:
        yield of_sync or UNCHANGED
    if (rough := first_look(calibration, records, of_sync)) is not None:
        yield rough
        if peaks is not None and calibration.setup is not None:
            # More light brings the mean pulse forward, so the true delay may be longer than it looks.
            yield from (rough._replace(delay_ps=rough.delay_ps + gaps * peaks.gap_ps) for gaps in (0.7, 1.4))


def _is_better(other: Condition, best: Condition) -> bool:
    if other.clicks < max(best.clicks / 2, LEAST_CLICKS):
        return False
    if other.clicks > 2 * best.clicks:
        return not best.fires_elsewhere or (other.unexplained <= 1 and other.recovering < MOSTLY)
    may_be_bright = best.empty < FEW_EMPTIES and best.peaks is not None and not best.peaks.anchored
    if (
        may_be_bright
        and best.unexplained <= 1
        and (other.peaks is None or other.peaks.weights[0] < PLAIN_SINGLES)
    ):
        return False  # the merged peaks of bright light pass for those of slightly less, moved
    if other.peaks is None or best.peaks is None or other.peaks.has_singles == best.peaks.has_singles:
        return best.flaw > SLIGHT and other.flaw < CLEARLY * best.flaw
    # Any loss leaves single photons, so an explanation without them needs good cause.
    if best.peaks.has_singles:
        return best.flaw > 2 and other.flaw < SLIGHT
    # Light without single photons, or single photons that come early? Theirs is the widest peak.
    is_as_wide = other.peaks.blur > 2 * other.peaks.blur_error * may_be_bright - NARROWER
    return (best.flaw > SLIGHT and other.flaw < CLEARLY * best.flaw) or (other.flaw < SLIGHT and is_as_wide)


def _settled(
    calibration: Calibration, peaks: KnownPeaks | None, records: Traces, start: Changes, *, search: bool
) -> Condition:
    changes = start
    for _ in range(ROUNDS):
        sight = Sight.of(calibration, undone(calibration, records, changes))
        left = read_condition(calibration, peaks, sight, search=search)
        if left.clear_changes(SETTLED) == UNCHANGED:
            break
        changes = changes.then(left.changes)
    # What only the first look could see is gross, and so beyond doubt.
    is_gross = np.isinf(left.errors) & np.not_equal(start, UNCHANGED)
    errors = np.where(is_gross, (0.05, 1e12 / calibration.sample_rate / 4, np.inf, 0.05, np.inf), left.errors)
    errors *= np.abs([changes.gain, 1, changes.gain, changes.sync_gain, changes.sync_gain])
    return replace(left, changes=changes, errors=Changes(*errors))
