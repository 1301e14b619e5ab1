"""Checks the arguments of public functions, so that a wrong type gets a clear error."""

import os
import sys
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

T = TypeVar("T")
PathLike = str | os.PathLike[str]
# What may stand for each annotation: NumPy's numbers for Python's, None for False, and a list for a tuple.
_ACCEPTED = {bool: Integral | np.bool_ | None, int: Integral, float: Real, tuple: tuple | list}
_WORDS = {bool: "True or False", int: "a whole number", float: "a number", str: "text", os.PathLike: "a path"}


def require_type(value: T, hint: Any, name: str, remedy: str = "") -> T:
    """`value` itself, if it fits the annotation `hint`. `name` is what the message calls the argument."""
    kinds = [get_origin(k) or k for k in (get_args(hint) if isinstance(hint, UnionType) else [hint])]
    plain = value[()] if isinstance(value, np.ndarray) else value  # a number, as np.load gives it
    if not any(isinstance(plain, _ACCEPTED.get(kind, kind)) for kind in kinds):
        wanted = " or ".join(_WORDS.get(k, f"of the type {k.__name__}") for k in kinds if k is not NoneType)
        given = type(value).__name__
        raise InputError(f"{name} must be {wanted}, not {given}. {remedy}".strip(), "wrong_type")
    if float in kinds and isinstance(plain, int) and abs(plain) > sys.float_info.max:
        raise InputError(f"{name} is too large for floating point. Give a smaller number.", "too_large")
    return value


def check_types(owner: Any, values: Mapping[str, object]) -> None:
    """Raise an `InputError` unless `values` fit the annotations of `owner`, a function or a dataclass."""
    for name, hint in get_type_hints(owner).items():
        if name in values:
            require_type(values[name], hint, name)


def is_one_of(value: object, *choices: object) -> bool:
    """Like `value in choices`, but False for an array, where that would raise."""
    return getattr(value, "ndim", 0) == 0 and value in choices


class TypeChecked:
    """A base for dataclasses that refuse a field of the wrong type."""

    def __post_init__(self) -> None:
        check_types(type(self), vars(self))


def as_path(value: Any) -> Path:
    """The path, with a leading ~ expanded: Python and Windows's shells do not do that."""
    return Path(os.path.expanduser(require_type(value, str | os.PathLike, "A file's name")))  # noqa: PTH111


def as_numbers(values: object, name: str, dimensions: int | None = None, kinds: str = "iuf") -> NDArray[Any]:
    """An array of real numbers from an array, a nested list or a DataFrame. `kinds` are NumPy's letters."""
    try:
        array = np.asarray(values)
        if array.dtype == object:  # as from the nullable columns of a DataFrame
            array = np.array(array.tolist())
    except TypeError:
        array = np.array(None)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Make them equal.", "wrong_type") from None
    if array.dtype.kind not in kinds or dimensions not in (None, array.ndim):
        shape = f" with ndim={dimensions}" if dimensions else ""
        wanted = "a number" if dimensions == 0 else f"an array of numbers{shape}"
        raise InputError(f"{name} must be {wanted}. This {type(values).__name__} is not.", "wrong_type")
    return array
