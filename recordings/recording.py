"""From files to `Traces`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..support.arguments import is_one_of
from ..support.errors import InputError
from ..waveforms.traces import TRIGGER_OFFSETS, Traces, require_short_records
from .choice import choose, stated_detectors
from .contents import FileChannel, Parts, warn
from .cutting import cut_at_sync
from .detector_names import LONE, Channels, channels_for, named_channels
from .one_sync import on_one_sync
from .options import ReadOptions, Selector
from .overloads import marks_at, with_common_limits
from .parts import (
    check_pairing,
    check_same_triggers,
    ended_together,
    join,
    join_per_record,
    joint_settings,
    read_parts,
    same_rate,
)
from .sources import Files, by_mu, describe, find_files, is_pattern
from .tree import OUR_CHANNELS
from .unwritten import refusing_unwritten

TracesLike = Traces | Files
DetectorsLike = TracesLike | Mapping[str, Traces]
Selectors = Mapping[str, Selector | None]

LONG_RECORD = 1 << 17
OWN_RECORDING = 100  # a file with all channels and this many records may be a recording of its own


def read_traces(source: TracesLike, **options: Any) -> Traces:
    """Open one recording: a file, a folder, a pattern, or a list of those. Samples stay on disk until used.

    Whatever has to be guessed is said in a `PnrWarning`. These options settle it:

    snspd, sync: a channel's name or number, or its files. sync="none" leaves that channel out.
    sample_rate: in Hz, where the files do not give it.
    mu: the mean photon number.
    record_length: the samples in a record of raw, flat or cut data.
    records_in: "rows" or "columns", of a matrix or table.
    cut: whether to cut a continuous capture at its sync pulses. By default, a lone record with many is.
    pretrigger: the samples that a cut record keeps before its sync edge, on both channels.
    dtype, interleaved, header_bytes: the sample type, number of channels and header of a raw file.
    record_header_bytes: the bytes before each record of a raw file. It needs `record_length`.
    time_unit: "s", "ms", "us", "ns", "ps" or "fs", of a time column.
    unit: "V", "mV", "uV" or "codes", of samples in text or plain arrays.
    decimal: "point" or "comma", in text.
    """
    if source is None:
        raise InputError("None is not a recording. Give a file, a folder, a pattern or Traces.")
    given = parse_options(options)
    return _open(source, (), {LONE: given.snspd}, given)[0][LONE]


def read_recordings(
    reference: TracesLike | None, others: TracesLike | Iterable[TracesLike] = (), **options: Any
) -> list[Traces]:
    """Open a reference, unless it is None, and other recordings, with the options of `read_traces`.

    Among the others, a folder or pattern is several recordings if its files' names or contents differ in mu.
    So is a pattern whose files each hold a whole recording, just as if a shell had expanded it.
    The recordings are for one calibration, so overload marks are put at limits that all have in common.
    """
    given = parse_options(options)
    return [
        detectors[LONE] for detectors in _on_one_scale(_open(reference, others, {LONE: given.snspd}, given))
    ]


def read_detectors(source: DetectorsLike, snspd: Channels | None = None, **options: Any) -> dict[str, Traces]:
    """Open one recording of one to four detectors that share a sync, and return each one's `Traces` by name.

    source: files as for `read_traces`, whose options apply, or `Traces` by name.
    snspd: the detectors' channels, as ["herald", "signal"] or {"herald": "C2", "signal": "C3"}. By default,
        those that a file from `write_traces` names, or else the only one, as "snspd".
    """
    if source is None:
        raise InputError("None is not a recording. Give a file, a folder, a pattern or Traces by name.")
    return _open(source, (), None if snspd is None else named_channels(snspd), parse_options(options))[0]


def read_detectors_named(
    names: Sequence[str], source: DetectorsLike, snspd: Channels | None = None, **options: Any
) -> dict[str, Traces]:
    """The recording of a calibration's detectors. `channels_for` says how `snspd` is matched with them."""
    if list(names) != [LONE] or isinstance(snspd, Mapping):
        return read_detectors(source, channels_for(names, snspd), **options)
    if isinstance(snspd, list | tuple):
        if len(snspd) != 1:
            raise InputError(
                f"The calibration is for one detector, but --snspd names {len(snspd)} channels. Give one, or "
                "calibrate with a --snspd for each."
            )
        (snspd,) = snspd
    return {LONE: read_traces(source, snspd=snspd, **options)}  # type: ignore[arg-type]


def read_detector_recordings(
    reference: DetectorsLike | None,
    others: DetectorsLike | Iterable[DetectorsLike],
    snspd: Channels | None,
    **options: Any,
) -> list[dict[str, Traces]]:
    """What `read_recordings` is to `read_traces`, this is to `read_detectors`."""
    channels = None if snspd is None else named_channels(snspd)
    return _on_one_scale(_open(reference, others, channels, parse_options(options)))


def _on_one_scale(recordings: list[dict[str, Traces]]) -> list[dict[str, Traces]]:
    for name in dict.fromkeys(chain(*recordings)):
        having = [detectors for detectors in recordings if name in detectors]
        own = [require_short_records(detectors[name]) for detectors in having]
        limited = with_common_limits(with_common_limits(own, "snspd"), "sync")
        for detectors, traces in zip(having, limited, strict=True):
            detectors[name] = traces
    return recordings


def _open(
    reference: Any, others: Any, channels: Selectors | None, given: ReadOptions
) -> list[dict[str, Traces]]:
    is_list = isinstance(others, Iterable) and not isinstance(others, str | Mapping)
    sources = [] if reference is None else [reference]
    sources.extend(others if is_list and getattr(others, "ndim", 1) == 1 else [others])
    given = given if channels is None else showing(channels, given)
    recordings, owners = [], dict[str, str]()
    for place, source in enumerate(sources):
        split = place > 0 or reference is None
        if isinstance(source, Traces | Mapping):
            recordings.append(_from_memory(source, channels, given.mu))
            continue
        name, files = describe(source), find_files(source)
        if not split and len(by_mu(files)) > 1:
            warn(name, "its files' names differ in mu, but they are read as one recording.")
        groups = by_mu(files) if split else [files]
        for group in groups:
            label = name if len(groups) == 1 else describe(group)
            parts = read_parts(group, given)
            wanted = channels or {one: one for one in stated_detectors(parts)} or {LONE: None}
            snspds, sync = choose(label, parts, list(wanted.values()), given)
            _check_not_shared(owners, label, {*chain(*snspds), *sync}.difference(parts))
            found = [(label, snspds, sync)]
            if split and _each_file_is_a_recording(source, snspds, sync):
                found = [
                    (str(first.path), [[parts[at]] for parts in snspds], sync[at : at + 1])
                    for at, first in enumerate(snspds[0])
                ]
            recordings += [
                on_one_sync(dict(zip(wanted, assemble(*one, given), strict=True))) for one in found
            ]
    return recordings


def showing(channels: Selectors, options: ReadOptions) -> ReadOptions:
    """The options with which a file shows these channels. One with `snspd` hides all others unless asked."""
    others = [one for one in channels.values() if not is_one_of(one, *OUR_CHANNELS)]
    return replace(options, snspd=(others or list(channels.values()))[0])


def _from_memory(
    source: Traces | Mapping[str, Traces], channels: Selectors | None, mu: float | None
) -> dict[str, Traces]:
    if isinstance(source, Traces):
        if channels is not None and len(channels) > 1:
            raise InputError(
                f"{source.name} is one detector's Traces, but {' and '.join(channels)} are needed. Give the "
                "file, or Traces by name, as read_detectors returns them."
            )
        found = {next(iter(channels or [LONE])): source}
    else:
        found = {}
        for name, key in (channels or {name: name for name in source}).items():
            if key is None and len(source) == 1:
                (key,) = source
            if not isinstance(key, str) or not isinstance(source.get(key), Traces):
                raise InputError(
                    f"This {type(source).__name__} is not a recording of {name}: it has no Traces named "
                    f"{key or name!r}. Its keys are {', '.join(map(repr, source))}. Choose among them, or "
                    "wrap arrays in Traces(snspd=..., sample_rate=...)."
                )
            if any(source[key] is other for other in found.values()):
                raise InputError(f"{name} has the same Traces as another detector. Give each its own.")
            found[name] = source[key]
    for name, traces in found.items():
        if isinstance(traces.snspd, np.ndarray):  # what is on disk was checked when it was opened
            refusing_unwritten(FileChannel("snspd", traces.snspd, path=Path(traces.name)))
            snspd = marks_at(traces.snspd, traces.snspd_range)
            sync = None if traces.sync is None else marks_at(traces.sync, traces.sync_range)
            if snspd is not traces.snspd or sync is not traces.sync:
                found[name] = replace(traces, snspd=snspd, sync=sync)
    return on_one_sync(found if mu is None else {name: replace(one, mu=mu) for name, one in found.items()})


def parse_options(options: dict[str, Any]) -> ReadOptions:
    known = [field.name for field in fields(ReadOptions) if field.name != "delays_s"]
    if unknown := set(options).difference(known, ["delays_s"]):
        raise TypeError(f"{min(unknown)} is not an option for reading. These are: {', '.join(known)}.")
    return ReadOptions(**options)


def _check_not_shared(owners: dict[str, str], name: str, added: Iterable[FileChannel]) -> None:
    """Refuse a file that --snspd or --sync adds to two recordings."""
    for path in {os.path.realpath(part.path) for part in added}:
        if owners.setdefault(path, name) != name:
            raise InputError(
                f"--snspd or --sync would put {Path(path).name} into both {owners[path]} and {name}. Join "
                "each recording's own files with a comma, as dim_snspd.npy,dim_sync.npy."
            )


def _each_file_is_a_recording(source: Files, snspds: list[Parts], sync: Parts) -> bool:
    snspd, *others = filter(None, (*snspds, sync))
    paths = [part.path for part in snspd]
    if not 1 < len(paths) == len(set(paths)) or any(paths != [part.path for part in one] for one in others):
        return False
    if len({part.settings.get("mu") for part in snspd}) > 1:
        return True
    large = all(part.records.shape[0] >= OWN_RECORDING for part in snspd)
    return large and isinstance(source, str) and is_pattern(source)


def _source(parts: Parts) -> dict[str, Any]:
    files = dict.fromkeys(str(part.path.absolute()) for part in parts)
    return {"files": list(files), "channel": ", ".join(dict.fromkeys(part.name for part in parts))}


def assemble(name: str, snspds: list[Parts], sync_parts: Parts, options: ReadOptions) -> list[Traces]:
    """Each detector's records."""
    *snspds, sync_parts = ended_together(name, [*snspds, sync_parts])
    for parts in snspds[1:]:
        check_pairing(snspds[0], parts)
    for parts in filter(None, (*snspds[1:], sync_parts)):
        check_same_triggers(name, snspds[0], parts, options.sample_rate)
    sync = join("sync", sync_parts) if sync_parts else None
    detectors = cut_at_sync([_as_stored(name, parts, sync, sync_parts, options) for parts in snspds], options)
    if len(detectors[0]) == 1 and detectors[0].snspd.shape[1] > LONG_RECORD and options.cut is None:
        warn(name, "it is read as one long record. If it holds many back to back, give --record-length.")
    return detectors


def _as_stored(
    name: str, snspd_parts: Parts, sync: FileChannel | None, sync_parts: Parts, options: ReadOptions
) -> Traces:
    snspd = join("snspd", [refusing_unwritten(part) for part in snspd_parts])
    if sync is not None:
        check_pairing(snspd_parts, sync_parts)
        if not same_rate(snspd, sync):
            raise InputError(
                f"{name}: the channels' sample rates differ, {snspd.sample_rate:g} and "
                f"{sync.sample_rate:g} Hz. Record both at the same rate."
            )
    rate = snspd.sample_rate or (sync.sample_rate if sync else None)
    if rate is None:
        raise InputError(f"{name} does not give its sample rate. State it with --sample-rate, in Hz, as 5e9.")
    settings = {**joint_settings(name, snspd_parts), **join_per_record(name, snspd_parts, rate)}
    if options.mu is not None:
        settings["mu"] = options.mu
    if snspd_parts[0].name == "sync":  # the user swapped the file's channels
        settings["snspd_offset"], settings["sync_offset"] = map(settings.get, ("sync_offset", "snspd_offset"))
        start, other_start = settings["snspd_offset"], settings["sync_offset"]
        if TRIGGER_OFFSETS in settings and start is not None and other_start is not None:
            settings[TRIGGER_OFFSETS] = settings[TRIGGER_OFFSETS] + (start - other_start) * 1e12 / rate
    if sync is None and options.sync is not None:
        settings |= {"sync_offset": None, "trigger_level": None}
    return Traces(
        snspd=snspd.records,
        sync=sync.records if sync else None,
        sample_rate=rate,
        snspd_range=snspd.limits,
        sync_range=sync.limits if sync else None,
        name=name,
        source={
            role: _source(parts) for role, parts in (("snspd", snspd_parts), ("sync", sync_parts)) if parts
        },
        **settings,
    )
