"""An instrument's saved answer, in IEEE 488.2 blocks: #, a count of digits, the length, the data."""

import re

from ...waveforms.lazy import folded, rows_of, stacked
from ...waveforms.traces import Records
from ..axes import in_unit
from ..contents import Contents, FileChannel, InputFile
from .raw import stated_dtype

# An instrument may echo the command first, as in "C1:WF DAT2,#9...".
BLOCK = re.compile(
    r"(?:[:A-Za-z][\w:? ,]{0,40}[ ,])?#(?:0|"
    + "|".join(rf"{digits}(\d{{{digits}}})" for digits in range(1, 10))
    + ")",
    re.ASCII,
)
LINE_END = rb"(?:\r*\n){0,2}"


def block_in(text: str) -> tuple[int, int | None] | None:
    """Where the data of the block that starts `text` begin, and their length, which #0 leaves open."""
    found = BLOCK.match(text)
    return (found.end(), int(found[found.lastindex]) if found.lastindex else None) if found else None


def read_blocks(file: InputFile, start: int, length: int | None) -> Contents:
    """Binary samples. Blocks that follow each other are the records of one channel."""
    options = file.options
    if not options.dtype:
        raise file.refusal(
            "it is a saved SCPI block, which does not say what its samples are. Give --sample-rate, and "
            "--dtype as the instrument was set: int8, uint8, int16, '>i2' or float32."
        )
    dtype = stated_dtype(file)
    length = file.size - start - 1 if length is None else length
    file.require(start, length)
    after = file.read(start + length, min(file.size - start - length, 6))
    size = start + length + len(re.findall(LINE_END, after)[0])
    count = -(-file.size // size)
    file.require((count - 1) * size + start, length)
    headers = file.records(0, (count, start), "u1", (size, 1))[:]
    if (headers != headers[0]).any():
        raise file.damaged("what follows its first SCPI block is not more of the same length")
    step = options.interleaved * dtype.itemsize
    samples = (None if count == 1 or options.cut else options.record_length) or length // step
    if not samples or length % (samples * step):
        raise file.refusal(
            f"a block of {length:,} bytes does not divide into whole samples and records. Correct --dtype, "
            "--interleaved or --record-length."
        )
    channels = []
    for place in range(options.interleaved):
        records: Records = file.records(
            start + place * dtype.itemsize, (count, length // step), dtype, (size, step)
        )
        if samples < records.shape[1]:
            records = stacked([folded(rows_of(records, range(at, at + 1)), samples) for at in range(count)])
        name = str(place + 1) if options.interleaved > 1 else ""
        channels.append(FileChannel(name, in_unit(file, records, "")))
    return "SCPI block", channels
