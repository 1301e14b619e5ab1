"""What a recording holds, channel by channel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.progress import progress
from ..waveforms.lazy import blocks
from ..waveforms.traces import TRIGGER_OFFSETS, Traces, require_samples, unit_of
from .choice import choose, stated_detectors
from .contents import FileChannel, code_limits, warn
from .detector_names import LONE, named_channels
from .overloads import SMALLEST_MARK, is_measured
from .parts import by_channel, join, join_per_record, read_parts
from .pulses import find_pulses, some_records
from .recording import DetectorsLike, Selectors, assemble, parse_options, read_detectors, showing
from .sources import describe, find_files
from .tree import EVERY_CHANNEL
from .unwritten import refusing_unwritten
from .vocabulary import role_of

EXAMPLES = 100
FLAT_TOP = 4  # equal samples in a row at the extreme, which noise makes rare


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelSummary:
    """One row of `pnr inspect`.

    first, min, max: over all records, in `unit`; None where not finite.
    polarity: +1 or -1, or 0 without pulses.
    click_share: the share of records with a pulse, among `click_records` from all over the recording.
    clipped_share: the share of records that reach the recorder's limits or hold an overload mark. None if
        the limits are unknown and there is no mark.
    flat_top: whether pulses look clipped although the limits are unknown.
    examples: some of the records, for a picture.
    """

    name: str
    records: int
    samples: int
    sample_rate: float | None
    unit: str
    first: float | None
    min: float | None
    max: float | None
    polarity: int
    click_share: float
    click_records: int
    clipped_share: float | None
    flat_top: bool
    not_finite: int
    examples: NDArray[np.float64] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """A recording's channels. The spread of its trigger offsets is None unless they differ."""

    name: str
    format: str
    files: int
    mu: float | None
    channels: tuple[ChannelSummary, ...]
    trigger_offset_spread_ps: float | None = None


def inspect_recording(source: DetectorsLike, **options: Any) -> Inspection:
    """Summarise each channel of `Traces`, of `Traces` by name or of files, with the options of `read_traces`.

    It lists all channels in file order. With `snspd`, `sync` or `cut`, it lists those that they select. For
    several detectors, `snspd` is a dictionary of their channels by name.
    """
    several = options.pop("snspd") if isinstance(options.get("snspd"), Mapping) else None
    given = parse_options(options)
    channels_wanted: Selectors = {LONE: given.snspd} if several is None else named_channels(several)
    detectors, parts = None, []
    if isinstance(source, Traces | Mapping):
        detectors = read_detectors(source, several)
        name = source.name if isinstance(source, Traces) else ", ".join(detectors)
    else:
        selects = several is not None or given.cut or given.snspd is not None or given.sync is not None
        shown = showing(channels_wanted, given) if selects else replace(given, snspd=EVERY_CHANNEL)
        name, parts = describe(source), read_parts(find_files(source), shown)
        if selects:
            if several is None and given.snspd is None and (stated := stated_detectors(parts)):
                channels_wanted = {one: one for one in stated}
            chosen = choose(name, parts, list(channels_wanted.values()), given)
            detectors = dict(zip(channels_wanted, assemble(name, *chosen, given), strict=True))
    if detectors is not None:
        channels, offsets_ps = _channels_of(detectors), next(iter(detectors.values())).trigger_offset_ps
        mus = {one.mu for one in detectors.values()}
    else:
        members = by_channel(
            [
                refusing_unwritten(one) if role_of(one.name) == "snspd" or one.is_detector else one
                for one in parts
            ]
        )
        channels = [join(*item) for item in members.items()]
        # An instrument's channels share its sample clock, so their offsets spread alike.
        first = channels[0]
        offsets_ps = join_per_record(name, members[first.name], first.sample_rate).get(TRIGGER_OFFSETS)
        if any(channel.sample_rate is None for channel in channels):
            warn(name, "it does not give its sample rate. Other commands will need --sample-rate.")
        mus = {part.settings.get("mu") for part in parts}
    return Inspection(
        name=name,
        format=", ".join(dict.fromkeys(part.format for part in parts)) or "arrays",
        files=len({part.path for part in parts}),
        mu=mus.pop() if len(mus) == 1 else None,
        channels=tuple(map(_summarise, channels)),
        trigger_offset_spread_ps=None if offsets_ps is None else float(np.ptp(offsets_ps)) or None,
    )


def _channels_of(detectors: Mapping[str, Traces]) -> list[FileChannel]:
    traces = next(iter(detectors.values()))
    require_samples(traces)
    each = [(name, one.snspd, one.snspd_range) for name, one in detectors.items()]
    return [
        FileChannel(name, records, sample_rate=traces.sample_rate, limits=limits)
        for name, records, limits in (*each, ("sync", traces.sync, traces.sync_range))
        if records is not None
    ]


def _summarise(channel: FileChannel) -> ChannelSummary:
    count, samples = channel.records.shape
    limits = channel.limits or code_limits(channel.records.dtype)
    floor, ceiling = limits or np.array([-SMALLEST_MARK, SMALLEST_MARK])
    first, lowest, highest = math.nan, math.inf, -math.inf
    position = not_finite = clipped = 0
    last_clipped = -1
    with progress(f"Scanning {channel.name}", count * samples, "samples") as advance:
        for piece in blocks(channel.records):
            first = first if position else _number(piece[0, 0])
            low, high = piece.min(), piece.max()
            if not floor < low <= high < ceiling:
                rows = np.flatnonzero(((piece <= floor) | (piece >= ceiling)).any(axis=1))
                rows += position // samples
                clipped += int((rows > last_clipped).sum())
                last_clipped = rows.max(initial=last_clipped)
            if not is_measured(np.array([low, high])).all():
                finite = piece[is_measured(piece)]
                not_finite += piece.size - finite.size
                low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
            lowest, highest = min(lowest, _number(low)), max(highest, _number(high))
            position += piece.size
            advance(piece.size)
    sample = some_records(channel.records)
    pulses = find_pulses(sample)
    peak = highest if pulses.polarity > 0 else lowest
    return ChannelSummary(
        name=channel.name,
        records=count,
        samples=samples,
        sample_rate=channel.sample_rate,
        unit=unit_of(channel.records),
        first=first if abs(first) < SMALLEST_MARK else None,
        min=lowest if math.isfinite(lowest) else None,
        max=highest if math.isfinite(highest) else None,
        polarity=pulses.polarity,
        click_share=pulses.share,
        click_records=pulses.records,
        clipped_share=clipped / count if limits or clipped else None,
        flat_top=not (clipped or channel.limits) and pulses.polarity != 0 and _has_flat_top(sample, peak),
        not_finite=not_finite,
        examples=pick_examples(sample),
    )


def _number(value: np.number[Any]) -> float:
    """A Python number. Going through text keeps a single-precision 0.1 from becoming 0.10000000149."""
    return int(value) if isinstance(value, np.integer) else float(str(value))


def _has_flat_top(sample: NDArray[np.float64], peak: float) -> bool:
    at_peak = np.isclose(sample, peak, rtol=2e-7, atol=0)
    runs = at_peak[:, FLAT_TOP - 1 :].copy()
    for shift in range(FLAT_TOP - 1):
        runs &= at_peak[:, shift : shift + runs.shape[1]]
    return bool(runs.any())


def pick_examples(sample: NDArray[np.float64]) -> NDArray[np.float64]:
    """Evenly spaced records and those with the largest swing, so that a dim recording's few clicks show."""
    spread = np.linspace(0, len(sample) - 1, EXAMPLES - 10).astype(np.intp)
    return sample[np.union1d(spread, np.argsort(np.ptp(sample, axis=1))[-10:])]
