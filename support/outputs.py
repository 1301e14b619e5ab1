"""Writes files safely: whole or not at all, and never over a measurement.

A result that can be made again is sealed: it ends in its kind and the checksum of all before, where its
readers ignore them. The results in a folder have their checksums in a hidden list instead.
"""

import errno
import gc
import hashlib
import io
import json
import os
import re
import secrets
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from .arguments import PathLike, T, as_path, require_type
from .errors import InputError, warn
from .jsonfile import read_json
from .stopping import cleaning_up, uninterrupted

CALIBRATION, DESCRIPTION = "a calibration", "the description of classified events"
EVENTS, SYNTHETIC = "classified events", "synthetic traces"
PICTURE, WAVEFORMS, SELF_TEST = "a picture", "simulated waveforms", "a self-test's report"
JSON_KINDS = (CALIBRATION, DESCRIPTION)
COMMENTS = {WAVEFORMS: "$comment {} $end\n", ".svg": "<!-- {} -->\n"}  # by kind or by suffix
BLOCK_BYTES = 1 << 20
CHECKSUMS = ".snspd-pnr-checksums.json"
Checksums = dict[str, dict[str, str]]  # by the kind of result, and then by the file's name
PATIENCE_S = 5.0  # on Windows, a reader or a virus scanner may hold any file for a while
NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
ON_WINDOWS = os.name == "nt"
REMEDY = "Choose another name for the output, or replace it with --overwrite (in Python, overwrite=True)."


def check_output(
    path: PathLike, kind: str, inputs: Iterable[PathLike] = (), *, overwrite: bool, checksum: str = ""
) -> None:
    """Refuse, before any long work, an output that cannot be written or would destroy another file.

    Without `overwrite`, only an empty file is replaced, or an unchanged result of the same `kind` that is
    none of the `inputs`. checksum: the one that another file lists for it, if it has no room for a seal.
    """
    require_type(overwrite, bool, "overwrite")
    if ownership_of(path).is_anothers():
        raise in_use(path)
    with _write_errors(path):
        if (target := _target(path)).exists() and not overwrite:
            if any(name.exists() and target.samefile(name) for name in map(as_path, inputs)):
                raise InputError(f"{path} is also an input, and would be lost. {REMEDY}", "output_is_input")
            is_unchanged = checksum == checksum_of(target) if checksum else is_sealed(target, kind)
            if target.stat().st_size and not is_unchanged:
                rule = f"By default this replaces only {kind}, unchanged since snspd-pnr wrote it."
                raise InputError(f"{path} exists, and would be lost. {rule} {REMEDY}", "output_exists")
        if target.exists():
            patiently(lambda: target.open("r+b").close(), 1)
    check_writable(target, path)


def _target(path: PathLike) -> Path:
    """The file that writing to `path` replaces, behind any links."""
    target = Path(os.path.realpath(as_path(path)))
    with _write_errors(path):
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is not a regular file. Give the name of a file to write.", "not_a_file")
    return target


@contextmanager
def _write_errors(path: PathLike, verb: str = "cannot be") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} {verb} written: {cause_and_remedy(error)}", "not_writable") from error


def check_writable(file: Path, output: PathLike) -> None:
    """Create a trial file: permissions do not show a read-only disk or a name that the disk does not take."""

    def refusal(cause: str) -> InputError:
        return InputError(f"{output} cannot be written: {cause}. Give another output.", "not_writable")

    with _write_errors(output):
        existing = next((path for path in file.absolute().parents if path.exists()), None)
        if existing is None or not existing.is_dir():
            raise refusal(f"{existing} is not a folder" if existing else "its drive does not exist")
        for name in file.absolute().relative_to(existing).parts:
            # A trial would pass with a colon, which there names a hidden stream of another file.
            if ON_WINDOWS and (letter := re.search(r'[<>:"|?*]', name)):
                raise refusal(f"Windows allows no {letter[0]!r} in a name")
            (trial := scratch_for(existing / name)).touch()
            patiently(trial.unlink)


@contextmanager
def sealed_output(path: PathLike, kind: str, *, overwrite: bool) -> Iterator[Path]:
    """As `atomic_path`, for a result that can be made again."""
    check_output(path, kind, overwrite=overwrite)
    with atomic_path(path) as scratch:
        yield scratch
        seal(scratch, kind)


def check_folder(folder: PathLike, kind: str, names: Iterable[str], *, overwrite: bool) -> Path:
    """Refuse, before any long work, a folder in which a result of this kind cannot have these files."""
    check_writable(as_path(folder) / CHECKSUMS, folder)
    folder = as_path(folder)
    listed = checksums_in(folder).get(kind, {})
    for name in names:
        check_output(folder / name, kind, overwrite=overwrite, checksum=listed.get(name, ""))
    return folder


def write_together(folder: PathLike, kind: str, contents: Mapping[str, bytes], *, overwrite: bool) -> None:
    """Replace the files of one result together, so that an old report never sits beside new numbers.

    The other files of the earlier result of this kind are removed, unless they have changed.
    """
    folder = check_folder(folder, kind, contents, overwrite=overwrite)
    listed = checksums_in(folder)
    earlier, listed[kind] = listed.get(kind, {}), {}
    with ExitStack() as to_the_end:
        with atomic_paths(*(folder / name for name in (*contents, CHECKSUMS))) as (*scratches, listing):
            for scratch, (name, content) in zip(scratches, contents.items(), strict=True):
                scratch.write_bytes(content)
                listed[kind][name] = checksum_of(scratch)
            listing.write_text(json.dumps(listed, indent=2) + "\n")
            to_the_end.enter_context(uninterrupted())
        written = {(folder / name).resolve() for name in contents}  # on Windows, names ignore their case
        for name, checksum in earlier.items():
            path = folder / name
            is_stale = path.resolve() not in written and path.resolve().is_relative_to(folder.resolve())
            if is_stale and path.is_file() and checksum_of(path) == checksum:
                patiently(partial(path.unlink, missing_ok=True))


def checksums_in(folder: Path) -> Checksums:
    """The checksums of the results in a folder. Without a readable list, there are none."""
    try:
        return read_json(folder / CHECKSUMS, Checksums)
    except (OSError, InputError):
        return {}


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` if the block succeeds."""
    with atomic_paths(path) as (scratch,):
        yield scratch


@contextmanager
def atomic_paths(*paths: PathLike, patience_s: float | None = None) -> Iterator[list[Path]]:
    """Yield a scratch path with the same suffix for each. If the block succeeds, they replace all `paths`."""
    targets = list(map(_target, paths))
    scratches = list(map(scratch_for, targets))
    with cleaning_up():
        try:
            with _write_errors(paths[0], "was not"):
                for target in targets:
                    target.parent.mkdir(parents=True, exist_ok=True)
                yield scratches
            for path, scratch, target in zip(paths, scratches, targets, strict=True):
                with _write_errors(path, "was not"):
                    patiently(partial(_flush, scratch), patience_s)
                    if len(paths) > 1 and target.exists():
                        # Renaming a file to itself fails where replacing it would, and changes nothing.
                        patiently(partial(target.replace, target), patience_s)
            with uninterrupted():
                for path, scratch, target in zip(paths, scratches, targets, strict=True):
                    with _write_errors(path, "was not"):
                        patiently(partial(scratch.replace, target), patience_s)
                    patience_s = None  # once a file is replaced, the others get the full wait
        finally:
            for scratch in scratches:
                with suppress(OSError):
                    scratch.unlink()


def _flush(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def scratch_for(target: Path) -> Path:
    return target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.part{target.suffix}")


def patiently(attempt: Callable[[], T], patience_s: float | None = None) -> T:
    """Try again for a while, unless the disk is full."""
    deadline, pause_s = time.monotonic() + (PATIENCE_S if patience_s is None else patience_s), 0.01
    while True:
        try:
            return attempt()
        except OSError as error:
            if error.errno in (*NO_ROOM, errno.ENOENT) or time.monotonic() + pause_s > deadline:
                raise
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, 0.25)


def cause_and_remedy(error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno else error
    if isinstance(error, PermissionError) or not error.errno:
        return f"{cause}. Close any program that has it open, and check that you may write there."
    return f"{cause}. Check the folder and its free space."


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


class Ownership:
    """Lets one run at a time use the file or device of this name. The lock ends when its process does."""

    def __init__(self, name: str) -> None:
        digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:24]
        self._path = Path(tempfile.gettempdir(), f"snspd-pnr-{digest}.lock")
        self._lock: Any = None

    def take(self) -> bool:
        """Try to take the lock, and return whether this run has it."""
        if self._lock is None and not self._try():
            gc.collect()  # a notebook may have dropped the owner without closing it
            return self._try()
        return True

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def is_anothers(self) -> bool:
        if self._lock is not None or not self._path.exists():
            return False
        is_free = self.take()
        self.release()
        return not is_free

    def _try(self) -> bool:
        from filelock import FileLock, Timeout  # slow to import

        lock = FileLock(self._path, mode=0o666, thread_local=False)
        try:
            lock.acquire(timeout=0.1)  # another program may only be testing the lock
        except Timeout:
            return False
        except OSError as error:
            warn(f"{self._path} cannot be locked against a second run: {error.strerror}.", "no_lock")
        self._lock = lock
        return True


def ownership_of(path: PathLike) -> Ownership:
    return Ownership(f"file {os.path.normcase(os.path.realpath(as_path(path)))}")


def in_use(path: PathLike) -> InputError:
    return InputError(f"{path} is being recorded by another run. Choose another name, or stop it.", "in_use")


class WriteLog(io.RawIOBase):
    """A file object that lists its writes and stores none. Reading shows them on top of `earlier`.

    The HDF5 library can crash or spoil a file after a failed write, so it writes here and we copy to disk.
    """

    def __init__(self, earlier: IO[bytes] | None = None) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self._earlier = earlier or io.BytesIO()
        self.size, self._position = self._earlier.seek(0, io.SEEK_END), 0

    def seek(self, offset: int, whence: int = 0, /) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None, /) -> int:
        self.size = size or self._position
        return self.size

    def readinto(self, buffer: Any, /) -> int:
        start, count = self._earlier.seek(self._position), len(buffer)
        data = bytearray(self._earlier.read(count).ljust(count, b"\0"))
        for offset, written in self.writes:
            if (low := max(offset, start)) < (high := min(offset + len(written), start + count)):
                data[low - start : high - start] = written[low - offset : high - offset]
        memoryview(buffer)[:] = data
        self._position += count
        return count

    def write(self, data: Any, /) -> int:
        self.writes.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)
