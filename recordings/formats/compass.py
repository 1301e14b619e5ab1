"""CAEN CoMPASS list files with waveforms, binary and CSV. Each event is one record of one channel."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.progress import progress
from ...waveforms.traces import Records
from ..contents import Contents, FileChannel, InputFile, with_trigger_times
from .spool import Spool
from .text_end import cut_number
from .text_lines import BLANK, Line, open_lines
from .wavedump import MOST_BOARDS, MOST_CHANNELS

# From version 2, a file starts with 0xCAEx. The bits of x say which of these fields its events have.
ENERGY_BYTES, HAS_WAVEFORM = {1: 2, 2: 8, 4: 2}, 8
# An event's header: board, channel, time stamp, energies, flags, from version 2 a probe code, and the length.
BARE_HEADER_BYTES = 20
FAKE_EVENT = 8  # the flag of one that only marks an overflow of the time stamp
NAMES = re.compile(r"\bTIMETAG\W+(?:\w+\W+){0,4}?FLAGS\b", re.IGNORECASE)
TEXT_MARK = re.compile(rf"{NAMES.pattern}|\A(?:[\d.E+-]+;){{3,6}}0x[\dA-F]+;", re.IGNORECASE)
REMARK = re.compile(r"\D*(#(?![A-Z/]{3})|$)")  # and not a spreadsheet's #DIV/0!
NO_WAVEFORMS = "it is a CoMPASS list without waveforms. Record again, with the acquisition mode set to Waves."


def binary_layout(file: InputFile) -> tuple[int, int] | None:
    """Where the first event starts and the bytes of its header, or None if this is no CoMPASS file."""
    if file.size < BARE_HEADER_BYTES or file.options.dtype:
        return None
    mark, second, third = file.unpack(0, "<3H")
    if mark >> 4 == 0xCAE and third < MOST_CHANNELS:
        if not mark & HAS_WAVEFORM:
            raise file.refusal(NO_WAVEFORMS)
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
        raise file.refusal(NO_WAVEFORMS)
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
        raise file.refusal(
            f"event {odd.argmax() + 1:,} has another length than the first. The file is damaged, or its "
            "boards differ in record length: save a file for each channel."
        )
    return _channels(file, events, file.records(start + header, (count, samples), "<u2", (size, 2)), rest > 0)


def read_compass_text(file: InputFile) -> Contents:
    spool, events = Spool(file.name, np.int32), list[tuple[Any, ...]]()
    length, is_cut_short, may_be_cut = 0, False, cut_number(file.path) is not None
    with open_lines(file) as all_lines, progress(f"Reading {file.path.name}", None) as advance:
        names, lines = _column_names(file, all_lines)
        if names[-1] != "SAMPLES":
            raise file.refusal(NO_WAVEFORMS)
        for number, line in lines:
            if NAMES.search(line[:200]) or REMARK.match(line):  # joined files repeat the names
                continue
            cells = _cells(line)
            samples = cells[len(names) - 1 :]
            length = length or len(samples)
            if is_cut_short := not line.endswith("\n") and (len(samples) < length or may_be_cut):
                break
            try:
                spool.append(_codes(samples, length))
                events.append(_event(dict(zip(names, cells, strict=False))))
            except (ValueError, OverflowError, KeyError):
                raise file.refusal(
                    f"line {number} is not a CoMPASS event of whole numbers, with as many samples as the "
                    "first. Correct it or, if channels differ in record length, save a file for each."
                ) from None
            advance(1)
    table = np.array(events, [("board", "u2"), ("channel", "u2"), ("time_ps", "f8"), ("flags", "u4")])
    return _channels(file, table, spool.records(0, (len(table), length), spool.dtype), is_cut_short)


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
        if TEXT_MARK.match(line):
            first = file.path.with_stem(re.sub(r"_\d+$", "", file.path.stem))
            if first != file.path and first.is_file():
                with open_lines(first_file := InputFile(first, file.options)) as first_lines:
                    return _column_names(first_file, first_lines)[0], chain([(number, line)], lines)
            break
    raise file.refusal(
        "it continues a CoMPASS run, and has no column names. Put the run's first file beside it."
    )


def _channels(file: InputFile, events: NDArray[Any], records: Records, is_cut_short: bool) -> Contents:
    if is_cut_short:
        file.assume(f"it is cut short inside event {len(events) + 1:,}, which is left out.")
    places = events["board"].astype(np.int64) << 16 | events["channel"]
    is_real = events["flags"] & FAKE_EVENT == 0
    if len(found := np.unique(places[is_real]).tolist()) > MOST_BOARDS * MOST_CHANNELS:
        raise file.damaged(f"its events name {len(found):,} channels")
    channels = []
    for place in found:
        board, channel = divmod(place, 1 << 16)
        name = f"board {board} CH{channel}" if board else f"CH{channel}"
        rows = np.flatnonzero(is_real & (places == place))
        own = FileChannel(name, records, is_cut_short=is_cut_short, triggers_alone=True).select(rows)
        channels.append(with_trigger_times(own, events["time_ps"][rows] / 1e12))
    return "CAEN CoMPASS", channels
