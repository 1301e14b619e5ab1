"""Calibrates several detectors for one sync."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from ..recordings.detector_names import Channels
from ..recordings.recording import DetectorsLike, read_detector_recordings
from ..support.errors import CalibrationError, InputError, PnrError, PnrWarning
from ..support.held_warnings import hold_warnings, release_warnings, reworded
from .calibrate import Plan, calibrate, plan_for
from .calibration import Calibration
from .calibration_set import CalibrationSet
from .learning.job import Job
from .pulses.survey import SharedSync
from .rewiring import Rewiring, delay_by_whole_samples

FOR_ALL = ("method", "digitizer")  # the options that decide the trigger and the sample rate


def calibrate_detectors(
    reference: DetectorsLike | None = None,
    bright: DetectorsLike | Sequence[DetectorsLike] = (),
    *,
    snspd: Channels | None = None,
    **options: Any,
) -> CalibrationSet:
    """Learn to count photons on up to four detectors that share a sync. All get the same trigger.

    reference, bright: as for `calibrate`, but each holds all detectors: as files, or as `Traces` by name.
    snspd: the detectors' channels, as for `read_detectors`.
    options: those of `calibrate`. Any but `method` and `digitizer` may be a dictionary by detector.
    """
    recordings = read_detector_recordings(reference, bright, snspd)
    if not recordings:
        raise InputError("There is nothing to calibrate on. Give a recording with a mu of 1 to 2.")
    names = list(recordings[0])
    for one in recordings:
        if set(one) != set(names):
            raise InputError(
                f"{next(iter(one.values())).name} has the detectors {', '.join(one)}, but the first "
                f"recording has {', '.join(names)}. Record all detectors in each, or choose with --snspd."
            )
    own = _options_by_detector(names, options)
    as_recorded = _check_rewirings([one.get("rewiring") for one in own.values()])
    plans = {}
    for name in names:
        traces = [one[name] for one in recordings]
        dim = None if reference is None else traces.pop(0)
        with _naming(name):
            plans[name] = plan_for(dim, traces, as_recorded=as_recorded, **own[name])

    try:
        with hold_warnings() as held:
            calibrations = _on_one_trigger(plans)
    except PnrError:
        release_warnings(held)
        raise
    average = max(one.preparation.average for one in calibrations.values())
    if average > 1 and len(plans) > 1:  # one needs fewer samples for its long window, so all must have them
        calibrations = _on_one_trigger({name: _averaged(plan, average) for name, plan in plans.items()})
    else:
        release_warnings(held)
    return CalibrationSet(_with_one_drawn_sync(calibrations))


def _options_by_detector(names: Sequence[str], options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    own: dict[str, dict[str, Any]] = {name: {} for name in names}
    known = calibrate.__kwdefaults__ or {}
    for key, value in options.items():
        if key not in known:
            raise TypeError(f"{key} is not an option for calibrating. These are: {', '.join(known)}.")
        if isinstance(value, Mapping) and key in FOR_ALL:
            raise InputError(f"{key} must be the same for all detectors. Give one.")
        for name, one in (value if isinstance(value, Mapping) else dict.fromkeys(names, value)).items():
            if name not in own:
                raise InputError(f"{key} is given for {name!r}, but the detectors are {', '.join(names)}.")
            own[name][key] = one
    return own


def _check_rewirings(rewirings: Sequence[object]) -> bool:
    """Whether no detector is rewired. Rewirings that disagree about the sync channel are refused."""
    each = [one if isinstance(one, Rewiring) else Rewiring() for one in rewirings]
    if len({None if one.gain is None else (one.gain[1], one.zero[1]) for one in each}) > 1:
        raise InputError(
            "The detectors share their sync channel, but not its gain and zero. Give each a gain, as "
            "SNSPD,SYNC, with the same value for the sync."
        )
    return all(one == Rewiring() for one in each)


def _on_one_trigger(plans: Mapping[str, Plan]) -> dict[str, Calibration]:
    """The first detector chooses the trigger and the laser pulse, and each filter is learnt for them."""
    first = next(iter(plans))
    with _naming(first):
        survey = plans[first].job.survey
    shared = SharedSync(survey.trigger, survey.sync.scale) if survey.trigger and survey.sync else None
    beside = survey.snspd.middle if len(plans) > 1 else None
    plans = {
        name: replace(one, job=replace(one.job, shared=shared, beside=beside)) for name, one in plans.items()
    }
    calibrations = {}
    for name, plan in plans.items():
        with _naming(name):
            calibrations[name] = plan.calibration()
    if len(plans) > 1 and any(plan.job.survey.snspd.repeats for plan in plans.values()):
        warnings.warn(_pairing_in_words(plans), PnrWarning, stacklevel=3)
    return calibrations


def _pairing_in_words(plans: Mapping[str, Plan]) -> str:
    """A laser's light cannot show which clicks are of the same pulse, so the user must check that."""

    def edge_ns(plan: Plan) -> float:
        rate = plan.job.survey.recordings[0].sample_rate
        return (plan.job.survey.snspd.half_height_at + plan.rewiring.whole_samples(rate)) / rate * 1e9

    first, *others = plans
    later = [f"{name} {edge_ns(plans[name]) - edge_ns(plans[first]):+.1f} ns" for name in others]
    return (
        "The records hold several laser pulses, and do not show which clicks belong together. The "
        f"calibration takes these delays after {first}: {', '.join(later)}. If one is wrong by whole laser "
        f"periods, its coincidences are lost. Add exactly those periods, as --delay {others[0]}=25ns."
    )


def _averaged(plan: Plan, average: int) -> Plan:
    job = plan.job
    return replace(plan, job=Job.start(job.request, job.originals, job.has_reference, average))


def _with_one_drawn_sync(calibrations: Mapping[str, Calibration]) -> dict[str, Calibration]:
    """Each has its sync pulse drawn at its own window. The first one's place must serve all."""
    places = {name: one.preparation.drawn_sync_at for name, one in calibrations.items()}
    drawn = {name: at for name, at in places.items() if at is not None}
    if not drawn:
        return dict(calibrations)
    if without := [name for name in places if name not in drawn]:
        raise CalibrationError(
            f"The trigger offsets can stand in for a sync channel for {' and '.join(drawn)}, but not for "
            f"{' and '.join(without)}. Give a bright recording that has trigger offsets for all detectors."
        )
    first = next(iter(calibrations.values())).preparation
    at = next(iter(drawn.values()))
    return {
        name: replace(delay_by_whole_samples(one, drawn[name] - at), preparation=first)
        for name, one in calibrations.items()
    }


def _naming(name: str) -> AbstractContextManager[None]:
    """Make the refusals and warnings of a block say which detector they are about."""
    return reworded(lambda text: text if f" ({name})" in text else f"Detector {name}: {text}")
