"""The calibrations of one to four detectors that share a sync, and their file."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import isclose
from typing import cast

from ..recordings.detector_names import LONE, check_names
from ..support.arguments import require_type
from ..support.atomic import PathLike, atomic_path
from ..support.checksums import CALIBRATION, sealed_json
from ..support.errors import InputError
from ..support.jsonfile import Document, JsonFormat
from ..support.notebook import html_table, text_table
from ..support.outputs import check_output
from ..waveforms.traces import RATE_TOLERANCE
from .calibration import FILE_FORMAT as MEMBER_FORMAT
from .calibration import SET_FORMAT_NAME, Calibration, CalibrationLike, read_calibration_file
from .display import summary_rows

FILE_FORMAT = JsonFormat(
    name=SET_FORMAT_NAME,
    remedy="Make one with `pnr calibrate`, and a --snspd for each.",
    migrations=(lambda _: None,),  # version 2 adds the checksum
)


@dataclass(frozen=True)
class _StoredDetector:
    """calibration: as a file of its own would hold it, with its own version."""

    name: str
    calibration: Document


@dataclass(frozen=True)
class _StoredSet:
    detectors: tuple[_StoredDetector, ...]  # a list, since tools that sort JSON keys must not reorder them


class CalibrationSet(Mapping[str, Calibration]):
    """A `Calibration` for each of one to four detectors, by name, in the order of the core's channels.

    They share the sample rate, the unit, the trigger, the sync channel's scale and the preparation. Each has
    its own windows, filter, thresholds and recovery. A set cannot be changed.
    """

    __slots__ = ("_members",)

    def __init__(self, calibrations: Mapping[str, Calibration]) -> None:
        self._members = dict(require_type(calibrations, Mapping, "calibrations", "Give them by name."))
        check_names(list(self._members))
        for name, member in self._members.items():
            require_type(member, Calibration, f"The calibration of {name}")
        (first_name, first), *others = self._members.items()
        for name, member in others:
            if what := _timing_difference(first, member):
                raise InputError(
                    f"The calibrations of {first_name} and {name} differ in {what}, so they cannot share a "
                    "sync. Calibrate the detectors together, with a --snspd for each."
                )

    def __getitem__(self, name: str) -> Calibration:
        return self._members[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        return "\n".join(text_table(title, rows) for title, rows in self._tables())

    def _repr_html_(self) -> str:
        return "".join(html_table(title, rows) for title, rows in self._tables())

    def _tables(self) -> list[tuple[str, dict[str, str]]]:
        return [(f"CalibrationSet[{name!r}]", summary_rows(member)) for name, member in self.items()]

    def to_json(self) -> str:
        """The text that `save` writes."""
        members = (_StoredDetector(name, json.loads(member.to_json())) for name, member in self.items())
        return sealed_json(FILE_FORMAT.dumps(_StoredSet(tuple(members))), CALIBRATION)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the calibrations as one JSON file, whole or not at all.

        overwrite: replace any file, and not only an unedited calibration.
        """
        check_output(path, CALIBRATION, overwrite=overwrite)
        with atomic_path(path) as scratch:
            scratch.write_text(self.to_json(), encoding="utf-8", newline="\n")

    @classmethod
    def from_json(cls, text: str | bytes, name: str = "The text") -> "CalibrationSet":
        """The inverse of `to_json`. `name` is what messages call the text.

        The text of a lone calibration gives a set of one, named "snspd".
        """
        require_type(text, str | bytes | bytearray, "from_json's argument", "For a file, use load.")
        found = _from_either_json(text, name)
        return found if isinstance(found, CalibrationSet) else cls({LONE: found})

    @classmethod
    def load(cls, path: PathLike) -> "CalibrationSet":
        """Read a file that `save` or `pnr calibrate` wrote, in this release or an earlier one."""
        return cls.from_json(read_calibration_file(path), str(path))


CalibrationsLike = CalibrationLike | Mapping[str, Calibration]


def as_calibration_or_set(source: CalibrationsLike) -> Calibration | CalibrationSet:
    """The calibration or set itself, or whichever of the two is in the file that `source` names."""
    if isinstance(source, Mapping) and any(isinstance(one, Calibration) for one in source.values()):
        return source if isinstance(source, CalibrationSet) else CalibrationSet(source)
    one = require_type(cast(CalibrationLike, source), CalibrationLike | CalibrationSet, "calibration")
    return one if isinstance(one, Calibration) else _from_either_json(read_calibration_file(one), str(one))


def calibrations_in(source: CalibrationsLike) -> dict[str, Calibration]:
    """Each detector's calibration, from a calibration, a set or their file. A lone one is named "snspd"."""
    found = as_calibration_or_set(source)
    return {LONE: found} if isinstance(found, Calibration) else dict(found)


def _from_either_json(text: str | bytes, name: str) -> Calibration | CalibrationSet:
    if not FILE_FORMAT.is_format_of(text):
        return Calibration.from_json(text, name)
    stored = FILE_FORMAT.loads(_StoredSet, text, name).detectors
    members = {
        one.name: MEMBER_FORMAT.loads(Calibration, json.dumps(one.calibration), f"{one.name!r} in {name}")
        for one in stored
    }
    try:
        check_names([one.name for one in stored])
        return CalibrationSet(members)
    except InputError as error:
        raise InputError(f"{name} is not a usable {FILE_FORMAT.name}. {error}") from None


def _timing_difference(one: Calibration, other: Calibration) -> str | None:
    """The first thing in which two calibrations differ although a core has it only once."""

    def shared(calibration: Calibration) -> dict[str, object]:
        sync = calibration.sync
        return {
            "unit": calibration.unit,
            "trigger": calibration.trigger,
            "the sync channel's scale": sync and (sync.gain, sync.zero, sync.clip_low, sync.clip_high),
            "preparation": calibration.preparation,
        }

    if not isclose(one.sample_rate, other.sample_rate, rel_tol=RATE_TOLERANCE):
        return f"sample rate ({one.sample_rate:g} and {other.sample_rate:g} Hz)"
    for (what, mine), theirs in zip(shared(one).items(), shared(other).values(), strict=True):
        if mine != theirs:
            return f"{what} ({mine} and {theirs})"
    return None
