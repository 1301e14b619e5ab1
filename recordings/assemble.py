"""Assembles `Traces` from the chosen channels, and checks that they are of the same laser pulses."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import InputError, warn
from ..waveforms.cutting import cut_at_sync
from ..waveforms.lazy import LazyRecords, Records, block, rows_per_chunk
from ..waveforms.rough_pulses import some_records
from ..waveforms.traces import (
    LONGEST_RECORD,
    SELECTIONS,
    SETTINGS,
    TRIGGER_FIELDS,
    TRIGGER_OFFSETS,
    TRIGGER_TIMES,
    UNKNOWN,
    UNKNOWN_GAP_S,
    Traces,
)
from .choose import CHANNEL_TAG
from .formats.channels import FileChannel, Parts, join_files, same_rate
from .formats.input_file import ReadOptions

LONG_RECORD = 1 << 17
LARGEST = {TRIGGER_OFFSETS: 1e16, TRIGGER_TIMES: 1e10}  # nearly three hours, and three centuries
# To recognise records that were never written
SHORTEST_RECORD = 16
BASELINE_SAMPLES = 8
EXAMINED_SAMPLES = 1 << 18
EXAMINED_RECORDS = 256
NEGLIGIBLE = 1e-9  # the chance that noise leaves the last records empty


def assemble(name: str, snspds: list[Parts], sync_parts: Parts, options: ReadOptions) -> list[Traces]:
    """Each detector's records. A continuous capture is cut at its sync pulses."""
    *snspds, sync_parts = _ended_together(name, [*snspds, sync_parts])
    for parts in filter(None, (*snspds[1:], sync_parts)):
        _check_pairing(snspds[0], parts)
        _check_same_triggers(name, snspds[0], parts, options.sample_rate)
    sync = join_files("sync", sync_parts) if sync_parts else None
    detectors = [_traces(name, parts, sync, sync_parts, options) for parts in snspds]
    length, asked = options.record_length, bool(options.cut)
    if asked or (options.cut is None and len(detectors[0]) == 1 and not length):
        detectors = cut_at_sync(detectors, length, options.pretrigger, options.delays_s, asked)
    if len(detectors[0]) == 1 and detectors[0].snspd.shape[1] > LONG_RECORD and options.cut is None:
        warn(f"{name} is read as one long record. If it holds many, give --record-length.", "assumed_records")
    return detectors


def _traces(
    name: str, parts: Parts, sync: FileChannel | None, sync_parts: Parts, options: ReadOptions
) -> Traces:
    snspd = join_files("snspd", [refusing_unwritten(part) for part in parts])
    if sync and not same_rate(snspd, sync):
        rates = f"the channels' sample rates differ, {snspd.sample_rate:g} and {sync.sample_rate:g} Hz"
        raise InputError(f"{name}: {rates}. Record both at the same rate.", "mismatched_files")
    rate = snspd.sample_rate or (sync.sample_rate if sync else None)
    if rate is None:
        raise InputError(f"{name} has no sample rate. Give --sample-rate, in Hz, as 5e9.", "no_sample_rate")
    settings: dict[str, Any] = _joined_settings(name, parts) | join_per_record(name, parts, rate)
    if options.mu is not None:
        settings["mu"] = options.mu
    if parts[0].name == "sync":  # the user swapped the file's channels
        start, other_start = settings.get("sync_offset"), settings.get("snspd_offset")
        settings |= {"snspd_offset": start, "sync_offset": other_start}
        if TRIGGER_OFFSETS in settings and start is not None and other_start is not None:
            settings[TRIGGER_OFFSETS] = settings[TRIGGER_OFFSETS] + (start - other_start) * 1e12 / rate
    source = {"snspd": _source(parts)}
    if sync:
        settings |= {"sync": sync.records, "sync_range": sync.limits}
        source["sync"] = _source(sync_parts)
    elif options.sync is not None:
        settings |= {"sync_offset": None, "trigger_level": None}
    settings |= {"snspd_range": snspd.limits, "source": source}
    return Traces(snspd=snspd.records, sample_rate=rate, name=name, **settings)


def _source(parts: Parts) -> dict[str, Any]:
    files = dict.fromkeys(str(part.path.absolute()) for part in parts)
    return {"files": list(files), "channel": ", ".join(dict.fromkeys(part.name for part in parts))}


def _ended_together(name: str, channels: Sequence[Parts]) -> list[Parts]:
    """Where one channel's file is cut short, its partners on the other channels end with it."""
    ended = [list(parts) for parts in channels]
    present = [parts for parts in ended if parts]
    if len({len(parts) for parts in present}) > 1:
        return ended
    for at, partners in enumerate(zip(*present, strict=True)):
        shortest = min(partners, key=lambda part: (part.records.shape[0], not part.is_cut_short))
        kept = range(shortest.records.shape[0])
        if shortest.is_cut_short and any(part.records.shape[0] > len(kept) for part in partners):
            warn(f"{name}: all channels are read only as far as {shortest.path.name}.", "records_left_out")
            for parts in present:
                parts[at] = parts[at].select(kept)
    return ended


def _check_pairing(snspd: Parts, sync: Parts) -> None:
    """Refuse a numbered file that has no partner: later records would get the wrong sync pulse."""

    def numbers(path: Path) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", CHANNEL_TAG.sub("", path.stem))))

    numbered = [{numbers(part.path): part.path for part in parts} for parts in (snspd, sync)]
    lone = numbered[0].keys() ^ numbered[1].keys()
    if lone and numbered[0].keys() & numbered[1].keys():
        path = (numbered[0] | numbered[1])[min(lone)]
        raise InputError(f"{path} lacks its other channel. Add that, or remove it.", "unpaired_records")


def _check_same_triggers(name: str, first: Parts, other: Parts, rate: float | None) -> None:
    """Refuse channels that trigger alone, unless their time stamps say that they always did so together."""
    if not (first[0].triggers_alone and other[0].triggers_alone and rate):
        return
    first_s, other_s = (np.concatenate([p.values(TRIGGER_TIMES, np.nan) for p in c]) for c in (first, other))
    half_record_s = first[0].records.shape[1] / rate / 2
    if len(first_s) != len(other_s) or (np.abs(first_s - other_s) > half_record_s).any():
        raise InputError(
            f"{name}: {first[0].name} and {other[0].name} did not always trigger together, so their "
            f"{len(first_s):,} and {len(other_s):,} records are not of the same laser pulses. Record with "
            "one trigger for all channels, or read one with --snspd and --sync none.",
            "unpaired_records",
        )


def _joined_settings(name: str, parts: Parts) -> dict[str, Any]:
    """The settings of the detector channel's files, where they agree."""
    settings = {}
    for key in SETTINGS:
        if len(values := {part.settings.get(key) for part in parts}) == 1:
            settings[key] = values.pop()
        elif key in SELECTIONS:
            settings[key] = any(values)
        elif key == "mu":
            warn(f"{name}: its files differ in mu. To calibrate, give each as a recording.", "mixed_mu")
        elif key != "trigger_level":
            raise InputError(f"{name}: its files differ in {key}. Give each on its own.", "mismatched_files")
    return settings


def join_per_record(name: str, parts: Parts, rate: float | None) -> dict[str, NDArray[Any]]:
    """The arrays with one value for each record. Damaged offsets or times are left out, with a warning."""
    joined, stated = {}, {key for part in parts for key in part.per_record}
    if "since_click" in stated:
        joined["since_click"] = np.concatenate([part.values("since_click", UNKNOWN) for part in parts])
    record_s = parts[0].records.shape[1] / rate if rate else 0.0
    for key in filter(stated.__contains__, TRIGGER_FIELDS):
        try:
            pieces = [_trigger_values(part, key) for part in parts]
            if key == TRIGGER_TIMES:  # each file's times follow those of the file before it
                for at, times in enumerate(pieces[1:], 1):
                    pieces[at] = times - times.min() + (pieces[at - 1].max() + record_s + UNKNOWN_GAP_S)
            elif 0 < record_s * 1e12 < (spread_ps := np.ptp(np.concatenate(pieces))):
                raise InputError(f"{name}: {key} spreads over {spread_ps:.3g} ps, more than a record")
            joined[key] = np.concatenate(pieces)
        except InputError as error:
            warn(f"{error}, so the recording is read without it.", "field_left_out")
    return joined


def _trigger_values(part: FileChannel, key: str) -> NDArray[Any]:
    count = part.records.shape[0]
    # The time of a file's only record says nothing, so it need not be stated.
    values = part.per_record.get(key, np.zeros(1) if key == TRIGGER_TIMES and count == 1 else np.empty(0))
    if len(values) != count:
        raise InputError(f"{part.path}: {key} is missing or does not fit its {count:,} records")
    if not (np.abs(values) < LARGEST[key]).all():
        raise InputError(f"{part.path}: {key} holds NaN, infinite or absurdly large numbers")
    return values


def refusing_unwritten(channel: FileChannel) -> FileChannel:
    """A detector's channel, which refuses a record that is all `fill` unless a quiet ADC explains that.

    An array that was set up in advance and never filled would otherwise be counted as "no click".
    """
    records, fill = channel.records, channel.fill
    count, samples = records.shape
    if count < 2 or not SHORTEST_RECORD <= samples <= LONGEST_RECORD:
        return channel

    @cache
    def is_noisy() -> bool:
        """Whether no other record is nearly empty. Real noise varies too much for a model of it."""
        filled = some_records(records, max(EXAMINED_SAMPLES, 2 * samples)) == fill
        others = filled[~filled.all(axis=1)]
        if not others.size:
            return False
        usual = 0.5 if len(others) >= EXAMINED_RECORDS else 0.1  # a few records may miss the quiet ones
        return bool(others[:, :BASELINE_SAMPLES].mean() < usual and others.mean(axis=1).max() < 0.75)

    def read(rows: range, columns: range) -> NDArray[Any]:
        values = block(records, rows, columns)
        suspects = np.flatnonzero((values[:, 0] == fill) & (values[:, -1] == fill))
        suspects = suspects[(values[suspects] == fill).all(axis=1)] + rows.start
        row = None
        if len(suspects) and is_noisy():
            row = next((at for at in suspects.tolist() if (records[at : at + 1] == fill).all()), None)
        elif count - 1 in suspects[-1:]:
            row = _unwritten_end(records, fill)
        if row is not None:
            raise InputError(
                f"{channel.path}: part of {channel.name} was never written: record {row:,} (counted "
                f"from 0) is all {fill:g}, while others show noise. Save only the filled records.",
                "never_written",
            )
        return values

    checked = LazyRecords(records.shape, records.dtype, read)
    if isinstance(records, np.ndarray):
        read(range(count), range(samples))
    elif channel.format == "HDF5":  # in other formats, this may mean unpacking all
        checked[count - 1 :]
    return replace(channel, records=checked)


def _unwritten_end(records: Records, fill: float) -> int | None:
    """The first of the empty records that end the recording, if chance cannot explain so many."""
    count, step = records.shape[0], rows_per_chunk(records)
    for stop in range(count, 0, -step):
        start = max(stop - step, 0)
        if len(written := np.flatnonzero((records[start:stop] != fill).any(axis=1))):
            end = start + int(written[-1]) + 1
            # A record is empty no more often than its first samples are. Without noise, any number may be.
            baselines = block(records, range(max(end - EXAMINED_RECORDS, 0), end), range(BASELINE_SAMPLES))
            fraction = (baselines == fill).mean()
            return end if fraction < 0.99 and max(fraction, 0.5) ** (count - end) < NEGLIGIBLE else None
    return None
