import json
import math
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.typing import NDArray
from problems import refused

from snspd_pnr.support.jsonfile import JsonFormat

pytestmark = pytest.mark.quick


@dataclass(frozen=True)
class Notes:
    author: str
    rating: int = 3


@dataclass(frozen=True)
class Cable:
    notes: Notes
    delays_ps: tuple[float, ...]
    gain: float = 1.0


def one_delay_in_ps(document):
    document["delay_ps"] = 1000 * document.pop("delay_ns")


def many_delays(document):
    document["delays_ps"] = [document.pop("delay_ps")]


CABLE = JsonFormat(
    name="cable", remedy="Measure again.", migrations=(one_delay_in_ps, many_delays), defaults_for=(Notes,)
)


def read(version=3, **fields):
    document = {"format": "snspd-pnr cable", "version": version, "notes": {"author": "A"}} | fields
    return CABLE.loads(Cable, json.dumps(document), "a.json")


def test_a_round_trip_is_exact_and_strict_json():
    cable = Cable(Notes("Ångström", 5), (0.1 + 0.2, -math.inf), 2.0)
    assert json.loads(CABLE.dumps(cable), parse_constant=pytest.fail)["version"] == 3
    assert CABLE.loads(Cable, CABLE.dumps(cable), "a.json") == cable


@pytest.mark.parametrize(
    ("version", "delay"), [(1, {"delay_ns": 2}), (2, {"delay_ps": 2000}), (3, {"delays_ps": [2000]})]
)
def test_each_version_passes_through_the_later_migrations_only(version, delay):
    assert read(version, gain=2, **delay) == Cable(Notes("A"), (2000.0,), 2.0)


def test_a_default_fills_in_only_where_the_format_allows_it():
    assert read(delays_ps=[], gain=1).notes.rating == 3
    with refused("malformed", "a.json", "gain", "Measure again"):
        read(delays_ps=[])
    with refused("malformed", "notes", "author"):
        read(delays_ps=[], gain=1, notes={})


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"version": True}, "version"),
        *(
            ({"gain": wrong}, "gain")
            for wrong in ("2", "nan", math.nan, math.inf, True, 10**30, 10**400, [1])
        ),
        *(({"notes": {"author": "A", "rating": wrong}}, "notes.rating") for wrong in (1.5, "1", 2**63)),
        ({"notes": {"author": "A", "ratng": 1}}, "notes.ratng"),
        ({"delays_ps": [1, None]}, "delays_ps[1]"),
        ({"delays_ps": [1, "2"]}, "delays_ps[1]"),
    ],
)
def test_nothing_is_coerced_or_skipped(change, field):
    with refused("malformed", field):
        read(**{"delays_ps": [], "gain": 1} | change)


def test_a_later_version_is_refused():
    with refused("newer_version", "a.json", 4, 3):
        read(4)


@dataclass(frozen=True)
class Filter:
    signs: NDArray[np.int8]
    weights: NDArray[np.float64] | None


def read_filter(**fields):
    document = {"format": "snspd-pnr cable", "version": 3, "signs": [1, -1], "weights": None} | fields
    return CABLE.loads(Filter, json.dumps(document), "a.json")


def test_arrays_get_their_annotated_type():
    found = read_filter(weights=[[1, 2]])
    assert (found.signs.dtype, found.weights.dtype, found.weights.tolist()) == (np.int8, np.float64, [[1, 2]])
    assert read_filter().weights is None


@pytest.mark.parametrize(
    ("field", "wrong"),
    [("signs", wrong) for wrong in ([0.5], [300], None, ["1"], [True])]
    + [("weights", wrong) for wrong in ([math.nan], [[1], [1, 2]], {"a": 1}, ["inf"])],
)
def test_a_damaged_array_is_named(field, wrong):
    with refused("malformed", field):
        read_filter(**{field: wrong})
