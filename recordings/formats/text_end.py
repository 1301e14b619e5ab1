"""Notices a text file that ends inside its last number, which would be read as a smaller one."""

import os
import re
from pathlib import Path

from ...support.errors import InputError

TAIL_BYTES = 1 << 13
LEAST_COMPARED = 10


def cut_number_warning(path: Path, decimal: str = ".") -> str | None:
    """Refuse a last number that is cut off. Return what to warn of, after the file's name, if that is open.

    It is compared with the numbers above it or, in a long line, before it. It is whole if it has as many
    digits as the longest, and cut off if it has fewer than all of them or lies far from their values.
    """
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - TAIL_BYTES, 0))
        tail = file.read().replace(b"\0", b"").decode("latin-1")  # digits are alike in every encoding
    number = re.compile(rf"[-+]?\d+(?:{re.escape(decimal)}\d*)?(?:[eE][-+]?\d+)?")
    *lines, last = re.split(r"[\r\n]", tail)
    above = [number.findall(line) for line in lines]
    row = number.findall(re.split(r"[A-Za-z]{2}", last)[-1])  # numbers before a word are settings
    if not row or not tail.endswith(row[-1]):
        return None
    column = [numbers[-1] for numbers in above[1:] if numbers]  # the first line may lack its start
    others = max(column, row[1:-1], key=len)
    has_fractions = any(decimal in other for other in others)

    def digits(cell: str) -> int:
        return len(cell.partition(decimal)[2] if has_fractions else cell.lstrip("+-"))

    if others and digits(row[-1]) >= max(map(digits, others)):
        return None
    end = f"it ends in {row[-1][:40]} without a line end"
    remedy = "Copy or save it again or, if the number is whole, end the line."
    if len(others) >= LEAST_COMPARED:
        *values, value = (float(cell.replace(decimal, ".")) for cell in (*others, row[-1]))
        span = max(values) - min(values)
        if (
            digits(row[-1]) < min(map(digits, others))
            or not min(values) - span <= value <= max(values) + span
        ):
            raise InputError(f"{path}: {end}, and is cut short. {remedy}")
    return f"{end}, so that number may be cut short. {remedy}"
