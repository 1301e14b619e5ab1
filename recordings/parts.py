"""Reads a recording's files, and joins each channel's parts, one from each file, into a whole."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import InputError
from ..support.progress import progress
from ..waveforms.lazy import folded, stacked
from ..waveforms.traces import (
    RATE_TOLERANCE,
    SELECTIONS,
    SETTINGS,
    TRIGGER_FIELDS,
    TRIGGER_OFFSETS,
    TRIGGER_TIMES,
    UNKNOWN,
    UNKNOWN_GAP_S,
    unit_of,
)
from . import vocabulary
from .contents import FileChannel, InputFile, Parts, warn
from .formats import read_file
from .formats.text_end import all_end_in_a_digit
from .options import ReadOptions
from .overloads import marks_at
from .sources import describe

MOST_WARNINGS = 6
LARGEST = {TRIGGER_OFFSETS: 1e16, TRIGGER_TIMES: 1e10}  # nearly three hours, and three centuries
# C2 as LeCroy starts a name, or ch2, chA and channel_2 anywhere in it.
CHANNEL_TAG = re.compile(
    r"(?<![A-Za-z])(?:C[1-8](?=\D|\d{5}|$)|(?i:c)[1-8](?![A-Za-z\d])"
    r"|(?i:ch(?:an(?:nel)?)?)[ _-]?(?:\d\d?(?!\d)|[A-H](?![A-Za-z])))"
)


def read_parts(files: Sequence[Path], options: ReadOptions) -> Parts:
    parts, ends_lines = [], not all_end_in_a_digit(files)
    assumed: defaultdict[str, list[Path]] = defaultdict(list)
    with progress("Opening files", len(files), "files") as advance:
        for path in files:
            file = InputFile(path, options, ends_lines=ends_lines)
            parts += [_with_options(file, channel) for channel in read_file(file)]
            for assumption in file.assumptions:
                assumed[assumption].append(path)
            advance(1)
    for assumption, paths in list(assumed.items())[:MOST_WARNINGS]:
        warn(describe(paths), assumption)
    return _named(parts, files)


def _with_options(file: InputFile, channel: FileChannel) -> FileChannel:
    """The channel with the sample rate and the record length that the user gave."""
    options, (count, samples) = file.options, channel.records.shape
    if rate := options.sample_rate:
        if channel.sample_rate and abs(channel.sample_rate / rate - 1) > RATE_TOLERANCE:
            file.assume(f"--sample-rate {rate:g} replaces the file's own {channel.sample_rate:g} Hz.")
        channel = replace(channel, sample_rate=rate)
    if (length := options.record_length) and count == 1 and not options.cut:
        if samples % length:
            raise file.refusal(
                f"its {samples:,} samples are not a whole number of records of {length:,}. It is cut short, "
                "or --record-length is wrong. For a continuous capture, add --cut."
            )
        # A lone value is that of the long record, and not of those in it.
        per_record = {
            key: own for key, own in channel.per_record.items() if len(own) != 1 or samples == length
        }
        channel = replace(channel, records=folded(channel.records, length), per_record=per_record)
    return channel


def _named(parts: Parts, files: Sequence[Path]) -> Parts:
    """Where each file holds one channel, a tag or a word in its path may say which channel that is."""
    if len(parts) != len(files):
        return [replace(part, name=part.name or "1") for part in parts]
    top = os.path.commonpath([path.absolute().parent for path in files])
    labels = [Path(os.path.relpath(path, top)).with_suffix("").as_posix() for path in files]
    own = [part.name for part in parts]
    tags = [(CHANNEL_TAG.findall(label) or [""])[-1] for label in labels]
    roles = [vocabulary.role_of(label) or "" for label in labels]
    names = next((names for names in (tags, own, roles) if all(names) and len(set(names)) > 1), None)
    if names is tags and all(own) and len(set(own)) == len(set(tags)):
        names = own
    if names is None:
        names = [own[0] or tags[0] or (labels[0] if len(files) == 1 else "1")] * len(files)
    return [replace(part, name=name) for part, name in zip(parts, names, strict=True)]


def by_channel(parts: Parts) -> dict[str, Parts]:
    """The parts by channel name, in file order. A name that one file uses twice gets a number."""
    channels: defaultdict[str, Parts] = defaultdict(list)
    seen: defaultdict[tuple[Path, str], int] = defaultdict(int)
    for part in parts:
        name = part.name
        seen[part.path, name] += 1
        channels[name if seen[part.path, name] == 1 else f"{name} {seen[part.path, name]}"].append(part)
    return dict(channels)


def join(name: str, parts: Parts) -> FileChannel:
    """The parts' records, one after the other."""
    first = parts[0]
    for other in parts[1:]:
        for what, mine, theirs in (
            ("samples a record", first.records.shape[1], other.records.shape[1]),
            ("unit", unit_of(first.records), unit_of(other.records)),
        ):
            if mine != theirs:
                raise _mismatch(what, first.path, mine, other.path, theirs)
        if not same_rate(first, other):
            raise _mismatch("sample rate", first.path, first.sample_rate, other.path, other.sample_rate)
    kinds = {re.sub(r"\d+", "0", part.path.name): part.path for part in parts}
    if len(kinds) > 1:
        one, another, *_ = kinds.values()
        warn(
            f"{one} and {another}",
            "these are read as records of one channel. If they are two channels, give --snspd and --sync.",
        )
    known = [part.limits for part in parts if part.limits]
    limits = (max(low for low, _ in known), min(high for _, high in known)) if known else None
    records = marks_at(stacked([part.records for part in parts]), limits)
    return replace(first, name=name, records=records, limits=limits)


def same_rate(one: FileChannel, other: FileChannel) -> bool:
    mine, theirs = one.sample_rate, other.sample_rate
    return not (mine and theirs) or abs(mine / theirs - 1) < RATE_TOLERANCE


def _mismatch(what: str, path: Path, value: object, other_path: Path, other_value: object) -> InputError:
    return InputError(
        f"{path} and {other_path} differ in {what}: {value} and {other_value}. "
        "One is cut short, or they are not of one recording."
    )


def check_pairing(snspd: Parts, sync: Parts) -> None:
    """Refuse a numbered file that has no partner: later records would get the wrong sync pulse."""

    def numbers(path: Path) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", CHANNEL_TAG.sub("", path.stem))))

    numbered = [{numbers(part.path): part.path for part in parts} for parts in (snspd, sync)]
    lone = numbered[0].keys() ^ numbered[1].keys()
    if lone and numbered[0].keys() & numbered[1].keys():
        path = (numbered[0] | numbered[1])[min(lone)]
        raise InputError(f"{path} has no partner on the other channel. Add that file, or remove this one.")


def check_same_triggers(name: str, own: Parts, other: Parts, rate: float | None) -> None:
    """Refuse channels that trigger alone, unless their time stamps say that they always did so together."""
    if not (own[0].triggers_alone and other[0].triggers_alone and rate):
        return
    own_s, other_s = (
        np.concatenate(
            [part.per_record.get(TRIGGER_TIMES, np.full(part.records.shape[0], np.nan)) for part in parts]
        )
        for parts in (own, other)
    )
    if len(own_s) != len(other_s) or (np.abs(own_s - other_s) > own[0].records.shape[1] / rate / 2).any():
        raise InputError(
            f"{name}: {own[0].name} and {other[0].name} did not always trigger together, so their "
            f"{len(own_s):,} and {len(other_s):,} records are not of the same laser pulses. Record with one "
            "trigger for all channels, or read one with --snspd and --sync none."
        )


def ended_together(name: str, channels: Sequence[Parts]) -> list[Parts]:
    """Where one channel's file is cut short, its partners on the other channels end with it."""
    ended = [list(parts) for parts in channels]
    present = [parts for parts in ended if parts]
    if len({len(parts) for parts in present}) > 1:
        return ended
    for at, partners in enumerate(zip(*present, strict=True)):
        shortest = min(partners, key=lambda part: (part.records.shape[0], not part.is_cut_short))
        kept = range(shortest.records.shape[0])
        if shortest.is_cut_short and any(part.records.shape[0] > len(kept) for part in partners):
            warn(name, f"the other channels' files are read only as far as {shortest.path.name} goes.")
            for parts in present:
                parts[at] = parts[at].select(kept)
    return ended


def joint_settings(name: str, parts: Parts) -> Mapping[str, Any]:
    """The settings of the detector channel's files, where they agree."""
    settings = {}
    for key in SETTINGS:
        if len(values := {part.settings.get(key) for part in parts}) == 1:
            settings[key] = values.pop()
        elif key in SELECTIONS:
            settings[key] = any(values)
        elif key == "mu":
            warn(
                name, "its files differ in mu. To calibrate or analyze, give each as a recording of its own."
            )
        elif key != "trigger_level":
            raise InputError(f"{name}: its files differ in {key}. Give each as a recording of its own.")
    return settings


def join_per_record(name: str, parts: Parts, rate: float | None) -> dict[str, NDArray[Any]]:
    """The arrays with one value for each record. Damaged offsets or times are left out, with a warning."""
    joint = {}
    if any("since_click" in part.per_record for part in parts):
        unknown = [np.broadcast_to(UNKNOWN, part.records.shape[:1]) for part in parts]
        pieces = [part.per_record.get("since_click", one) for part, one in zip(parts, unknown, strict=True)]
        joint["since_click"] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    for key in TRIGGER_FIELDS:
        if not any(key in part.per_record for part in parts):
            continue
        # The time of a file's only record says nothing, so it need not be stated.
        lone = [
            np.zeros(1) if key == TRIGGER_TIMES and part.records.shape[0] == 1 else None for part in parts
        ]
        stated = [part.per_record.get(key, zero) for part, zero in zip(parts, lone, strict=True)]
        pieces = [values for values in stated if values is not None]
        record_s = parts[0].records.shape[1] / rate if rate else 0.0
        if lacking := [part.path for part, values in zip(parts, stated, strict=True) if values is None]:
            warn(describe(lacking), f"{key} is missing here, so it is left out for all files.")
        elif fault := _fault(name, key, parts, pieces, record_s):
            warn(fault[0], f"the values of {key} {fault[1]}, so the recording is read without them.")
        else:
            joint[key] = np.concatenate(_in_turn(pieces, record_s) if key == TRIGGER_TIMES else pieces)
    return joint


def _in_turn(times_s: Sequence[NDArray[Any]], record_s: float) -> list[NDArray[Any]]:
    """Each file's times, moved to after those of the file before it."""
    moved = [times_s[0]]
    for own in times_s[1:]:
        moved.append(own - own.min() + (moved[-1].max() + record_s + UNKNOWN_GAP_S))
    return moved


def _fault(
    name: str, key: str, parts: Parts, pieces: Sequence[NDArray[Any]], record_s: float
) -> tuple[object, str] | None:
    """The file whose trigger offsets or times are damaged and what is wrong with them, or None."""
    for part, own in zip(parts, pieces, strict=True):
        if len(own) != part.records.shape[0]:
            return part.path, "are not one number for each record"
        if not (np.abs(own) < LARGEST[key]).all():
            return part.path, "hold NaN, infinite or absurdly large numbers"
    if key == TRIGGER_OFFSETS and 0 < record_s * 1e12 < (spread_ps := np.ptp(np.concatenate(pieces))):
        return name, f"spread over {spread_ps:.3g} ps, which is longer than a record"
    return None
