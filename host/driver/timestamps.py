"""Extends a small core's timestamps, which wrap within seconds, to count from arming."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...waveforms.traces import UNKNOWN

SLACK = 1 / 8  # of a wrap, for the delays of the link and of the core
CLOCK_ERROR = 1e-4  # between the host's clock and the core's


@dataclass
class Timeline:
    """What the host's clock says of a run's timestamps.

    origin_s: when the timestamp was 0. It is -inf for a run that another program has armed.
    emptied_s: all events that are still to be read came after this.
    last: the last event's timestamp, or the least that it can have been.
    """

    origin_s: float = -math.inf
    emptied_s: float = -math.inf
    last: int = 0

    def unwrapped(self, stamps: NDArray[np.int64], bits: int, rate: float, now_s: float) -> NDArray[np.int64]:
        """The timestamps of events that were just read, or -1 if they waited so long that wraps may hide."""
        if self.origin_s == -math.inf:
            return np.full_like(stamps, UNKNOWN)
        wrap, emptied, now = (
            1 << bits,
            (self.emptied_s - self.origin_s) * rate,
            (now_s - self.origin_s) * rate,
        )
        slack = SLACK * wrap + CLOCK_ERROR * (now - self.last)
        earliest = max(self.last, int(emptied - slack))
        least = earliest + np.cumsum(np.diff(stamps, prepend=earliest) % wrap)
        least = np.where(least > now + slack, stamps, least)  # only `zero_time` leads into the future
        self.last, is_restarted = int(least[-1]), least[-1] < earliest
        if self.last + wrap <= now + slack and not is_restarted:
            return np.full_like(stamps, UNKNOWN)
        self.origin_s += (min(max(self.last, emptied), now) - self.last) / rate  # follows the core's clock
        return least
