"""Decides whether a drift does harm: to the records of a file, or to the clicks of a running core."""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...waveforms.traces import Traces
from ..calibration import Calibration
from ..peaks.shapes import Floats
from .causes import name_causes
from .changes import UNCHANGED, Changes, undone
from .estimate import FEW_FOR_PEAKS, LOUDER, OTHER_SHAPE, Drift, examine, response_of, with_peaks
from .readings import Sight, effect_between
from .response import MISFIT, SIGNIFICANT, STILL, Movement

# The error may rise by this part of the predicted one, plus this share of the clicks.
TOLERATED_PART, TOLERATED_SHARE = 0.15, 0.005
TOLERATED_BY_WAITS = 0.1  # more, in light whose waits move the peaks of a recovering detector by themselves
MEASURED = 1.5  # times as much, where the peaks themselves show the harm or tracking is about to undo it


class Policy(NamedTuple):
    """doubt: the standard errors in favour of the set-up. clear_blur: those that show wider peaks."""

    doubt: float
    clear_blur: float
    tolerance: float = 1.0


# A run is assessed again and again, and a recording once.
RECORDED, LIVE, TRACKED = Policy(0, 3.2), Policy(3, SIGNIFICANT), Policy(3, SIGNIFICANT, MEASURED)


@dataclass(frozen=True, eq=False)
class Assessment:
    """changes: those of the drift's that are beyond doubt.

    fits: whether the clicks can be counted as they are. fits_undone: the same once the changes are undone.
    causes: what has moved, each as part of a sentence.
    error: the estimated share of clicks with a wrong number; None where it cannot be told.
    consequence: a sentence on that, without its full stop.
    """

    drift: Drift
    changes: Changes
    fits: bool
    fits_undone: bool
    causes: tuple[str, ...]
    error: float | None = None
    consequence: str = "Many clicks may get a wrong number"


def assess(
    calibration: Calibration,
    records: Traces | None,
    policy: Policy = RECORDED,
    *,
    start: Changes = UNCHANGED,
    in_force: Calibration | None = None,
    counted: Drift | None = None,
    dilution: float = 1.0,
) -> Assessment:
    """Of records in memory, under a calibration for codes (see `for_codes` and `in_codes`).

    start: what was found last. in_force: how the clicks are counted, if tracking has adjusted that.
    counted: the peaks in a core's histogram, which holds far more clicks than its few records.
    dilution: how much rarer clicks are in the light than in these records, if those were picked for them.
    """
    drift, effect, lost, response = Drift(), STILL, 0.0, response_of(calibration)
    if records is not None:
        drift = examine(calibration, records, start, dilution)
        sight = Sight.of(in_force or calibration, records)
        if (likeliest := drift.changes if in_force else clear_changes(calibration, drift)) != UNCHANGED:
            restored = Sight.of(calibration, undone(calibration, records, likeliest))
            effect, lost = effect_between(restored, sight)
    changes, left = clear_changes(calibration, drift), _left_over(calibration, drift, policy)
    causes, is_explained = name_causes(calibration, records, drift, changes, left), drift.unexplained <= 1
    if response is None or calibration.statistics is None:
        is_harmless = max(abs(changes.gain - 1), abs(changes.sync_gain - 1)) < 0.1 and lost < TOLERATED_SHARE
        return Assessment(drift, changes, is_explained and is_harmless, is_explained, causes)

    if counted is None and records is not None and sight.telling.sum() >= FEW_FOR_PEAKS:
        histogram = response.binned(sight.projected_ps[sight.telling])
        counted = with_peaks(calibration, histogram, Drift(empty=1 - dilution * sight.click.mean()))
    # Few clicks of dim light have several photons, but a g2 rests on them. So both lights count.
    shown, intervals = counted.peaks if counted else None, calibration.intervals_ps
    strangeness = shown.strangeness if shown else 0.0
    is_strange = strangeness > 0.5
    peaks = shown if is_strange else drift.peaks or shown
    light = peaks.weights if peaks else response.calibration_light
    lights = np.array([light, light if is_strange else response.calibration_light])
    usual = lights @ response.wrong_shares(intervals)
    tolerated = policy.tolerance * (TOLERATED_SHARE + TOLERATED_PART * calibration.statistics.error)
    tolerated += TOLERATED_BY_WAITS * strangeness

    def added(movement: Movement, doubts: ArrayLike = (0, 0)) -> Floats:
        """Trials × lights of added errors, with shift and stretch off by 0 and by up to `doubts`."""
        offs = sorted(product(*(np.unique(np.linspace(-by, by, 5)) for by in np.ravel(doubts))), key=any)
        wrong = [response.wrong_shares(intervals, Movement(*np.add(movement, (*off, 0)))) for off in offs]
        return np.asarray(wrong @ lights.T - usual)

    harms = added(left.then(effect), policy.doubt * np.array(drift.place_errors) * (effect != STILL))
    harms += lost * (1 - usual - harms)
    fits = is_explained and harms.max(axis=1).min() <= tolerated
    fits_undone = is_explained and added(left).max() <= tolerated
    # The peaks, as they were counted, show the harm directly: in strange light, nothing else does.
    if counted and shown and not (drift.faults or lost > tolerated):
        if fits or is_strange:
            harms = added(moved := _left_over(calibration, counted, policy))
            fits = (is_explained := counted.unexplained <= 1) and harms.max() <= tolerated
            causes = causes * (not is_strange) or name_causes(calibration, None, counted, UNCHANGED, moved)
        elif shown.misfit < MISFIT / 2 and min(shown.weights[:2]) > 0.1:
            # It is at most what their errors allow. Peaks that stand apart are taken at their word.
            *doubts, blur = 1.5 * shown.errors * (response.gap_ps < SIGNIFICANT * response.width_ps)
            fits = added(shown.movement.then(Movement(variance=blur)), doubts).max() <= MEASURED * tolerated

    found = Assessment(drift, changes, bool(fits), bool(fits_undone), causes)
    if (not is_explained or drift.shape > OTHER_SHAPE / 2) and lost < 0.9:
        return found
    now, in_usual = 100 * (usual + harms[0])
    consequence = f"About {now:.0f} % of the clicks get a wrong number"
    if is_explained and harms[0, 0] <= tolerated:
        consequence = f"In the calibration's light, about {in_usual:.0f} % of the clicks would be wrong"
    return replace(found, error=float(now / 100), consequence=consequence)


def clear_changes(calibration: Calibration, drift: Drift, errors: float = SIGNIFICANT) -> Changes:
    """The changes that exceed so many standard errors. A baseline that no count relies on is none."""
    changes = drift.clear_changes(errors)
    is_idle = not calibration.relies_on_baseline and changes._replace(baseline=0.0) == UNCHANGED
    return UNCHANGED if is_idle else changes


def _left_over(calibration: Calibration, drift: Drift, policy: Policy) -> Movement:
    """What the peaks clearly show with the changes undone, and the blur that more noise must bring."""
    errors, variance = [SIGNIFICANT, SIGNIFICANT, policy.clear_blur], 0.0
    movement = drift.peaks.clear_movement(errors) if drift.peaks else STILL
    if setup := calibration.setup:
        noises = (setup.snspd.noise, drift.noise), (setup.sync.noise if setup.sync else 0, drift.sync_noise)
        for channel, (noise, factor) in zip(calibration.channels, noises, strict=False):
            gain = (channel.weights_ps**2).sum(axis=1).mean()
            variance += gain * noise**2 * (factor**2 - 1) * (factor > LOUDER)
    return movement._replace(variance=max(movement.variance, variance))
