"""Gathers the evidence on one detector of a running core, and keeps what the looks at it have found."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...calibration.drift.assess import Assessment, Policy, assess
from ...calibration.drift.changes import UNCHANGED, as_records
from ...calibration.drift.estimate import Drift, with_peaks
from ...calibration.drift.evidence import find_steps, measure
from ...calibration.drift.findings import Finding
from ...calibration.drift.readings import Sight
from ...calibration.drift.response import Bins
from ...calibration.pulses.gather import LONG_AGO
from ...calibration.windows import Windows
from ...results.counters import Counters
from ...results.events.table import Events, flag_misfits
from ...support.errors import PnrWarning
from ...waveforms.traces import UNKNOWN, Traces
from ..driver.control import Control
from ..driver.loading import LoadedDetector
from ..driver.quantise import Quantised
from ..driver.spots import SpotReader
from .adjustment import LINEAR_PS, MAX_SCALE, MIN_SCALE, UNADJUSTED, Adjustment

FIRST_CLICKS, ENOUGH_CLICKS, LAST_CLICKS = 400, 1500, 100  # in the histogram, for a look
ENOUGH_SPOTS, ENOUGH_RECORDS = 24, 2500  # for a look without the histogram
KEPT_SPOTS, KEPT_AFTER_CORRECTION, KEPT_AFTER_STEP = 1024, 128, 16
CLEARING_LOOKS, FORGETTING_LOOKS = 2, 20  # in a row that fit: to end a finding, and to warn of a next one
RECOVERING = 0.1  # of the clicks; more of them give the peaks other shapes


class Readout(NamedTuple):
    """What a core has shown since row `first_record`, under `adjustment`.

    spots, spot_rows: the latest spots, which may be older than that, and a row shortly before each.
    """

    first_record: int
    adjustment: Adjustment
    counters: Counters
    spots: Windows | None
    spot_rows: tuple[int, ...]
    histogram: Bins | None


class Look(NamedTuple):
    """records: the spots since the last step in them. counted: what the histogram shows."""

    readout: Readout
    records: Traces | None
    counted: Drift | None
    assessment: Assessment

    @classmethod
    def at(cls, readout: Readout, loaded: Quantised, policy: Policy, last: "Look | None") -> "Look":
        """It touches no device, so it can run in a thread of its own."""
        calibration, adjustment, counters = loaded.calibration, readout.adjustment, readout.counters
        records, counted, recovering = None, None, counters.recovery / (measured := max(counters.measured, 1))
        empty, dilution = counters.photons[0] / measured, 1.0
        if (spots := readout.spots) is not None:
            sight, count = Sight.in_windows(calibration, spots), len(spots.found)
            steps = find_steps(calibration, [measure(calibration, sight)], count, count)
            records = as_records(calibration, spots).rows(*steps[-2:])
            dilution = min((1 - empty) / sight.click.mean(), 1) if sight.click.any() and empty < 1 else 1
            recovering = max(recovering, (sight.on_time & ~sight.telling).sum() / max(sight.on_time.sum(), 1))
        # The histogram mixes clicks of all histories, which the spots tell apart.
        if readout.histogram is not None and (recovering < RECOVERING or spots is None):
            counted = with_peaks(calibration, readout.histogram, Drift(empty=empty))
        start = last.assessment.changes if last else UNCHANGED
        in_force = None if adjustment == UNADJUSTED else adjustment.in_force(loaded)
        assessment = assess(
            calibration, records, policy, start=start, in_force=in_force, counted=counted, dilution=dilution
        )
        return cls(readout, records, counted, assessment)

    def onset(self, last: "Look | None") -> int:
        """The row from which a misfit that this look is the first to find may have lasted."""
        # A change late in the last look's time was too diluted to show then.
        row, spot_rows, found = (last or self).readout.first_record, self.readout.spot_rows, self.assessment
        if self.records is None or (found.changes == UNCHANGED and found.drift.unexplained <= 1):
            return row
        has_stepped = len(self.records) < len(spot_rows)
        return spot_rows[-len(self.records) - 1] if has_stepped else min(row, spot_rows[0])

    @property
    def shift_ps(self) -> float | None:
        """How far the peaks in the histogram lie from their place; None if it does not show."""
        found = self.counted and self.counted.peaks
        return found.movement.shift_ps * self.readout.adjustment.scale if found and found.anchored else None


class DetectorWatch:
    """latest: the last look; None if there is none yet.
    shift_ps: how far the peaks last lay from their place, after any correction; None if that is not known.
    findings: the rows that do not fit the calibration.
    new_spots: how many have been read since the last look.
    """

    def __init__(self, control: Control, detector: LoadedDetector) -> None:
        self._control, self._run, self.detector = control, control.run, detector
        self._spots, self.findings = SpotReader(control, detector.name), list[Finding]()
        self.latest: Look | None = None
        self.shift_ps: float | None = None
        self._kept, self.new_spots, self._queued_in_misfit = list[Windows](), 0, 0
        self._fitting_looks, self._peaks_misfit, self._warned_error = FORGETTING_LOOKS, False, 0.0
        self._bins, self._counters = self._counts_now()
        self._began = self._first_record = self._spotted_row = self._run.taken
        self._spot_rows, self._measured = list[int](), self._counters.measured

    @property
    def misfit(self) -> Finding | None:
        """The finding that still lasts, if any."""
        return self.findings[-1] if self._fitting_looks < CLEARING_LOOKS else None

    def mark(self, events: Events) -> None:
        """Give these new events flag 32 during a misfit, or if they were on their way during one."""
        if not (self.findings and len(events)):
            return
        first, last = events["record"][[0, -1]].tolist()
        if first <= (last := last if self.misfit else min(last, self._queued_in_misfit - 1)):
            flag_misfits(events, [(first, last)], self.findings[-1].detector)
            self.findings[-1] = replace(self.findings[-1], last_record=last)

    def read_spots(self, limit: int) -> None:
        if self._spots.available:
            spots = self._spots.read(limit)[0]
            since = spots.since_click
            since[(since == UNKNOWN) | (since >= self._control.config.since_limit)] = LONG_AGO
            self._kept.append(spots)
            self._spot_rows += [self._spotted_row] * len(spots.found)
            self.new_spots, self._spotted_row = self.new_spots + len(spots.found), self._run.taken

    def has_enough(self, last: bool) -> bool:
        """Whether there is enough for a look, in the histogram and the counters as they were last read."""
        records = self._run.counters_of(self.detector.index).measured - self._measured
        has_spots = self.new_spots >= ENOUGH_SPOTS and records >= ENOUGH_RECORDS
        return self._has_peaks(last) or has_spots or (last and self.new_spots > 0)

    def read_out(self, adjustment: Adjustment, last: bool) -> Readout:
        """All that has come since the last call. A histogram with too few clicks is left to grow."""
        run, has_peaks = self._run, self._has_peaks(last)
        histogram, counters = run.histogram_of(self.detector), run.counters_of(self.detector.index)
        edges_ps, counts = histogram.edges_ps, histogram.counts
        readout = Readout(
            first_record=self._first_record,
            adjustment=adjustment,
            counters=counters.since(self._counters),
            spots=self._keep_spots(KEPT_SPOTS),
            spot_rows=tuple(self._spot_rows),
            histogram=Bins(edges_ps / adjustment.scale, counts - self._bins) if has_peaks else None,
        )
        self._first_record, self.new_spots, self._measured = run.taken, 0, counters.measured
        if has_peaks:
            self._bins, self._counters = counts, counters
        return readout

    def note(self, look: Look, *, tracking: bool) -> None:
        """Begin, renew or end a finding. Warn of it, and again each time that the error has doubled."""
        earlier, self.latest = self.latest, look
        if look.counted is not None:
            self.shift_ps, self._peaks_misfit = look.shift_ps, not look.assessment.fits
        if (assessment := look.assessment).fits:
            self._fitting_looks += not self._peaks_misfit
            self._warned_error *= self._fitting_looks < FORGETTING_LOOKS
            return
        first_record = look.onset(earlier)
        if self.misfit or (self.findings and first_record <= self.findings[-1].last_record + 1):
            first_record = self.findings.pop().first_record
        name = self._run.label_of(self.detector)
        finding = replace(Finding.of(assessment, first_record, self._run.taken - 1), detector=name)
        self.findings.append(finding)
        self._fitting_looks, self._queued_in_misfit = 0, self._run.counters_of(self.detector.index).queued
        if (error := 1.0 if finding.error is None else finding.error) > 2 * self._warned_error:
            self._warned_error = max(error, 0.02)
            has_gates = any(gate.width for gate in self.detector.loaded.settings.gates)
            gates = " The core cannot see that flag, so its gates go on firing on those numbers." * has_gates
            remedy = _remedy(assessment, tracking)
            if self._control.config.detectors > 1 and first_record <= self._began:
                remedy = f"Check that this detector is on input {self.detector.index + 1}. {remedy}"
            message = (
                f"The set-up{f' of {name}' if name else ''} has drifted from the calibration: "
                f"{finding.in_words}. {finding.consequence}, and events have flag 32 while that lasts."
                f"{gates} {remedy}."
            )
            warnings.warn(message, PnrWarning, stacklevel=2)

    def start_afresh(self) -> None:
        """Call this after a correction. The next look must see only corrected clicks."""
        self._bins, self._counters = self._counts_now()
        has_stepped = self.latest and not self.latest.assessment.fits
        self._keep_spots(KEPT_AFTER_STEP if has_stepped else KEPT_AFTER_CORRECTION)
        self._peaks_misfit = False

    def _has_peaks(self, last: bool) -> bool:
        clicks = (self._run.bins[self.detector.index] - self._bins).sum()
        enough = LAST_CLICKS if last else ENOUGH_CLICKS if self.latest else FIRST_CLICKS
        return self.detector.loaded.calibration.statistics is not None and bool(clicks >= enough)

    def _keep_spots(self, most: int) -> Windows | None:
        if not self._spot_rows:
            return None
        self._kept = [Windows.joined(self._kept).rows(slice(-most, None))]
        self._spot_rows = self._spot_rows[-most:]
        return self._kept[0]

    def _counts_now(self) -> tuple[NDArray[np.int64], Counters]:
        return self._control.histogram(self.detector.index), self._control.counters(self.detector.index)


def _remedy(assessment: Assessment, tracking: bool) -> str:
    gain, delay_ps = assessment.changes[:2]
    if assessment.error is None or not MIN_SCALE < gain < MAX_SCALE or abs(delay_ps) > 2 * LINEAR_PS:
        return "Check the set-up, or calibrate again"
    return "If tracking cannot follow it, calibrate again" if tracking else "Use --track, or calibrate again"
