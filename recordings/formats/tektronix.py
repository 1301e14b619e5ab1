"""Tektronix `.wfm` waveforms of versions 1 to 3, with every FastFrame frame, and `.isf` files.

An `.isf` is the scope's answer to WAVFrm?: a preamble of settings, and then a curve.
"""

import re
from collections import defaultdict
from dataclasses import replace
from string import ascii_lowercase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...waveforms.lazy import Limits
from .channels import Contents, FileChannel, join_segments
from .input_file import ByteSource, InputFile, Metadata, Spool, text_field
from .raw import block_in
from .text_lines import require_whole_number
from .vocabulary import rate_from_interval

WFM_MARK = re.compile(rb"(\x0f\x0f|\xf0\xf0):?WFM#00(\d)")
# By version, where the vertical axis, the time axis and the first frame's curve are described.
LAYOUTS = {1: (166, 478, 790), 2: (168, 480, 792), 3: (168, 488, 808)}
SAMPLE_TYPES = {0: "i2", 1: "i4", 2: "u4", 3: "u8", 4: "f4", 5: "f8", 6: "u1", 7: "i1"}
VECTOR = 2
UPDATE_BYTES, CURVE_BYTES = 24, 30

UTF16_MARK = b"\xff\xfe:\0W\0F\0M\0"  # as PowerShell's > writes the scope's answer
ISF_MARK = re.compile(rb"(?:\xef\xbb\xbf)?\s*:?(?:WFM(?:P|O)[A-Z]*:|BYT_NR? \d)|" + UTF16_MARK, re.IGNORECASE)
PREAMBLE_BYTES = 1 << 13
TEXT_BYTES = 1 << 20
# A keyword may be cut short anywhere after its capitals.
KEYWORDS = (
    *("BYT_Nr", "BYT_Or", "BN_Fmt", "ENCdg", "WFId", "NR_Pt", "NR_FR", "PT_Fmt", "PT_Off"),
    *("XUNit", "XINcr", "XZEro", "YUNit", "YMUlt", "YOFf", "YZEro", "WFMTYPe"),
)
_SPELLINGS = {
    key[:end].upper(): key
    for key in KEYWORDS
    for end in range(len(key.rstrip(ascii_lowercase)), len(key) + 1)
}
KINDS = {"RI": "i", "RP": "u", "FP": "f"}
ORDERS = {"MSB": ">", "LSB": "<"}
XZERO_PRECISION = 1e-4  # it is printed with as few as five digits
_SETTING = re.compile(r'(\w+)[ \t]+("[^"]*"|[^;\r\n]*)')
_CURVE = re.compile(rb"\bCURVE?\s+(?=[-+#.\d])", re.IGNORECASE)
_SPACE = b" \t\r\n;,\0\x1a"


def read_wfm(file: InputFile) -> Contents:
    mark = WFM_MARK.match(file.read(0, 10))
    if mark is None or int(mark[2]) not in LAYOUTS:
        raise file.refusal("it is no Tektronix WFM#001 to #003 file. Export it as CSV.", "unknown_format")
    order, version = "<" if mark[1] == b"\x0f\x0f" else ">", int(mark[2])
    vertical, horizontal, curve = LAYOUTS[version]

    def field(offset: int, layout: str) -> tuple[Any, ...]:
        return file.unpack(offset, order + layout)

    width, buffer_start = field(15, "Bi")
    frames = field(72, "I")[0] + 1
    gain, offset, unit, sample_type, storage = field(vertical, "dd4x20s32xii")
    interval, origin, time_unit = field(horizontal, "dd4x20s")
    if field(122, "i")[0] != VECTOR or storage != 0 or text_field(time_unit) not in ("s", ""):
        raise file.unsupported("it holds digital, IQ, envelope or spectrum data. Use sample mode.")
    if sample_type not in SAMPLE_TYPES or int(SAMPLE_TYPES[sample_type][1]) != width:
        raise file.damaged(f"sample type {sample_type} does not go with {width} bytes a sample")
    first, stop, frame_bytes = _frame_layout(file, order, curve, frames, buffer_start)
    if (stop - first) % width or not first <= stop <= frame_bytes:
        raise file.damaged("its samples lie outside their frame")
    file.require(buffer_start, frames * frame_bytes)
    if frames > 1 and version > 1 and field(154, "H")[0]:
        frames -= 1
        file.assume("its last frame is a summary of the others, and is left out.", "records_left_out")
    if text_field(unit) not in ("V", "Volts", ""):
        file.assume(f"samples are in {text_field(unit)!r} but are read as volts.", "assumed_unit")
    dtype = np.dtype(order + SAMPLE_TYPES[sample_type])
    shape = (frames, (stop - first) // width)
    records = file.records(buffer_start + first, shape, dtype, (frame_bytes, width))
    limits = _adc_limits(dtype) if dtype.kind == "i" else None
    codes = FileChannel(text_field(file.read(40, 32)), records, rate_from_interval(interval), limits)
    updates = _updates(file, order, curve, frames)
    with np.errstate(all="ignore"):
        first_sample_s = origin + updates["tt_offset"] * interval
        # Counted from 1970, double precision would resolve only 0.2 µs.
        codes = codes.with_trigger_times(updates["second"] - updates["second"][0] + updates["fraction"])
    return "Tektronix", [codes.in_volts(file, gain, offset).with_trigger_offsets(first_sample_s)]


def _adc_limits(dtype: np.dtype[Any]) -> Limits | None:
    """Where an 8-bit ADC clips, whose codes stand at the top of the word."""
    if dtype.kind == "f":
        return None
    step = 1 << (8 * dtype.itemsize - 8)
    middle = 128 * step if dtype.kind == "u" else 0
    return middle - 127 * step, middle + 127 * step


def _updates(file: InputFile, order: str, curve: int, frames: int) -> NDArray[np.void]:
    """Each frame's update block. Its samples lie `tt_offset` samples later than the time axis says."""
    fields = {"point": "u4", "tt_offset": "f8", "fraction": "f8", "second": "i4"}
    # The first frame's block comes before its curve's description, and those of the others after it.
    first = file.read(curve - UPDATE_BYTES, UPDATE_BYTES)
    others = file.read(curve + CURVE_BYTES, (frames - 1) * UPDATE_BYTES)
    return np.frombuffer(first + others, [(name, order + kind) for name, kind in fields.items()])


def _frame_layout(file: InputFile, order: str, curve: int, frames: int, buffer_start: int) -> tuple[int, ...]:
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


def read_isf(file: InputFile) -> Contents:
    if file.read(0, min(file.size, len(UTF16_MARK))) == UTF16_MARK:
        remedy = "Write the scope's answer as bytes or, if its curve is ASCII, as UTF-8."
        raise file.unsupported(f"it is a Tektronix .isf in UTF-16, which spoils a binary curve. {remedy}")
    curves: defaultdict[str, list[FileChannel]] = defaultdict(list)
    position, preambles, place, has_envelope = 0, list[Metadata](), 0, False
    while (head := file.read(position, min(file.size - position, PREAMBLE_BYTES))).strip(_SPACE):
        if head.lstrip(_SPACE).startswith(b"#") and preambles:  # one more block in the same answer
            position += head.index(b"#")
            place += preambles[place].number("NR_FR", 1) == 1
            if place == len(preambles):
                raise file.damaged("it has more curves than preambles")
        elif found := _CURVE.search(head):
            preambles, place = _preambles(file, head[: found.start()]) or preambles or [Metadata(file, {})], 0
            position += found.end()
        else:
            raise file.cut_short(f"no :CURVE follows byte {position:,}. WAVFrm? needs HEADer ON before it")
        preamble = preambles[place]
        _require_analog(file, preamble)
        codes, position = _curve(file, preamble, position)
        if preamble.get("PT_Fmt", "Y").upper().startswith("ENV"):
            has_envelope = True
        else:
            curves[codes.name].append(_in_volts(file, preamble, codes))
    if has_envelope and not curves:
        raise file.unsupported("it holds an envelope of minima and maxima. Record in sample mode.")
    if has_envelope:
        file.assume("it also holds an envelope of minima and maxima, which is left out.", "records_left_out")
    return "Tektronix ISF", [join_segments(file, parts) for parts in curves.values()]


def _preambles(file: InputFile, text: bytes) -> list[Metadata]:
    """The settings of each source. A further WFID starts another, which inherits those that it lacks."""
    preambles = [Metadata(file, {})]
    for word, value in _SETTING.findall(text.decode("latin-1")):
        if key := _SPELLINGS.get(word.upper()):
            if key == "WFId" and key in preambles[-1]:
                preambles.append(Metadata(file, preambles[-1]))
            preambles[-1][key] = value.strip('" \t')
    return preambles if preambles[0] else []


def _choice(preamble: Metadata, key: str, choices: dict[str, str]) -> str:
    if (choice := choices.get(preamble[key].upper())) is None:
        raise preamble.file.damaged(f"its preamble does not give {key.upper()} as {' or '.join(choices)}")
    return choice


def _require_analog(file: InputFile, preamble: Metadata) -> None:
    is_analog = preamble.get("WFMTYPe", "ANALOG").upper().startswith("ANA")
    is_timed = preamble.get("XUNit", "s").lower() in ("s", "sec", "seconds", "")
    is_xy = preamble["PT_Fmt"].upper() == "XY"
    if not is_analog or not is_timed or is_xy or preamble["YUNit"].lower() == "state":
        raise file.unsupported("it holds digital, XY, RF or spectrum data. Save an analog channel.")


def _curve(file: InputFile, preamble: Metadata, position: int) -> tuple[FileChannel, int]:
    """The codes of the curve at `position`, and where it ends."""
    stated = int(preamble.number("NR_Pt", 0))
    source: ByteSource = file
    if file.read(position, 1) == b"#":
        stored = adc = _dtype(file, preamble)
        if not (found := block_in(file.read(position, min(file.size - position, 11)).decode("latin-1"))):
            raise file.damaged("its curve does not state its length")
        start, length = position + found[0], stated * stored.itemsize if found[1] is None else found[1]
        file.require(start, length)
        end = start + length
    else:
        source, end = _text_curve(file, position)
        start, length, stored = 0, source.size, np.dtype(np.float64)
        is_narrow = preamble.get("BYT_Nr") in ("1", "2")
        adc = np.dtype(f"i{preamble['BYT_Nr']}") if is_narrow else stored  # BN_FMT is only for binary
    points, rest = divmod(length, stored.itemsize)
    samples = stated or points
    if rest or not 0 < samples <= points or points % samples:
        held = length / stored.itemsize
        raise file.cut_short(f"its preamble calls for {stated:,} points and its curve holds {held:,.10g}")
    frames = points // samples
    if frames not in (1, preamble.number("NR_FR", 1)):
        file.assume(f"its curve is read as {frames:,} records of NR_PT samples each.", "assumed_records")
    name = preamble["WFId"].partition(",")[0].strip()
    records = source.records(start, (frames, samples), stored)
    return FileChannel(name, records, limits=_adc_limits(adc)), end


def _dtype(file: InputFile, preamble: Metadata) -> np.dtype[Any]:
    width, kind = preamble.number("BYT_Nr"), _choice(preamble, "BN_Fmt", KINDS)
    if width not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise file.damaged(f"BN_FMT {preamble['BN_Fmt']} does not go with {width:g} bytes a point")
    order = _choice(preamble, "BYT_Or", ORDERS) if width > 1 else ""
    return np.dtype(f"{order}{kind}{width:g}")


def _text_curve(file: InputFile, position: int) -> tuple[Spool, int]:
    """The numbers of ENCDG ASCII, and where they end."""
    spool, is_last = Spool(file.name, np.float64), False
    while not is_last:
        text = file.read(position, min(file.size - position, TEXT_BYTES))
        stop = re.search(rb"[;:\0\x1a]|\n\s*[A-Za-z]", text)
        is_last = bool(stop) or position + len(text) == file.size
        text = text[: stop.start()] if stop else text
        if not is_last:
            text = text.rstrip(b"0123456789+-.eE") or text  # the rest of that number is in the next piece
        try:
            spool.append(np.array(text.replace(b",", b" ").split(), object).astype(np.float64))
        except ValueError as error:
            raise file.damaged("its curve holds something other than numbers") from error
        position += len(text)
    if position == file.size and file.ends_lines:
        require_whole_number(file.path)
    return spool, position


def _in_volts(file: InputFile, preamble: Metadata, codes: FileChannel) -> FileChannel:
    gain, interval = preamble.number("YMUlt"), preamble.number("XINcr")
    offset = preamble.number("YZEro", 0) - gain * preamble.number("YOFf", 0)
    if (unit := preamble.get("YUNit", "V")).lower() not in ("v", "volts", ""):
        file.assume(f"samples are in {unit!r} but are read as volts.", "assumed_unit")
    channel = replace(codes, sample_rate=rate_from_interval(interval)).in_volts(file, gain, offset)
    origin = preamble.number("XZEro", 0)
    # Frames share one XZERO, and one far from the trigger is rounded by more than the jitter that it tells.
    if "XZEro" not in preamble or codes.records.shape[0] > 1 or abs(origin) * XZERO_PRECISION > interval / 2:
        return channel
    return channel.with_trigger_offsets(origin - preamble.number("PT_Off", 0) * interval)
