"""Keysight and Agilent `.bin` waveforms, segmented too, and Rigol's of the same layout."""

import re
from collections import Counter, defaultdict

from ..binary import text_field
from ..contents import (
    Contents,
    FileChannel,
    InputFile,
    concatenated,
    rate_from_interval,
    with_trigger_offsets,
    with_trigger_times,
)

MARK = re.compile(rb"(AG|RG)\d\d")
WAVEFORM_HEADER = "<4I16xdd2I56x16s"
BUFFER_NAMES = {2: " max", 3: " min"}
SAMPLE_TYPES = {1: "u1", 4: "<f4"}
HISTOGRAMS = (4, 5)
VOLTS, SECONDS = (0, 1), (0, 2)  # codes of units; 0 means that none is stated


def read_keysight_bin(file: InputFile) -> Contents:
    wide = file.read(2, 2) == b"03"  # sizes have 64 bits
    size = "Q" if wide else "I"
    _, waveforms = file.unpack(4, f"<{size}I")
    position = 16 if wide else 12
    file.require(position, waveforms * 128)
    segments: defaultdict[str, list[FileChannel]] = defaultdict(list)
    origins: defaultdict[str, list[float]] = defaultdict(list)
    time_tags: defaultdict[str, list[float]] = defaultdict(list)
    seen: Counter[tuple[str, int]] = Counter()
    for number in range(1, waveforms + 1):
        fields = file.unpack(position, WAVEFORM_HEADER)
        header, kind, buffers, points, interval, origin, x_unit, y_unit, label = fields
        if header < 128:
            raise file.damaged(f"waveform {number} has a header of {header} bytes")
        time_tag, segment = file.unpack(position + 128, "<dI") if header >= 140 else (0.0, 0)
        name = text_field(label)
        seen[name, segment] += 1  # the same label and segment again is another channel
        if seen[name, segment] > 1 or (waveforms > 1 and not name):
            name = f"{name} {seen[name, segment]}".strip()
        position += header
        for _ in range(buffers):
            header, buffer_type, width, length = file.unpack(position, f"<IHH{size}")
            if header < 12 or points * width > length:
                raise file.damaged(f"{length:,} bytes are not the {points:,} samples of waveform {number}")
            file.require(position + header, length)
            if kind not in HISTOGRAMS and x_unit in SECONDS and width in SAMPLE_TYPES:
                if width == 4 and y_unit not in VOLTS:
                    file.assume(f"channel {name} is not in volts but is read as if it were.")
                records = file.records(position + header, (1, points), SAMPLE_TYPES[width])
                key = name + BUFFER_NAMES.get(buffer_type, "")
                segments[key].append(FileChannel(key, records, rate_from_interval(interval)))
                origins[key].append(origin)
                time_tags[key].append(time_tag)
            position += header + length
    if file.size - position >= 128:
        raise file.refusal(
            f"its header accounts for {position:,} of its {file.size:,} bytes, so it cannot be trusted. "
            "Export it as CSV."
        )
    channels = [with_trigger_times(join_segments(file, segments[key]), time_tags[key]) for key in segments]
    if file.read(0, 2) == b"AG":  # Rigol's x origin does not keep to Keysight's sign
        channels = [with_trigger_offsets(channel, origins[channel.name]) for channel in channels]
    return "Keysight", channels


def join_segments(file: InputFile, segments: list[FileChannel]) -> FileChannel:
    if len({(one.records.shape[1], one.records.dtype, one.sample_rate) for one in segments}) > 1:
        raise file.damaged(f"the segments of {segments[0].name} differ in length, type or rate")
    return concatenated(segments)
