"""Chooses what to count in a run: its rows or the core's own counters, and with which calibration."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr

from ...calibration.calibration import Calibration
from ...calibration.calibration_set import CalibrationSet, CalibrationsLike, calibrations_in
from ...gateware.formats import Flag
from ...host.monitor import MonitorReading
from ...host.recorder import RecordedRun
from ...support.errors import InputError
from ..counters import Counters, Histogram
from ..events.about import About, is_filtered
from ..events.files import read_about, read_chunks, read_events
from ..events.table import Events, missing_columns
from .dead_time import loses_photons
from .outcomes import peaks_of
from .tally import Herald, RowReading, RunTallies, tally_chip, tally_rows

MUCH_LOST = 0.1  # of the events; below it, the rows say more than the counters do
FEW_FLAGGED = 0.001  # of the events; the counters cannot leave any out
MOST_MISCOUNTED = 0.02  # of the clicks may have another verdict than the calibration gives, by rounding
NO_PROJECTION = Flag.NO_TRIGGER | Flag.STRAY
MOST_BINS = 1 << 16
VERIFIED_ROWS = 5000  # of each chunk
LEAST_MISSING = 10  # rows of one photon number; fewer may be absent by chance


@dataclass(frozen=True, kw_only=True, eq=False)
class _Chip:
    """What a core counted, by detector. scales: those that tracking gave the thresholds on average."""

    counters: Mapping[str, Counters]
    histograms: Mapping[str, Histogram]
    joint_counts: NDArray[np.int64]
    scales: Mapping[str, float]
    misfits: bool

    def tallies(self, calibrations: Mapping[str, Calibration], herald: Herald | None) -> RunTallies:
        others = tuple(axis for axis, name in enumerate(self.counters) if name not in calibrations)
        histograms = {
            name: replace(one, edges_ps=one.edges_ps / self.scales.get(name, 1))
            for name, one in self.histograms.items()
        }
        return tally_chip(calibrations, self.counters, histograms, self.joint_counts.sum(others), herald)

    def is_preferred(self, calibrations: Mapping[str, Calibration]) -> bool:
        """Whether the link has lost many rows, which the counters describe well. They lack the waits."""
        first = next(iter(self.counters.values()))
        flagged = max(one.recovery + one.untrained for one in self.counters.values())
        is_clean = not (self.misfits or self.scales or flagged > FEW_FLAGGED * first.measured)
        has_bins = all(len(one.counts) for one in self.histograms.values())
        is_better = first.lost_full > MUCH_LOST * first.measured and is_clean and has_bins
        return is_better and not any(
            loses_photons(calibration, 1 - self.counters[name].photons[0] / first.measured)
            for name, calibration in calibrations.items()
        )


def gather(
    events: Any,
    calibration: CalibrationsLike | None,
    chosen: Sequence[str] | None,
    herald: Herald | None,
    with_misfits: bool,
    needs_rows: bool = False,
) -> RunTallies:
    """The arguments are those of `statistics`. needs_rows: whether counters will not do."""
    is_file, chip = isinstance(events, str | os.PathLike), None
    about = read_about(events) if is_file else {}
    source = str(events) if is_file else "These events"
    known = _calibrations(about, calibration, source)
    if isinstance(events, RecordedRun | MonitorReading) or _are_readings(events):
        chip = _chip_of_run(events, list(known))
    elif "counters" in about:
        chip = _chip_of_file(about, known, source)
    elif not is_file:
        events = read_events(events)
        about = {"adaptations": events.adaptations}
    if chosen and herald:
        chosen = [*chosen, herald[0]]
    calibrations = {name: known[name] for name in _chosen(list(known), chosen)}
    for one in calibrations.values():
        peaks_of(one)
    herald = herald and _checked(herald, calibrations)
    if chip and (not is_file or is_filtered(about) or (not needs_rows and chip.is_preferred(calibrations))):
        if needs_rows:
            raise InputError(
                f"{source}: lags need a row for each trigger, and only the core's counters hold them all. "
                "Record without a filter, and give that file."
            )
        if chip.misfits and not with_misfits:
            raise InputError(
                f"{source}: some triggers do not fit the calibration (flag 32). Only the core's counters "
                "hold every trigger, and they cannot leave those out. Record again, or take them in with "
                "--include-misfits."
            )
        tallies = chip.tallies(calibrations, herald)
        tallies = replace(tallies, flagged=tallies.flagged | ({"misfit": 0} if chip.misfits else {}))
    else:
        chunks = partial(read_chunks, events)
        readings = {name: _reading(about, name, known, chunks) for name in calibrations}
        tallies = tally_rows(
            lambda: _verified(chunks(), readings, list(known), source), readings, herald, with_misfits
        )
        _require_unselected(tallies, source)
    return replace(tallies, load_warnings=about.get("load_warnings") or ())


def detector_named(name: object, names: Sequence[str]) -> str:
    for known in names:
        if known.casefold() == str(name).casefold():
            return known
    raise InputError(f"There is no detector {name!r}. Choose {' or '.join(names)}.")


def _calibrations(about: About, given: CalibrationsLike | None, source: str) -> dict[str, Calibration]:
    if about.get("calibration") is None:
        if given is None:
            raise InputError(
                f"{source}: the calibration that counted them is not stored with them. Keep a .csv or .npy "
                "beside its .json, or give the calibration (--calibration)."
            )
        return calibrations_in(given)
    stored = dict(CalibrationSet.from_json(json.dumps(about["calibration"]), f"The calibration in {source}"))
    others = calibrations_in(given).values() if given else ()
    if others and [own.to_json() for own in others] != [own.to_json() for own in stored.values()]:
        raise InputError(f"{source} was counted with another calibration than the one given. Leave that out.")
    return stored


def _chosen(names: Sequence[str], chosen: Sequence[str] | None) -> list[str]:
    wanted = {detector_named(name, names) for name in chosen or names}
    return [name for name in names if name in wanted]


def _checked(herald: Herald, calibrations: Mapping[str, Calibration]) -> Herald:
    name, photons = detector_named(herald[0], list(calibrations)), herald[1]
    if not 0 <= photons <= (top := len(calibrations[name].intervals_ps)):
        raise InputError(f'{name} counts from 0 to "{top} or more" photons, so it cannot herald {photons}.')
    return name, photons


def _are_readings(events: Any) -> bool:
    return isinstance(events, Mapping) and any(isinstance(one, MonitorReading) for one in events.values())


def _by_name(values: Any, names: Sequence[str]) -> dict[str, Any]:
    found = dict(values) if isinstance(values, Mapping) else {names[0]: values}
    if list(found) != list(names):
        raise InputError(f"The run does not have the calibration's detectors, {' and '.join(names)}.")
    return found


def _chip_of_run(run: Any, names: Sequence[str]) -> _Chip:
    if isinstance(run, RecordedRun):
        corrections = [one.stored() for one in run.corrections]
        return _Chip(
            counters=_by_name(run.counters, names),
            histograms=_by_name(run.histogram, names),
            joint_counts=run.joint_counts,
            scales=_mean_scales(corrections, names, run.rows),
            misfits=bool(run.findings),
        )
    readings: dict[str, MonitorReading] = _by_name(run, names)
    return _Chip(
        counters={name: one.recent for name, one in readings.items()},
        histograms={name: one.histogram for name, one in readings.items()},
        joint_counts=readings[names[0]].joint_counts,
        scales={name: one.threshold_scale for name, one in readings.items()},
        misfits=any(one.misfit for one in readings.values()),
    )


def _chip_of_file(about: About, calibrations: Mapping[str, Calibration], source: str) -> _Chip:
    names = list(calibrations)
    try:
        stored = _by_name(about.get("by_detector", {names[0]: about}), names)
        counters = {name: Counters(**one["counters"]) for name, one in stored.items()}
        first = counters[names[0]]
        histograms = {
            name: Histogram(np.array(own["histogram"]["edges_ps"]), np.array(own["histogram"]["counts"]))
            for name, own in stored.items()
        }
        joint_counts = np.array(about.get("joint_counts", [*first.photons, first.no_verdict]), np.int64)
        for name, own in counters.items():
            edges_ps, bins = histograms[name].edges_ps, len(histograms[name].counts)
            if len(edges_ps) != bins + 1 or bins > MOST_BINS or (np.diff(edges_ps) <= 0).any():
                raise ValueError("the histogram's edges do not fit its bins")
            if joint_counts.shape != (len(own.photons) + 1,) * len(names):
                raise ValueError("the joint counts do not fit the detectors")
            if len(own.photons) <= len(calibrations[name].intervals_ps) or own.stray > own.no_verdict:
                raise ValueError("they do not fit the calibration's classes")
        return _Chip(
            counters=counters,
            histograms=histograms,
            joint_counts=joint_counts,
            scales=_mean_scales(about.get("corrections", ()), names, first.read),
            misfits=bool(about.get("findings")),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} stores damaged counters ({error}). Give it as it was recorded."
        ) from error


def _scales(corrections: Sequence[Mapping[str, Any]], name: str) -> list[tuple[int, float]]:
    """Each scale of this detector's thresholds with its first record, or none if they stayed as they were."""
    own = [
        one for one in corrections if one.get("detector", name) == name and one["first_record"] is not None
    ]
    scales = [(one["first_record"], one["threshold_scale"]) for one in own]
    return scales if any(scale != 1 for _, scale in scales) else []


def _mean_scales(
    corrections: Sequence[Mapping[str, Any]], names: Sequence[str], rows: int
) -> dict[str, float]:
    means = {}
    for name in names:
        if scales := _scales(corrections, name):
            firsts, values = np.transpose([(0, 1.0), *scales])
            means[name] = float(np.average(values, weights=np.diff(firsts, append=max(rows, firsts[-1] + 1))))
    return means


def _reading(about: About, name: str, known: Mapping[str, Calibration], chunks: Any) -> RowReading:
    """Where `--adapt` has calibrated anew, only the calibration that counted the most rows is used."""
    columns = f"{name}_" * (len(known) > 1)
    own = [one for one in about.get("adaptations", ()) if one.get("detector", name) == name]
    if not (anew := [one for one in own if "calibration" in one]):
        return RowReading(known[name], columns, scales=_scales(about.get("corrections", ()), name))
    ranges = [(one["first_record"], one["last_record"]) for one in anew]
    lengths = [last - first + 1 for first, last in ranges]
    if sum(map(len, chunks())) - sum(lengths) >= max(lengths):
        ends = [-math.inf, *(end for first, last in ranges for end in (first - 1, last + 1)), math.inf]
        return RowReading(known[name], columns, list(zip(ends[::2], ends[1::2], strict=True)))
    longest = lengths.index(max(lengths))
    return RowReading(
        Calibration.from_json(json.dumps(anew[longest]["calibration"])), columns, [ranges[longest]]
    )


def _verified(
    chunks: Iterator[Events], readings: Mapping[str, RowReading], names: Sequence[str], source: str
) -> Iterator[Events]:
    """The chunks, each once it has shown that these calibrations counted it, and that no filter chose it."""
    for rows in chunks:
        if missing := missing_columns(rows.dtype.names or ()):
            raise InputError(
                f"{source}: the column {missing[0]!r} is missing. Give the rows with all columns."
            )
        if len(rows.detectors) + len(names) > 2 and list(rows.detectors) != names:
            raise InputError(
                f"{source} have the detectors {', '.join(rows.detectors)}, and the calibration has "
                f"{', '.join(names)}. Give the one that counted them."
            )
        if rows["flags"].max(initial=0) >= Flag.FILTERED:
            raise InputError(
                f"{source}: --keep, --min-photons, --clicks-only or a mask on the traces chose the rows "
                "(flag 128), so they do not describe the light. Give all records or a slice. Of a run, give "
                "the file that `pnr record` wrote, with any .json beside it: that counts all triggers."
            )
        for reading in readings.values():
            _check_projections(rows, reading, source)
        yield rows


def _check_projections(rows: Events, reading: RowReading, source: str) -> None:
    photons, column = f"{reading.columns}photons", f"{reading.columns}projected_ps"
    blank = rows[np.flatnonzero(~np.isfinite(rows[column]))]
    blank = blank[(blank[photons] != 0) & (blank[f"{reading.columns}flags"] & NO_PROJECTION.value == 0)]
    if len(blank):
        raise InputError(
            f"{source}: record {blank['record'][0]} has a click, but no number in the column {column!r}. "
            "Give the events as they were written."
        )
    sample = rows[:: len(rows) // VERIFIED_ROWS + 1]
    sample = sample[(sample[photons] > 0) & (reading.covers(sample) if reading.ranges else True)]
    lows = [low for low, _ in reading.calibration.intervals_ps]
    due = np.searchsorted(lows, reading.projections_ps(sample), "right")
    if np.count_nonzero(due != sample[photons]) > MOST_MISCOUNTED * len(sample) + 2:
        raise InputError(
            f"{source}: the photon numbers are not those that the calibration gives for their "
            "projections. Give the one that counted them or, of a tracked run, its file."
        )


def _require_unselected(tallies: RunTallies, source: str) -> None:
    """Gaps in the records, together with no row of a photon number that is due, mean a selection."""
    for name in tallies.calibrations if tallies.gaps >= LEAST_MISSING else ():
        counts = tallies.whole.verdicts_of(name)[:-1]
        mean = counts @ np.arange(len(counts)) / max(counts.sum(), 1)
        due = counts.sum() * np.diff(pdtr(np.arange(len(counts) - 1), mean), prepend=0, append=1)
        if len(absent := np.flatnonzero((counts == 0) & (due >= LEAST_MISSING))):
            raise InputError(
                f"{source}: records are missing, and {name} has no row with {absent[0]} photons. Rows that "
                "were chosen by their photon numbers do not describe the light. Give all rows, and to herald "
                "use --herald. If they were chosen by something else, number their column 'record' anew."
            )
