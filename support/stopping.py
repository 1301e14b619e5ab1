"""What ends a run early, and how it ends in good order: signals and time-outs."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from signal import SIG_DFL

from .errors import InputError

# Ctrl-C, `kill`, a closed terminal and, on Windows, Ctrl-Break.
ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
HANG_UP = getattr(signal, "SIGHUP", None)
MIN_MISSES = 10  # so that a busy host or a slow simulator gets a fair number of tries


@contextmanager
def _caught(
    interrupts: Callable[[list[int]], bool], *, only_fatal: bool = False, resend: bool = True
) -> Iterator[list[int]]:
    """List the signals that come during the block. Ignored ones, as under nohup, stay ignored.

    interrupts: whether the list so far raises KeyboardInterrupt.
    only_fatal: leave those that have a handler to it. resend: raise the first again after the block.
    """
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        received.append(number)
        if interrupts(received):
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()  # only the main thread gets signals
    handlers = {number: signal.getsignal(number) for number in ENDING if is_main}
    before = {n: old for n, old in handlers.items() if old is SIG_DFL or (callable(old) and not only_fatal)}
    for number in before:
        signal.signal(number, handle)
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if received and resend:
            signal.raise_signal(received[0])


def uninterrupted() -> AbstractContextManager[object]:
    """Hold these signals back until the block ends."""
    return _caught(lambda _: False)


def cleaning_up() -> AbstractContextManager[object]:
    """A signal that would kill the process on the spot first unwinds this block, as Ctrl-C does."""
    return _caught(lambda received: len(received) == 1, only_fatal=True)


@contextmanager
def asked_to_stop() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether one of these signals has come. A second one interrupts."""
    # A closing terminal sends two.
    with _caught(lambda received: len(received) > 1 and received[-1] != HANG_UP, resend=False) as received:
        yield lambda: bool(received)


def checked_timeout(seconds: float) -> float:
    from .arguments import require_type  # imports NumPy, which `pnr --help` does without

    if not require_type(seconds, float, "timeout_s") > 0:
        raise InputError(f"The timeout is {seconds}. Give it in seconds, above 0.", "bad_option")
    return seconds


class IdleTimeout:
    """Runs out `seconds` after it was made or last restarted."""

    def __init__(self, seconds: float, min_misses: int = MIN_MISSES) -> None:
        self.seconds, self._min_misses = checked_timeout(seconds), min_misses
        self.restart()

    def restart(self) -> None:
        self._deadline, self._misses = time.monotonic() + self.seconds, 0

    def missed_too_long(self) -> bool:
        """Count one more poll that found nothing, and say whether it is time to give up."""
        self._misses += 1
        return self._misses > self._min_misses and self.overdue()

    def overdue(self) -> bool:
        return time.monotonic() > self._deadline
