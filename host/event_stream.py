"""A running core's events, as an iterator of NumPy chunks."""

import time
from collections.abc import Iterator

from ..calibration.drift.findings import Finding
from ..results.events.table import Events
from ..support.arguments import require_type
from ..support.errors import DeviceError, InputError
from ..support.timeout import IdleTimeout, checked_timeout
from .driver.control import Control
from .health.adjustment import Correction
from .health.watch import SetupWatch

TIMEOUT_S = 10.0
COUNTERS_EVERY_S = 1.0


def check_stream(count: int | None, timeout_s: float) -> None:
    require_type(count, float | None, "The number of events")
    if count is not None and not (count >= 1 and float(count).is_integer()):
        raise InputError(f"The number of events is {count}. Give a whole number, 1 or more.")
    checked_timeout(timeout_s)


class EventStream(Iterator[Events]):
    """What `Device.events` returns. Each chunk has at least one event.

    The iteration ends after `count` events or, without a count, once the core is disarmed and empty.
    """

    def __init__(self, control: Control, count: int | None, *, track: bool, timeout_s: float) -> None:
        self._control, self._left = control, None if count is None else int(count)
        self._timeout = IdleTimeout(timeout_s)
        self._watch = SetupWatch(control, track=track)
        self._triggers, self._checked = control.counters().triggers, time.monotonic()
        self._idle = self._stopping = False

    @property
    def corrections(self) -> list[Correction]:
        """Each change that tracking has made."""
        return list(self._watch.tracker.corrections)

    @property
    def findings(self) -> list[Finding]:
        """The events that do not fit the calibration. The first few may have come without their flag 32."""
        return self._watch.findings

    @property
    def finished(self) -> bool:
        return self._left == 0

    def __next__(self) -> Events:
        while not self.finished:
            if len(events := self.poll()):
                return events
        raise StopIteration

    def stop(self) -> None:
        """Disarm. The iteration then ends with the last event that is on its way."""
        self._control.disarm()
        self._stopping = True

    def poll(self) -> Events:
        """The events that have arrived, which may be none."""
        control, transport = self._control, self._control.registers.transport
        if self._idle or transport.simulated:
            transport.wait()
        if not self._stopping:
            self._watch.poll()
        control.follow_counters()
        stopped = self._idle and not control.armed
        events = control.run.events(control.take(self._left))
        self._idle = not len(events)
        if self._idle and stopped and not control.has_events_under_way():
            if self._left and not self._stopping:
                raise DeviceError(f"The core was disarmed with {self._left} events to come. Arm it again.")
            self._left = 0
        try:
            self._check_triggers()
        except DeviceError:
            if self._idle:  # else these events come first, and the next poll meets the same fault
                raise
        if self._left is not None:
            self._left -= len(events)
        if self.finished:
            self._watch.conclude()
        self._watch.mark(events)
        return events

    def _check_triggers(self) -> None:
        """Raise if the triggers have stopped. Events alone cannot tell: `min_photons` may make them rare."""
        overdue = self._idle and self._timeout.missed_too_long()
        alive = not self._idle
        if overdue or time.monotonic() > self._checked + COUNTERS_EVERY_S:
            triggers = self._control.counters().triggers
            alive |= triggers != self._triggers
            self._triggers, self._checked = triggers, time.monotonic()
        if alive:
            self._timeout.restart()
        elif overdue:
            raise DeviceError(
                f"No trigger came for {self._timeout.seconds:g} s. Check the laser and the sync cable, and "
                "that the sync pulse is as high as in the calibration. To wait longer, raise --timeout."
            )
