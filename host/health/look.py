"""One look at the latest part of a run: its spot records and the core's histogram go before the judge."""

from dataclasses import dataclass, replace

from ...calibration.setup.changes import as_records
from ...calibration.setup.course import Course
from ...calibration.setup.judge import Judge, Verdict
from ...calibration.setup.known_peaks import Bins
from ...calibration.windows import Windows
from ...recordings.traces import Traces
from ..driver.counters import Counters, Histogram
from ..driver.quantise import Quantised
from .adjustment import UNADJUSTED, Adjustment
from .following import are_phases_apart

SPOTS_DOUBT = 0.04  # of the clicks: how far a few spots may overstate the error
RECOVERING = 0.1  # of the clicks; more of them give the peaks other shapes


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """What a core has shown since row `first_record`, under `adjustment`.

    spots, spot_rows: the latest spots, which may be older than that, and a row shortly before each.
    """

    first_record: int
    adjustment: Adjustment
    counters: Counters
    spots: Windows | None
    spot_rows: tuple[int, ...]
    histogram: Histogram | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Look:
    """records: the spots since the last step in them.
    on_pulses, on_peaks: the verdicts on those, and on the histogram.
    phases_apart: whether the records show that the adjustment suits some phases and not others.
    """

    evidence: Evidence
    records: Traces | None
    on_pulses: Verdict | None
    on_peaks: Verdict | None
    phases_apart: bool

    @classmethod
    def at(cls, evidence: Evidence, judge: Judge, loaded: Quantised, last: "Look | None") -> "Look":
        """It touches no device, so it can run in a thread of its own."""
        adjustment, counters, histogram = evidence.adjustment, evidence.counters, evidence.histogram
        records = on_pulses = on_peaks = None
        phases_apart, recovering = False, counters.recovery / max(counters.measured, 1)
        if evidence.spots is not None:
            records = as_records(loaded.calibration, evidence.spots)
            records = records.rows(*Course(loaded.calibration, records).cuts()[-2:])
            in_force = None if adjustment == UNADJUSTED else adjustment.in_force(loaded)
            on_pulses = judge.live_verdict(records, last.on_pulses if last else None, in_force)
            recovering = max(recovering, on_pulses.condition.recovering)
            if in_force is not None:
                phases_apart = are_phases_apart(loaded, adjustment, records, on_pulses.condition.changes)
        # The histogram mixes clicks of all histories, which the spots tell apart.
        if histogram is not None and (recovering < RECOVERING or on_pulses is None):
            unscaled = Bins(histogram.edges_ps / adjustment.scale, histogram.counts)
            empty = counters.photons[0] / max(counters.measured, 1)
            on_peaks = judge.verdict_on_peaks(unscaled, empty, shapes_hold=recovering < RECOVERING)
        return cls(
            evidence=evidence,
            records=records,
            on_pulses=on_pulses,
            on_peaks=on_peaks,
            phases_apart=phases_apart,
        )

    @property
    def misfit(self) -> Verdict | None:
        """The verdict against the set-up, if either is. The pulses say best what has moved."""
        pulses, peaks = self.on_pulses, self.on_peaks
        if pulses and not (pulses.fits or self._is_followed):
            return pulses
        if peaks and not peaks.fits:
            return (
                replace(peaks, changes=pulses.changes, causes=pulses.causes or peaks.causes)
                if pulses
                else peaks
            )
        return None

    def onset(self, last: "Look | None") -> int:
        """The row from which a misfit that this look is the first to find may have lasted."""
        # A change late in the last look's time was too diluted to show then.
        row, spot_rows = (last or self).evidence.first_record, self.evidence.spot_rows
        if self.records is None or self.on_pulses is None or self.on_pulses.fits:
            return row
        has_stepped = len(self.records) < len(spot_rows)
        return spot_rows[-len(self.records) - 1] if has_stepped else min(row, spot_rows[0])

    @property
    def shift_ps(self) -> float | None:
        """How far the peaks in the histogram lie from their place; None if it does not show."""
        found = self.on_peaks and self.on_peaks.condition.peaks
        return found.movement.shift_ps * self.evidence.adjustment.scale if found and found.anchored else None

    @property
    def _is_followed(self) -> bool:
        """How well tracking has undone a change shows better in the histogram than in a few spots."""
        pulses, peaks = self.on_pulses, self.on_peaks
        if self.evidence.adjustment == UNADJUSTED or pulses is None or peaks is None or self.shift_ps is None:
            return False
        if pulses.error is None or peaks.error is None:
            return False
        return pulses.fits_undone and peaks.fits and pulses.error < peaks.error + SPOTS_DOUBT
