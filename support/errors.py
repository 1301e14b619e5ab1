"""What the package raises and warns. Each message names the cause and the remedy."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager


class Coded(Exception):
    """A message for people, and a `code` for programs. The code stays when the words change."""

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code


class PnrError(Coded):
    """Any refusal. The command line prints these without a traceback."""


class InputError(PnrError, ValueError):
    """A file, array or option that cannot be used as it is."""


class CalibrationError(PnrError):
    """Recordings that give no calibration, or a calibration that does not fit the data or the core."""


class DeviceError(PnrError):
    """A device that is absent, silent, foreign or no longer in the state that we left it in."""


class BuildError(PnrError):
    """A tool that is missing or failed, or a design that missed its timing."""


class PnrWarning(Coded, UserWarning):
    """Something was assumed, or the result should be checked."""


def too_new(file: object, version: object, newest: int) -> InputError:
    message = f"{file} is of version {version}, and this snspd-pnr reads up to {newest}. Update snspd-pnr."
    return InputError(message, "newer_version")


def warn(message: str, code: str) -> None:
    warnings.warn(PnrWarning(message, code), stacklevel=3)


def hold_warnings() -> AbstractContextManager[list[warnings.WarningMessage]]:
    """Collect the warnings of a `with` block in a list, and show none."""
    return warnings.catch_warnings(record=True, action="always", category=PnrWarning)


def release_warnings(
    held: Iterable[warnings.WarningMessage], reword: Callable[[str], str] = str
) -> list[str]:
    """Show each distinct warning once, and return the texts of our own."""
    texts = []
    for text, warning in {reword(str(record.message)): record.message for record in held}.items():
        if isinstance(warning, PnrWarning):
            warning = PnrWarning(text, warning.code)
            texts.append(text)
        warnings.warn(warning, stacklevel=3)
    return texts


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Show the warnings of a `with` block at its end. The list then has the texts of our own."""
    texts: list[str] = []
    try:
        with hold_warnings() as held:
            yield texts
    finally:
        texts += release_warnings(held)


@contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the refusals and warnings of a `with` block through `reword`, as to say what they are about."""
    try:
        with hold_warnings() as held:
            yield
    except PnrError as error:
        raise type(error)(reword(str(error)), error.code) from error
    finally:
        release_warnings(held, reword)
