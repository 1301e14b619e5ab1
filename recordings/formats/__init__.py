"""One module for each file format. A file is known by its first bytes, and only then by its name."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..contents import Contents, FileChannel, InputFile
from . import compass, isf, keysight, lecroy, rohde, scpi, tektronix, wavedump, wavedump2
from .matlab import read_matlab
from .numpy_files import read_npy, read_npz
from .raw import read_raw
from .text import read_text
from .text_lines import HEAD_BYTES, decoded, encoding_of
from .unread import refuse_unread

Reader = Callable[[InputFile], Contents]

HDF5_MARK = b"\x89HDF\r\n\x1a\n"


def _read_hdf5(file: InputFile) -> Contents:
    from .hdf5 import read_hdf5  # slow to import

    return read_hdf5(file)


def _read_tdms(file: InputFile) -> Contents:
    from .tdms import read_tdms  # slow to import

    return read_tdms(file)


# The endings of recordings, with their reader if the ending tells it. Where a folder has equally many files
# of two kinds, the earlier kind is read.
READERS: dict[str, Reader | None] = {
    **{".npz": read_npz, ".npy": read_npy, ".h5": _read_hdf5, ".hdf5": _read_hdf5, ".hdf": _read_hdf5},
    **{".trc": lecroy.read_lecroy, ".wfm": tektronix.read_tektronix, ".tdms": _read_tdms},
    **{".isf": isf.read_isf, ".mat": read_matlab, ".bin": None, ".raw": None, ".dat": None},
    **dict.fromkeys((".csv", ".tsv", ".txt", ".lvm", ".asc"), read_text),
}


def read_file(file: InputFile) -> list[FileChannel]:
    if not file.size:
        raise file.refusal("it is empty. Copy or save it again.")
    head = file.read(0, min(file.size, HEAD_BYTES))
    format, channels = (_by_content(file, head) or _by_name(file, head))(file)
    if not channels:
        raise file.refusal("it holds no waveform. Save a channel with its samples.")
    if len(channels) == 1 and not (channels[0].name or channels[0].sample_rate):
        channels = [replace(channels[0], name=wavedump.channel_in_name(file.path))]  # saved without headers
    return [replace(channel, path=file.path, format=format) for channel in channels]


def _by_content(file: InputFile, head: bytes) -> Reader | None:
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return read_npz
    if any(head.startswith(HDF5_MARK, offset) for offset in (0, 512, 1024, 2048)):
        return _read_hdf5
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return read_matlab
    if head.startswith(b"TDSm"):
        return _read_tdms
    if tektronix.MARK.match(head):
        return tektronix.read_tektronix
    if b"\0" in head and keysight.MARK.match(head):
        return keysight.read_keysight_bin
    if b"\0" in head and lecroy.MARK in head[: lecroy.MARK_WITHIN]:
        return lecroy.read_lecroy
    if b"<Database" in head[:256]:
        return rohde.read_rohde
    if isf.MARK.match(head) and not (file.options.dtype and file.options.header_bytes):
        return isf.read_isf
    if (block := scpi.block_in(head.decode("latin-1"))) and _is_binary_block(file, head, *block):
        return partial(scpi.read_blocks, start=block[0], length=block[1])
    if layout := wavedump2.layout_of(file):
        return partial(wavedump2.read_wavedump2, header=layout[0], channels=layout[1])
    if wavedump.has_headers(file):
        return wavedump.read_wavedump
    if layout := compass.binary_layout(file):
        return partial(compass.read_compass, start=layout[0], header=layout[1])
    if wavedump.TEXT_MARK.search(decoded(head)):
        return wavedump.read_wavedump_text
    if compass.TEXT_MARK.search(decoded(head)):
        return compass.read_compass_text
    return None


def _is_binary_block(file: InputFile, head: bytes, start: int, length: int | None) -> bool:
    """Not if the user describes another layout, nor if it is a comment, a block of text, or bare samples."""
    options = file.options
    if options.header_bytes not in (0, start) or options.record_header_bytes:
        return False
    if re.fullmatch(rb"[-+\d.,;eE\s#]*", head[start:]):
        return False
    if length is None:
        return file.read(file.size - 1, 1) == b"\n" and bool(options.dtype or not encoding_of(head))
    # 8-bit codes may all be letters, but a comment hardly states the file's size.
    return bool(options.dtype or not encoding_of(head) or 0 <= file.size - start - length <= 2)


def _by_name(file: InputFile, head: bytes) -> Reader:
    suffix = file.path.suffix.lower()
    reader = READERS.get(suffix)
    if reader or not file.options.dtype:
        refuse_unread(file, head)
    if reader:
        return reader
    if file.options.dtype:
        return read_raw
    if rohde.is_samples(file.path):
        return rohde.read_rohde
    if wavedump.channel_in_name(file.path) and not re.search(r"\d\s*\n\s*-?\d", decoded(head)):
        raise file.refusal(
            "it looks like CAEN WaveDump's binary output without headers. Give --record-length, "
            "--sample-rate and --dtype: uint16, or uint8 for an 8-bit digitizer, or float32 for an x742."
        )
    if suffix not in (".bin", ".raw") and encoding_of(head):
        return read_text
    raise file.refusal(
        "it is in no format that we know. If it holds bare samples, give --dtype (as int16), "
        "--record-length and --sample-rate."
    )
