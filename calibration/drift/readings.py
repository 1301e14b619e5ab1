"""Compares each record's windows with the pulses that a calibration remembers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...waveforms.traces import Traces
from ..calibration import Calibration
from ..peaks.shapes import Floats
from ..projection import corrected_sum_ps, is_click, is_on_time
from ..pulse_template import Setup, pulse_terms
from ..windows import Windows, cut_windows
from .response import Movement

ODD = 2.5  # times the usual departure: a dark count beside the pulse, which would sway a mean
ROUNDING = 0.3  # codes rms, the least noise that there is
ROUGHNESS = np.sqrt(12 / np.pi)  # the mean absolute second difference of white noise of unit rms


@dataclass(frozen=True, kw_only=True, eq=False)
class Sight:
    """Records as a calibration sees them.

    on_time: the clicks that came with the laser pulse.
    telling: those of them that can be compared with the calibration's (see `is_telling`).
    """

    windows: Windows
    projected_ps: Floats
    click: NDArray[np.bool_]
    on_time: NDArray[np.bool_]
    telling: NDArray[np.bool_]

    @classmethod
    def of(cls, calibration: Calibration, records: Traces) -> "Sight":
        return cls.in_windows(
            calibration, Windows.joined([cut_windows(calibration, c) for c in records.chunks()])
        )

    @classmethod
    def in_windows(cls, calibration: Calibration, windows: Windows) -> "Sight":
        click = is_click(calibration, windows)
        on_time = click & is_on_time(calibration, windows)
        return cls(
            windows=windows,
            projected_ps=corrected_sum_ps(calibration, windows),
            click=click,
            on_time=on_time,
            telling=on_time & is_telling(calibration, windows.since_click),
        )


def effect_between(before: Sight, after: Sight) -> tuple[Movement, float]:
    """From the same records without and with a change: how it moves clicks, and the share that it loses."""
    lost, both = (
        np.sum(before.on_time & ~after.on_time) / max(before.on_time.sum(), 1),
        before.telling & after.on_time,
    )
    terms, moved = (
        np.vander(before.projected_ps[both], 2, True),
        (after.projected_ps - before.projected_ps)[both],
    )
    amounts = np.linalg.lstsq(terms, moved)[0]
    return Movement(
        amounts[0], amounts[1], np.sum((moved - terms @ amounts) ** 2) / max(len(moved), 1)
    ), float(lost)


def is_telling(calibration: Calibration, since_click: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Whether the calibration's peaks hold for clicks that came so long after the last."""
    if calibration.setup is not None and calibration.setup.since_click is None:
        return has_recovered(calibration, since_click)
    return (since_click < 0) | (since_click >= calibration.recovery.flag_below)


def has_recovered(calibration: Calibration, since_click: NDArray[np.integer]) -> NDArray[np.bool_]:
    recovery = calibration.recovery
    recovered = max(recovery.flag_below, recovery.step * len(recovery.corrections_ps))
    return (since_click < 0) | (since_click >= recovered)


class SyncReadings(NamedTuple):
    """For each record: how much higher its sync pulse is than the remembered one, as a share, and its
    baseline, in codes; how many samples later it lies in its window; and what all that leaves unexplained.
    """

    height: Floats
    baseline: Floats
    time: Floats
    departures: Floats

    @classmethod
    def of(cls, pulse: Floats, rest: float, windows: NDArray[np.int16]) -> "SyncReadings":
        """Against this mean `pulse`, whose baseline is `rest`."""
        slope = np.gradient(pulse)
        terms = np.array([pulse - rest, np.ones(len(pulse)), -slope, np.gradient(slope)])
        differences = windows - pulse
        amounts = differences @ np.linalg.pinv(terms)
        height, baseline, time, _ = amounts.T
        return cls(height, baseline, time / np.maximum(1 + height, 0.1), differences - amounts @ terms)


class PulseReadings(NamedTuple):
    """For each click: how its SNSPD window departs from the expected pulse, whose baseline may differ.

    usable: whether the memory covers its projection, and it departs no more than most do.
    """

    departures: Floats
    baseline: Floats
    usable: NDArray[np.bool_]


def read_pulses(setup: Setup, clicks: Windows, projected_ps: Floats) -> PulseReadings:
    memory, sync, length = setup.snspd, setup.sync, clicks.snspd.shape[1]
    time = (
        SyncReadings.of(sync.pulse, sync.baseline, clicks.sync).time if sync else np.zeros(len(projected_ps))
    )
    departures = clicks.snspd - pulse_terms(memory.span_ps, sync, projected_ps, time) @ memory.pulses
    baseline = departures @ np.full(length, 1 / length)
    departures -= baseline[:, None]
    if setup.since_click is not None:  # they sit on a tail, whose height depends on the light
        curves = np.linalg.qr(np.vander(np.linspace(-1, 1, length), 3))[0]
        departures -= departures @ curves @ curves.T
    sizes, usable = rms(departures), (memory.span_ps[0] <= projected_ps) & (projected_ps <= memory.span_ps[1])
    if count := np.count_nonzero(usable):
        usable &= sizes <= ODD * max(memory.scatter, np.partition(sizes[usable], count // 2)[count // 2])
    return PulseReadings(departures, baseline, usable)


def mean_departure(departures: Floats) -> float:
    """The rms of the mean row, beyond what chance can make it."""
    by_chance = 3 * math.sqrt(departures.var(axis=0).mean() / len(departures))
    return max(math.sqrt(np.mean(departures.mean(axis=0) ** 2)) - by_chance, 0)


def rms(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1]) if len(rows) else [])


def white_noise(calibration: Calibration, windows: NDArray[np.int16]) -> Floats:
    """Each SNSPD window's noise, from the roughness of its baseline. It is 0 if that is too short to tell."""
    quiet = windows[:, : calibration.recovery.lookback - calibration.snspd.offset + 1].astype(np.float64)
    if quiet.shape[1] < 3:
        return np.zeros(len(windows))
    return np.asarray(np.abs(np.diff(quiet, 2)).mean(axis=1) / ROUGHNESS)
