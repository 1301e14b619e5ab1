"""Applies a calibration in floating point: the reference that the core's integers approximate."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from ..recordings import TracesLike, read_traces
from ..waveforms.traces import Traces
from .calibration import Calibration, CalibrationLike, Recovery, as_calibration
from .windows import Windows, cut_windows, prepared, trigger_bank

NO_VERDICT = -1


@dataclass(frozen=True, kw_only=True, eq=False)
class Projected:
    """One entry for each record.

    found: whether it has a usable trigger. Without one, `projected_ps` is NaN.
    photons: 0 for no click, the top class for "or more", -1 for no verdict.
    """

    found: NDArray[np.bool_]
    click: NDArray[np.bool_]
    clipped: NDArray[np.bool_]
    projected_ps: NDArray[np.float64]
    photons: NDArray[np.int8]


def project(calibration: CalibrationLike, traces: TracesLike) -> NDArray[np.float64]:
    """Each record's projection in ps; NaN where it has no usable trigger. Both arguments may be files."""
    return project_events(as_calibration(calibration), read_traces(traces)).projected_ps


def project_events(calibration: Calibration, traces: Traces) -> Projected:
    """Each record's projection, click test and photon number."""
    traces = prepared(calibration, traces)
    chunks = traces.chunks() if len(traces) else [traces]
    parts = [_project_chunk(calibration, cut_windows(calibration, chunk)) for chunk in chunks]
    names = [field.name for field in fields(Projected)]
    return Projected(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


def banks_of(calibration: Calibration, windows: Windows) -> NDArray[np.int64]:
    if calibration.trigger is None:
        return np.zeros(len(windows.found), np.int64)
    return trigger_bank(windows.before, windows.after, calibration.trigger.level, calibration.banks)


def is_click(calibration: Calibration, windows: Windows) -> NDArray[np.bool_]:
    response = windows.snspd @ calibration.click.signs.astype(np.int32)
    return (response >= calibration.click.threshold) & windows.found


def is_on_time(calibration: Calibration, windows: Windows) -> NDArray[np.bool_]:
    """Whether each click came with the laser pulse. It means nothing for a record without a click."""
    if (test := calibration.arrival) is None:
        return np.ones(len(windows.found), np.bool_)
    response = windows.snspd @ test.signs.astype(np.int32)
    return (test.low <= response) & (response <= test.high)


def is_clipped(calibration: Calibration, windows: Windows) -> NDArray[np.bool_]:
    clipped = np.zeros(len(windows.found), np.bool_)
    for channel, codes in zip(calibration.channels, (windows.snspd, windows.sync), strict=False):
        clipped |= ((codes <= channel.clip_low) | (codes >= channel.clip_high)).any(axis=1)
    return clipped & windows.found


def weighted_sum_ps(calibration: Calibration, windows: Windows) -> NDArray[np.float64]:
    """The projection before the recovery correction."""
    banks = banks_of(calibration, windows)
    total = np.array(calibration.bias_ps, np.float64)[banks]
    for bank in range(calibration.banks):
        rows = banks == bank
        for channel, codes in zip(calibration.channels, (windows.snspd, windows.sync), strict=False):
            total[rows] += np.einsum("ij,j->i", codes[rows], channel.weights_ps[bank])
    return total


def correction_ps(recovery: Recovery, since_click: NDArray[np.int64]) -> NDArray[np.float64]:
    table = np.array([*recovery.corrections_ps, 0.0])
    return table[np.where(since_click < 0, -1, np.minimum(since_click // recovery.step, len(table) - 1))]


def corrected_sum_ps(calibration: Calibration, windows: Windows) -> NDArray[np.float64]:
    return weighted_sum_ps(calibration, windows) + correction_ps(calibration.recovery, windows.since_click)


def _project_chunk(calibration: Calibration, windows: Windows) -> Projected:
    projected_ps = corrected_sum_ps(calibration, windows)
    projected_ps[~windows.found] = np.nan
    click = is_click(calibration, windows)
    photons = np.where(windows.found & ~click, 0, NO_VERDICT).astype(np.int8)
    counted = click & is_on_time(calibration, windows)
    for number, (low, high) in enumerate(calibration.intervals_ps, 1):
        photons[counted & (low <= projected_ps) & (projected_ps < high)] = number
    return Projected(
        found=windows.found,
        click=click,
        clipped=is_clipped(calibration, windows),
        projected_ps=projected_ps,
        photons=photons,
    )
