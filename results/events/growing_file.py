"""An event file that can be read while it grows, and after the process that writes it was killed.

In every format it is a header of fixed length and then the rows. Rows are appended first and the header is
replaced after them, so it never promises a row that is not there.
"""

import io
import json
import os
import shutil
import tempfile
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ...gateware.formats import Flag
from ...recordings.detector_names import LONE
from ...support.arguments import PathLike, as_path
from ...support.errors import InputError, warn
from ...support.outputs import NO_ROOM, WriteLog, atomic_path, atomic_paths, cause_and_remedy, patiently
from .about import About
from .csv_rows import csv_rows
from .files import HDF5_SUFFIXES, about_path, file_header, open_hdf5, store_events, suffix_of
from .table import flag_columns, row_type

MOST_WAITING_BYTES = 1 << 28
FLAG_ROWS = 1 << 16
TAIL_BYTES = 64
BRIEFLY_S = 0.05  # during a run, in which the core's FIFO fills meanwhile


class GrowingFile:
    """Nothing is written, and no older file replaced, until the first `append`.

    Its rows are live events of the detectors that `about` names, as `describe` makes it. They wait in memory
    while another program holds the file. If it is deleted it is written anew, and if its name cannot be had,
    they go to a spare file beside it. Those that it cannot take at all go to the temporary folder.

    rows, given: those that are stored, and those that `append` has taken.
    """

    def __init__(self, path: PathLike, about: About) -> None:
        self.rows = self.given = 0
        self.dtype = row_type(about.get("detectors", [LONE]))
        self._path, self._suffix, self._first_about = as_path(path), suffix_of(path), json.dumps(about)
        self._file: BinaryIO = io.BytesIO(header := self._header(0))
        self._place: Path | None = None
        self._described: About | None = None
        self._end, self._had_name, self._is_full = len(header), False, False
        self._tail = header[-TAIL_BYTES:]  # the last bytes before `_end`
        self._waiting, self._late = list[NDArray[np.void]](), list[tuple[range, list[str]]]()

    def append(self, events: NDArray[np.void], about: About) -> None:
        """Write these rows and the current `about`, so that they survive if the process is killed."""
        if len(events) and events.dtype != self.dtype:
            raise InputError(f"{self._path} was made for events with other columns.", "other_columns")
        if not self._is_full:
            self._waiting.append(events)
            self.given += len(events)
            waiting_bytes = (self.given - self.rows) * self.dtype.itemsize
            self._store(about, BRIEFLY_S, must=waiting_bytes > MOST_WAITING_BYTES)

    def flag_misfit(self, rows: range, detector: str | None = None) -> None:
        """Give flag 32 to rows that were written without it, as the file is closed. See `flag_misfits`."""
        self._late.append((rows, flag_columns(self.dtype.names or (), detector)))

    def close(self, about: About) -> None:
        """Close the file and write the final `about`, which in HDF5 moves into the file itself."""
        if not (self._place or self._waiting):
            return
        try:
            if not self._is_full:
                self._store(about, None, must=True)
        finally:
            if place := self._place:
                self._finish(place, about | {"rows": self.rows})
        if self._place not in (None, self._path):
            cause = f"Another program holds or has replaced {self._path}"
            raise InputError(f"{cause}. The {self.rows:,} events are in {self._place}.", "spare_file")

    def _store(self, about: About, patience_s: float | None, *, must: bool) -> None:
        """Write the waiting rows. Unless it `must` be now, they go on waiting if the file is held."""
        if self._place and self._is_overwritten():
            place, self._place = self._place, None  # what it holds now is another program's
            self._file.close()
            raise InputError(
                f"Another program has written over {place} during its run, and so over its {self.rows:,} "
                f"events.{self._give_up(about)} Record again, under a name that nothing else uses.",
                "overwritten",
            )
        try:
            self._settle(about, patience_s)
            try:
                patiently(self._write_waiting, patience_s)
            except OSError as error:
                if error.errno in NO_ROOM:
                    raise
                if must:
                    self._move(self._spare(), about, None)
                    self._write_waiting()
        except (OSError, InputError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            if must or cause.errno in NO_ROOM:
                if cause.errno in NO_ROOM:
                    self._waiting = []
                where = "" if self._place in (None, self._path) else f" in {self._place}"
                raise InputError(
                    f"{self._path} could not grow beyond {self.rows} events: {cause_and_remedy(cause)} Those "
                    f"{self.rows} are kept{where}.{self._give_up(about)}",
                    "cannot_grow",
                ) from error

    def _is_overwritten(self) -> bool:
        """A shell's > or numpy.save empties the file in place. Going on would leave a hole of zero rows."""
        try:
            self._file.seek(self._end - len(self._tail))
            return self._file.read(len(self._tail)) != self._tail
        except OSError:  # it is only held
            return False

    def _give_up(self, about: About) -> str:
        """Take no more rows, and say what became of the waiting ones."""
        rows, self._waiting = np.concatenate([np.zeros(0, self.dtype), *self._waiting]), []
        self._is_full = True
        if not len(rows):
            return ""
        try:
            place = Path(tempfile.mkdtemp(prefix="snspd-pnr-"), f"rest{self._suffix}")
            store_events(place, rows, about | {"ended": f"failed: only the last rows of {self._path.name}"})
        except (OSError, InputError):
            return f" The {len(rows):,} after them are lost."
        return f" The {len(rows):,} after them are in {place}."

    def _settle(self, about: About, patience_s: float | None) -> None:
        """See that the rows so far and `about` stand under the right name, or else under a spare one."""
        if not self._is_at(self._path) and not (self._had_name and self._path.exists()):
            with suppress(InputError):
                self._move(self._path, about, patience_s)
                if self._had_name:
                    warn(f"{self._path} was deleted or moved, and has been written anew.", "file_deleted")
                self._had_name = True
                return
        if self._place is None or not self._is_at(self._place):
            self._move(self._spare(), about, None)
            return
        if about is not self._described:  # at a high rate, rows come many times for each new one
            self._described = about
            with suppress(InputError), atomic_paths(about_path(self._place), patience_s=0) as (scratch,):
                scratch.write_text(json.dumps(about) + "\n")

    def _is_at(self, path: Path) -> bool:
        try:
            return self._place is not None and os.path.samestat(os.fstat(self._file.fileno()), path.stat())
        except FileNotFoundError:
            return False

    def _spare(self) -> Path:
        names = (self._path.with_stem(f"{self._path.stem}-spare{n or ''}") for n in count())
        return next(path for path in names if not (path.exists() or about_path(path).exists()))

    def _move(self, place: Path, about: About, patience_s: float | None) -> None:
        """An open file can still be read after it has lost its name."""
        with atomic_paths(place, about_path(place), patience_s=patience_s) as (rows, description):
            if place.exists():  # a copy is long, so first try whether it could take the name
                patiently(partial(place.replace, place), patience_s)
            description.write_text(json.dumps(about) + "\n")
            with rows.open("wb") as copy:
                self._file.seek(0)
                shutil.copyfileobj(self._file, copy)
                copy.truncate(self._end)
        left = self._place if self._place not in (None, self._path) and self._is_at(self._place) else None
        opened = patiently(lambda: place.open("r+b", buffering=0))
        self._file.close()
        self._file, self._place = opened, place
        for path in (left, about_path(left)) if left else ():
            with suppress(OSError):
                path.unlink()

    def _write_waiting(self) -> None:
        while self._waiting:
            events = self._waiting[0]
            body = csv_rows(events) if self._suffix == ".csv" else events.tobytes()
            try:
                _write_at(self._file, self._end, body)
                self._count(len(events), body)
            except OSError as error:
                with suppress(OSError):
                    if error.errno in NO_ROOM:
                        self._keep_whole_rows(body[: self._file.seek(0, os.SEEK_END) - self._end])
                    self._file.truncate(self._end)
                raise
            del self._waiting[0]

    def _keep_whole_rows(self, written: bytes) -> None:
        if self._suffix == ".csv":
            self._count(written.count(b"\n"), written[: written.rfind(b"\n") + 1])
        else:
            self._count(rows := len(written) // self.dtype.itemsize, written[: rows * self.dtype.itemsize])

    def _count(self, rows: int, body: bytes) -> None:
        _write_at(self._file, 0, self._header(self.rows + rows))
        self.rows, self._end = self.rows + rows, self._end + len(body)
        self._tail = body[-TAIL_BYTES:] or self._tail

    def _finish(self, place: Path, about: About) -> None:
        """The rows are safe by now, and no failure here may change that."""
        text, problem = json.dumps(about), None
        with suppress(OSError), self._file:  # closing fails only where syncing has
            try:
                with atomic_path(about_path(place)) as scratch:
                    scratch.write_text(text + "\n")
            except InputError as error:
                problem = error
            # Without these, `read_events` takes the flags and the description from beside the file.
            with suppress(OSError):
                if self._late and self._suffix != ".csv":
                    patiently(self._flag_rows, 1)
            if self._suffix in HDF5_SUFFIXES:
                with suppress(OSError):
                    patiently(partial(self._embed, text), 1)
                    problem = None
                    patiently(about_path(place).unlink, 1)
            try:  # a network drive may tell only now that it has not stored them
                os.fsync(self._file.fileno())
            except OSError as error:
                if not self._is_full:  # else that error says more
                    cause = f"{place} may not hold all its {self.rows:,} events"
                    raise InputError(f"{cause}: {cause_and_remedy(error)}", "not_synced") from error
        if self._late and self._suffix == ".csv":
            with suppress(InputError):
                self._flag_lines(place)
        if problem:
            warn(f"{place} has its {self.rows:,} events, but old counters: {problem}", "counters_not_stored")

    def _embed(self, about: str) -> None:
        log = WriteLog(self._file)
        with open_hdf5(log, "r+") as root:
            root.attrs.modify("about", about)
        try:  # what needs room comes first, then the file's length, and only then what points there
            _write_at(self._file, self._end, bytes(log.size - self._end))
        except OSError:
            self._file.truncate(self._end)
            raise
        for offset, data in sorted(log.writes, key=lambda write: (write[0] < self._end, write[0] > 0)):
            _write_at(self._file, offset, data)

    def _flag_rows(self) -> None:
        size, start = self.dtype.itemsize, self._end - self.rows * self.dtype.itemsize
        for rows, columns in self._late:
            for first in range(rows.start, stop := min(rows.stop, self.rows), FLAG_ROWS):
                self._file.seek(start + first * size)
                stored = np.fromfile(self._file, self.dtype, min(FLAG_ROWS, stop - first))
                for column in columns:
                    stored[column] |= Flag.MISFIT.value
                _write_at(self._file, start + first * size, stored.tobytes())

    def _flag_lines(self, place: Path) -> None:
        """A flag makes its line longer, so the file is written anew."""
        names = self.dtype.names or ()
        late = [(rows, names.index(column)) for rows, columns in self._late for column in columns]
        with atomic_path(place) as scratch, place.open("rb") as old, scratch.open("wb") as new:
            for row, line in zip(range(-1, max(rows.stop for rows, _ in late)), old, strict=False):
                cells = line.split(b",")
                for column in (column for rows, column in late if row in rows):
                    cells[column] = b"%d" % (int(cells[column]) | Flag.MISFIT.value)
                new.write(b",".join(cells))
            shutil.copyfileobj(old, new)

    def _header(self, rows: int) -> bytes:
        return file_header(self._suffix, rows, self.dtype, self._first_about)


def _write_at(file: BinaryIO, position: int, data: bytes) -> None:
    file.seek(position)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
