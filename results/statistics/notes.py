"""What a reader of photon statistics should know about them, in sentences."""

from collections.abc import Iterator, Mapping

from ...support.numbers import plus_minus
from .dead_time import DeadTime
from .results import FIGURE_NAMES, DetectorStatistics
from .tally import RunTallies
from .unfolding import Unfolding

NOTABLE = 0.002  # of the triggers or the clicks
MISSED, BEYOND_CHANCE = 0.02, 1e-6  # the share of clicks that the peaks do not explain, and its chance
LEFT_OUT = {
    "no_trigger": "have no trigger (flag 16)",
    "misfit": "do not fit the calibration (flag 32)",
    "untrained": "have a trigger phase that the calibration lacks (flag 4)",
    "recovery": "fall in a detector's recovery (flag 2)",
    "other_calibration": "were counted with another calibration, by --adapt",
}
TAKEN_IN = {
    "clipped": "are clipped (flag 1), which may hide photons. Attenuate the signal",
    "recovery": "fall in a detector's recovery (flag 2), where it may miss or miscount photons. The core's "
    "counters cannot leave them out: record every event, or slow the laser down",
    "untrained": "have a trigger phase that the calibration lacks (flag 4). Calibrate again",
}


def cautions(
    tallies: RunTallies,
    whole: Mapping[str, Unfolding],
    shown: Mapping[str, Unfolding],
    dead_times: Mapping[str, DeadTime],
) -> Iterator[str]:
    """Why the figures may be further off than their errors say."""
    triggers = tallies.whole.triggers
    for warning in tallies.load_warnings:
        yield f"This run began with a warning. {warning}"
    if "misfit" in tallies.flagged:
        yield "Triggers that do not fit the calibration (flag 32) are included, so errors may be too small."
    for cause, words in TAKEN_IN.items():
        if (count := tallies.flagged.get(cause, 0)) > NOTABLE * triggers:
            yield f"{count:,} of the {triggers:,} measured triggers {words}."
    for name, one in whole.items():
        if dead_times[name].has_memory and (
            dead_times[name].curve or tallies.left_out.get("recovery", 0) > NOTABLE * triggers
        ):
            yield (
                f"The light on {name} is correlated from pulse to pulse, or its recovery has changed since "
                "the calibration. Figures then rest on the calibration's recovery, and on a guess at the "
                "light that came during the dead time. A slower laser needs neither."
            )
        if one.counts[0] <= NOTABLE * triggers * one.probabilities[0, 1:3].max():
            yield (
                f"{name} has next to no empty pulses, so the events seem to be only its clicks, or some of "
                "them. P(n), the mean and g2 are then not the light's. Keep every trigger."
            )
            continue  # a cut through the peaks is no fault of the calibration
        worst = max(
            one.goodness, shown[name].goodness, key=lambda fit: fit.misfit * (fit.p_value < BEYOND_CHANCE)
        )
        if worst.misfit > MISSED and worst.p_value < BEYOND_CHANCE:
            yield (
                f"The calibration's peaks leave {worst.misfit:.0%} of the clicks of {name} unexplained. The "
                "errors are widened for that, but may still be too small. Calibrate again."
            )


def remarks(tallies: RunTallies, found: Mapping[str, DetectorStatistics], absorbed: bool) -> Iterator[str]:
    if absorbed:
        yield "These are the absorbed photons. No figure is corrected for dead time."
    for cause, count in tallies.left_out.items():
        yield f"Left out: {count:,} rows that {LEFT_OUT[cause]}."
    for name, one in found.items():
        prefix = f"{name}: " * (len(found) > 1)
        if (strays := tallies.whole.each[name].strays) > NOTABLE * tallies.whole.triggers:
            yield f"{prefix}{strays:,.0f} stray clicks count as no photon; the errors allow for more."
        if curve := one.recovery:
            kept = plus_minus(100 * curve.mean_efficiency, 100 * curve.mean_efficiency_error, "+-")
            yield (
                f"{prefix}Dead time leaves {kept} % of the photons, by a recovery curve from the "
                f"{curve.source}. The figures are corrected for that."
            )
        shown = one.absorbed or one.detected or one
        if bounds := [
            f"{label} {one.bound(key)}" for key, label in FIGURE_NAMES.items() if key in one.at_least
        ]:
            merged = "which this detector cannot" if one.fit else "which the counters do not"
            rest = shown.probabilities[shown.resolved :].sum()
            yield (
                f"{prefix}{rest:.2%} of the pulses have {shown.resolved} or more photons, {merged} tell "
                f"apart. Whatever their numbers are: {', '.join(bounds)}."
            )
        if one.resolved < shown.resolved:
            yield (
                f"{prefix}Before the loss, P(n) means nothing from n = {one.resolved} on: too few of those "
                "photons are detected. The mean, g2 and g3 need no P(n), and hold within their errors."
            )
    if tallies.source == "counters" and len(found) > 1:
        yield (
            "The joint counters do not divide a top class. The correlation between the classes is taken to "
            "go on within it, and the errors allow for that guess."
        )
