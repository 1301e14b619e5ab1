"""How the set-up of some records differs from a calibration's, as far as one look at them shows.

The pulses and the peaks each give evidence: where more photons only make a pulse earlier, a delay shows in
the peaks alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..calibration import Calibration
from ..learning.paper import slope_per_ps
from ..peaks.shapes import Floats
from ..projection import banks_of, is_clipped
from ..pulses.gather import LONG_AGO
from .changes import UNCHANGED, UNMEASURED, Changes
from .known_peaks import NO_SINGLES, STILL, FoundPeaks, KnownPeaks
from .readings import (
    ROUNDING,
    Sight,
    SyncReadings,
    gain_and_delay_evidence,
    mean_departure,
    read_pulses,
    white_noise,
)

LEAST_CLICKS, LEAST_PEAK_CLICKS = 8, 30
LEAST_ERROR = 0.001  # of a pulse's height
LIKELY_GAIN, LIKELY_DELAY = 0.2, 0.75  # a share, and samples: the largest step, too
NEARLY_RIGHT = 0.03  # heights must be this close before the peaks mean anything
ROUGH_FIT = 0.2  # and the peaks may leave this share of the clicks unexplained
OTHER_SHAPE, OTHER_SYNC_SHAPE = 0.015, 0.03  # rms, as shares of the height
MISFIT = 0.05  # of the clicks
LOUDER, LEAST_NOISE_CLICKS = 1.1, 100  # noise is believed to have risen from this factor on
STRAYS_IN_EMPTIES, MOST_STRAYS = 0.03, 0.12  # of the empty records, and of the clicks
FEW_EMPTIES, MANY_EMPTIES = 0.002, 0.05  # of the records
MOSTLY_CLIPPED = 0.8
PAIRED = 0.25  # of the clicks have two photons, in light of pairs that has lost none
LEAST_TIMED, TIMED_SHARE, TIMED_WITHIN = 10, 0.05, 4  # records, a share of them, and samples


@dataclass(frozen=True, kw_only=True, eq=False)
class Condition:
    """How a set-up differs. All but `changes` describes the records with those undone.

    errors: the standard error of each of `changes`; infinite where the records cannot tell.
    clicks: the number that came with the laser pulse.
    triggered, empty: the share of the records that have a trigger, and of those without a click.
    clipped: whether nearly all clicks are clipped, though the light is not bright.
    recovering: the share of those clicks that had another history than the calibration's.
    fires_elsewhere: whether the detector keeps time with the laser, but mostly outside the window.
    peaks: None if the calibration has none, or there are too few clicks.
    shape, sync_shape: by how much the mean pulse differs, as an rms share of its height.
    noise, sync_noise: as factors of the calibration's.
    """

    changes: Changes = UNCHANGED
    errors: Changes = UNMEASURED
    clicks: int = 0
    triggered: float = 0.0
    empty: float = 0.0
    clipped: bool = False
    recovering: float = 0.0
    fires_elsewhere: bool = False
    peaks: FoundPeaks | None = None
    shape: float = 0.0
    sync_shape: float = 0.0
    noise: float = 1.0
    sync_noise: float = 1.0

    def clear_changes(self, errors: float) -> Changes:
        """Those of `changes` that exceed so many standard errors."""
        each = zip(self.changes, UNCHANGED, self.errors, strict=True)
        return Changes(*(now if abs(now - usual) > errors * error else usual for now, usual, error in each))

    @property
    def lacks_first_peaks(self) -> bool:
        """Whether records are empty, yet hardly any has one photon or two. No steady light does that."""
        if self.peaks is None or self.empty < FEW_EMPTIES:
            return False
        singles, pairs = self.peaks.weights[:2] + 3 / self.clicks
        if self.empty > MANY_EMPTIES and singles < NO_SINGLES / 2:
            return bool(pairs < PAIRED)
        return bool(singles + pairs < min(self.empty, NO_SINGLES))

    @property
    def unexplained(self) -> float:
        """Above 1, the records differ from the calibration's in more than `changes`."""
        misfit = 0.0 if self.peaks is None else self.peaks.misfit
        return max(
            self.shape / OTHER_SHAPE,
            self.sync_shape / OTHER_SYNC_SHAPE,
            misfit / MISFIT,
            2 * (self.lacks_first_peaks or self.fires_elsewhere or self.clipped),
        )

    @property
    def flaw(self) -> float:
        """Like `unexplained`, but peaks that are left out of place count too."""
        return max(self.unexplained, 0 if self.peaks is None else self.peaks.displacement)


def read_condition(
    calibration: Calibration, peaks: KnownPeaks | None, sight: Sight, *, search: bool
) -> Condition:
    """Its changes are right only while they are small. `search` looks for the peaks far off too."""
    found, clicks = sight.windows.found, int(np.count_nonzero(sight.on_time))
    if not found.any():
        return Condition()
    seen = Condition(
        clicks=clicks,
        triggered=float(found.mean()),
        empty=1 - np.count_nonzero(sight.click) / np.count_nonzero(found),
        recovering=1 - np.count_nonzero(sight.telling) / clicks if clicks else 0.0,
        fires_elsewhere=_timed_edges(sight.windows.since_click[found])
        > max(4 * clicks, LEAST_TIMED, TIMED_SHARE * found.sum()),
    )
    clipped = np.count_nonzero(is_clipped(calibration, sight.windows))
    if seen.empty > MANY_EMPTIES and clipped > max(
        MOSTLY_CLIPPED * np.count_nonzero(sight.click), LEAST_CLICKS
    ):
        return replace(seen, clipped=True)
    information, evidence = np.zeros((2, 2)), np.zeros(2)
    if calibration.setup is not None:
        seen, information, evidence = _with_pulses(calibration, sight, seen)
    reach = np.array([LIKELY_GAIN, LIKELY_DELAY * 1e12 / calibration.sample_rate])

    if peaks is not None and np.count_nonzero(sight.telling) >= LEAST_PEAK_CLICKS:
        histogram = peaks.binned(sight.projected_ps[sight.telling])
        start = peaks.search(histogram) if search else STILL
        here = peaks.find(histogram, start)
        seen = replace(seen, peaks=without_strays(calibration, here, seen.empty))
        (gain, _), (gain_error, _) = _likeliest(information, evidence, reach)
        heights = max(abs(gain) - 3 * gain_error, abs(seen.changes.sync_gain - 1))
        if not here.anchored:  # the pulses of so many photons were rare in the calibration
            information, evidence = information / 16, evidence / 16
        elif here.misfit < ROUGH_FIT and heights < NEARLY_RIGHT:
            slopes = _movement_slopes(calibration, sight)
            weighted = np.linalg.solve(here.covariance[:2, :2], slopes)
            information, evidence = information + slopes.T @ weighted, evidence + here.movement[:2] @ weighted

    (gain, delay_ps), (gain_error, delay_error) = _likeliest(information, evidence, reach)
    if seen.peaks is not None and not seen.peaks.anchored:
        # A step by chance could move the merged peaks of bright light to where they pass for the first ones.
        gain, delay_ps = gain * (abs(gain) > 3 * gain_error), delay_ps * (abs(delay_ps) > 3 * delay_error)
    return replace(
        seen,
        changes=seen.changes._replace(gain=1 + gain, delay_ps=delay_ps),
        errors=seen.errors._replace(gain=max(gain_error, LEAST_ERROR), delay_ps=delay_error),
    )


def without_strays(calibration: Calibration, found: FoundPeaks, empty: float) -> FoundPeaks:
    """Dark counts and noise that no arrival test removes are a larger part of the clicks in dimmer light."""
    if calibration.arrival is not None:
        return found
    allowed = min(STRAYS_IN_EMPTIES * empty / max(1 - empty, 1e-9), MOST_STRAYS)
    return replace(found, misfit=max(found.misfit - allowed, 0.0))


def _likeliest(information: Floats, evidence: Floats, reach: Floats) -> tuple[list[float], list[float]]:
    """Gain and delay within `reach`, and their errors. One that the evidence leaves open is taken as 0."""
    covariance = np.linalg.inv(information + np.diag(reach**-2))
    errors = np.sqrt(covariance.diagonal())
    is_known = errors < reach / 2
    return ((covariance @ evidence).clip(-reach, reach) * is_known).tolist(), np.where(
        is_known, errors, np.inf
    ).tolist()


def _timed_edges(since_click: NDArray[np.int64]) -> int:
    """The most records whose last click came equally long before them. The core times clicks anywhere."""
    known = np.sort(since_click[(since_click >= 0) & (since_click < LONG_AGO)])
    return int((np.searchsorted(known, known + TIMED_WITHIN) - np.arange(len(known))).max(initial=0))


def _with_pulses(calibration: Calibration, sight: Sight, seen: Condition) -> tuple[Condition, Floats, Floats]:
    """`seen` with what the pulses say, and their evidence on gain and delay."""
    assert calibration.setup is not None
    memory, sync_memory, found = calibration.setup.snspd, calibration.setup.sync, sight.windows.found
    if sync_memory is not None and np.count_nonzero(found) >= LEAST_CLICKS:
        sync = SyncReadings.of(sync_memory.pulse, sync_memory.baseline, sight.windows.sync[found])
        height, height_error = _mean_and_error(sync.height, memory.clicks, LEAST_ERROR, 1)
        level, level_error = _mean_and_error(sync.baseline, memory.clicks, LEAST_ERROR, sync_memory.height)
        seen = replace(
            seen,
            changes=Changes(sync_gain=1 + height, sync_baseline=level),
            errors=seen.errors._replace(sync_gain=height_error, sync_baseline=level_error),
            sync_shape=mean_departure(sync.departures) / sync_memory.height,
            sync_noise=_louder(sync.noise, sync_memory.noise, len(sync.height)),
        )
    windows = sight.windows.rows(sight.telling)
    pulses = read_pulses(calibration, windows, sight.projected_ps[sight.telling])[0]
    departures = pulses.departures[pulses.usable]
    if len(departures) < LEAST_CLICKS:
        if seen.empty > FEW_EMPTIES and len(pulses.departures) >= LEAST_PEAK_CLICKS:
            # The light is not so bright as to explain that. The nearest remembered pulse must do.
            seen = replace(seen, shape=mean_departure(pulses.departures) / memory.height)
        return seen, np.zeros((2, 2)), np.zeros(2)
    level, level_error = _mean_and_error(
        pulses.baseline[pulses.usable], memory.clicks, LEAST_ERROR, memory.height
    )
    seen = replace(
        seen,
        changes=seen.changes._replace(baseline=level),
        errors=seen.errors._replace(baseline=level_error),
        shape=max(mean_departure(departures) - memory.light_scatter, 0) / memory.height,
        noise=_louder(white_noise(calibration, windows.snspd).mean(), memory.noise, len(windows.snspd)),
    )
    scores = memory.probes @ departures.mean(axis=0)
    return seen, *gain_and_delay_evidence(memory, scores, np.array(len(departures)))


def _mean_and_error(values: Floats, learned_from: int, least: float, height: float) -> tuple[float, float]:
    """The mean, limited to one step, and its standard error against a calibration of so many clicks."""
    variance = values.var() * (1 / len(values) + 1 / learned_from) + (least * height) ** 2
    return float(np.clip(values.mean(), -height / 2, height / 2)), math.sqrt(variance)


def _louder(noise: float, remembered: float, records: int) -> float:
    return float((noise + ROUNDING) / (remembered + ROUNDING)) if records >= LEAST_NOISE_CLICKS else 1.0


def _movement_slopes(calibration: Calibration, sight: Sight) -> Floats:
    """The shift (row 0) and stretch (row 1) of the peaks, for a unit of gain (column 0) and a ps of delay."""
    rows = np.flatnonzero(sight.telling)[:: max(np.count_nonzero(sight.telling) // 1000, 1)]
    windows, rest = sight.windows.rows(rows), calibration.setup.snspd.baseline if calibration.setup else 0
    weights = calibration.snspd.weights_ps[banks_of(calibration, windows)]
    pulses = windows.snspd.astype(np.float64) - rest
    later = -slope_per_ps(pulses.T, calibration.sample_rate).T
    moved = np.stack([(weights * pulses).sum(axis=1), (weights * later).sum(axis=1)], axis=1)
    slopes: Floats = np.linalg.lstsq(np.vander(sight.projected_ps[rows], 2, increasing=True), moved)[0]
    if calibration.setup is None and calibration.statistics is not None:
        # The peaks alone cannot tell the two apart, so the likelier cause is taken.
        slopes[:, int(calibration.statistics.projection == "height")] = 0
    return slopes
