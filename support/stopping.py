"""What ends a run early, and how it ends in good order: signals and time-outs."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from .errors import InputError

# Ctrl-C, `kill`, a closed terminal and, on Windows, Ctrl-Break.
ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
HANG_UP = getattr(signal, "SIGHUP", None)
MIN_MISSES = 10  # so that a busy host or a slow simulator gets a fair number of tries


@contextmanager
def handled(
    handle: Callable[[int], object], instead_of: Callable[[Any], bool] = lambda _: True
) -> Iterator[None]:
    """Call `handle` for each of these signals. Ignored ones, as under nohup, stay ignored."""
    is_main = threading.current_thread() is threading.main_thread()  # only the main thread gets signals
    handlers = {number: signal.getsignal(number) for number in ENDING if is_main}
    before = {n: old for n, old in handlers.items() if old not in (None, signal.SIG_IGN) and instead_of(old)}
    for number in before:
        signal.signal(number, lambda number, _: handle(number))
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _deferred(at_once: Callable[[int], object], instead_of: Callable[[Any], bool]) -> Iterator[None]:
    """Raise the first signal again after the block. `at_once` is called with the count of signals so far."""
    received: list[int] = []

    def handle(number: int) -> None:
        received.append(number)
        at_once(len(received))

    try:
        with handled(handle, instead_of):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


def uninterrupted() -> AbstractContextManager[None]:
    """Hold these signals back until the block ends."""
    return _deferred(lambda _: None, lambda _: True)


def cleaning_up() -> AbstractContextManager[None]:
    """A signal that would kill the process on the spot first unwinds this block, as Ctrl-C does."""

    def interrupt(count: int) -> None:
        if count == 1:
            raise KeyboardInterrupt

    return _deferred(interrupt, lambda handler: handler is signal.SIG_DFL)


@contextmanager
def asked_to_stop() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether one of these signals has come. A second one interrupts."""
    received: list[int] = []

    def handle(number: int) -> None:
        if received and number != HANG_UP:  # a closing terminal sends two
            raise KeyboardInterrupt
        received.append(number)

    with handled(handle):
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
