"""Takes a run's events out of the numbered packets that DMA brings."""

import numpy as np

from ...gateware.adapters.packets import MARK, TRAILER_MARK, TRAILER_SENT, TRAILER_TOKEN
from ...results.counters import wide
from ...support.errors import DeviceError
from ...support.stopping import IdleTimeout
from ..transports import Words

STALL_S = 2.5
CHUNK_WORDS = 1 << 17  # so few stay in the processor's cache, and decode three times faster


class PacketReader:
    """Returns each of a run's events once and in order, or raises.

    first: the number of the next event, counted from the start of the run. None for a run that was joined,
        until its first packet has come.
    is_behind: the last packets were so many that more are probably waiting.
    """

    def __init__(self, token: int | None, event_words: int, first: int | None) -> None:
        self.first, self._token, self._words = first, token, event_words
        self._held = np.zeros((0, event_words), np.uint32)
        self._quiet, self._owed, self.is_behind = IdleTimeout(STALL_S), 0, False

    def __len__(self) -> int:
        return len(self._held)

    def add(self, packets: list[Words]) -> None:
        parts, count = [self._held], len(self._held)
        for packet in packets:
            if len(packet) % self._words or not len(packet) or packet[TRAILER_MARK - self._words] != MARK:
                raise DeviceError("The DMA delivered a damaged packet. Run `pnr selftest` on this device.")
            beats = packet.reshape(-1, self._words)
            events, trailer = beats[:-1], beats[-1]
            if trailer[TRAILER_TOKEN] != self._token:
                continue  # an earlier run has left it in a FIFO
            start = int(wide(trailer[TRAILER_SENT:][:2])[0]) - len(events)
            self.first = start if self.first is None else self.first
            if start != self.first + count:
                raise DeviceError(
                    f"The DMA delivered event {start:,} where {self.first + count:,} was due, so the run has "
                    "a gap that the core did not count. Run `pnr selftest` on this device.",
                    "dma_gap",
                )
            parts.append(events)
            count += len(events)
        self.is_behind = count * self._words > 2 * CHUNK_WORDS
        if len(parts) > 1:
            self._held = np.concatenate(parts)
            self._quiet.restart()

    def take(self, limit: int | None) -> Words:
        """The words of the next events, `limit` of them at most. More may be left."""
        most = CHUNK_WORDS // self._words
        words, self._held = np.split(self._held, [most if limit is None else min(max(limit, 0), most)])
        if self.first is not None:
            self.first += len(words)
        return words.ravel()

    def is_overdue(self) -> bool:
        """Call this when nothing has come. If it is true, call `check_stall`."""
        return self._quiet.missed_too_long()

    def check_stall(self, queued: int, taken: int) -> None:
        """Raise if events that the core had queued at the last call have still not come."""
        if taken < self._owed:
            raise DeviceError(
                f"The DMA has stalled: the core has queued {queued - taken:,} more events, but none came for "
                f"{STALL_S:g} s. Run `pnr program` again, and then `pnr selftest`.",
                "dma_stalled",
            )
        self._owed = queued
        self._quiet.restart()
