"""Finds gross changes from whole records: pulses that are inverted, unscaled, or far from their window."""

import math
from dataclasses import replace

import numpy as np

from ...waveforms.digitizer import CODE_MAX, CODE_MIN
from ...waveforms.edges import LOWEST_LEVEL, find_edge
from ...waveforms.shifts import take_windows
from ...waveforms.traces import Traces
from ..calibration import Calibration, Scale
from ..projection import find_triggers, snspd_lead
from ..pulses.click_test import CLICK_LEVEL
from ..pulses.survey import MeanPulse, find_detector_pulse
from .changes import UNCHANGED, Changes, corrected_records

CODES = Scale(gain=1, zero=0, clip_low=CODE_MIN, clip_high=CODE_MAX)
PICK_UP = 0.1  # of the usual height; a smaller pulse at another time is taken for the sync's crosstalk
# Without a template, the pulse is known only this roughly: as factors of the height, and in samples.
SAME_HEIGHT, SAME_PLACE = (0.55, 1.4), 2


def gross_changes(calibration: Calibration, records: Traces, of_sync: Changes | None) -> Changes | None:
    """Rough changes, for records in codes. None if they show no pulse at a fixed time after the laser's.

    of_sync: the changes of the sync pulse, if those are known already.
    """
    changes = of_sync or _sync_changes(calibration, records)
    pulse = _detector_pulse(calibration, corrected_records(calibration, records, changes))
    if pulse is None:
        return None
    height, middle, baseline = _expected_edge(calibration, pulse)
    gain = pulse.edge.height / height
    late = pulse.offset + pulse.edge.half_height_at(pulse.mean) - middle
    if calibration.setup is None:
        gain, late = _plain_factor(gain, records), late * (abs(late) > SAME_PLACE)
        if changes.sync_gain != 1:  # it is known even less well, and a wrong scale affects both channels
            changes = Changes(sync_gain=math.copysign(gain if abs(gain) < 1 else 1, changes.sync_gain))
    if abs(gain / changes.sync_gain) < PICK_UP and abs(late) > SAME_PLACE:
        return None
    moved = 0.0 if baseline is None else pulse.edge.baseline - baseline
    return changes._replace(gain=gain, delay_ps=late * 1e12 / calibration.sample_rate, baseline=moved)


def unscaled_bits(gain: float, records: Traces, octaves: float) -> int | None:
    """The bits of an ADC whose unscaled codes explain the records' range, and `gain` within `octaves`."""
    shift = round(-math.log2(abs(gain)))
    fits = 2 <= shift <= 8 and abs(math.log2(abs(gain)) + shift) < octaves
    return 16 - shift if fits and np.abs(records.snspd[:].astype(np.int32)).max() <= 32768 >> shift else None


def _plain_factor(gain: float, records: Traces) -> float:
    if bits := unscaled_bits(gain, records, 0.4):
        return math.copysign(2.0 ** (bits - 16), gain)
    return math.copysign(1, gain) if SAME_HEIGHT[0] < abs(gain) < SAME_HEIGHT[1] else gain


def _sync_changes(calibration: Calibration, records: Traces) -> Changes:
    trigger, template = calibration.trigger, calibration.setup.sync if calibration.setup else None
    if trigger is None or records.sync is None:
        return UNCHANGED
    mean, polarity = records.sync[:].mean(axis=0), 1 if trigger.rising else -1
    near = None if records.sync_offset is None else -records.sync_offset
    edge = find_edge(mean, near, polarity)
    if (first := find_edge(mean)) is not None and (edge is None or abs(first.height) > 2 * abs(edge.height)):
        edge = first
    if edge is None or abs(edge.height) < 4 * np.median(records.sync[:].std(axis=0)):
        return UNCHANGED
    if template is None:
        share = (trigger.level - edge.baseline) / edge.height
        gain = edge.height * LOWEST_LEVEL / (trigger.level or 1)
        return UNCHANGED if 0 < share < 0.8 else Changes(sync_gain=gain)
    gain = polarity * edge.height / template.height
    foot = template.baseline + gain * (template.pulse[0] - template.baseline)
    return Changes(sync_gain=gain, sync_baseline=edge.baseline - foot)


def _detector_pulse(calibration: Calibration, records: Traces) -> MeanPulse | None:
    """The mean pulse anywhere in the records, with its `offset` counted from the trigger."""
    codes = records.snspd[:]
    if calibration.trigger is None or records.sync is None:
        offset = calibration.record_offset if records.snspd_offset is None else records.snspd_offset
    else:
        stated = None if records.sync_offset is None else -records.sync_offset
        sync = records.sync[:]
        triggers, found = find_triggers(sync, calibration.trigger, 1, sync.shape[1] - 1, stated)
        if not found.any():
            return None
        usual = int(np.median(triggers[found]))
        found &= np.abs(triggers - usual) <= (slack := min(2, codes.shape[1] // 8))
        codes = take_windows(codes[found], triggers[found] - usual + slack, codes.shape[1] - 2 * slack)
        offset = slack - usual - snspd_lead(records)
    everywhere = np.ones(len(codes), np.bool_)
    pulse = find_detector_pulse(codes, everywhere, CODES, offset, calibration.sample_rate)
    if pulse is None:
        return None
    # Records may hold the clicks of several laser pulses. The one nearest to the window is this pulse's.
    middle = calibration.snspd.offset + calibration.snspd.length // 2
    expected = replace(pulse, offset=middle - pulse.edge.middle)
    return find_detector_pulse(codes, everywhere, CODES, offset, calibration.sample_rate, expected) or pulse


def _expected_edge(calibration: Calibration, seen: MeanPulse) -> tuple[float, float, float | None]:
    """A one-photon pulse's height, the place of its middle from the trigger, and its baseline if known."""
    polarity, start = calibration.recovery.polarity, calibration.snspd.offset
    if (setup := calibration.setup) and (edge := find_edge(single := setup.single_pulse, polarity=polarity)):
        return edge.height, start + edge.half_height_at(single), edge.baseline
    # The weights are largest on the edge, and the click test asks for a known part of the pulse's top.
    power = (calibration.snspd.weights_ps**2).sum(axis=0)
    top = np.count_nonzero(calibration.click.signs == polarity)
    shape = np.sort(seen.edge.relative(seen.mean)[seen.edge.middle :][: 2 * top])[-top:]
    height = polarity * calibration.click.threshold / CLICK_LEVEL / shape.sum()
    return height, start + float(np.average(np.arange(len(power)), weights=power**2)), None
