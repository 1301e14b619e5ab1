"""A calibration in plain words."""

import math
from collections.abc import Iterator, Sequence

from ..calibration.calibration import MAX_CLASSES, Calibration
from ..calibration.display import class_labels
from ..calibration.pulse_template import Margins
from ..calibration.statistics import RecordingSummary, Statistics

REFERENCE_ALONE = (
    "A reference alone gives the projection and the click test.",
    "It shows no peaks of several photons. For those, add a recording with a mean photon number of 1 to 2.",
)
LIGHTS = {
    "laser": "laser (Poisson statistics)",
    "thermal": "thermal (Bose-Einstein statistics)",
    "free": "free weights (no law assumed)",
}


def summarise(calibration: Calibration, names: Sequence[str], method: str, light: str = "auto") -> str:
    """`names` are those of its recordings. `method` and `light` are the ones that were asked for."""
    sections = [iter(REFERENCE_ALONE)]
    if found := calibration.statistics:
        sections = [_recordings(found, names, light), _errors(calibration, found, method), _confusion(found)]
    if calibration.setup and calibration.setup.margins:
        sections.append(_margins(calibration.setup.margins, has_sync=calibration.sync is not None))
    return "\n\n".join("\n".join(lines) for lines in [*sections, _timing(calibration)])


def _recordings(statistics: Statistics, names: Sequence[str], asked: str) -> Iterator[str]:
    yield f"{'records':>9}{'no trigger':>12}{'clicks':>9}{'mu':>8}{'error':>8}  recording"
    for name, one in zip(names, statistics.recordings, strict=True):
        mu = f"{one.mu:.3f}" if one.in_fit else "-"
        error = "-" if one.error is None else f"{one.error:.2%}"
        notes, untriggered = "; ".join(_timing_notes(one)), one.records - one.triggered
        line = f"{one.records:>9}{untriggered:>12}{one.clicks:>9}{mu:>8}{error:>8}  {name}"
        yield f"{line} ({notes})" if notes else line
    fell_back = asked == "auto" and statistics.light == "free"
    why = ", because neither a laser nor thermal light fits" if fell_back else ""
    yield f"Light: {LIGHTS[statistics.light]}{why}."


def _timing_notes(recording: RecordingSummary) -> Iterator[str]:
    if not recording.in_fit:
        yield "only its pulse shape was used, as it keeps no time with the laser or differs from the rest"
    if round(recording.delay_ps):
        yield f"delay shifted by {recording.delay_ps:+.0f} ps against the last"
    if round(recording.drift_ps):
        yield f"delay drifted by {recording.drift_ps:+.0f} ps from start to end"


def _errors(calibration: Calibration, statistics: Statistics, method: str) -> Iterator[str]:
    yield (
        f"Estimated error at mu = {statistics.mu:.3g}: {statistics.error:.2%} "
        f"(+/- {100 * statistics.error_uncertainty:.2f}) of counted clicks get a wrong number."
    )
    if statistics.efficiency < 1:
        yield (
            f"Reject zones keep {statistics.efficiency:.1%} of the clicks. "
            f"Without them the error is {statistics.error_without_rejection:.2%}."
        )
    if calibration.method != method:
        yield "A learned filter showed no gain, so this is the paper's."
    elif method != "paper" and statistics.paper_error is None:
        yield "The paper's filter sees no photon number in these recordings."
    elif method != "paper":
        yield f"With the paper's filter it would be {statistics.paper_error:.2%}."
    if statistics.default_window_error is not None:
        yield f"With the default window it would be {statistics.default_window_error:.2%}."


def _confusion(statistics: Statistics) -> Iterator[str]:
    classes = len(statistics.shares)
    labels = class_labels(classes)
    verdicts = [*labels, "none"] if statistics.efficiency < 1 else labels
    unit = " (ps)" * (statistics.projection == "time")
    heading = f"photons   share{'centre' + unit:>13}{'width' + unit:>12}  counted as"
    yield heading + "".join(f"{one:>8}" for one in verdicts)
    for n, label in enumerate(labels):
        yield (
            f"{label:>7}{statistics.shares[n]:>8.1%}{statistics.centres_ps[n]:>z13.1f}"
            f"{statistics.widths_ps[n]:>12.1f}{'':12}"
            + "".join(f"{share:>8.1%}" for share in statistics.confusion[n, : len(verdicts)])
        )
    if statistics.projection != "time":
        yield (
            f"projected_ps is no time on this detector. It measures the pulse's {statistics.projection}, "
            "with one photon at 0 and two at 100."
        )
    if statistics.shares[-1] > 0.5 and classes < MAX_CLASSES:
        yield (
            f"The class {labels[-1]} holds {statistics.shares[-1]:.0%} of the clicks. To split it, ask for "
            f"more classes, up to --classes {MAX_CLASSES}."
        )


def _margins(margins: Margins, *, has_sync: bool) -> Iterator[str]:
    yield "How far each may move before the error rises by a point:"
    rows = [("SNSPD delay", margins.delay_ps, 1, " ps"), ("SNSPD gain", margins.gain, 100, " %")]
    for name, margin, factor, unit in rows + [("Sync height", margins.sync_height, 100, " %")] * has_sync:
        low, high = (f"{factor * end:+.1f}{unit}" if math.isfinite(end) else None for end in margin)
        yield f"{name:<14}{low or 'far down'} to {high or 'far up'}"


def _timing(calibration: Calibration) -> Iterator[str]:
    ns = 1e9 / calibration.sample_rate
    for name, channel in zip(("SNSPD", "Sync"), calibration.channels, strict=False):
        start = f"from {channel.offset * ns:+.1f} ns after the trigger"
        yield f"{name + ' window':<14}{channel.length} samples, {start}"
    last = max(0, *(channel.offset + channel.length - 1 for channel in calibration.channels))
    yield f"{'Latency':<14}{last * ns:.1f} ns from the trigger to the last sample, plus the core's clocks"
    usual = calibration.statistics and calibration.statistics.default_window
    if usual and calibration.snspd.length * calibration.preparation.average > usual:
        added_ns = (calibration.snspd.length - usual / calibration.preparation.average) * ns
        yield (
            f"{'':<14}The window is longer than the default, which costs {added_ns:.1f} ns of that latency. "
            f"To refuse that, give --window {usual}."
        )
    holdoff = calibration.trigger.holdoff + 1 if calibration.trigger else 0
    spacing = max(holdoff, *(channel.length for channel in calibration.channels))
    yield f"{'Event rate':<14}up to {1e3 / (spacing * ns):.3g} MHz; any faster, and the windows would overlap"
    yield from _preparation(calibration)
    if calibration.banks > 1:
        untrained = "" if all(calibration.trained) else "; events in the others are flagged"
        yield f"{'Banks':<14}{sum(calibration.trained)} of {calibration.banks} trained{untrained}"
    recovery = calibration.recovery
    corrected = len(recovery.corrections_ps) * recovery.step
    yield (
        f"{'Recovery':<14}flagged up to {recovery.flag_below * ns:.0f} ns after a click"
        + (f", corrected up to {corrected * ns:.0f} ns" if corrected else "")
    )


def _preparation(calibration: Calibration) -> Iterator[str]:
    preparation, rate = calibration.preparation, calibration.sample_rate
    if preparation.decimation > 1:
        yield (
            f"{'Decimation':<14}by {preparation.decimation}, to {rate / 1e9:.4g} GS/s; classify and simulate "
            f"apply it to files of {rate * preparation.decimation / 1e9:.4g} GS/s"
        )
    if preparation.drawn_sync_at is not None:
        yield f"{'Trigger':<14}each record's trigger offset stands in for a sync channel"
    if calibration.relies_on_baseline:
        yield f"{'Baseline':<14}must stay where it was: relying on it saves errors on this detector"
