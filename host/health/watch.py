"""Watches a running core's set-up: warns when it leaves the calibration, or has the core follow it."""

import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor

from ...calibration.drift.assess import LIVE, TRACKED
from ...calibration.drift.findings import Finding
from ...results.events.table import Events
from ...support.errors import CalibrationError, DeviceError, PnrWarning
from ..driver.control import Control
from .detector_watch import KEPT_AFTER_CORRECTION, KEPT_SPOTS, DetectorWatch, Look
from .tracker import Tracker

LOOK_EVERY_S, SPOTS_EVERY_S = 0.5, 0.04
LOOK_EVERY_POLLS = 4  # on a simulated device, whose clock runs far slower
SPOTS_AT_ONCE, BUSY_PAUSE = 8, 10  # a link that is behind with its events gives spots this much less often


def check_tracking(control: Control) -> None:
    """Refuse to track what the loaded detectors or the core cannot."""
    for one in (detectors := control.run.detectors):
        if one.loaded.calibration.statistics is None:
            whose = f" of {one.name}" * (len(detectors) > 1)
            raise CalibrationError(
                f"The calibration{whose} has no peaks to track. Calibrate with bright light too."
            )
    if not control.config.histogram_bins:
        raise DeviceError("This core has no histogram, so it cannot track drift. Leave --track out.")
    control.claim()


class SetupWatch:
    """Looks at the set-up when `poll` is called. It warns of a misfit and, with `track`, corrects the core.

    detectors: what it has found out about each.
    """

    def __init__(self, control: Control, *, track: bool) -> None:
        self._control, self._run, self._track = control, control.run, track
        self.detectors = [DetectorWatch(control, one) for one in self._run.detectors]
        self._policy = TRACKED if track else LIVE
        if track:
            check_tracking(control)
        self.tracker, self._polls, self._said = Tracker(control), 0, set[str]()
        self._looked = self._spotted = time.monotonic()
        self._worker, self._looking = ThreadPoolExecutor(1), dict[DetectorWatch, Future[Look]]()

    @property
    def findings(self) -> list[Finding]:
        return [finding for own in self.detectors for finding in own.findings if finding.records > 0]

    def poll(self) -> None:
        control = self._control
        if control.run is not self._run:
            return  # another calibration has been loaded, and must not get this one's corrections
        self._polls += 1
        if control.registers.transport.simulated:
            if self._polls % LOOK_EVERY_POLLS == 0:
                self._read_spots(KEPT_SPOTS)
                self._start_looks()
                self._finish_looks()
            return
        if (now := time.monotonic()) > self._spotted + SPOTS_EVERY_S and self._run.loaded.settings.spot_gap:
            is_overdue = now > self._spotted + BUSY_PAUSE * SPOTS_EVERY_S
            if is_overdue or not control.is_behind():
                self._read_spots(SPOTS_AT_ONCE)
        # The looks are taken beside the reading of events, whose FIFO would overflow in the meantime.
        if not self._looking and now > self._looked + LOOK_EVERY_S:
            self._start_looks()
        elif all(looking.done() for looking in self._looking.values()):
            self._finish_looks()

    def conclude(self) -> None:
        """Assess what has come since the last look, however little that is. It corrects nothing."""
        if self._control.run is self._run:
            self._track = False
            self._finish_looks()
            self._read_spots(KEPT_AFTER_CORRECTION)
            self._start_looks(last=True)
            self._finish_looks()

    def mark(self, events: Events) -> None:
        """Give these new events flag 32 during a misfit."""
        self.tracker.note_first_records(events)
        for own in self.detectors:
            own.mark(events)

    def _read_spots(self, limit: int) -> None:
        for own in self.detectors:
            own.read_spots(limit)
        self._spotted = time.monotonic()

    def _start_looks(self, *, last: bool = False) -> None:
        self._looked = time.monotonic()
        for own in self.detectors:
            self._control.histogram(own.detector.index)
        self._control.counters()
        ready = [own for own in self.detectors if own.has_enough(last)]
        if ready and self._track:  # a new trigger level needs new biases for all
            ready = [own for own in self.detectors if own in ready or own.new_spots]
        for own in ready:
            one = own.detector
            adjustment = self.tracker.adjustments[one] if self._track else self.tracker.refresh(one)
            readout = own.read_out(adjustment, last)
            self._looking[own] = self._worker.submit(Look.at, readout, one.loaded, self._policy, own.latest)

    def _finish_looks(self) -> None:
        looking, self._looking = self._looking, {}
        looks = {own: future.result() for own, future in looking.items()}
        for own, look in looks.items():
            own.note(look, tracking=self._track)
        if not (looks and self._track):
            return
        corrected = self.tracker.follow({own.detector: look for own, look in looks.items()})
        for own in self.detectors:
            if own.detector in corrected:
                own.start_afresh()
        for trouble in self.tracker.troubles:
            if trouble not in self._said:
                self._said.add(trouble)
                warnings.warn(trouble, PnrWarning, stacklevel=2)
