"""The binary waveforms of Teledyne LeCroy, Keysight and Rohde & Schwarz, with all their segments.

Agilent's and Rigol's `.bin` have Keysight's layout. Rohde & Schwarz's RTO, RTE and RTP save an XML header
`NAME.bin` beside the samples `NAME.Wfm.bin`.
"""

import math
import re
import struct
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .channels import Contents, FileChannel, in_volts, join_segments, with_trigger_offsets, with_trigger_times
from .input_file import BinaryFile, InputFile, text_field
from .vocabulary import rate_from_interval

# LeCroy
LECROY_MARK = b"WAVEDESC"
LECROY_MARK_WITHIN = 256  # a transfer over the network puts its own header first
NOT_SAMPLES = {2: "histogram", 3: "graph", 4: "filter", 5: "complex", 6: "extrema", 9: "peak detect"}
TRIGTIME_BYTES = 16  # for each segment: the time of its trigger, then that from there to its first sample

# The fields of the WAVEDESC block: the type of each, and its byte in LeCroy's templates 1 and 2.
WAVEDESC = {
    "comm_type": ("h", 32, 32),
    "points": ("i", 92, 116),
    "segments": ("i", 108, 144),
    "gain": ("f", 120, 156),
    "offset": ("f", 124, 160),
    "bits": ("h", 132, 172),
    "interval": ("f", 134, 176),
    "horiz_offset": ("d", 138, 180),
    "record_type": ("h", 270, 316),
    "source": ("h", 296, 344),
}
# For each template: the block's size, the block lengths listed from byte 36, and which is TRIGTIME's.
WAVEDESC_LAYOUTS = (320, 4, 2), (346, 7, 3)

# Keysight
KEYSIGHT_MARK = re.compile(rb"(AG|RG)\d\d")
WAVEFORM_HEADER = "<4I16xdd2I56x16s"
BUFFER_NAMES = {2: " max", 3: " min"}
KEYSIGHT_TYPES = {1: "u1", 4: "<f4"}
HISTOGRAMS = (4, 5)
VOLTS, SECONDS = (0, 1), (0, 2)  # codes of units; 0 means that none is stated

# Rohde & Schwarz
SAMPLES_ENDING = ".wfm.bin"
XML_BYTES = 1 << 24
ROHDE_TYPES = {0: "i1", 1: "<i2", 4: "<f4", 5: "<f8", 6: "<f4"}
WITH_TIMES = 6  # the sample type that stores a time, as a double, before each sample
ADC_REACH = 127 / 253  # of the screen's height, to either side of its middle


def read_lecroy(file: InputFile) -> Contents:
    start = file.read(0, min(file.size, LECROY_MARK_WITHIN)).find(LECROY_MARK)
    if start < 0:
        raise file.refusal("it has no WAVEDESC block. Save it in LeCroy's binary format.", "unknown_format")
    template = 0 if text_field(file.read(start + 16, 16)) == "LECROY_1_0" else 1
    size, blocks, trigtime_block = WAVEDESC_LAYOUTS[template]
    descriptor = file.read(start, size)
    order = "<" if descriptor[34] else ">"
    stated = {
        name: struct.unpack_from(order + kind, descriptor, at[template])[0]
        for name, (kind, *at) in WAVEDESC.items()
    }
    *blocks_before_data, data_bytes = struct.unpack_from(f"{order}{blocks}i", descriptor, 36)
    width, points, segments = stated["comm_type"] + 1, stated["points"], max(stated["segments"], 1)
    if width not in (1, 2) or min(blocks_before_data) < 0 or blocks_before_data[0] < size:
        raise file.damaged("its WAVEDESC block is invalid")
    if kind := NOT_SAMPLES.get(stated["record_type"]):
        raise file.unsupported(f"it holds {kind} data. Save a channel in real-time or sequence mode.")
    data_start = start + sum(blocks_before_data)
    file.require(data_start, data_bytes)
    if points * width > data_bytes or points % segments:
        raise file.damaged(f"{data_bytes:,} bytes are not {points:,} samples in {segments:,} segments")
    source = stated["source"] + template - 1  # template 1 counts from 1
    # The ADC's bits stand at the top of each word.
    full_scale, step = 1 << (8 * width - 1), 1 << max(8 * width - max(stated["bits"], 8), 0)
    codes = FileChannel(
        f"C{source + 1}" if 0 <= source < 8 else "",
        file.records(data_start, (segments, points // segments), f"{order}i{width}"),
        rate_from_interval(stated["interval"]),
        limits=(-full_scale, full_scale - step),
    )
    channel = in_volts(file, codes, stated["gain"], -stated["offset"])
    if segments == 1:
        channel = with_trigger_offsets(channel, stated["horiz_offset"])
    elif blocks_before_data[trigtime_block] == segments * TRIGTIME_BYTES:
        first = start + sum(blocks_before_data[:trigtime_block])
        trigtime = file.records(first, (segments, 2), order + "f8")[:]
        channel = with_trigger_offsets(with_trigger_times(channel, trigtime[:, 0]), trigtime[:, 1])
    else:
        file.assume("its TRIGTIME block does not fit, so trigger offsets are left out.", "field_left_out")
    return "LeCroy", [channel]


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
            if kind not in HISTOGRAMS and x_unit in SECONDS and width in KEYSIGHT_TYPES:
                if width == 4 and y_unit not in VOLTS:
                    file.assume(f"channel {name} is not in volts but is read as if it were.", "assumed_unit")
                records = file.records(position + header, (1, points), KEYSIGHT_TYPES[width])
                key = name + BUFFER_NAMES.get(buffer_type, "")
                segments[key].append(FileChannel(key, records, rate_from_interval(interval)))
                origins[key].append(origin)
                time_tags[key].append(time_tag)
            position += header + length
    if file.size - position >= 128:
        raise file.unsupported(f"its header covers {position:,} of {file.size:,} bytes. Export it as CSV.")
    channels = [with_trigger_times(join_segments(file, segments[key]), time_tags[key]) for key in segments]
    if file.read(0, 2) == b"AG":  # Rigol's x origin does not keep to Keysight's sign
        channels = [with_trigger_offsets(channel, origins[channel.name]) for channel in channels]
    return "Keysight", channels


def is_rohde_samples(path: Path) -> bool:
    return path.name.lower().endswith(SAMPLES_ENDING)


def rohde_partner(path: Path) -> Path | None:
    """The header beside a file of samples, or the samples beside a header."""
    if is_rohde_samples(path):
        stem, endings = path.name[: -len(SAMPLES_ENDING)], [".bin", ".BIN"]
    else:
        stem, endings = path.stem, [".Wfm.bin", ".wfm.bin", ".WFM.BIN"]
    return next((other for end in endings if (other := path.with_name(stem + end)).is_file()), None)


class XmlHeader:
    """The header's properties by name. In an export of several channels, `slot` says whose is meant."""

    def __init__(self, file: BinaryFile) -> None:
        text = file.read(0, min(file.size, XML_BYTES))
        if b"<!DOCTYPE" in text or b"\0" in text:  # entities could swell it without bound
            raise file.damaged("it is not an oscilloscope's plain XML header")
        try:
            elements = list(ElementTree.fromstring(text).iter("Prop"))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise file.damaged(f"its XML is cut short or broken ({error})") from error
        self._file = file
        self._properties = {element.get("Name"): element.attrib for element in reversed(elements)}

    def text(self, name: str, slot: int | None = None) -> str:
        name, key = (name, "Value") if slot is None else (f"MultiChannel{name}", f"I_{slot}")
        return self._properties.get(name, {}).get(key, "")

    def number(self, name: str, slot: int | None = None, default: float = math.nan) -> float:
        try:
            value = float(self.text(name, slot) or default)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self._file.damaged(f"it gives no {name}")
        return value

    def is_on(self, name: str, slot: int | None = None) -> bool:
        return self.text(name, slot).endswith("_ON")


def read_rohde(file: InputFile) -> Contents:
    other = rohde_partner(file.path)
    if other is None:
        raise file.refusal("Rohde & Schwarz saves NAME.bin and NAME.Wfm.bin. Keep both.", "missing_file")
    pair = file, BinaryFile(other)
    data, xml = pair if is_rohde_samples(file.path) else pair[::-1]
    header = XmlHeader(xml)
    if re.search("ENVELOPE|PEAK|DIGITAL|SPECTRUM", header.text("TraceType") + header.text("SourceType")):
        raise file.unsupported("it holds envelope, digital or spectrum data. Use sample mode.")
    slots: list[int | None] = [None]
    if header.is_on("MultiChannelExport"):
        slots = [slot for slot in range(8) if header.is_on("ExportState", slot)]
    sample_type, _ = data.unpack(0, "<II")
    if sample_type not in ROHDE_TYPES or not slots:
        raise data.damaged(f"it has {len(slots)} channels of sample type {sample_type}")
    dtype = np.dtype(ROHDE_TYPES[sample_type])
    interval = header.number("SignalResolution")
    stored = int(header.number("SignalHardwareRecordLength"))
    samples = int(header.number("SignalRecordLength"))
    if header.text("LeadingSettlingSamples") or not interval > 1e-18:
        settling = int(header.number("LeadingSettlingSamples"))
    else:
        lead_s = abs(header.number("XStart") - header.number("HardwareXStart"))
        settling = round(min(lead_s / interval, stored))
    if not 0 <= settling <= stored - samples or samples < 1:
        raise file.damaged("its samples lie outside their record")

    time_bytes, stamp_bytes = 8 * (sample_type == WITH_TIMES), 8 * header.is_on("TimestampState")
    step = time_bytes + len(slots) * dtype.itemsize
    record_bytes = stamp_bytes + stored * step
    records = max(int(header.number("NumberOfAcquisitions", default=1)), -((8 - data.size) // record_bytes))
    data.require(8, records * record_bytes)
    stamps_s = data.values(8, records if stamp_bytes else 0, "<f8", record_bytes)
    channels = []
    for place, slot in enumerate(slots):
        start = 8 + stamp_bytes + settling * step + time_bytes + place * dtype.itemsize
        values = data.records(start, (records, samples), dtype, (record_bytes, step))
        name = re.sub(r"^eRS_SIGNAL_SOURCE_|_TR1$|(?<=\d)W1$", "", header.text("Source", slot))
        channel = with_trigger_times(FileChannel(name, values, rate_from_interval(interval)), stamps_s)
        channels.append(_rohde_volts(file, header, slot, channel))
    return "Rohde & Schwarz", channels


def _rohde_volts(file: InputFile, header: XmlHeader, slot: int | None, stored: FileChannel) -> FileChannel:
    division = header.number("VerticalScale", slot)
    middle = header.number("VerticalOffset", slot) - division * header.number("VerticalPosition", slot)
    screen = division * header.number("VerticalDivisionCount", default=10)
    if stored.records.dtype.kind == "f":
        reach = abs(screen) * ADC_REACH * (1 - 1e-6)
        limits = (middle - reach, middle + reach) if re.fullmatch(r"CH?\d", stored.name) and reach else None
        return replace(stored, limits=limits)
    levels = max(header.number("NofQuantisationLevels"), 1)
    top = min(round(levels * ADC_REACH), np.iinfo(stored.records.dtype).max)
    return in_volts(file, replace(stored, limits=(-top, top)), screen / levels, middle)
