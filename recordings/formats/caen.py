"""CAEN's digitizer software: WaveDump and CoMPASS, binary and text, and WaveDump 2's binary files.

Each stores a header before every record. WaveDump writes a file for each channel, WaveDump 2 one channel or
several to an event, and CoMPASS a list in which each event is one record of one channel.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...support.display import progress
from ...waveforms.lazy import CHUNK_SAMPLES, LazyRecords, Records, as_slice, block, elementwise
from .channels import Contents, FileChannel, in_unit
from .input_file import InputFile, Spool
from .raw import stated_dtype
from .text_lines import BLANK, Line, cut_number, open_lines

# WaveDump
WAVEDUMP = "CAEN WaveDump"
SIZE, BOARD, PATTERN, CHANNEL, EVENT, TIME_TAG = range(6)  # the 32-bit words of a binary header
HEADER_BYTES = 24
X742_HEADER_BYTES = 32  # later versions add the DC offset and the first cell
MOST_BOARDS, MOST_CHANNELS = 32, 64
EXAMINED_BYTES = 1 << 16
TICK_S, X742_TICK_S = 8e-9, 1 / 117.1875e6  # of the time stamps
X724_RATE = 100e6  # its time stamps count samples
WAVEDUMP_MARK = re.compile(
    r"Record Length[:,;\t][^\r\n]*[\r\n]+(?:[^\r\n]*[\r\n]+){0,6}?\W*(?:Board ?ID|Event Number):",
    re.IGNORECASE,
)
_FILE_NAME = re.compile(r"(?:wave_?(\d\d?)|(TR_\d_\d))\.(?:dat|txt)", re.IGNORECASE)

# WaveDump 2's header: event number, time stamp, samples of a channel, their period in ns and, if there are
# several channels, their number. The samples are floating-point numbers, channel after channel.
EVENT_HEADER, EVENT_BYTES, STAMP_AT, SHAPE_AT = "<IQIQ", 24, 4, 12
LONGEST_PERIOD_NS = 1 << 20

# From version 2, a CoMPASS file starts with 0xCAEx. The bits of x say which of these fields its events have.
ENERGY_BYTES, HAS_WAVEFORM = {1: 2, 2: 8, 4: 2}, 8
# An event's header: board, channel, time stamp, energies, flags, from version 2 a probe code, and the length.
BARE_HEADER_BYTES = 20
FAKE_EVENT = 8  # the flag of one that only marks an overflow of the time stamp
NAMES = re.compile(r"\bTIMETAG\W+(?:\w+\W+){0,4}?FLAGS\b", re.IGNORECASE)
COMPASS_MARK = re.compile(rf"{NAMES.pattern}|\A(?:[\d.E+-]+;){{3,6}}0x[\dA-F]+;", re.IGNORECASE)
REMARK = re.compile(r"\D*(#(?![A-Z/]{3})|$)")  # and not a spreadsheet's #DIV/0!
NO_WAVEFORMS = "it is a CoMPASS list without waveforms. Record again, with the acquisition mode set to Waves."


def channel_in_name(path: Path) -> str:
    """The channel, if the file is named as WaveDump names its own. Else empty."""
    found = _FILE_NAME.fullmatch(path.name)
    return "" if found is None else found[2] or f"wave{found[1]}"


def is_wavedump(file: InputFile) -> bool:
    """Whether a binary header starts the file, and another or the file's end follows its record."""
    if file.size <= HEADER_BYTES:
        return False
    first, options = file.unpack(0, "<6I"), file.options
    size = first[SIZE]
    if size <= HEADER_BYTES or first[BOARD] >= MOST_BOARDS or first[CHANNEL] >= MOST_CHANNELS:
        return False
    if options.dtype:
        spans_headers = (options.record_length or 0) * stated_dtype(file).itemsize == size
        if options.header_bytes or options.record_header_bytes or options.interleaved > 1 or spans_headers:
            return False  # the user describes the layout
    if file.size < size + HEADER_BYTES:
        is_cut_short = file.path.suffix.lower() == ".dat" and not options.dtype and size < 1 << 28
        return file.size == size or is_cut_short
    second = file.unpack(size, "<6I")
    return second[:PATTERN] == first[:PATTERN] and (second != first or not options.dtype)


def read_wavedump(file: InputFile) -> Contents:
    first = file.unpack(0, "<6I")
    size = first[SIZE]
    file.require(0, size)
    count, rest = divmod(file.size, size)
    headers = file.records(0, (count, 6), "<u4", (size, 4))
    examined = min(count, max(EXAMINED_BYTES // size, 1)), min(size - HEADER_BYTES, EXAMINED_BYTES)
    body = file.records(HEADER_BYTES, examined, "u1", (size, 1))[:]
    dtype = stated_dtype(file) if file.options.dtype else _sample_type(file, body, size)
    # The further header's two words are below 2¹⁶, which as floating-point samples would be next to 0.
    has_more = body.shape[1] > 8 and not body[:, [2, 3, 6, 7]].any() and body[:, :8].any()
    start = X742_HEADER_BYTES if dtype.kind == "f" and has_more else HEADER_BYTES
    if (size - start) % dtype.itemsize:
        raise file.wrong_layout(f"records of {size - start:,} bytes hold no {dtype.name}. Correct --dtype.")
    samples = file.records(start, (count, (size - start) // dtype.itemsize), dtype, (size, dtype.itemsize))

    def read(rows: range, columns: range) -> NDArray[Any]:
        stated = headers[as_slice(rows)][:, [SIZE, BOARD, CHANNEL]]
        if (odd := (stated != (size, first[BOARD], first[CHANNEL])).any(axis=1)).any():
            cause = f"record {rows[odd.argmax()] + 1:,} has another length, board or channel than the first"
            raise file.refusal(f"{cause}. Copy it again, or save each run and channel apart.", "damaged")
        return block(samples, rows, columns)

    for row in {min(1, count - 1), count - 1}:
        read(range(row, row + 1), range(1))
    if rest >= 4 and file.unpack(count * size, "<I")[0] != size:
        raise file.damaged(f"what follows record {count:,} is not a record of the same length")
    name = channel_in_name(file.path) or f"wave{first[CHANNEL]}"
    records, stamps = LazyRecords(samples.shape, dtype, read), file.values(4 * TIME_TAG, count, "<u4", size)
    return WAVEDUMP, [_wavedump_channel(file, name, records, stamps, is_cut_short=rest > 0)]


def _sample_type(file: InputFile, body: NDArray[np.uint8], size: int) -> np.dtype[Any]:
    """The samples' type, which no header states: bytes that lie one sample apart are the most alike."""
    values = body[:, : body.shape[1] // 4 * 4].astype(np.float64)

    def roughness(lag: int, lane: slice = slice(None)) -> float:
        return float(np.log2(1 + np.abs(values[:, lag:] - values[:, :-lag]))[:, lane].mean())

    if values.shape[1] > 8:
        if size % 4 == 0 and roughness(4) < 0.9 * roughness(2):
            with np.errstate(invalid="ignore"):
                heights = np.abs(np.ascontiguousarray(body[:, 8 : values.shape[1]]).view("<f4"))
                if (heights < 1e5).all() and np.median(heights) >= 2:  # 14-bit codes would stay below 2
                    return np.dtype("<f4")
        lanes_alike = roughness(2, slice(1, None, 2)) > roughness(2, slice(0, None, 2)) / 2
        if size % 2 == 0 and lanes_alike and roughness(1) < 1.1 * roughness(2):
            file.assume("its samples are read as 8-bit. Otherwise give --dtype uint16.", "assumed_dtype")
            return np.dtype("u1")
    return np.dtype("u1" if size % 2 else "<u2")


def _wavedump_channel(
    file: InputFile, name: str, records: Records, stamps: ArrayLike, is_cut_short: bool
) -> FileChannel:
    def rounded(values: NDArray[Any]) -> NDArray[Any]:
        """An x742's samples are codes too, but its corrections give them fractions."""
        if not (np.abs(values) < 2**31).all():
            raise file.damaged("it holds samples that are no ADC codes")
        return np.asarray(np.rint(values))

    tick_s, bits = (X742_TICK_S, 30) if records.dtype.kind == "f" else (TICK_S, 31)
    tick_s = 1 / X724_RATE if file.options.sample_rate == X724_RATE else tick_s
    ticks = np.cumsum(np.diff(np.asarray(stamps, np.float64), prepend=0) % 2**bits)
    if is_cut_short:  # as whenever WaveDump is killed, so the other records are kept
        file.assume(f"it ends inside record {records.shape[0] + 1:,}, which is left out.", "cut_short")
    if records.dtype.kind == "f" and file.options.unit == "codes":
        records = elementwise(records, np.int32, rounded)
    elif records.dtype.kind == "f":
        file.assume("its fractional codes are shown as volts. --unit codes rounds them.", "assumed_unit")
    return FileChannel(name, records).with_trigger_times(ticks * tick_s)


def read_wavedump_text(file: InputFile) -> Contents:
    spools: dict[str, Spool] = {}
    stamps: defaultdict[str, list[float]] = defaultdict(list)
    length = 0
    with open_lines(file) as lines, progress(f"Reading {file.path.name}", None) as advance:
        while (header := _text_header(file, lines, is_first=not stamps)) is not None:
            notes, first = header
            if first is None:
                break
            stated = notes.get("record length", "")
            if not re.fullmatch(r"[1-9][0-9]{0,8}", stated) or int(stated) != (length or int(stated)):
                raise file.bad_line(first[0], "has no Record Length above it, or another. Correct that.")
            length, channel = int(stated), notes.get("channel", "")
            if channel not in spools:
                if len(spools) == MOST_CHANNELS:
                    raise file.damaged(f"its headers name more than {MOST_CHANNELS} channels")
                is_x742 = "start index cell" in notes or re.search(r"[.,]\d", first[1])
                spools[channel] = Spool(file.name, np.float32 if is_x742 else np.int32)
            if not _add_record(file, spools[channel], chain([first], lines), length):
                break
            stamps[channel].append(_sample(notes.get("trigger time stamp", "")))
            advance(1)
    if not stamps:
        raise file.cut_short("it ends inside its first record")
    file_channel = channel_in_name(file.path) if len(spools) == 1 else ""
    channels = []
    for channel, spool in spools.items():
        if len(spool) >= length:
            name = file_channel or (f"wave{channel}" if channel.isdecimal() else channel)
            records = spool.records(0, (len(spool) // length, length), spool.dtype)
            channels.append(_wavedump_channel(file, name, records, stamps[channel], header is not None))
    return WAVEDUMP, channels


def _text_header(
    file: InputFile, lines: Iterator[Line], *, is_first: bool
) -> tuple[dict[str, str], Line | None] | None:
    """The next record's settings, and its first line of samples unless the file ends. None after the last."""
    notes: dict[str, str] = {}
    for number, line in lines:
        key, *value = re.split(r"[:,;\t]", line.strip(BLANK), maxsplit=1)
        key = key.strip(BLANK).casefold()
        if is_first and not notes and key != "record length":
            continue  # a title
        if not key[:1].isalpha() or key in ("nan", "inf"):
            if not notes:
                raise file.bad_line(number, "is a sample more than Record Length says. Correct the record.")
            return notes, (number, line)
        if key in notes:
            raise file.bad_line(number, "follows a record without samples. Remove that record's header.")
        notes[key] = "".join(value).strip(BLANK)
    return (notes, None) if notes else None


def _add_record(file: InputFile, spool: Spool, lines: Iterator[Line], length: int) -> bool:
    """Parse `length` lines into the spool. False if the file ends first."""
    while length:
        if not (batch := list(islice(lines, min(length, CHUNK_SAMPLES // 32)))):
            return False
        if not batch[-1][1].endswith("\n") and (batch[-1][1].strip() == "-" or cut_number(file.path)):
            return False
        try:
            values = np.array([float(line) for _, line in batch])
        except ValueError:  # perhaps a spreadsheet has saved it again
            values = np.array([_sample(line) for _, line in batch])
        good = np.abs(values) < 2**31
        if spool.dtype.kind == "i":
            good &= values == np.rint(values)
        if not good.all():
            number, line = batch[good.argmin()]
            raise file.bad_line(number, f"is {line.strip()[:60]!r}, where a sample is due. Correct it.")
        spool.append(values)
        length -= len(batch)
    return True


def _sample(line: str) -> float:
    try:
        return float(re.sub(r",(?!\d{3}$)", ".", line.strip(BLANK)))  # 7,995 could be thousands
    except ValueError:
        return np.nan


def wavedump2_layout(file: InputFile) -> tuple[int, int] | None:
    """The bytes of a header and the channels, if the file's end or another header follows the first event."""
    if file.size < EVENT_BYTES + 4 or file.options.dtype:
        return None
    event, _, samples, period_ns, channels = file.unpack(0, EVENT_HEADER + "I")
    for header, count in (EVENT_BYTES + 4, channels), (EVENT_BYTES, 1):
        size = header + 4 * samples * count
        if samples >= 8 and 0 < period_ns <= LONGEST_PERIOD_NS and 0 < count <= MOST_CHANNELS:
            second = file.unpack(size, EVENT_HEADER) if file.size >= size + EVENT_BYTES else None
            if file.size == size or (second and second[0] > event and second[2:] == (samples, period_ns)):
                return header, count
    return None


def read_wavedump2(file: InputFile, header: int, channels: int) -> Contents:
    _, _, samples, period_ns = file.unpack(0, EVENT_HEADER)
    size = header + 4 * samples * channels
    count, rest = divmod(file.size, size)
    shapes = file.records(SHAPE_AT, (count, header - SHAPE_AT), "u1", (size, 1))[:]
    if (odd := (shapes != shapes[0]).any(axis=1)).any():
        raise file.damaged(f"event {odd.argmax() + 1:,} has another length or sample rate than the first")
    if rest:
        file.assume(f"it ends inside event {count + 1:,}, which is left out.", "cut_short")
    times_s = file.values(STAMP_AT, count, "<u8", size) * TICK_S
    found = []
    for place in range(channels):
        records = file.records(header + 4 * samples * place, (count, samples), "<f4", (size, 4))
        name = str(place + 1) if channels > 1 else ""
        channel = FileChannel(name, in_unit(file, records, ""), 1e9 / period_ns)
        found.append(channel.with_trigger_times(times_s))
    return "CAEN WaveDump 2", found


def compass_layout(file: InputFile) -> tuple[int, int] | None:
    """Where the first event starts and the bytes of its header, or None if this is no CoMPASS file."""
    if file.size < BARE_HEADER_BYTES or file.options.dtype:
        return None
    mark, second, third = file.unpack(0, "<3H")
    if mark >> 4 == 0xCAE and third < MOST_CHANNELS:
        if not mark & HAS_WAVEFORM:
            raise file.unsupported(NO_WAVEFORMS)
        return 2, BARE_HEADER_BYTES + 1 + sum(size for bit, size in ENERGY_BYTES.items() if mark & bit)
    if mark >= MOST_BOARDS or second >= MOST_CHANNELS:
        return None
    # Without the mark, the header is that after which the next two events state the same length.
    for header in range(BARE_HEADER_BYTES, BARE_HEADER_BYTES + 14):
        samples = file.unpack(header - 4, "<I")[0] if file.size > header else 0
        if samples >= 8 and 3 * (size := header + 2 * samples) <= file.size:
            stated = file.values(header - 4, 3, "<u4", size)
            if (stated == samples).all() and len(set(file.values(4, 3, "<u8", size))) > 1:
                return 0, header
    return None


def read_compass(file: InputFile, start: int, header: int) -> Contents:
    (samples,) = file.unpack(start + header - 4, "<I")
    if not samples:
        raise file.unsupported(NO_WAVEFORMS)
    size = header + 2 * samples
    file.require(start, size)
    count, rest = divmod(file.size - start, size)
    fields: Any = {
        "board": ("<u2", 0),
        "channel": ("<u2", 2),
        "time_ps": ("<u8", 4),
        "flags": ("<u4", header - 8 - header % 2),
        "samples": ("<u4", header - 4),
    }
    events = file.records(start, (count, header), "u1", (size, 1))[:].view(np.dtype(fields))[:, 0]
    if (odd := events["samples"] != samples).any():
        cause = f"event {odd.argmax() + 1:,} has another length than the first"
        raise file.refusal(f"{cause}. Copy it again or, if boards differ, save each apart.", "damaged")
    if rest:
        file.assume(f"it ends inside event {count + 1:,}, which is left out.", "cut_short")
    return _compass_channels(file, events, file.records(start + header, (count, samples), "<u2", (size, 2)))


def read_compass_text(file: InputFile) -> Contents:
    spool, events = Spool(file.name, np.int32), list[tuple[Any, ...]]()
    length, may_be_cut = 0, cut_number(file.path) is not None
    with open_lines(file) as all_lines, progress(f"Reading {file.path.name}", None) as advance:
        names, lines = _column_names(file, all_lines)
        if names[-1] != "SAMPLES":
            raise file.unsupported(NO_WAVEFORMS)
        for number, line in lines:
            if NAMES.search(line[:200]) or REMARK.match(line):  # joined files repeat the names
                continue
            cells = _cells(line)
            samples = cells[len(names) - 1 :]
            length = length or len(samples)
            if not line.endswith("\n") and (len(samples) < length or may_be_cut):
                file.assume(f"it ends inside event {len(events) + 1:,}, which is left out.", "cut_short")
                break
            try:
                spool.append(_codes(samples, length))
                events.append(_event(dict(zip(names, cells, strict=False))))
            except (ValueError, OverflowError, KeyError):
                cause = "is not a CoMPASS event of whole numbers, with as many samples as the first"
                raise file.bad_line(number, f"{cause}. Correct it, or save each channel apart.") from None
            advance(1)
    table = np.array(events, [("board", "u2"), ("channel", "u2"), ("time_ps", "f8"), ("flags", "u4")])
    return _compass_channels(file, table, spool.records(0, (len(table), length), spool.dtype))


def _codes(cells: list[str], length: int) -> NDArray[np.float64]:
    codes = np.array(cells, np.float64)
    if not 0 < length == len(codes) or not ((codes == np.rint(codes)) & (np.abs(codes) < 2**31)).all():
        raise ValueError
    return codes


def _event(stated: dict[str, str]) -> tuple[Any, ...]:
    board, channel = (np.uint16(int(float(stated.get(name, 0)))) for name in ("BOARD", "CHANNEL"))
    # A spreadsheet rounds time stamps to 9.79E+10, which leaves nothing of them.
    time_ps = np.nan if "E" in stated["TIMETAG"].upper() else float(stated["TIMETAG"])
    return board, channel, time_ps, np.uint32(int(stated["FLAGS"], 0))


def _cells(line: str) -> list[str]:
    return line.replace('"', "").strip(BLANK).translate(str.maketrans(",\t|", ";;;", " ")).split(";")


def _column_names(file: InputFile, lines: Iterator[Line]) -> tuple[list[str], Iterator[Line]]:
    """The names, and the lines below them. A run's later files, as NAME_1.CSV, have those of its first."""
    for number, line in lines:
        if NAMES.search(line):
            return _cells(line.upper()), lines
        if COMPASS_MARK.match(line):
            first = file.path.with_stem(re.sub(r"_\d+$", "", file.path.stem))
            if first != file.path and first.is_file():
                with open_lines(first_file := InputFile(first, file.options)) as first_lines:
                    return _column_names(first_file, first_lines)[0], chain([(number, line)], lines)
            break
    raise file.refusal("it continues a CoMPASS run. Put the run's first file beside it.", "missing_file")


def _compass_channels(file: InputFile, events: NDArray[Any], records: Records) -> Contents:
    places = events["board"].astype(np.int64) << 16 | events["channel"]
    is_real = events["flags"] & FAKE_EVENT == 0
    if len(found := np.unique(places[is_real]).tolist()) > MOST_BOARDS * MOST_CHANNELS:
        raise file.damaged(f"its events name {len(found):,} channels")
    channels = []
    for place in found:
        board, channel = divmod(place, 1 << 16)
        name = f"board {board} CH{channel}" if board else f"CH{channel}"
        rows = np.flatnonzero(is_real & (places == place))
        part = FileChannel(name, records, triggers_alone=True).select(rows)
        channels.append(part.with_trigger_times(events["time_ps"][rows] / 1e12))
    return "CAEN CoMPASS", channels
