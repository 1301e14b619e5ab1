"""A text file's encoding, and its lines without the brackets in which programs print their lists."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TextIO

from ..contents import InputFile
from ..tree import check_depth
from .scpi import block_in

HEAD_BYTES = 4096
LONGEST_LINE, MOST_CELLS = 1 << 26, 1 << 21
BLANK = ' \t\r\n,;|"\x1a\ufeff\xa0'
_NUMBERS = r"(?:[-+−\d.,;\s\[\]{}eE]++|(?i:nan|inf))*+"
_LIST_START = re.compile(rf"\s*[\[{{]{_NUMBERS}")
_WRAPPED_LIST = re.compile(r"""\s*(?:b?(["'])([\[{].*[\]}])(?:\\r|\\n)*\1|\((?=.*?, )([^()]*+)\),?)\s*""")

Line = tuple[int, str]


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts with these bytes, or None if it is not text."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
        (codecs.BOM_UTF8, "utf-8-sig"),
    ):
        if head.startswith(mark):
            return encoding
    for encoding in ("utf-8", "cp1252", "latin-1", "utf-16-le", "utf-16-be"):
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeError:
            continue
        if 10 * len(re.findall(r"[\t\n\r -~]", text)) > 5 * len(text) > 100 * text.count("\0"):
            return encoding
    return None


def decoded(head: bytes) -> str:
    """A file's first bytes as text. Empty if they are not text."""
    encoding = encoding_of(head)
    return head.decode(encoding, "replace") if encoding else ""


@contextmanager
def open_lines(file: InputFile) -> Iterator[Iterator[Line]]:
    """The lines that are not blank, with their numbers."""
    encoding = encoding_of(file.read(0, min(file.size, HEAD_BYTES)))
    if encoding is None:
        raise file.refusal("it is not text. If it holds bare samples, name it .bin and give --dtype.")
    with file.path.open(encoding=encoding, errors="replace") as text:
        yield _lines(file, text)


def _lines(file: InputFile, text: TextIO) -> Iterator[Line]:
    lines = enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1)
    for number, line in lines:
        if len(line) == LONGEST_LINE:
            raise _too_long(file, number)
        if "#" in line[:44] and (found := block_in(line)) and _fills_block(line[found[0] :], found[1]):
            line = line[found[0] :].rstrip() + "\n"
        if ("[" in line or "{" in line or "(" in line) and (start := _list_start(line)):
            yield from _rows_of_list(file, (number, start), lines)
        elif line.strip(BLANK):
            yield (number, line) if len(line) < MOST_CELLS else _not_too_wide(file, number, line)


def _not_too_wide(file: InputFile, number: int, line: str) -> Line:
    if len(line) > MOST_CELLS and any(islice(re.finditer(r"[,;|\t] *| +", line), MOST_CELLS, None)):
        raise file.refusal(f"line {number} has more than {MOST_CELLS:,} cells. Save it as a column.")
    return number, line


def _fills_block(data: str, length: int | None) -> bool:
    """Whether the rest of a line is the text of an SCPI block, and so the line is no comment."""
    return length is not None and length > 16 and len(data.rstrip()) <= length <= len(data) + 1


def _too_long(file: InputFile, number: int) -> Exception:
    return file.refusal(f"line {number} is longer than 64 million characters. Save it as a column.")


def _list_start(line: str) -> str | None:
    """The line if it opens a list of numbers, as {1,2} or [[1 2] do. Quotes around the list are dropped."""
    if wrapped := _WRAPPED_LIST.fullmatch(line):
        line = wrapped[2] or f"[{wrapped[3]}]"
    return line if _LIST_START.fullmatch(line) else None


def _rows_of_list(file: InputFile, first: Line, following: Iterator[Line]) -> Iterator[Line]:
    """Each innermost list as one line, over however many it was printed."""
    (number, line), depth, length = first, 0, 0
    row: list[str] = []
    while True:
        for piece in (found[0] for found in re.finditer(r"[\[\]{}]|[^\[\]{}]+", line)):
            if piece in ("[", "{", "]", "}"):
                depth += 1 if piece in "[{" else -1
                check_depth(file, depth)
                if (text := " ".join(row).strip()).strip(BLANK):
                    yield _not_too_wide(file, number, text + "\n")
                row, length = [], 0
            elif depth > 0:
                row.append(piece.strip())
                length += len(piece)
            elif piece.strip(BLANK):
                raise file.refusal(
                    f"line {number} has {piece.strip()[:60]!r} outside its brackets. Correct it."
                )
        if depth <= 0:
            return
        if length >= LONGEST_LINE:
            raise _too_long(file, number)
        number, line = next(following, (0, ""))
        if not number:
            raise file.refusal(
                f"it is cut short: the bracket in line {first[0]} is never closed. Copy or save it again."
            )
