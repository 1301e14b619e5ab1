"""Tektronix `.wfm` waveforms, versions 1 to 3, with every FastFrame frame."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...waveforms.traces import Limits
from ..binary import BinaryFile, text_field
from ..contents import (
    Contents,
    FileChannel,
    InputFile,
    in_volts,
    rate_from_interval,
    with_trigger_offsets,
    with_trigger_times,
)

MARK = re.compile(rb"(\x0f\x0f|\xf0\xf0):?WFM#00(\d)")
# By version, where the vertical axis, the time axis and the first frame's curve are described.
LAYOUTS = {1: (166, 478, 790), 2: (168, 480, 792), 3: (168, 488, 808)}
SAMPLE_TYPES = {0: "i2", 1: "i4", 2: "u4", 3: "u8", 4: "f4", 5: "f8", 6: "u1", 7: "i1"}
VECTOR = 2
UPDATE_BYTES, CURVE_BYTES = 24, 30


def read_tektronix(file: InputFile) -> Contents:
    mark = MARK.match(file.read(0, 10))
    if mark is None or int(mark[2]) not in LAYOUTS:
        raise file.refusal("it is not a Tektronix WFM#001 to WFM#003 file. Export it as CSV or .bin.")
    order, version = "<" if mark[1] == b"\x0f\x0f" else ">", int(mark[2])
    vertical, horizontal, curve = LAYOUTS[version]

    def field(offset: int, layout: str) -> tuple[Any, ...]:
        return file.unpack(offset, order + layout)

    width, buffer_start = field(15, "Bi")
    frames = field(72, "I")[0] + 1
    gain, offset, unit, sample_type, storage = field(vertical, "dd4x20s32xii")
    interval, origin, time_unit = field(horizontal, "dd4x20s")
    if field(122, "i")[0] != VECTOR or storage != 0 or text_field(time_unit) not in ("s", ""):
        raise file.refusal(
            "it holds digital, IQ, envelope or spectrum data. Save an analog channel in sample mode."
        )
    if sample_type not in SAMPLE_TYPES or int(SAMPLE_TYPES[sample_type][1]) != width:
        raise file.damaged(f"sample type {sample_type} does not go with {width} bytes a sample")
    first, stop, frame_bytes = _frame_layout(file, order, curve, frames, buffer_start)
    if (stop - first) % width or not first <= stop <= frame_bytes:
        raise file.damaged("its samples lie outside their frame")
    file.require(buffer_start, frames * frame_bytes)
    if frames > 1 and version > 1 and field(154, "H")[0]:
        frames -= 1
        file.assume("its last frame is a summary of the others, and is left out.")
    if text_field(unit) not in ("V", "Volts", ""):
        file.assume(f"samples are in {text_field(unit)!r} but are read as volts.")
    dtype = np.dtype(order + SAMPLE_TYPES[sample_type])
    shape = (frames, (stop - first) // width)
    records = file.records(buffer_start + first, shape, dtype, (frame_bytes, width))
    limits = adc_limits(dtype) if dtype.kind == "i" else None
    codes = FileChannel(text_field(file.read(40, 32)), records, rate_from_interval(interval), limits)
    updates = _updates(file, order, curve, frames)
    with np.errstate(all="ignore"):
        first_sample_s = origin + updates["tt_offset"] * interval
        # Counted from 1970, double precision would resolve only 0.2 µs.
        codes = with_trigger_times(codes, updates["second"] - updates["second"][0] + updates["fraction"])
    return "Tektronix", [with_trigger_offsets(in_volts(file, codes, gain, offset), first_sample_s)]


def adc_limits(dtype: np.dtype[Any]) -> Limits | None:
    """Where an 8-bit ADC clips, whose codes stand at the top of the word."""
    if dtype.kind == "f":
        return None
    step = 1 << (8 * dtype.itemsize - 8)
    middle = 128 * step if dtype.kind == "u" else 0
    return middle - 127 * step, middle + 127 * step


def _updates(file: BinaryFile, order: str, curve: int, frames: int) -> NDArray[np.void]:
    """Each frame's update block. Its samples lie `tt_offset` samples later than the time axis says."""
    fields = {"point": "u4", "tt_offset": "f8", "fraction": "f8", "second": "i4"}
    # The first frame's block comes before its curve's description, and those of the others after it.
    first = file.read(curve - UPDATE_BYTES, UPDATE_BYTES)
    others = file.read(curve + CURVE_BYTES, (frames - 1) * UPDATE_BYTES)
    return np.frombuffer(first + others, [(name, order + kind) for name, kind in fields.items()])


def _frame_layout(
    file: BinaryFile, order: str, curve: int, frames: int, buffer_start: int
) -> tuple[int, int, int]:
    """Where a frame's samples start and stop between the padding for interpolation, and its whole size."""
    start, first, stop, padding_stop, end = file.unpack(curve + 10, order + "5I")
    others = curve + CURVE_BYTES + (frames - 1) * UPDATE_BYTES
    if others + (frames - 1) * CURVE_BYTES > buffer_start:
        raise file.damaged(f"its header has no room for {frames:,} frames")
    if frames > 1:
        bounds = file.records(others + 14, (frames - 1, 2), order + "u4", (CURVE_BYTES, 4))[:]
        # Some instruments describe only the first frame, and leave the others' descriptions blank.
        if bounds.any() and (bounds[:, 1] - bounds[:, 0] != stop - first).any():
            raise file.damaged("its frames differ in length")
    return first, stop, max(end, padding_stop) - (start if frames > 1 else 0)
