"""Chooses the detectors' and the sync channel: as the user says, by their names, or by their pulses."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import chain, combinations
from numbers import Integral
from pathlib import Path

from ..support.errors import InputError, warn
from ..waveforms.lazy import folded
from ..waveforms.rough_pulses import find_pulses, some_records
from ..waveforms.traces import RATE_TOLERANCE
from .find import find_files, is_pattern, matching_files
from .formats import first_of, parse_files, vocabulary
from .formats.channels import FileChannel, Parts, join_files
from .formats.input_file import ReadOptions, Selector
from .formats.vocabulary import natural_key

STEADY = 0.9  # the laser's channel has a pulse in at least this fraction of the records
MOST_COMPARED = 16
COMPARED_SAMPLES = 1 << 19
# C2 as LeCroy starts a name, or ch2, chA and channel_2 anywhere in it.
CHANNEL_TAG = re.compile(
    r"(?<![A-Za-z])(?:C[1-8](?=\D|\d{5}|$)|(?i:c)[1-8](?![A-Za-z\d])"
    r"|(?i:ch(?:an(?:nel)?)?)[ _-]?(?:\d\d?(?!\d)|[A-H](?![A-Za-z])))"
)


def channels_in_files(files: Sequence[Path], options: ReadOptions) -> Parts:
    """The channels to choose from: each with a name, and with the user's sample rate and record length."""
    parts = _named(parse_files(files, options), files)
    if rate := options.sample_rate:
        stated = {part.path: part.sample_rate for part in parts if part.sample_rate}
        if others := [path for path in stated if abs(stated[path] / rate - 1) > RATE_TOLERANCE]:
            change = f"--sample-rate {rate:g} replaces the file's own {stated[others[0]]:g} Hz."
            warn(f"{first_of(others)}: {change}", "rate_replaced")
        parts = [replace(part, sample_rate=rate) for part in parts]
    if (length := options.record_length) and not options.cut:
        parts = [_folded(part, length) if part.records.shape[0] == 1 else part for part in parts]
    return parts


def _folded(part: FileChannel, length: int) -> FileChannel:
    """One long record as the records that lie back to back in it."""
    if (samples := part.records.shape[1]) % length:
        raise InputError(
            f"{part.path}: its {samples:,} samples are not a whole number of records of {length:,}. It is "
            "cut short, or --record-length is wrong. For a continuous capture, add --cut.",
            "wrong_layout",
        )
    # A lone value is that of the long record, and not of those in it.
    kept = {key: values for key, values in part.per_record.items() if len(values) != 1 or samples == length}
    return replace(part, records=folded(part.records, length), per_record=kept)


def _named(parts: Parts, files: Sequence[Path]) -> Parts:
    """Where each file holds one channel, a tag or a word in its path may say which channel that is."""
    if len(parts) != len(files):
        return [replace(part, name=part.name or "1") for part in parts]
    top = os.path.commonpath([path.absolute().parent for path in files])
    labels = [Path(os.path.relpath(path, top)).with_suffix("").as_posix() for path in files]
    stored = [part.name for part in parts]
    tags = [(CHANNEL_TAG.findall(label) or [""])[-1] for label in labels]
    roles = [vocabulary.role_of(label) or "" for label in labels]
    names = next((names for names in (tags, stored, roles) if all(names) and len(set(names)) > 1), None)
    if names is tags and all(stored) and len(set(stored)) == len(set(tags)):
        names = stored
    if names is None:
        names = [stored[0] or tags[0] or (labels[0] if len(files) == 1 else "1")] * len(files)
    return [replace(part, name=name) for part, name in zip(parts, names, strict=True)]


def by_channel(parts: Parts) -> dict[str, Parts]:
    """The parts by channel name, in file order. A name that one file uses twice gets a number."""
    channels, seen = defaultdict[str, Parts](list), Counter[tuple[Path, str]]()
    for part in parts:
        seen[key := (part.path, part.name)] += 1
        channels[part.name if seen[key] == 1 else f"{part.name} {seen[key]}"].append(part)
    return dict(channels)


def choose(
    name: str, parts: Parts, selectors: Sequence[Selector | None], options: ReadOptions
) -> tuple[list[Parts], Parts]:
    """The parts of each detector's channel, and of the sync channel if there is one.

    selectors: one for each detector. That of a lone one may be None, to have its channel found.
    """
    no_sync = isinstance(options.sync, str) and options.sync.casefold() == "none"
    chosen = [[] if given is None else _select(name, parts, given, "--snspd", options) for given in selectors]
    sync = [] if options.sync is None or no_sync else _select(name, parts, options.sync, "--sync", options)
    for first, other in combinations(chosen, 2):
        if set(first) & set(other) or added_files(first, parts) & added_files(other, parts):
            raise InputError(f"{name}: two --snspd name one channel. Give each its own.", "same_channel")
    if set(chain(*chosen)) & set(sync):
        raise InputError(f"{name}: --snspd is --sync too. Give two channels, or --sync none.", "same_channel")
    snspd, *others = chosen
    if not snspd and len(stated := stated_detectors(parts)) > 1:
        message = f"{name} holds the detectors {_listed(stated)}. Choose with --snspd."
        raise InputError(message, "unclear_channels")
    taken = {*sync, *chain(*chosen), *(part for part in parts if snspd and part.is_detector)}
    rest = by_channel([part for part in parts if part not in taken])
    guessed = {}

    def take(role: str, channel: str | None) -> Parts:
        if channel is not None and channel.casefold() != role and len(parts) > len(rest[channel]):
            guessed[role] = channel
        return [] if channel is None else rest.pop(channel)

    snspd = snspd or take("snspd", _by_name(list(rest), "snspd"))
    if not sync and (snspd or len(rest) > 1 or "sync" in rest):
        found = take("sync", _by_name(list(rest), "sync"))
        sync = [] if no_sync else found
    if not snspd and len(rest) == 1:
        snspd = take("snspd", next(iter(rest)))
    if not snspd or (rest and not sync and not no_sync):
        detector, laser = _by_pulses(name, rest, need_snspd=not snspd, need_sync=not sync)
        snspd = snspd or take("snspd", detector)
        if laser is not None and not no_sync:
            sync = take("sync", laser)
        elif not sync and not no_sync:
            guessed["sync"] = "none"
    if guessed:
        said = " ".join(f"--{role} {_quoted(channel)}" for role, channel in guessed.items())
        warn(f"{name}: guessed {said}. If that is wrong, give --snspd and --sync.", "assumed_channels")
    return [snspd, *others], sync


def stated_detectors(parts: Parts) -> list[str]:
    """The channels that our own files mark as named detectors."""
    return list(dict.fromkeys(part.name for part in parts if part.is_detector))


def added_files(chosen: Parts, parts: Parts) -> set[str]:
    """The files that a selector has brought in, beside the recording's own."""
    return {os.path.realpath(part.path) for part in set(chosen).difference(parts)}


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w./-]+", name) else f'"{name}"'


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(_quoted, names[:12])) + (", ..." if len(names) > 12 else "")


def _by_name(names: Sequence[str], role: str) -> str | None:
    found = [name for name in names if name.casefold() == role]
    found = found or [name for name in names if vocabulary.role_of(name) == role]
    return found[0] if len(found) == 1 else None


def _by_pulses(
    name: str, channels: dict[str, Parts], *, need_snspd: bool, need_sync: bool
) -> tuple[str | None, str | None]:
    """Guess the detector's and the laser's channel.

    The laser's has a pulse in every record. If both have, the detector's is the one that falls more slowly.
    """
    if not channels:
        raise InputError(f"{name} has no channel for the detector. Give --snspd.", "no_such_channel")
    cause = f"{name} has the channels {_listed(list(channels))}"
    unclear = InputError(f"{cause}. Give --snspd and --sync (or --sync none).", "unclear_channels")
    if len(channels) > MOST_COMPARED:
        raise unclear
    records = {key: join_files(key, parts).records for key, parts in channels.items()}
    pulses = {key: find_pulses(some_records(records[key], COMPARED_SAMPLES)) for key in records}
    active = [key for key in pulses if pulses[key].fraction or len(pulses) <= need_snspd + need_sync]
    if len(active) > need_snspd + need_sync or (need_snspd and not active):
        raise unclear
    steady = [key for key in active if pulses[key].fraction >= STEADY]
    if not need_snspd:
        return None, next(iter(steady), None)
    steady.sort(key=lambda key: pulses[key].asymmetry)
    if len(active) == 2 and steady:
        return next(key for key in active if key != steady[0]), steady[0]
    if steady and need_sync:
        raise unclear  # it may be a bright detector, or the laser beside a detector too dim to notice
    return max(active, key=lambda key: pulses[key].fraction), None


def _select(name: str, parts: Parts, selector: Selector, flag: str, options: ReadOptions) -> Parts:
    """The parts that --snspd or --sync names: a channel, some of the recording's files, or other files."""
    selector = int(selector) if isinstance(selector, Integral) else selector
    channels = by_channel(parts)
    if isinstance(selector, int | str | os.PathLike):
        text = str(selector) if isinstance(selector, int) else os.fspath(selector)
        keys = [] if isinstance(selector, os.PathLike) else _channels_named(name, list(channels), text, flag)
        if keys:
            return [part for key in keys for part in channels[key]]
        if matching := [part for part in parts if fnmatchcase(part.path.name.casefold(), text.casefold())]:
            return _one_channel(matching, flag)
        beside = str(parts[0].path.parent / text)
        files = _siblings(parts, text) or matching_files(beside) or matching_files(text)
    elif flag == "--snspd" and _lists_channels(selector):
        raise InputError(
            f"{name}: snspd={selector!r} is neither one channel nor its files. For several detectors, use "
            "read_detectors(source, snspd=[...]); for one, give its channel, or check the files' names.",
            "bad_option",
        )
    else:
        files = find_files(selector)
    if not files:
        cause = f"{name} has no channel or file {selector!r} for {flag}"
        raise InputError(f"{cause}. Its channels are {_listed(list(channels))}.", "no_such_channel")
    files = find_files(files)
    wanted = {os.path.realpath(path) for path in files}
    parsed = [part for part in parts if os.path.realpath(part.path) in wanted]
    if len({part.path for part in parsed}) != len(files):
        parsed = channels_in_files(files, options)
    return _one_channel(parsed, flag)


def _lists_channels(selector: object) -> bool:
    """Whether it is a list or a dictionary of channels, where only a list of files would do."""
    if isinstance(selector, list | tuple):
        names = [item for item in selector if isinstance(item, str) and not Path(item).suffix]
        return any(isinstance(item, Integral) for item in selector) or not all(map(matching_files, names))
    return isinstance(selector, Mapping)


def _channels_named(name: str, names: Sequence[str], text: str, flag: str) -> list[str]:
    """The channels that `text` means: a pattern, a name, the number in a name, or else a place from 1."""
    if is_pattern(text) and text not in names:
        return sorted((key for key in names if fnmatchcase(key.casefold(), text.casefold())), key=natural_key)
    key = vocabulary.channel_key(text)
    numbers = {label: str(int(found[-1])) for label in names if (found := re.findall(r"\d{1,9}", label))}
    for found in (
        [label for label in names if label == text],
        [label for label in names if key in map(vocabulary.channel_key, (label, label.rpartition("/")[2]))],
        [label for label, number in numbers.items() if number == text],
    ):
        if len(found) > 1:
            raise InputError(f"{name}: {flag} {text} fits {_listed(found)}. Give one.", "unclear_channels")
        if found:
            return found
    return [names[int(text) - 1]] if text.isdecimal() and not numbers and 1 <= int(text) <= len(names) else []


def _siblings(parts: Parts, tag: str) -> list[Path]:
    """For C2dim.trc and the tag C1, C1dim.trc."""
    if not CHANNEL_TAG.fullmatch(tag):
        return []
    paths = dict.fromkeys(part.path for part in parts)
    others = [path.with_name(CHANNEL_TAG.sub(tag, path.name, count=1)) for path in paths]
    return others if all(other.is_file() and other not in paths for other in others) else []


def _one_channel(parts: Parts, flag: str) -> Parts:
    if len(channels := by_channel(parts)) > 1:
        cause = f"{flag} names files with several channels: {_listed(list(channels))}"
        raise InputError(f"{cause}. Give those as the recording, and one name to {flag}.", "unclear_channels")
    return parts
