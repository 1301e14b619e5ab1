"""A text file's lines: its encoding, the brackets around printed lists, and a cut-off last number."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, pairwise
from pathlib import Path
from statistics import median
from typing import TextIO

from charset_normalizer import from_bytes

from ...support.errors import InputError
from .input_file import InputFile
from .raw import block_in

ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "latin_1", "utf_16_le", "utf_16_be"]  # by preference
ENCODING_BYTES = 1 << 18  # from which a file's encoding is detected
LONGEST_LINE, MOST_CELLS = 1 << 26, 1 << 21
BLANK = ' \t\r\n,;|"\x1a\ufeff\xa0'
_NUMBERS = r"(?:[-+−\d.,;\s\[\]{}eE]++|(?i:nan|inf))*+"
_LIST_START = re.compile(rf"\s*[\[{{]{_NUMBERS}")
_WRAPPED_LIST = re.compile(r"""\s*(?:b?(["'])([\[{].*[\]}])(?:\\r|\\n)*\1|\((?=.*?, )([^()]*+)\),?)\s*""")
TAIL_BYTES = 1 << 13
LEAST_COMPARED = 10
NEGLIGIBLE, FURTHEST = 0.01, 6  # times the usual step from one number to the next
NEVER_WRITTEN = re.compile(r"[-+]?0(\d|.*e)|.*e[-+]?\d{3}", re.IGNORECASE)  # as 05, 0.1e-5 or 1e-512

Line = tuple[int, str]


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts with these bytes, or None if it is not text."""
    whole = head if b"\0" in head else head.rstrip(bytes(range(128, 256)))  # the end may split a UTF-8 letter
    matches = from_bytes(whole, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    # The library ranks by language, which numbers lack: it would read some µ in UTF-8 as Âµ.
    texts = [match.encoding for match in matches if _is_text(str(match)[:4096])]
    encoding = min(texts, key=ENCODINGS.index, default=None)
    return "utf_8_sig" if encoding == "utf_8" else encoding


def _is_text(text: str) -> bool:
    """Bare samples decode too, but not to mostly digits, letters and punctuation."""
    return 10 * len(re.findall(r"[\t\n\r -~]", text)) > 5 * len(text) > 100 * text.count("\0")


@contextmanager
def open_lines(file: InputFile) -> Iterator[Iterator[Line]]:
    """The lines that are not blank, with their numbers."""
    encoding = encoding_of(file.read(0, min(file.size, ENCODING_BYTES)))
    if encoding is None:
        raise file.refusal("it is not text. Name bare samples .bin, and give --dtype.", "unknown_format")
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
        raise file.refusal(f"line {number} has over {MOST_CELLS:,} cells. Save it as a column.", "too_large")
    return number, line


def _fills_block(data: str, length: int | None) -> bool:
    """Whether the rest of a line is the text of an SCPI block, and so the line is no comment."""
    return length is not None and length > 16 and len(data.rstrip()) <= length <= len(data) + 1


def _too_long(file: InputFile, number: int) -> Exception:
    return file.refusal(f"line {number} has over 64 million characters. Save it as a column.", "too_large")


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
                file.check_depth(depth)
                if (text := " ".join(row).strip()).strip(BLANK):
                    yield _not_too_wide(file, number, text + "\n")
                row, length = [], 0
            elif depth > 0:
                row.append(piece.strip())
                length += len(piece)
            elif piece.strip(BLANK):
                raise file.bad_line(number, f"has {piece.strip()[:60]!r} outside its brackets. Correct it.")
        if depth <= 0:
            return
        if length >= LONGEST_LINE:
            raise _too_long(file, number)
        number, line = next(following, (0, ""))
        if not number:
            raise file.cut_short(f"the bracket in line {first[0]} is never closed")


def cut_number(path: Path, decimal: str = ".", *, plainly: bool = False) -> str | None:
    """The last number, if no line end follows it and digits that matter may be missing.

    The number is extended with the further digits of each longer number above it or, in a long line, before
    it. It counts as whole if every extension is negligible, outside the other numbers' range, or far from
    the last of them. plainly: return it only if it is also unlike all those numbers.
    """
    tail = _tail(path)
    number = re.compile(rf"[-+]?\d+(?:{re.escape(decimal)}\d*)?(?:[eE][-+]?\d+)?")
    *lines, line = re.split(r"[\r\n]", tail)
    row: list[str] = number.findall(re.split(r"[A-Za-z]{2}", line)[-1])  # numbers before a word are settings
    if not row or not tail.endswith(last := row[-1]):
        return None
    column = [cell for above in lines[1:] for cell in number.findall(above)[-1:]]  # the first may be a part
    others = max(column, row[1:-1], key=len)
    endings = [other.lstrip("+-")[len(last.lstrip("+-")) :] for other in others]
    if not any(endings):
        return None

    def values(cells: list[str]) -> list[float]:
        return [float(cell.replace(decimal, ".")) for cell in cells if number.fullmatch(cell)]

    (value,), known = values([last]), values(others)
    span = max(known) - min(known)
    middle, unseen = min(known) + span / 2, span * LEAST_COMPARED / len(known)  # few show only a part of it
    if len(known) < LEAST_COMPARED or all(endings) or not abs(value - middle) <= 1.5 * span:
        return last
    if plainly:
        return None
    continued = values([last + ending for ending in endings if not NEVER_WRITTEN.match(last + ending)])
    step = median(abs(after - before) for before, after in pairwise(known))
    reach = max(abs(value - known[-1]), FURTHEST * step)
    likely = [n for n in continued if abs(n - middle) <= span / 2 + unseen and abs(n - known[-1]) <= reach]
    return last if any(abs(longer - value) > NEGLIGIBLE * step for longer in likely) else None


def require_whole_number(path: Path, decimal: str = ".", *, plainly: bool = False) -> None:
    if number := cut_number(path, decimal, plainly=plainly):
        raise InputError(
            f"{path}: it ends in {number[:40]} without a line end, and may be cut short inside that number. "
            "Copy or save it again or, if the number is whole, end the line.",
            "cut_short",
        )


def all_end_in_a_digit(paths: Sequence[Path]) -> bool:
    """Whether these several files come from a program that writes no last line end, and so were not cut."""
    return len(paths) > 1 and all(_tail(path)[-1:].isdecimal() for path in paths)


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - TAIL_BYTES, 0))
        return file.read().replace(b"\0", b"").decode("latin-1")  # digits are alike in every encoding
