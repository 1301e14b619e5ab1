"""The one judge of whether records, or a core's histogram, still fit their calibration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...recordings.traces import Traces
from ..calibration import Calibration
from ..peaks.shapes import Floats
from .causes import name_causes
from .changes import UNCHANGED, Changes, undone
from .condition import LEAST_PEAK_CLICKS, LOUDER, MISFIT, OTHER_SHAPE, Condition
from .examine import examine, examine_peaks
from .harm import Effect
from .known_peaks import STILL, Binned, Movement
from .readings import Sight, known_peaks

SIGNIFICANT, DOUBT = 4.5, 3  # standard errors: of a change, and in favour of a set-up that is judged often
CLEAR_BLUR = 3.2  # for wider peaks in a recording, which is judged once: only they show more jitter
# The error may rise by this part of the predicted one, plus this share of the clicks.
TOLERATED_PART, TOLERATED_SHARE = 0.15, 0.005
MEASURED = 1.5  # times as much, where the peaks themselves show the harm or tracking is about to undo it
TOLERATED_HEIGHT = 0.1  # where there are no peaks to tell the harm by
MOSTLY_LOST = 0.9
APART = 4.5  # widths of the one-photon peak
PLAIN_PEAK, VOUCHING = 0.1, 1.5  # the share of the clicks in a peak that vouches, and standard errors


@dataclass(frozen=True, kw_only=True, eq=False)
class Verdict:
    """What the judge makes of some clicks.

    changes: those of the condition's that are beyond doubt.
    fits: whether the clicks can be counted as they are.
    fits_undone: whether they can once the changes are undone.
    causes: what has moved, each as part of a sentence.
    error: the estimated share of clicks with a wrong number; None where it cannot be told.
    consequence: a sentence on that, without its full stop.
    """

    condition: Condition
    changes: Changes
    fits: bool
    fits_undone: bool
    causes: tuple[str, ...]
    error: float | None = None
    consequence: str = "Many clicks may get a wrong number"


class Judge:
    """Judges records in codes against a calibration for codes (see `for_codes` and `in_codes`).

    tracked: whether a change is corrected as soon as it shows, which always lags a little.
    """

    def __init__(self, calibration: Calibration, *, tracked: bool = False) -> None:
        self.calibration, statistics = calibration, calibration.statistics
        self.peaks = known_peaks(calibration)
        self._tolerated = TOLERATED_SHARE + TOLERATED_PART * (statistics.error if statistics else 0)
        self._tolerated *= MEASURED if tracked else 1

    def verdict(self, records: Traces) -> Verdict:
        """On records in memory."""
        condition = examine(self.calibration, self.peaks, records)
        changes = self.clear_changes(condition, SIGNIFICANT)
        effect = Effect() if changes == UNCHANGED else self._effect(records, changes, self.calibration)
        verdict = self._verdict(condition, changes, effect, records, CLEAR_BLUR)
        return (
            verdict
            if verdict.fits or not self._peaks_vouch(records, condition)
            else replace(verdict, fits=True)
        )

    def live_verdict(self, records: Traces, last: Verdict | None, in_force: Calibration | None) -> Verdict:
        """On a few records of a run. That is judged again and again, so it gets the benefit of any doubt.

        in_force: how the core counts, if tracking has adjusted it.
        """
        condition = examine(self.calibration, self.peaks, records, last.changes if last else UNCHANGED)
        changes = self.clear_changes(condition, SIGNIFICANT)
        likeliest = condition.changes if in_force else changes
        if likeliest == UNCHANGED:
            return self._verdict(condition, changes, Effect(), records)
        verdicts = []
        for trial in self._within_doubt(likeliest, condition.errors):
            effect = self._effect(records, trial, in_force or self.calibration)
            if in_force and not (condition.peaks and condition.peaks.anchored):
                effect = Effect(lost=effect.lost)  # too few clicks show where tracking should have put them
            verdicts.append(self._verdict(condition, changes, effect, records))
            if verdicts[-1].fits:
                return verdicts[-1]
        return verdicts[0]

    def verdict_on_peaks(self, histogram: Binned, empty: float, *, shapes_hold: bool) -> Verdict:
        """On a histogram alone, from records of which the share `empty` had no click.

        shapes_hold: False if many clicks came from a recovering detector, whose peaks have other shapes.
        """
        assert self.peaks is not None
        return self._verdict(
            examine_peaks(self.calibration, self.peaks, histogram, empty, shapes_hold),
            UNCHANGED,
            Effect(),
            None,
        )

    def clear_changes(self, condition: Condition, errors: float) -> Changes:
        """The changes that exceed so many standard errors. A baseline that no count relies on is none."""
        changes = Changes(*map(float, condition.clear_changes(errors)))
        is_idle = not self.calibration.relies_on_baseline and changes._replace(baseline=0.0) == UNCHANGED
        return UNCHANGED if is_idle else changes

    def _peaks_vouch(self, records: Traces, condition: Condition) -> bool:
        """Whether the peaks are so surely in their place that whatever has changed does no harm."""
        peaks, sight = self.peaks, Sight.of(self.calibration, records)
        clicks = sight.projected_ps[sight.telling]
        if peaks is None or len(clicks) < max((1 - TOLERATED_SHARE) * condition.clicks, LEAST_PEAK_CLICKS):
            return False
        found = peaks.find(peaks.binned(clicks))
        if found.misfit > MISFIT / 2 or found.weights[:2].min() < PLAIN_PEAK or condition.fires_elsewhere:
            return False
        # Peaks that stand apart are taken at their word. Those that overlap could hide a move as other light.
        doubt = 0 if peaks.gap_ps > APART * peaks.width_ps else VOUCHING
        lights, usual = (
            np.array([found.weights, peaks.calibration_light]),
            peaks.wrong_shares(self.calibration.intervals_ps),
        )
        for signs in ((-1, -1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, 1)):
            worst = Movement(*(found.movement + doubt * found.errors * signs))
            added = lights @ (peaks.wrong_shares(self.calibration.intervals_ps, worst) - usual)
            if added.max() > MEASURED * self._tolerated:
                return False
        return True

    def _within_doubt(self, changes: Changes, errors: Changes) -> Iterator[Changes]:
        yield changes
        for name in ("delay_ps", "gain"):
            value, error = getattr(changes, name), getattr(errors, name)
            if value != getattr(UNCHANGED, name) and np.isfinite(error):
                for part in (-1, -0.5, 0.5, 1):
                    yield changes._replace(**{name: value + part * DOUBT * error})

    def _effect(self, records: Traces, changes: Changes, in_force: Calibration) -> Effect:
        restored = Sight.of(self.calibration, undone(self.calibration, records, changes))
        return Effect.between(restored, Sight.of(in_force, records))

    def _verdict(
        self,
        condition: Condition,
        changes: Changes,
        effect: Effect,
        records: Traces | None,
        clear_blur: float = SIGNIFICANT,
    ) -> Verdict:
        left, peaks, explained = (
            self._unexplained_movement(condition, clear_blur),
            self.peaks,
            condition.unexplained <= 1,
        )
        causes = name_causes(self.calibration, records, condition, changes, left)
        if peaks is None:
            heights = max(abs(changes.gain - 1), abs(changes.sync_gain - 1))
            fits = explained and heights < TOLERATED_HEIGHT and effect.lost < TOLERATED_SHARE
            return Verdict(
                condition=condition, changes=changes, fits=fits, fits_undone=explained, causes=causes
            )

        # Few clicks of dim light have several photons, but a g2 rests on them. So both lights count.
        lights = np.array(
            [condition.peaks.weights if condition.peaks else peaks.calibration_light, peaks.calibration_light]
        )

        def errors(one: Effect, beyond: Movement) -> Floats:
            return lights @ one.wrong_shares(self.calibration, peaks, beyond)

        usual, now = errors(Effect(), STILL), errors(effect, left)
        verdict = Verdict(
            condition=condition,
            changes=changes,
            fits=bool(explained and (now - usual).max() <= self._tolerated),
            fits_undone=bool(explained and (errors(Effect(), left) - usual).max() <= self._tolerated),
            causes=causes,
        )
        if (not explained or condition.shape > OTHER_SHAPE / 2) and effect.lost < MOSTLY_LOST:
            return verdict
        consequence = f"About {100 * now[0]:.0f} % of the clicks get a wrong number"
        if explained and now[0] - usual[0] <= self._tolerated:
            consequence = (
                f"In the calibration's light, about {100 * now[1]:.0f} % of the clicks would be wrong"
            )
        return replace(verdict, error=float(now[0]), consequence=consequence)

    def _unexplained_movement(self, condition: Condition, clear_blur: float) -> Movement:
        """What the peaks clearly show with the changes undone, and the blur that more noise must bring."""
        found, movement, variance = condition.peaks, STILL, 0.0
        if found is not None and found.anchored:
            is_clear = np.abs(found.movement) > found.errors * (SIGNIFICANT, SIGNIFICANT, clear_blur)
            movement = Movement(*np.where(is_clear, found.movement, 0))
        if setup := self.calibration.setup:
            noises = (
                (setup.snspd.noise, condition.noise),
                (setup.sync.noise if setup.sync else 0, condition.sync_noise),
            )
            for channel, (noise, factor) in zip(self.calibration.channels, noises, strict=False):
                if factor > LOUDER:
                    variance += (channel.weights_ps**2).sum(axis=1).mean() * noise**2 * (factor**2 - 1)
        return movement._replace(variance=max(movement.variance, variance))
