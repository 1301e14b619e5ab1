"""Says in plain words what has moved in a set-up, and by how much."""

import math
from collections.abc import Iterator

from ...waveforms.traces import Traces
from ..calibration import Calibration
from .changes import UNCHANGED, Changes
from .estimate import LOUDER, OTHER_SHAPE, OTHER_SYNC_SHAPE, Drift
from .first_look import unscaled_bits
from .response import MISFIT, Movement

NAMED_HEIGHT, NAMED_WIDTHS = 0.01, 0.1  # smaller changes are not worth a word
SLIGHTLY_LOUDER = 1.4  # and less noise than this is none beside another change
UNLIKE = 0.05  # of its height: a pulse that differs more has no gain or delay to speak of
USUAL_WIDTH_PS = 15.0


def name_causes(
    calibration: Calibration, records: Traces | None, drift: Drift, changes: Changes, left: Movement
) -> tuple[str, ...]:
    """Each cause as part of a sentence. `left` is how the peaks have moved beyond what `changes` explain."""
    if drift.shape > UNLIKE:
        changes = changes._replace(gain=math.copysign(1, changes.gain), delay_ps=0.0, baseline=0.0)
    causes = list(changes_in_words(calibration, changes))
    if records is not None and (bits := unscaled_bits(changes.gain, records, 0.15)):
        unscaled = f"the samples look like {bits}-bit codes that were not multiplied by {2 ** (16 - bits)}"
        causes = [unscaled, *(cause for cause in causes if "baseline" not in cause)]
    causes += drift.faults
    louder = SLIGHTLY_LOUDER if causes else LOUDER
    for name, shape, limit, noise, why in (
        ("SNSPD", drift.shape, OTHER_SHAPE, drift.noise, "another amplifier or bias"),
        ("sync", drift.sync_shape, OTHER_SYNC_SHAPE, drift.sync_noise, "another photodiode or filter"),
    ):
        if shape > limit / 2:
            causes.append(f"the {name} pulse has another shape ({100 * shape:.1f} % rms), as from {why}")
        if noise > louder and shape < limit:
            causes.append(f"the {name} channel has {noise:.1f} times the noise")
    if drift.shape <= OTHER_SHAPE:
        causes += _peaks_in_words(drift, left, _width_ps(calibration))
    return tuple(causes)


def changes_in_words(calibration: Calibration, changes: Changes) -> Iterator[str]:
    setup = calibration.setup
    for name, gain in (("SNSPD", changes.gain), ("sync", changes.sync_gain)):
        if gain < 0:
            yield f"the {name} pulse is inverted (its polarity differs)"
        if abs(share := abs(gain) - 1) >= NAMED_HEIGHT:
            yield f"the {name} pulse is {100 * abs(share):.0f} % {'higher' if share > 0 else 'lower'}"
    if abs(delay_ps := changes.delay_ps) >= NAMED_WIDTHS * _width_ps(calibration):
        amount = f"{abs(delay_ps):.0f} ps" if abs(delay_ps) < 999.5 else f"{abs(delay_ps) / 1000:.2f} ns"
        when = f"{amount} {'later' if delay_ps > 0 else 'earlier'}"
        # An old calibration has only its peaks, which a change of gain or laser power moves too.
        yield (
            "the peaks have moved as if " * (not setup)
            + f"the SNSPD pulse {'comes' if setup else 'came'} {when}"
        )
    if setup is None:
        return
    baselines = {"SNSPD": changes.baseline * calibration.relies_on_baseline / setup.snspd.height}
    baselines |= {"sync": changes.sync_baseline / setup.sync.height} if setup.sync else {}
    for name, share in baselines.items():
        if abs(share) >= NAMED_HEIGHT / 2:
            yield f"the {name} baseline has moved by {100 * share:+.1f} % of the pulse's height"


def _peaks_in_words(drift: Drift, left: Movement, width_ps: float) -> Iterator[str]:
    if drift.peaks is None or drift.faults:
        return
    wider = math.sqrt(1 + left.variance / width_ps**2) - 1
    if (misfit := drift.peaks.misfit) > MISFIT:
        blurred = "are wider, and " * (drift.peaks.clear_movement(3).variance > 0)
        yield f"the peaks {blurred}leave {100 * misfit:.0f} % of the clicks unexplained"
    else:
        if abs(shift_ps := left.shift_ps) > NAMED_WIDTHS * width_ps:
            why = f" (pulses come {'earlier' if shift_ps > 0 else 'later'} than in the calibration)"
            yield f"the peaks have drifted by {shift_ps:+.0f} ps{why * (drift.changes == UNCHANGED)}"
        if abs(stretch := left.stretch) > 2 * NAMED_HEIGHT:
            yield f"the peaks lie {100 * abs(stretch):.0f} % {'further apart' if stretch > 0 else 'closer'}"
        if wider > NAMED_WIDTHS / 2:
            yield f"the one-photon peak is {100 * wider:.0f} % wider"


def _width_ps(calibration: Calibration) -> float:
    return calibration.statistics.widths_ps[0] if calibration.statistics else USUAL_WIDTH_PS
