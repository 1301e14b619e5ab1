"""Holds warnings back until it is known whether the work that gave them is kept."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

from .errors import PnrError, PnrWarning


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
