"""Rohde & Schwarz RTO, RTE and RTP waveforms: an XML header `NAME.bin` beside the samples `NAME.Wfm.bin`."""

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..binary import BinaryFile
from ..contents import Contents, FileChannel, InputFile, in_volts, rate_from_interval, with_trigger_times

SAMPLES_ENDING = ".wfm.bin"
HEADER_BYTES = 1 << 24
SAMPLE_TYPES = {0: "i1", 1: "<i2", 4: "<f4", 5: "<f8", 6: "<f4"}
WITH_TIMES = 6  # the sample type that stores a time, as a double, before each sample
ADC_REACH = 127 / 253  # of the screen's height, to either side of its middle


def is_samples(path: Path) -> bool:
    return path.name.lower().endswith(SAMPLES_ENDING)


def partner(path: Path) -> Path | None:
    """The header beside a file of samples, or the samples beside a header."""
    if is_samples(path):
        stem, endings = path.name[: -len(SAMPLES_ENDING)], [".bin", ".BIN"]
    else:
        stem, endings = path.stem, [".Wfm.bin", ".wfm.bin", ".WFM.BIN"]
    return next((other for end in endings if (other := path.with_name(stem + end)).is_file()), None)


class XmlHeader:
    """The header's properties by name. In an export of several channels, `slot` says whose is meant."""

    def __init__(self, file: BinaryFile) -> None:
        text = file.read(0, min(file.size, HEADER_BYTES))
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
    other = partner(file.path)
    if other is None:
        raise file.refusal("Rohde & Schwarz saves NAME.bin and NAME.Wfm.bin. Put both in the same folder.")
    pair = file, BinaryFile(other)
    data, xml = pair if is_samples(file.path) else pair[::-1]
    header = XmlHeader(xml)
    if re.search("ENVELOPE|PEAK|DIGITAL|SPECTRUM", header.text("TraceType") + header.text("SourceType")):
        raise file.refusal("it holds envelope, digital or spectrum data. Save a channel in sample mode.")
    slots: list[int | None] = [None]
    if header.is_on("MultiChannelExport"):
        slots = [slot for slot in range(8) if header.is_on("ExportState", slot)]
    sample_type, _ = data.unpack(0, "<II")
    if sample_type not in SAMPLE_TYPES or not slots:
        raise data.damaged(f"it has {len(slots)} channels of sample type {sample_type}")
    dtype = np.dtype(SAMPLE_TYPES[sample_type])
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
        channels.append(_scaled(file, header, slot, channel))
    return "Rohde & Schwarz", channels


def _scaled(file: InputFile, header: XmlHeader, slot: int | None, stored: FileChannel) -> FileChannel:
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
