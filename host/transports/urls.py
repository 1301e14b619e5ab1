"""Opens a transport by its URL. Each transport registers its own scheme here."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from ...support.arguments import PathLike, require_type
from ...support.errors import InputError
from ...support.numbers import parse_setting
from . import Transport

_OPENERS: dict[str, Callable[["DeviceUrl"], Transport]] = {}


class DeviceUrl:
    """`scheme://path?name=value&...`. A bare port such as COM3 is short for `serial://COM3`.

    given: the text of each option, by its name.
    """

    def __init__(self, text: str) -> None:
        place, _, query = text.partition("?")
        scheme, _, self.path = place.rpartition("://")
        self.text, self.scheme = text, scheme or "serial"
        # A plus belongs to a number such as 8e+07; it is no space.
        self.given = dict(parse_qsl(query.replace("+", "%2B"), keep_blank_values=True))

    def options(self, **types: type) -> dict[str, Any]:
        """The options that the URL sets, each as its type: str, int or float. Unknown ones are refused."""
        for name in sorted(self.given.keys() - types):
            known = ", ".join(sorted(types)) or "none"
            raise InputError(f"{self.text}: there is no option {name!r}. Known: {known}.", "unknown_option")
        return {name: self.parse(name, text, types[name]) for name, text in self.given.items()}

    def parse(self, name: str, text: str, kind: type) -> Any:
        if kind is str:
            return text
        with suppress(ValueError):
            if math.isfinite(value := int(text, 0) if kind is int else parse_setting(name, text)):
                return value
        wanted = "whole number" if kind is int else "number"
        raise InputError(f"{self.text}: {name} must be a {wanted}, not {text!r}.", "not_a_number")


def register_scheme(name: str, opener: Callable[[DeviceUrl], Transport]) -> None:
    """Make `open_device` call `opener` for each URL that starts with `name://`."""
    _OPENERS[name] = opener


def open_transport(text: PathLike) -> Transport:
    url = DeviceUrl(os.fspath(require_type(text, PathLike, "url", "Give one such as 'COM3' or 'sim://'.")))
    if url.scheme not in _OPENERS:
        # Any folder of this package may have a transport.py, and any other package an entry point.
        for path in Path(__file__).parents[2].glob("*/transport.py"):
            import_module(f"...{path.parent.name}.transport", __package__)
        for entry in entry_points(group="snspd_pnr.transports", name=url.scheme):
            register_scheme(entry.name, entry.load())
    if url.scheme not in _OPENERS:
        known = ", ".join(f"{name}://" for name in sorted(_OPENERS))
        raise InputError(f"{url.text!r} is no device URL. Give a port, or one of {known}", "unknown_scheme")
    return _OPENERS[url.scheme](url)
