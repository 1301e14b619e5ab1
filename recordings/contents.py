"""What the reader of a format is given (an `InputFile`), and what it returns (`Contents`)."""

import errno
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..support.errors import InputError, PnrError, PnrWarning
from ..waveforms.lazy import rows_of, scaled, stacked
from ..waveforms.traces import TRIGGER_FIELDS, TRIGGER_OFFSETS, TRIGGER_TIMES, Limits, Records
from .binary import BinaryFile
from .options import ReadOptions

PerRecord = Mapping[str, NDArray[Any]]

ACCESS_ERRORS = (errno.EAGAIN, errno.EACCES, errno.EMFILE)


@dataclass(frozen=True, eq=False)
class FileChannel:
    """One channel of one file, before it is known whether it is the detector's or the sync.

    name: empty where only the file's name tells the channel.
    limits: the lowest and highest value that the recorder can give.
    per_record: the fields of `Traces` with one value for each record, as stored and not yet checked.
    settings: the single values of `Traces` that the file stores, such as `mu`.
    is_detector: whether the file says that this is one of its named detectors.
    is_cut_short: whether the file ends inside a further record, which is left out.
    triggers_alone: whether it has a trigger of its own, so that other channels may hold other laser pulses.
    fill: what a sample that was never written reads as. A copy that broke off can leave such in any format.
    path, format: those of the file. `read_file` fills them in.
    """

    name: str
    records: Records
    sample_rate: float | None = None
    limits: Limits | None = None
    per_record: PerRecord = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    is_detector: bool = False
    is_cut_short: bool = False
    triggers_alone: bool = False
    fill: float = 0
    path: Path = Path()
    format: str = ""

    def select(self, rows: range | NDArray[np.intp]) -> "FileChannel":
        per_record = {key: values[rows] for key, values in self.per_record.items()}
        return replace(self, records=rows_of(self.records, rows), per_record=per_record)


Parts = list[FileChannel]  # of one channel of a recording, or of several
Contents = tuple[str, list[FileChannel]]  # the name of the format, and the channels


class InputFile(BinaryFile):
    """A file with the user's options. It collects assumptions, so that many like files give one warning.

    ends_lines: False if its writer is known to leave the last line of text without a line end.
    """

    def __init__(self, path: Path, options: ReadOptions, *, ends_lines: bool = True) -> None:
        super().__init__(path)
        self.options, self.ends_lines, self.assumptions = options, ends_lines, list[str]()

    def assume(self, assumption: str) -> None:
        if assumption not in self.assumptions:
            self.assumptions.append(assumption)

    def refusal(self, cause_and_remedy: str) -> InputError:
        return InputError(f"{self.name}: {cause_and_remedy}")

    @contextmanager
    def library_errors(self) -> Iterator[None]:
        """Turn whatever another library's parser raises on this file into an `InputError`."""
        try:
            yield
        except PnrError:
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno in ACCESS_ERRORS:
                raise InputError(
                    f"{self.name} cannot be opened: {os.strerror(error.errno)}. Close programs that use it."
                ) from error
            raise self.damaged(str(error)[:200].rstrip(".") or type(error).__name__) from error


def warn(name: object, assumption: str) -> None:
    warnings.warn(f"{name}: {assumption}", PnrWarning, stacklevel=2)


def rate_from_interval(seconds: float, tolerance: float = 1e-7) -> float | None:
    """1 / `seconds`, rounded to the fewest digits within `tolerance`. The default suits single precision."""
    if not 1e-18 < seconds < 1e9:
        return None
    rate = 1 / float(seconds)
    for digits in range(1, 6):
        for rounded in (float(f"{rate:.{digits}g}"), 1 / float(f"{seconds:.{digits}g}")):
            if abs(rounded / rate - 1) <= tolerance:
                return float(f"{rounded:.15g}")
    return rate


def code_limits(dtype: DTypeLike) -> Limits | None:
    kind: np.dtype[Any] = np.dtype(dtype)
    return None if kind.kind == "f" else (np.iinfo(kind).min, np.iinfo(kind).max)


def in_volts(file: InputFile, codes: FileChannel, gain: float, offset: float) -> FileChannel:
    """The channel as `codes * gain + offset`. Its limits are scaled alike, so a clipped sample equals one."""
    if not (1e-30 < abs(gain) < 1e15 and abs(offset) < 1e15):
        raise file.damaged(f"its vertical scale is {gain:g} and its offset {offset:g}")
    fill = scaled(np.array([[codes.fill]], codes.records.dtype), gain, offset)[0].item()
    volts = replace(codes, records=scaled(codes.records, gain, offset), fill=fill)
    if codes.limits is None:
        return volts
    low, high = sorted(scaled(np.array([codes.limits], codes.records.dtype), gain, offset)[0].tolist())
    return replace(volts, limits=(low, high))


def concatenated(parts: Sequence[FileChannel]) -> FileChannel:
    """The records of these parts of one file, with the values for each record that all of them have."""
    shared = [key for key in TRIGGER_FIELDS if all(key in part.per_record for part in parts)]
    per_record = {key: np.concatenate([part.per_record[key] for part in parts]) for key in shared}
    return replace(parts[0], records=stacked([part.records for part in parts]), per_record=per_record)


def with_trigger_offsets(channel: FileChannel, seconds: ArrayLike) -> FileChannel:
    """seconds: from each record's trigger to its first sample."""
    with np.errstate(all="ignore"):  # damaged values are dealt with when the files are joined
        return replace(channel, per_record={**channel.per_record, TRIGGER_OFFSETS: np.ravel(seconds) * 1e12})


def with_trigger_times(channel: FileChannel, seconds: ArrayLike) -> FileChannel:
    """seconds: an instrument's time stamps. Unless they rise from record to record, it left them blank."""
    times = np.ravel(np.asarray(seconds, np.float64))
    if not (1 < len(times) == channel.records.shape[0] and (times[1:] > times[:-1]).all()):
        return channel
    return replace(channel, per_record={**channel.per_record, TRIGGER_TIMES: times})
