"""Several detectors that share a sync: their names, their channels, and whether their records agree."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from ..support.errors import InputError
from ..waveforms.traces import RATE_TOLERANCE, Traces
from .formats.input_file import Selector

LONE = "snspd"  # the name of a detector that has no others beside it
USUAL_NAMES = {1: (LONE,), 2: ("herald", "signal"), 3: tuple("abc"), 4: tuple("abcd")}
MAX_DETECTORS = 4
COMPARED_RECORDS = 8
# A name is the start of column names and a term of a gate's condition, so it must need no quoting anywhere.
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,31}")
RESERVED = ("sync", "sum", "photons", "all", "none")  # these mean something else to --snspd or to a gate

# Each detector's channel: by name, or in order, each as CHANNEL or as the text NAME=CHANNEL.
Channels = Mapping[str, Selector] | Sequence[Selector] | Selector


def check_names(names: Sequence[object]) -> None:
    """Refuse too many detectors or none, and names that cannot head a column or be told apart."""
    if not 1 <= len(names) <= MAX_DETECTORS:
        raise InputError(f"There are {len(names)} detectors. Give 1 to {MAX_DETECTORS}.", "bad_name")
    for at, name in enumerate(names):
        if not isinstance(name, str) or not NAME.fullmatch(name) or name.casefold() in RESERVED:
            raise InputError(
                f"{name!r} cannot be a detector's name. Use up to 32 of A-Z, a-z, 0-9 and _, starting with a "
                f"letter, and none of {', '.join(RESERVED)}.",
                "bad_name",
            )
        if name.casefold() in (str(other).casefold() for other in names[:at]):
            raise InputError(f"Two detectors are named {name}. Give each its own name.", "bad_name")


def named_channels(channels: Channels) -> dict[str, Selector]:
    """Each channel by its detector's name. Without one, it is named after the channel, as Channel_2."""
    pairs = [(_name_for(channel) if name is None else name, channel) for name, channel in _pairs(channels)]
    check_names([name for name, _ in pairs])
    return dict(pairs)


def channels_for(names: Sequence[str], channels: Channels | None) -> dict[str, Selector]:
    """The channel of each of these detectors: that of its own name, unless `channels` are given.

    Those go by name if all have or are the name of a detector, and else in order.
    """
    if channels is None:
        return {name: name for name in names}
    pairs, known = _pairs(channels), {name.casefold(): name for name in names}
    remedy = f"Give {' '.join(f'--snspd {name}=CHANNEL' for name in names)}."
    if len(pairs) != len(names):
        cause = f"The calibration is for {' and '.join(names)}, but --snspd gives {len(pairs)}"
        raise InputError(f"{cause}. {remedy}", "unclear_channels")
    for name, _ in pairs:
        if name is not None and str(name).casefold() not in known:
            raise InputError(f"The calibration has no detector {name!r}. {remedy}", "unclear_channels")
    claimed = [known.get((name or _spelled_as_name(channel)).casefold()) for name, channel in pairs]
    if set(claimed) == set(names):
        return {name: pairs[claimed.index(name)][1] for name in names}
    if any(claim not in (None, name) for claim, name in zip(claimed, names, strict=True)):
        raise InputError(f"It is unclear which --snspd is for which detector. {remedy}", "unclear_channels")
    return {name: channel for name, (_, channel) in zip(names, pairs, strict=True)}


def _pairs(channels: Channels) -> list[tuple[str | None, Selector]]:
    if isinstance(channels, Mapping):
        return list(channels.items())
    listed = [channels] if isinstance(channels, str | Integral | os.PathLike) else channels
    if not isinstance(listed, Sequence):
        raise InputError(f"snspd must be a list or dictionary, not {type(channels).__name__}.", "wrong_type")
    pairs: list[tuple[str | None, Selector]] = []
    for item in listed:
        found = re.fullmatch(r"([^=/\\]+)=(.+)", item) if isinstance(item, str) else None
        pairs.append((found[1], found[2]) if found else (None, item))
    return pairs


def _spelled_as_name(channel: Selector) -> str:
    """The name that a detector gets from its channel, and by which it is found again. Empty for files."""
    if not isinstance(channel, str | Integral) or re.search(r"[*?,\\]|\.[A-Za-z]\w*$", str(channel)):
        return ""
    text = re.sub(r"[\W_]+", "_", str(channel)).strip("_")
    return str(channel) if NAME.fullmatch(str(channel)) else f"ch{text}" if text.isdecimal() else text


def _name_for(channel: Selector) -> str:
    if not NAME.fullmatch(name := _spelled_as_name(channel)):
        raise InputError(f"The detector on {channel} needs a name: --snspd NAME={channel}.", "bad_name")
    return name


def on_one_sync(detectors: Mapping[str, Traces]) -> dict[str, Traces]:
    """The same recordings, if they are of the same laser pulses. Each of several is named by its detector."""
    check_names(list(detectors))
    (first_name, first), *others = detectors.items()
    for name, other in others:
        if what := _difference(first, other):
            cause = f"{first.name}: the records of {first_name} and {name} differ in {what}"
            raise InputError(f"{cause}. Record all detectors together, with one sync.", "unpaired_records")
    named = dict(detectors)
    for name, traces in detectors.items():
        if others and not traces.name.endswith(f" ({name})"):
            named[name] = replace(traces, name=f"{traces.name} ({name})")
    return named


def _difference(first: Traces, other: Traces) -> str | None:
    if not math.isclose(first.sample_rate, other.sample_rate, rel_tol=RATE_TOLERANCE):
        return f"sample rate ({first.sample_rate:g} and {other.sample_rate:g} Hz)"
    if len(first) != len(other):
        return f"number ({len(first):,} and {len(other):,})"
    for key in ("unit", "sync_offset", "trigger_level", "sync_range"):
        if getattr(first, key) != getattr(other, key):
            return f"{key} ({getattr(first, key)} and {getattr(other, key)})"
    if first.sync is other.sync:
        return None
    if first.sync is not None and other.sync is not None and first.sync.shape == other.sync.shape:
        # Noise makes each record unique, so a few tell whether it is the same channel.
        rows = np.linspace(0, len(first) - 1, min(COMPARED_RECORDS, len(first))).astype(int).tolist()
        if all(np.array_equal(first.sync[at : at + 1], other.sync[at : at + 1], True) for at in rows):
            return None
    return "their sync channel"
