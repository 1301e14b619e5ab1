"""Checks that several detectors' records are of the same laser pulses."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..support.errors import InputError
from ..waveforms.traces import RATE_TOLERANCE, Traces
from .detector_names import check_names

COMPARED_RECORDS = 8


def on_one_sync(detectors: Mapping[str, Traces]) -> dict[str, Traces]:
    """The same recordings. Each of several has its detector in its `name`, so that messages say which."""
    check_names(list(detectors))
    (first_name, first), *others = detectors.items()
    if not others:
        return dict(detectors)
    for name, one in others:
        if what := _difference(first, one):
            raise InputError(
                f"{first.name}: the records of {first_name} and {name} differ in {what}. Give the same laser "
                "pulses for all detectors, recorded together with one sync."
            )
    return {
        name: one if one.name.endswith(f" ({name})") else replace(one, name=f"{one.name} ({name})")
        for name, one in detectors.items()
    }


def _difference(one: Traces, other: Traces) -> str | None:
    if not math.isclose(one.sample_rate, other.sample_rate, rel_tol=RATE_TOLERANCE):
        return f"sample rate ({one.sample_rate:g} and {other.sample_rate:g} Hz)"
    if len(one) != len(other):
        return f"number ({len(one):,} and {len(other):,})"
    for key in ("unit", "sync_offset", "trigger_level", "sync_range"):
        if getattr(one, key) != getattr(other, key):
            return f"{key} ({getattr(one, key)} and {getattr(other, key)})"
    if one.sync is other.sync:
        return None
    if one.sync is not None and other.sync is not None and one.sync.shape == other.sync.shape:
        # Noise makes each record unique, so a few tell whether it is the same channel.
        rows = np.linspace(0, len(one) - 1, min(COMPARED_RECORDS, len(one))).astype(int).tolist()
        if all(np.array_equal(one.sync[at : at + 1], other.sync[at : at + 1], equal_nan=True) for at in rows):
            return None
    return "their sync channel"
