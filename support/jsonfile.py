"""Stores frozen dataclasses as versioned JSON, and checks each value against its annotation on reading."""

import dataclasses
import json
import math
import re
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

from .errors import InputError

T = TypeVar("T")
Document = dict[str, Any]

MOST_BYTES, MOST_CONTAINERS, MOST_DEPTH = 1 << 25, 500_000, 32
_INFINITE = {"inf": math.inf, "-inf": -math.inf}  # JSON has no number for these
_LIST_OF_NUMBERS = re.compile(r"\[\n[^\[\]{}]*\]")
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class JsonFormat:
    """One kind of file.

    name, remedy: what messages call such a file, and what they advise when it is damaged.
    migrations: the first changes a parsed file of version 1 into version 2, and so on up to the present.
    defaults_for: the dataclasses in which a missing field takes its default. Elsewhere it is refused.
    """

    name: str
    remedy: str
    migrations: tuple[Callable[[Document], object], ...] = ()
    defaults_for: tuple[type, ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def dumps(self, value: object) -> str:
        """The format, the version and then the fields of `value`, with each innermost list on one line."""
        header = {"format": f"snspd-pnr {self.name}", "version": self.version}
        text = json.dumps(header | _encode(value), indent=2, allow_nan=False)
        return _LIST_OF_NUMBERS.sub(lambda found: json.dumps(json.loads(found[0])), text) + "\n"

    def is_format_of(self, text: str | bytes) -> bool:
        """Whether the text says that it is such a file, be it a usable one or not."""
        try:
            return parse_json(text, Document).get("format") == f"snspd-pnr {self.name}"
        except InputError:
            return False

    def loads(self, kind: type[T], text: str | bytes, source: str) -> T:
        """The dataclass `kind`, from this or an earlier version. `source` is what messages call the text."""
        try:
            document = parse_json(text, Document)
            document.pop("checksum", None)  # it only decides whether the file may be replaced
            if document.pop("format", None) != f"snspd-pnr {self.name}":
                raise InputError(f'its "format" is not "snspd-pnr {self.name}"')
            version = document.pop("version", None)
            if type(version) is not int or version < 1:
                raise InputError("it states no version")
            if version <= self.version:
                for migrate in self.migrations[version - 1 :]:
                    migrate(document)
                return self._build(kind, document, "")
        except InputError as error:
            raise InputError(f"{source} is not a usable {self.name}: {error}. {self.remedy}") from None
        raise InputError(
            f"{source} is a {self.name} of version {version}, and this snspd-pnr reads up to {self.version}. "
            "Update snspd-pnr."
        )

    def _build(self, kind: type[T], document: object, where: str) -> T:
        if not isinstance(document, dict):
            raise InputError(f"{where.rstrip('.')} must be an object")
        hints = get_type_hints(kind)
        for name in sorted(hints.keys() ^ document.keys()):
            if name not in hints:
                raise InputError(f"{where}{name} is not a known field")
            if kind not in self.defaults_for or not hasattr(kind, name):  # a default is a class attribute
                raise InputError(f"{where}{name} is missing")
        return kind(**{key: self._decode(hints[key], value, where + key) for key, value in document.items()})

    def _decode(self, hint: Any, value: Any, where: str) -> Any:
        origin, arguments = get_origin(hint), get_args(hint)
        if origin in (types.UnionType, Union):
            return None if value is None else self._decode(arguments[0], value, where)
        if origin is Literal:
            if value not in arguments:
                raise InputError(f"{where} must be {' or '.join(arguments)}")
            return value
        if origin is tuple:
            if not isinstance(value, list) or (arguments[-1] is not ... and len(value) != len(arguments)):
                raise InputError(f"{where} must be a list of the right length")
            return tuple(self._decode(arguments[0], item, f"{where}[{at}]") for at, item in enumerate(value))
        if origin is dict:  # a document of another format, which checks it itself
            return value
        if origin is not None:
            return _decode_array(hint, value, where)
        return _decode_scalar(hint, value, where) if hint in _KINDS else self._build(hint, value, where + ".")


def read_json(path: Path, schema: type[T]) -> T:
    with path.open("rb") as file:
        return parse_json(file.read(MOST_BYTES + 1), schema)


def parse_json(text: str | bytes, schema: type[T]) -> T:
    """Plain dictionaries and lists that fit `schema`. Keys that a `TypedDict` does not name are kept."""
    if len(text) > MOST_BYTES:
        raise InputError(f"its JSON is longer than the limit of {MOST_BYTES >> 20} MB")
    raw = text.encode(errors="surrogatepass") if isinstance(text, str) else text
    if raw.count(b"[") + raw.count(b"{") > MOST_CONTAINERS:  # each takes 30 times its bytes in memory
        raise InputError(f"its JSON has more than the limit of {MOST_CONTAINERS:,} lists and objects")
    too_deep = InputError(f"its JSON is nested deeper than the limit of {MOST_DEPTH} levels")
    try:
        level = [document := json.loads(raw)]
    except ValueError as error:
        raise InputError(f"it is not JSON ({error})") from None
    except RecursionError:
        raise too_deep from None
    for _ in range(MOST_DEPTH):
        members = (
            node.values() if isinstance(node, dict) else node for node in level if type(node) in (dict, list)
        )
        level = [item for items in members for item in items if type(item) in (dict, list)]
    if level:
        raise too_deep
    return validated(document, schema)


def validated(document: Any, schema: type[T]) -> T:
    try:
        msgspec.convert(document, schema)
    except msgspec.ValidationError as error:
        raise InputError(f"its JSON is malformed ({str(error)[:200]})") from None
    return cast(T, document)


def _encode(value: object) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: _encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return _encode(value.tolist())
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _decode_scalar(kind: type, value: Any, where: str) -> Any:
    if kind is float and isinstance(value, str) and value in _INFINITE:
        return _INFINITE[value]
    if type(value) is int and abs(value) >= 1 << 63:
        raise InputError(f"{where} is too large")
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is not float and type(value) is kind:
        return value
    raise InputError(f"{where} must be {_KINDS[kind]}")


def _decode_array(hint: Any, value: Any, where: str) -> Any:
    while get_args(hint):  # down to the `np.int8` of `NDArray[np.int8]`
        hint = get_args(hint)[-1]
    try:
        array = np.array(value)
    except ValueError:
        raise InputError(f"the rows of {where} differ in length") from None
    if array.dtype.kind not in "if" or not np.isfinite(array).all():
        raise InputError(f"{where} must hold finite numbers")
    if np.dtype(hint).kind == "i" and not np.array_equal(array, np.clip(array, -128, 127).astype(hint)):
        raise InputError(f"{where} must hold small whole numbers")
    return array.astype(hint)
