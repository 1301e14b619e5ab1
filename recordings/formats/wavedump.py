"""CAEN WaveDump, binary and text: a file for each channel, with a header before each record."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...support.progress import progress
from ...waveforms.lazy import CHUNK_SAMPLES, LazyRecords, as_slice, block
from ...waveforms.traces import Records
from ..contents import Contents, FileChannel, InputFile, with_trigger_times
from .raw import stated_dtype
from .spool import Spool
from .text_end import cut_number
from .text_lines import BLANK, Line, open_lines

FORMAT = "CAEN WaveDump"
SIZE, BOARD, PATTERN, CHANNEL, EVENT, TIME_TAG = range(6)  # the 32-bit words of a binary header
HEADER_BYTES = 24
X742_HEADER_BYTES = 32  # later versions add the DC offset and the first cell
MOST_BOARDS, MOST_CHANNELS = 32, 64
JUDGED_BYTES = 1 << 16
TICK_S, X742_TICK_S = 8e-9, 1 / 117.1875e6  # of the time stamps
X724_RATE = 100e6  # its time stamps count samples
TEXT_MARK = re.compile(
    r"Record Length[:,;\t][^\r\n]*[\r\n]+(?:[^\r\n]*[\r\n]+){0,6}?\W*(?:Board ?ID|Event Number):",
    re.IGNORECASE,
)
_FILE_NAME = re.compile(r"(?:wave_?(\d\d?)|(TR_\d_\d))\.(?:dat|txt)", re.IGNORECASE)


def channel_in_name(path: Path) -> str:
    """The channel, if the file is named as WaveDump names its own. Else empty."""
    found = _FILE_NAME.fullmatch(path.name)
    return "" if found is None else found[2] or f"wave{found[1]}"


def has_headers(file: InputFile) -> bool:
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
        return file.size == size or (
            file.path.suffix.lower() == ".dat" and not options.dtype and size < 1 << 28
        )
    second = file.unpack(size, "<6I")
    return second[:PATTERN] == first[:PATTERN] and (second != first or not options.dtype)


def read_wavedump(file: InputFile) -> Contents:
    first = file.unpack(0, "<6I")
    size = first[SIZE]
    file.require(0, size)
    count, rest = divmod(file.size, size)
    headers = file.records(0, (count, 6), "<u4", (size, 4))
    judged = range(min(count, max(JUDGED_BYTES // size, 1))), range(min(size - HEADER_BYTES, JUDGED_BYTES))
    body = block(file.records(HEADER_BYTES, (count, size - HEADER_BYTES), "u1", (size, 1)), *judged)
    dtype = stated_dtype(file) if file.options.dtype else _sample_type(file, body, size)
    is_longer = (
        dtype.kind == "f" and body.shape[1] > 8 and not body[:, [2, 3, 6, 7]].any() and body[:, :8].any()
    )
    start = X742_HEADER_BYTES if is_longer else HEADER_BYTES
    if (size - start) % dtype.itemsize:
        raise file.refusal(
            f"its records of {size - start:,} bytes do not hold {dtype.name}. Correct --dtype."
        )
    samples = file.records(start, (count, (size - start) // dtype.itemsize), dtype, (size, dtype.itemsize))

    def read(rows: range, columns: range) -> NDArray[Any]:
        odd = (
            headers[as_slice(rows)][:, [SIZE, BOARD, CHANNEL]] != (size, first[BOARD], first[CHANNEL])
        ).any(1)
        if odd.any():
            raise file.refusal(
                f"record {rows[odd.argmax()] + 1:,} has another length, board or channel than the first. "
                "The file is damaged or joins several: save each run and channel in a file of its own."
            )
        return block(samples, rows, columns)

    for row in {min(1, count - 1), count - 1}:
        read(range(row, row + 1), range(1))
    if rest >= 4 and file.unpack(count * size, "<I")[0] != size:
        raise file.damaged(f"what follows record {count:,} is not a record of the same length")
    name = channel_in_name(file.path) or f"wave{first[CHANNEL]}"
    records, stamps = LazyRecords(samples.shape, dtype, read), file.values(4 * TIME_TAG, count, "<u4", size)
    return FORMAT, [_channel(file, name, records, stamps, is_cut_short=rest > 0)]


def _sample_type(file: InputFile, body: NDArray[np.uint8], size: int) -> np.dtype[Any]:
    """The header does not tell it. But bytes that lie one sample apart are the most alike."""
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
            file.assume("its samples are read as 8-bit codes. If that is wrong, give --dtype uint16.")
            return np.dtype("u1")
    return np.dtype("u1" if size % 2 else "<u2")


def _channel(
    file: InputFile, name: str, records: Records, stamps: ArrayLike, *, is_cut_short: bool
) -> FileChannel:
    tick_s, bits = (X742_TICK_S, 30) if records.dtype.kind == "f" else (TICK_S, 31)
    tick_s = 1 / X724_RATE if file.options.sample_rate == X724_RATE else tick_s
    ticks = np.cumsum(np.diff(np.asarray(stamps, np.float64), prepend=0) % 2**bits)
    if is_cut_short:  # as whenever WaveDump is killed, so the other records are kept
        file.assume(f"it is cut short inside record {records.shape[0] + 1:,}, which is left out.")
    if records.dtype.kind == "f" and file.options.unit == "codes":
        records = _rounded(file, records)
    elif records.dtype.kind == "f":
        file.assume(
            "its samples are ADC codes with fractions. They are kept as they are, but shown as volts. "
            "To round them to codes, give --unit codes."
        )
    return with_trigger_times(FileChannel(name, records, is_cut_short=is_cut_short), ticks * tick_s)


def _rounded(file: InputFile, records: Records) -> LazyRecords:
    """An x742's samples are codes too, but its corrections give them fractions."""

    def read(rows: range, columns: range) -> NDArray[Any]:
        if not (np.abs(values := block(records, rows, columns)) < 2**31).all():
            raise file.damaged("it holds samples that are no ADC codes")
        return np.asarray(np.rint(values))

    return LazyRecords(records.shape, np.int32, read)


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
                raise file.refusal(
                    f"the record at line {first[0]} states no Record Length, or another than the first. "
                    "Correct its header, or save each run in a file of its own."
                )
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
        raise file.refusal("it is cut short inside its first record. Copy or save it again.")
    own_name = channel_in_name(file.path) if len(spools) == 1 else ""
    return FORMAT, [
        _channel(
            file,
            own_name or (f"wave{channel}" if channel.isdecimal() else channel),
            spool.records(0, (len(spool) // length, length), spool.dtype),
            stamps[channel],
            is_cut_short=header is not None,
        )
        for channel, spool in spools.items()
        if len(spool) >= length
    ]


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
                raise file.refusal(
                    f"line {number} is a sample more than Record Length says. Correct the record."
                )
            return notes, (number, line)
        if key in notes:
            raise file.refusal(f"the record above line {number} has no samples. Remove its header.")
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
            raise file.refusal(
                f"line {number}, {line.strip()[:60]!r}, is not one of the samples that Record Length calls "
                "for. Correct the record."
            )
        spool.append(values)
        length -= len(batch)
    return True


def _sample(line: str) -> float:
    try:
        return float(re.sub(r",(?!\d{3}$)", ".", line.strip(BLANK)))  # 7,995 could be thousands
    except ValueError:
        return np.nan
