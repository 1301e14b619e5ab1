"""From files to `Traces`, and back."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import PathLike, as_path, is_one_of
from ..support.display import progress
from ..support.errors import InputError, warn
from ..support.outputs import SYNTHETIC, atomic_path, check_output, seal
from ..waveforms.lazy import marks_at
from ..waveforms.traces import Traces, files_read, with_marks_at_limits
from .assemble import assemble, refusing_unwritten
from .choose import added_files, channels_in_files, choose, stated_detectors
from .detector_names import LONE, Channels, channels_for, named_channels, on_one_sync
from .find import Files, by_mu, describe, find_files, is_pattern
from .formats.channels import FileChannel, Parts
from .formats.input_file import ReadOptions, Selector
from .formats.own import Entries

TracesLike = Traces | Files
DetectorsLike = TracesLike | Mapping[str, Traces]
Detectors = dict[str, Traces]
Selectors = Mapping[str, Selector | None]  # each detector's channel; None to have it found
InMemory = Traces | Mapping[str, Traces]
Chunk = InMemory | tuple[InMemory, Mapping[str, ArrayLike]]

WHOLE_RECORDING = 100  # a file with all channels and this many records may be a recording of its own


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
    return _read(source, {LONE: options.get("snspd")}, parse_options(options))[0][LONE]


def read_detectors(source: DetectorsLike, snspd: Channels | None = None, **options: Any) -> Detectors:
    """Open one recording of one to four detectors that share a sync, and return each one's `Traces` by name.

    source: files as for `read_traces`, whose options apply, or `Traces` by name.
    snspd: the detectors' channels, as ["herald", "signal"] or {"herald": "C2", "signal": "C3"}. By default,
        those that a file from `write_traces` names, or else the only one, as "snspd".
    """
    return _read(source, None if snspd is None else named_channels(snspd), parse_options(options))[0]


def read_detectors_named(
    names: Sequence[str], source: DetectorsLike, snspd: Channels | None = None, **options: Any
) -> Detectors:
    """The recording of a calibration's detectors. `channels_for` says how `snspd` is matched with them."""
    if list(names) != [LONE] or isinstance(snspd, Mapping):
        return read_detectors(source, channels_for(names, snspd), **options)
    if isinstance(snspd, list | tuple):
        if len(snspd) != 1:
            cause = f"The calibration is for one detector, but --snspd names {len(snspd)} channels"
            raise InputError(f"{cause}. Give one, or calibrate with a --snspd for each.", "unclear_channels")
        (snspd,) = snspd
    return {LONE: read_traces(source, snspd=snspd, **options)}  # type: ignore[arg-type]


def read_recordings(
    reference: TracesLike | None, others: TracesLike | Iterable[TracesLike] = (), **options: Any
) -> list[Traces]:
    """Open a reference, unless it is None, and other recordings, with the options of `read_traces`.

    Among the others, a folder or pattern is several recordings if its files' names or contents differ in mu.
    So is a pattern whose files each hold a whole recording, just as if a shell had expanded it.
    The recordings are for one calibration, so overload marks are put at limits that all have in common.
    """
    channels = {LONE: options.pop("snspd", None)}
    return [found[LONE] for found in read_detector_recordings(reference, others, channels, **options)]


def read_detector_recordings(
    reference: DetectorsLike | None, others: Any, snspd: Channels | None, **options: Any
) -> list[Detectors]:
    """What `read_recordings` is to `read_traces`, this is to `read_detectors`."""
    channels, given = None if snspd is None else named_channels(snspd), parse_options(options)
    is_list = isinstance(others, Iterable) and not isinstance(others, str | Mapping)
    used: dict[str, str] = {}
    recordings = [] if reference is None else _read(reference, channels, given, used)
    for source in others if is_list and getattr(others, "ndim", 1) == 1 else [others]:
        recordings += _read(source, channels, given, used, split=True)
    for name in dict.fromkeys(chain(*recordings)):
        having = [detectors for detectors in recordings if name in detectors]
        limited = with_marks_at_limits([detectors[name] for detectors in having])
        for detectors, traces in zip(having, limited, strict=True):
            detectors[name] = traces
    return recordings


def parse_options(options: dict[str, Any]) -> ReadOptions:
    known = [field.name for field in fields(ReadOptions)]
    if unknown := set(options).difference(known):
        public = ", ".join(known[: known.index("delays_s")])
        raise TypeError(f"{min(unknown)} is not an option for reading. These are: {public}.")
    return ReadOptions(**options)


def _read(
    source: DetectorsLike,
    channels: Selectors | None,
    options: ReadOptions,
    used: dict[str, str] | None = None,
    split: bool = False,
) -> list[Detectors]:
    """Find, parse, choose and assemble. With `split`, the files may make several recordings.

    used: the files that --snspd or --sync have added to other recordings, with the names of those.
    """
    if isinstance(source, Traces | Mapping):
        return [on_one_sync(_from_memory(source, channels, options.mu))]
    files, used = find_files(source), {} if used is None else used
    groups, recordings = by_mu(files), []
    if len(groups) > 1 and not split:
        warn(f"{describe(source)}: its files' names differ in mu, but it is read as one.", "mixed_mu")
        groups = [files]
    options = options_for(channels, options)
    for group in groups:
        name = describe(source if len(groups) == 1 else group)
        parts = channels_in_files(group, options)
        wanted = channels or {detector: detector for detector in stated_detectors(parts)} or {LONE: None}
        snspds, sync = choose(name, parts, list(wanted.values()), options)
        for path in added_files([*chain(*snspds), *sync], parts):
            if used.setdefault(path, name) != name:
                cause = f"--snspd or --sync would put {Path(path).name} into both {used[path]} and {name}"
                remedy = "Join each recording's own files with a comma, as dim_snspd.npy,dim_sync.npy."
                raise InputError(f"{cause}. {remedy}", "same_channel")
        chosen = [(name, snspds, sync)]
        if split and _each_file_is_a_recording(source, snspds, sync):
            paths = enumerate(str(part.path) for part in snspds[0])
            chosen = [(path, [[snspd[at]] for snspd in snspds], sync[at : at + 1]) for at, path in paths]
        recordings += [dict(zip(wanted, assemble(*found, options), strict=True)) for found in chosen]
    return list(map(on_one_sync, recordings))


def options_for(channels: Selectors | None, options: ReadOptions) -> ReadOptions:
    """The options with which our own files show their further arrays, if a selector may mean one."""
    selectors = (*(channels or {}).values(), options.sync)
    is_usual = all(is_one_of(selector, None, "snspd", "sync", "none") for selector in selectors)
    return replace(options, all_arrays=not is_usual)


def _each_file_is_a_recording(source: Files, snspds: list[Parts], sync: Parts) -> bool:
    snspd, *others = filter(None, (*snspds, sync))
    paths = [part.path for part in snspd]
    if not 1 < len(paths) == len(set(paths)) or any(paths != [p.path for p in other] for other in others):
        return False
    if len({part.settings.get("mu") for part in snspd}) > 1:
        return True
    large = all(part.records.shape[0] >= WHOLE_RECORDING for part in snspd)
    return large and isinstance(source, str) and is_pattern(source)


def _from_memory(source: InMemory, channels: Selectors | None, mu: float | None) -> Detectors:
    if isinstance(source, Traces):
        if channels is not None and len(channels) > 1:
            cause = f"{source.name} is one detector's Traces, but {' and '.join(channels)} are needed"
            raise InputError(f"{cause}. Give the file, or what read_detectors returns.", "no_such_channel")
        return {next(iter(channels or [LONE])): _checked(source, mu)}
    found: Detectors = {}
    for name, key in (channels or {name: name for name in source}).items():
        if key is None and len(source) == 1:
            (key,) = source
        if not isinstance(key, str) or not isinstance(source.get(key), Traces):
            remedy = f"Choose among {', '.join(map(repr, source))}, or wrap arrays in Traces(snspd=...)."
            raise InputError(f"There are no Traces named {key or name!r}. {remedy}", "no_such_channel")
        if source[key] in found.values():
            raise InputError(f"{name} has another detector's Traces. Give each its own.", "same_channel")
        found[name] = source[key]
    return {name: _checked(traces, mu) for name, traces in found.items()}


def _checked(traces: Traces, mu: float | None) -> Traces:
    """Samples in memory get the checks that those on disk got when they were opened."""
    if isinstance(traces.snspd, np.ndarray):
        refusing_unwritten(FileChannel("snspd", traces.snspd, path=Path(traces.name)))
        snspd = marks_at(traces.snspd, traces.snspd_range)
        sync = None if traces.sync is None else marks_at(traces.sync, traces.sync_range)
        if snspd is not traces.snspd or sync is not traces.sync:
            traces = replace(traces, snspd=snspd, sync=sync)
    return traces if mu is None else replace(traces, mu=mu)


def write_traces(
    path: PathLike,
    traces: DetectorsLike | Iterable[Chunk],
    *,
    extra: Mapping[str, ArrayLike] | None = None,
    records: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write a `.npz` or `.h5` file, whole or not at all.

    traces: a recording, its files, or its chunks in order. A recording is `Traces`, or those of several
        detectors by name. A chunk is a recording, or a pair of a recording and its own extra arrays.
    extra: a dictionary or DataFrame of more arrays with one value for each record, such as true `photons`.
    records: how many the chunks hold in all, for the progress bar.
    overwrite: replace any file, and not only unedited synthetic traces.
    """
    check_recording_output(path, overwrite=overwrite)
    inputs, is_synthetic = set[str](), True

    def entries_of(recording: Any) -> Entries:
        nonlocal is_synthetic
        detectors, entries = read_detectors(recording), Entries(path)
        is_synthetic &= all("synthetic" in (detector.source or {}) for detector in detectors.values())
        if new := set(files_read(detectors.values())) - inputs:
            inputs.update(new)
            check_recording_output(path, new, overwrite=overwrite)
        entries.add_detectors(detectors)
        return entries

    def entries_of_each(chunks: Iterable[Any]) -> Iterator[Entries]:
        with progress(f"Collecting {Path(path).name}", records) as advance:
            for chunk in chunks:
                recording, arrays = chunk if isinstance(chunk, tuple) and len(chunk) == 2 else (chunk, {})
                (entries := entries_of(recording)).add_extra(arrays)
                yield entries
                advance(len(entries))

    first = next(iter(traces), None) if isinstance(traces, Collection) else traces
    is_whole = isinstance(first, str | os.PathLike) or isinstance(traces, Mapping)
    with atomic_path(path) as scratch, ExitStack() as cleanup:
        if is_whole or not isinstance(traces, Iterable):
            entries = entries_of(traces)
        else:
            entries = Entries(path)
            entries.add_chunks(entries_of_each(traces), scratch.parent, cleanup)
        if not len(entries) or 0 in next(iter(entries.arrays.values())).shape:
            raise entries.refusal("the recording has no records.", "no_samples")
        entries.add_extra({} if extra is None else extra)
        entries.write(scratch)
        if is_synthetic:
            seal(scratch, SYNTHETIC)


def check_recording_output(path: PathLike, inputs: Iterable[PathLike] = (), *, overwrite: bool) -> None:
    check_output(path, SYNTHETIC, inputs, overwrite=overwrite)
    if as_path(path).suffix.lower() not in (".npz", ".h5", ".hdf5"):
        raise InputError(f"{path}: a recording's name must end in .npz or .h5. Change it.", "unknown_format")
