"""Cuts a calibration's windows out of records, by the core's own trigger rule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..support.errors import CalibrationError, InputError
from ..waveforms.traces import RATE_TOLERANCE, UNKNOWN, Traces
from .calibration import CODE_MAX, CODE_MIN, Calibration, Channel, Trigger

WORD_BITS = 32
LONGEST_RECOVERY_S = 1e-6
SKIPPED = 1.5  # times the usual gap between triggers: a longer one hides laser pulses that may have clicked


@dataclass(frozen=True, kw_only=True, eq=False)
class Windows:
    """What the core sees of each record, in codes. Rows where `found` is False hold no meaning.

    before, after: the sync samples on either side of the crossing; `after` is the trigger's own.
    """

    found: NDArray[np.bool_]
    snspd: NDArray[np.int16]
    sync: NDArray[np.int16]
    before: NDArray[np.int16]
    after: NDArray[np.int16]
    since_click: NDArray[np.int64]

    def rows(self, which: slice | NDArray[np.intp] | NDArray[np.bool_]) -> Self:
        return type(self)(**{name: values[which] for name, values in vars(self).items()})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = vars(parts[0])
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


def to_codes(values: NDArray[Any], gain: float, zero: float, name: str) -> NDArray[np.int16]:
    """Scale recorded values to 16-bit codes, saturating as an ADC would."""
    if values.dtype == np.int16 and gain == 1 and zero == 0:
        return values
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinite samples. Remove those records.")
    codes: NDArray[np.float64] = np.rint((values.astype(np.float64) - zero) * gain)
    return np.clip(codes, CODE_MIN, CODE_MAX).astype(np.int16)


def crossings(sync: NDArray[np.integer], level: int, rising: bool) -> NDArray[np.bool_]:
    """Along the last axis, which samples are the first at or past `level`. Sample 0 never is."""
    past = sync >= level if rising else sync <= level
    past[..., 1:] &= ~past[..., :-1]
    past[..., :1] = False
    return past


def trigger_bank(
    before: NDArray[np.integer], after: NDArray[np.integer], level: int, banks: int
) -> NDArray[np.int64]:
    """In which of `banks` equal parts of the sample period a straight line meets `level`."""
    start = before.astype(np.float64)  # exact for these integers, and quicker to divide
    share = (banks * np.abs(level - start) - 1) / np.maximum(np.abs(after - start), 1)
    bank: NDArray[np.int64] = np.clip(share, 0, banks - 1).astype(np.int64)
    return bank


def find_triggers(
    sync: NDArray[np.int16], trigger: Trigger, first: int, last: int, stated: int | None
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Each record's trigger among samples `first` to `last`, and whether it has one.

    That is its first crossing or, where the file states the sample on which the recorder triggered, the
    first within half a hold-off of that: a record may hold several laser pulses.
    """
    if stated is not None:
        first, last = max(first, stated - _reach(trigger)), min(last, stated + _reach(trigger))
    first = max(first, 1)
    triggers, waiting = np.full(len(sync), first), np.arange(len(sync))
    # A word of samples at a time, as bits: most records are done after the first.
    for start in range(first - 1, last, WORD_BITS - 1):
        width = min(WORD_BITS, sync.shape[1])
        left = min(start, sync.shape[1] - width)
        block = _runs(sync, waiting, left, width)
        past = block >= trigger.level if trigger.rising else block <= trigger.level
        if width < WORD_BITS:
            past = np.pad(past, ((0, 0), (0, WORD_BITS - width)))
        bits = np.packbits(past, bitorder="little").view("<u4") >> start - left
        crossed = bits & ~(bits << 1) & (2 << min(last - start, WORD_BITS - 1)) - 2
        triggers[waiting] = np.bitwise_count(crossed - 1 & ~crossed) + np.intp(start)
        waiting = waiting[crossed == 0]
        if not len(waiting):
            break
    found = np.ones(len(sync), np.bool_)
    triggers[waiting], found[waiting] = first, False
    return triggers, found


def _runs(records: NDArray[Any], rows: NDArray[np.intp], starts: Any, length: int) -> NDArray[Any]:
    """`length` samples from each of `rows`. Each run is copied as one item, which is much quicker."""
    flat = np.ascontiguousarray(records).reshape(-1)
    if not len(rows) or not length:
        return np.zeros((len(rows), length), flat.dtype)
    runs = np.ndarray(len(flat) - length + 1, f"V{length * flat.itemsize}", flat, strides=flat.strides)
    taken: NDArray[Any] = runs[rows * records.shape[1] + starts].view(flat.dtype).reshape(-1, length)
    return taken


def snspd_lead(traces: Traces) -> int:
    """What to add to an index into a sync record to get the same moment in the SNSPD record."""
    if traces.sync_offset is None or traces.snspd_offset is None:
        return 0
    return traces.sync_offset - traces.snspd_offset


def take_windows(records: NDArray[Any], starts: NDArray[np.intp], length: int) -> NDArray[Any]:
    """`length` samples of each record, from its own start."""
    starts = np.clip(starts, 0, records.shape[1] - length)
    return _runs(records, np.arange(len(records)), starts, length)


def prepared(calibration: Calibration, traces: Traces) -> Traces:
    """A whole recording as the calibration's windows are cut from it. One of another kind is refused."""
    traces = calibration.preparation.applied(traces, calibration.sample_rate)
    check_compatible(calibration, traces)
    return with_since_click(calibration, traces)


def with_since_click(calibration: Calibration, traces: Traces) -> Traces:
    """The recording with `since_click`, if it has none but its triggers come close enough to matter."""
    times_s = traces.trigger_time_s
    if traces.since_click is not None or times_s is None or len(traces) < 2:
        return traces
    gaps_s = np.diff(times_s)
    if not 0 < (period_s := float(np.quantile(gaps_s, 0.1))) < LONGEST_RECOVERY_S:
        return traces
    signs, threshold = calibration.click.signs.astype(np.int32), calibration.click.threshold
    windows = (cut_windows(calibration, chunk) for chunk in traces.chunks())
    click = np.concatenate([(part.snspd @ signs >= threshold) & part.found for part in windows])

    def latest(marks: NDArray[np.bool_]) -> NDArray[np.intp]:
        return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), -1))

    # A recorder that triggers on the clicks leaves gaps that hide none.
    is_broken = (gaps_s <= 0) | ((gaps_s > SKIPPED * period_s) & (click.mean() < 0.99))
    last_click, run_start = latest(np.r_[False, click[:-1]]) - 1, latest(np.r_[True, is_broken])
    # The core counts from a click's edge to the `lookback` of the next window.
    edge = calibration.snspd.offset + int((signs == calibration.recovery.polarity).argmax()) - 1
    samples = np.rint((times_s - times_s[last_click]) * traces.sample_rate) - max(
        edge - calibration.recovery.lookback, 0
    )
    return replace(traces, since_click=np.where(last_click >= run_start, samples.clip(0), UNKNOWN))


def check_compatible(calibration: Calibration, traces: Traces) -> None:
    """Refuse traces that are not of the kind that the calibration was made on."""
    if not math.isclose(traces.sample_rate, calibration.sample_rate, rel_tol=RATE_TOLERANCE):
        recorded_rate = calibration.sample_rate * calibration.preparation.decimation
        raise CalibrationError(
            f"{traces.name} has a sample rate of {traces.sample_rate / 1e9:g} GS/s, but the calibration "
            f"was made at {recorded_rate / 1e9:g} GS/s. Calibrate at the rate that you use."
        )
    if traces.unit != calibration.unit:
        convert = ", or convert it: repeat `pnr calibrate` with --gain, the ADC's codes for each volt"
        raise CalibrationError(
            f"{traces.name} is in {traces.unit}, but the calibration was made in {calibration.unit}. "
            f"Calibrate on recordings in the same unit{convert if traces.unit == 'codes' else ''}."
        )
    if calibration.sync is not None and traces.sync is None:
        raise CalibrationError(
            f"{traces.name} has no sync channel, but the calibration needs one. "
            "Record both channels, or calibrate without sync."
        )


def cut_windows(calibration: Calibration, traces: Traces) -> Windows:
    """The windows of all records in `traces`, which should be one chunk."""
    check_compatible(calibration, traces)
    count = len(traces)
    since_click = np.full(count, UNKNOWN) if traces.since_click is None else traces.since_click
    snspd, trigger = calibration.snspd, calibration.trigger

    def cut(channel: Channel, records: NDArray[Any], at: NDArray[np.intp]) -> NDArray[np.int16]:
        values = take_windows(records, at + channel.offset, channel.length)
        return to_codes(values, channel.gain, channel.zero, traces.name)

    if calibration.sync is None or trigger is None or traces.sync is None:
        at = -(calibration.record_offset if traces.snspd_offset is None else traces.snspd_offset)
        first, last = _room(snspd, traces.snspd.shape[1], 0)
        _check_room(traces, first <= at <= last)
        nothing = np.zeros(count, np.int16)
        return Windows(
            found=np.ones(count, np.bool_),
            snspd=cut(snspd, traces.snspd[:], np.full(count, at)),
            sync=np.zeros((count, 0), np.int16),
            before=nothing,
            after=nothing,
            since_click=since_click,
        )

    sync, lead = calibration.sync, snspd_lead(traces)
    codes = to_codes(traces.sync[:], sync.gain, sync.zero, traces.name)
    firsts, lasts = zip(
        _room(snspd, traces.snspd.shape[1], lead),
        _room(sync, codes.shape[1], 0),
        (1, codes.shape[1] - 1),
        strict=True,
    )
    _check_room(traces, max(firsts) <= min(lasts))
    stated = None if traces.sync_offset is None else -traces.sync_offset
    triggers, found = find_triggers(codes, trigger, max(firsts), min(lasts), stated)
    sync_windows = take_windows(codes, triggers + sync.offset, sync.length)
    if sync.offset < 0 < sync.offset + sync.length:
        before, after = sync_windows[:, -sync.offset - 1], sync_windows[:, -sync.offset]
    else:
        before, after = take_windows(codes, triggers - 1, 2).T
    return Windows(
        found=found,
        snspd=cut(snspd, traces.snspd[:], triggers + lead),
        sync=sync_windows,
        before=before,
        after=after,
        since_click=since_click,
    )


def has_early_crossing(calibrations: Sequence[Calibration], detectors: Sequence[Traces]) -> NDArray[np.bool_]:
    """The records whose sync crosses too early for one detector's windows.

    That detector would take a later laser pulse of the record for its trigger, and the others might not.
    """
    sync, trigger, traces = calibrations[0].sync, calibrations[0].trigger, detectors[0]
    if sync is None or trigger is None or traces.sync is None:
        return np.zeros(len(traces), np.bool_)
    first_usable = max(
        _room(channel, 0, lead)[0]
        for calibration, one in zip(calibrations, detectors, strict=True)
        for channel, lead in zip(calibration.channels, (snspd_lead(one), 0), strict=True)
    )
    stated = None if traces.sync_offset is None else -traces.sync_offset
    last = min(first_usable, traces.sync.shape[1]) - 1
    if last < (1 if stated is None else max(stated - _reach(trigger), 1)):
        return np.zeros(len(traces), np.bool_)
    early = [np.zeros(0, np.bool_)]
    for chunk in replace(traces, snspd=traces.sync, sync=None).chunks():
        codes = to_codes(chunk.snspd[:][:, : last + 1], sync.gain, sync.zero, traces.name)
        early.append(find_triggers(codes, trigger, 1, last, stated)[1])
    return np.concatenate(early)


def _reach(trigger: Trigger) -> int:
    return max(trigger.holdoff // 2, 2)


def _room(channel: Channel, samples: int, lead: int) -> tuple[int, int]:
    """The first and last trigger position that keeps this channel's window inside its record."""
    return -channel.offset - lead, samples - channel.length - channel.offset - lead


def _check_room(traces: Traces, fits: bool) -> None:
    if not fits:
        raise CalibrationError(
            f"{traces.name}: records of {traces.snspd.shape[1]} samples do not hold the calibration's "
            "windows. Record with the length and delay that you calibrated with, or calibrate again."
        )
