"""Checksums that tell a result as we wrote it from an edited one, and from any other file.

A sealed file ends in its kind and the checksum of all that stands before, where its readers ignore them.
"""

import os
import zlib
from pathlib import Path

CALIBRATION, DESCRIPTION = "a calibration", "the description of classified events"
EVENTS, SYNTHETIC = "classified events", "synthetic traces"
PICTURE, WAVEFORMS, SELF_TEST = "a picture", "simulated waveforms", "a self-test's report"
JSON_KINDS = (CALIBRATION, DESCRIPTION)
COMMENTS = {WAVEFORMS: "$comment {} $end\n", ".svg": "<!-- {} -->\n"}  # by kind or by suffix
BLOCK_BYTES = 1 << 20


def checksum_of(path: Path, length: int | None = None) -> str:
    """The CRC-32 of the file, or of its first `length` bytes."""
    crc, length = 0, path.stat().st_size if length is None else length
    with path.open("rb") as file:
        for start in range(0, length, BLOCK_BYTES):
            crc = zlib.crc32(file.read(min(BLOCK_BYTES, length - start)), crc)
    return f"{crc:08x}"


def seal(path: Path, kind: str) -> None:
    """Mark a finished file as one that can be made again."""
    if path.suffix.lower() == ".svgz":  # nothing may follow a gzip stream
        return
    ending = _ending(kind, checksum_of(path), path.suffix)
    with path.open("ab") as file:
        file.write(ending)


def sealed_json(text: str, kind: str) -> str:
    """The text of a JSON object, with the seal as its last key."""
    body = text.rstrip().removesuffix("}").rstrip()
    return body + _ending(kind, f"{zlib.crc32(body.encode()):08x}").decode()


def is_sealed(path: Path, kind: str) -> bool:
    """Whether the file was sealed as this kind, and has not changed since."""
    blank = _ending(kind, "\0" * 8, path.suffix)
    with path.open("rb") as file:
        length = file.seek(max(file.seek(0, os.SEEK_END) - len(blank), 0))
        found = file.read()
    # The first test spares reading all of a large recording.
    is_marked = found.startswith(blank.partition(b"\0")[0])
    return is_marked and found == _ending(kind, checksum_of(path, length), path.suffix)


def _ending(kind: str, checksum: str, suffix: str = "") -> bytes:
    text = f"snspd-pnr: {kind}, CRC-32 {checksum}"
    if kind in JSON_KINDS:
        return f',\n  "checksum": "{text}"\n}}\n'.encode()
    return COMMENTS.get(kind, COMMENTS.get(suffix.lower(), "\n% {}\n")).format(text).encode()
