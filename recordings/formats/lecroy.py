"""Teledyne LeCroy waveforms, single or in sequence mode."""

import struct
from dataclasses import dataclass
from typing import Any

from ..binary import text_field
from ..contents import (
    Contents,
    FileChannel,
    InputFile,
    in_volts,
    rate_from_interval,
    with_trigger_offsets,
    with_trigger_times,
)

MARK = b"WAVEDESC"
MARK_WITHIN = 256  # a transfer over the network puts its own header first
NOT_SAMPLES = {
    2: "histogram",
    3: "graph",
    4: "filter coefficient",
    5: "complex",
    6: "extrema",
    9: "peak detect",
}
TRIGTIME_BYTES = 16  # for each segment: the time of its trigger, then that from there to its first sample


@dataclass(frozen=True)
class WavedescLayout:
    """The byte at which the WAVEDESC block keeps each field, in one version of LeCroy's template.

    size: of the WAVEDESC block itself.
    blocks: how many block lengths are listed from byte 36. The last is that of the samples.
    trigtime: which of those blocks is the TRIGTIME array.
    """

    size: int
    blocks: int
    trigtime: int
    points: int
    segments: int
    gain: int
    offset: int
    bits: int
    interval: int
    horiz_offset: int
    record_type: int
    source: int
    first_source: int


LECROY_1 = WavedescLayout(320, 4, 2, 92, 108, 120, 124, 132, 134, 138, 270, 296, 1)
LECROY_2 = WavedescLayout(346, 7, 3, 116, 144, 156, 160, 172, 176, 180, 316, 344, 0)


def read_lecroy(file: InputFile) -> Contents:
    start = file.read(0, min(file.size, MARK_WITHIN)).find(MARK)
    if start < 0:
        raise file.refusal("it has no WAVEDESC block. Save it from the oscilloscope in binary format.")
    at = LECROY_1 if text_field(file.read(start + 16, 16)) == "LECROY_1_0" else LECROY_2
    descriptor = file.read(start, at.size)
    order = "<" if descriptor[34] else ">"

    def field(offset: int, kind: str) -> Any:
        return struct.unpack_from(order + kind, descriptor, offset)[0]

    *blocks_before_data, data_bytes = struct.unpack_from(f"{order}{at.blocks}i", descriptor, 36)
    width, points, segments = field(32, "h") + 1, field(at.points, "i"), max(field(at.segments, "i"), 1)
    if width not in (1, 2) or min(blocks_before_data) < 0 or blocks_before_data[0] < at.size:
        raise file.damaged("its WAVEDESC block makes no sense")
    if kind := NOT_SAMPLES.get(field(at.record_type, "h")):
        raise file.refusal(f"LeCroy's record type is {kind!r}. Save a channel in real-time or sequence mode.")
    data_start = start + sum(blocks_before_data)
    file.require(data_start, data_bytes)
    if points * width > data_bytes or points % segments:
        raise file.damaged(f"{data_bytes:,} bytes are not {points:,} samples in {segments:,} segments")
    source = field(at.source, "h") - at.first_source
    # The ADC's bits stand at the top of each word.
    full_scale, step = 1 << (8 * width - 1), 1 << max(8 * width - max(field(at.bits, "h"), 8), 0)
    codes = FileChannel(
        f"C{source + 1}" if 0 <= source < 8 else "",
        file.records(data_start, (segments, points // segments), f"{order}i{width}"),
        rate_from_interval(field(at.interval, "f")),
        limits=(-full_scale, full_scale - step),
    )
    channel = in_volts(file, codes, field(at.gain, "f"), -field(at.offset, "f"))
    if segments == 1:
        channel = with_trigger_offsets(channel, field(at.horiz_offset, "d"))
    elif blocks_before_data[at.trigtime] == segments * TRIGTIME_BYTES:
        first = start + sum(blocks_before_data[: at.trigtime])
        trigtime = file.records(first, (segments, 2), order + "f8")[:]
        channel = with_trigger_offsets(with_trigger_times(channel, trigtime[:, 0]), trigtime[:, 1])
    else:
        file.assume("its TRIGTIME block does not fit its segments, so it is read without trigger offsets.")
    return "LeCroy", [channel]
