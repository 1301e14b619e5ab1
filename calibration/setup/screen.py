"""A quick look at a recording as it is counted. It says only whether the judge needs to see it.

It samples the clicks, and reads each block of them, and each group of blocks, in a single linear step.
"""

import numpy as np
from numpy.typing import NDArray

from ..calibration import Calibration
from ..peaks.shapes import Floats
from ..windows import Windows
from .condition import LEAST_PEAK_CLICKS, LOUDER, OTHER_SHAPE
from .harm import MOST_SHARE
from .judge import TOLERATED_HEIGHT
from .known_peaks import MOST_STRAYS, NO_SINGLES
from .memory import Margins
from .readings import ROUNDING, gain_and_delay_evidence, is_telling, known_peaks, read_pulses, white_noise

FEWEST_BLOCKS, BLOCK_RECORDS = 16, 40_000  # a block has at most so many records
BLOCK_PROJECTIONS, BLOCK_WINDOWS = 2000, 48  # that are kept of each block
LEAST_BLOCK, GROUP = 500, 4  # in projections, and in blocks
RUN, STANDS_OUT = 128, 5.5  # projections, and standard errors
LONG_GAP = 25  # times the mean distance between two clicks
CHANCE = 3.5  # standard errors that are put down to chance
PART_OF_MARGIN, PART_OF_WIDTH = 0.3, 0.1
LEAST_USABLE = 0.3  # of a block's clicks
BASELINE_ROOM = 0.005  # of the pulse's height
MISFIT = 0.02  # chi-square for each click


class Screen:
    """Give it each chunk of a recording of so many `records`, in order, and then ask."""

    def __init__(self, calibration: Calibration, records: int) -> None:
        self._calibration, self._records = calibration, records
        self._blocks = max(FEWEST_BLOCKS, records // BLOCK_RECORDS)
        self._seen = self._clicks = self._on_time = 0
        self._places: list[NDArray[np.intp]] = []
        self._projected_ps: list[Floats] = []
        self._samples: list[tuple[NDArray[np.intp], Floats, Windows]] = []

    def add(
        self, windows: Windows, projected_ps: Floats, click: NDArray[np.bool_], on_time: NDArray[np.bool_]
    ) -> None:
        rows, part = np.flatnonzero(on_time), self._blocks * len(click) / self._records
        self._clicks, self._on_time = self._clicks + int(np.count_nonzero(click)), self._on_time + len(rows)
        rows = rows[:: 1 + int(len(rows) / (part * BLOCK_PROJECTIONS + 1))]
        rows = rows[is_telling(self._calibration, windows.since_click[rows])]
        self._places.append(self._seen + rows)
        self._projected_ps.append(projected_ps[rows])
        rows = rows[:: 1 + int(len(rows) / (part * BLOCK_WINDOWS + 1))]
        self._samples.append((self._seen + rows, projected_ps[rows], windows.rows(rows)))
        self._seen += len(click)

    def is_suspicious(self) -> bool:
        if not self._records:
            return False
        places = np.concatenate(self._places)
        if len(places) < LEAST_PEAK_CLICKS or self._on_time < 0.75 * self._clicks:
            return True
        gaps = np.diff(places, prepend=0, append=self._records)
        if gaps.max() > LONG_GAP * self._records / len(places):
            return True
        blocks = min(max(len(places) // LEAST_BLOCK, 1), self._blocks)
        starts = np.arange(blocks) * len(places) // blocks
        return self._steps_briefly() or self._peaks_differ(starts) or self._pulses_differ(places[starts])

    def _steps_briefly(self) -> bool:
        """Whether the mean projection of a few clicks in a row stands out, as it also does in other light."""
        projected_ps = np.concatenate(self._projected_ps)
        runs = projected_ps[len(projected_ps) % RUN :].reshape(-1, RUN)
        if len(runs) < GROUP:
            return False
        means_ps = runs.mean(axis=1)
        first_ps = projected_ps[:RUN].mean()
        middle_ps, spread_ps = np.median(means_ps), runs[:: 1 + len(runs) // FEWEST_BLOCKS].std()
        return bool(
            np.abs(np.append(means_ps, first_ps) - middle_ps).max() > STANDS_OUT * spread_ps / np.sqrt(RUN)
        )

    def _peaks_differ(self, starts: NDArray[np.intp]) -> bool:
        if (peaks := known_peaks(self._calibration)) is None:
            return False
        edges_ps, bins = peaks.edges_ps, len(peaks.edges_ps) + 1
        places = (np.concatenate(self._projected_ps) - edges_ps[0]) / (edges_ps[1] - edges_ps[0]) + 1
        blocks = np.split(places.clip(0, bins - 1).astype(np.intp), starts[1:])
        counts = _pooled(np.array([np.bincount(block, minlength=bins) for block in blocks]))
        found = peaks.read(counts)

        shift_ps, stretch, variance = _beyond_chance(
            found.movements, _errors(found.covariances) * (1, 1, 0.6)
        ).T
        room_ps = max(peaks.width_ps, peaks.gap_ps / 5)
        moved = (shift_ps + stretch * peaks.gap_ps) / room_ps + variance / room_ps**2
        chi_square = ((counts - found.expected) ** 2 / (found.expected + 1)).sum(axis=1)
        misfit = (chi_square - bins - 2 * CHANCE * np.sqrt(2 * bins)) / counts.sum(axis=1)
        singles, flat = found.weights[:, 0], found.weights[-1, -1]
        return bool(
            (moved > PART_OF_WIDTH).any()
            or (misfit > MISFIT).any()
            or (singles < NO_SINGLES / 2).any()
            or flat > MOST_STRAYS + 3 / np.sqrt(counts[-1].sum())
        )

    def _pulses_differ(self, first_records: NDArray[np.intp]) -> bool:
        calibration = self._calibration
        if (setup := calibration.setup) is None:
            return False
        places, projected_ps, parts = zip(*self._samples, strict=True)
        windows, memory = Windows.joined(parts), setup.snspd
        pulses, sync = read_pulses(calibration, windows, np.concatenate(projected_ps))
        block = np.searchsorted(first_records[1:], np.concatenate(places), "right")
        members = _pooled(np.arange(len(first_records))[:, None] == block)
        usable = members * pulses.usable
        clicks = np.maximum(usable.sum(axis=1), 1)
        if (clicks < LEAST_USABLE * members.sum(axis=1)).any():
            return True

        departures = usable @ pulses.departures / clicks[:, None]
        shape = np.sqrt((departures**2).mean(axis=1)) - 2 * memory.scatter / np.sqrt(clicks)
        louder = _clear_means(members, white_noise(calibration, windows.snspd) - memory.noise)
        if (shape - memory.light_scatter > OTHER_SHAPE * memory.height / 2).any():
            return True
        if (louder > (LOUDER - 1) * (memory.noise + ROUNDING)).any():
            return True

        # The part of its margin that each block has used up, over all quantities together.
        gain_room, delay_room, sync_room = _narrower_margins(setup.margins)
        information, evidence = gain_and_delay_evidence(memory, departures @ memory.probes.T, clicks)
        covariances = np.linalg.inv(information + np.diag([1, 1e-6]))
        changes = _beyond_chance((covariances @ evidence[..., None])[..., 0], _errors(covariances))
        used = changes @ [1 / gain_room, 1 / delay_room]
        if calibration.relies_on_baseline:
            used += _clear_means(usable, pulses.baseline) / (BASELINE_ROOM * memory.height)
        if sync is not None and setup.sync is not None:
            # The trigger level lies at about a quarter of the height, so the baseline counts fourfold.
            lifted = 4 * _clear_means(members, sync.baseline) / setup.sync.height
            used += (_clear_means(members, sync.height) + lifted) / sync_room
            used += (
                _clear_means(members, np.sign(sync.sizes - LOUDER * (setup.sync.scatter + ROUNDING)).clip(0))
                > 0.5
            )
        return bool((used > PART_OF_MARGIN).any())


def _narrower_margins(margins: Margins | None) -> tuple[float, float, float]:
    """Of gain, delay and sync height."""
    if margins is None:
        return TOLERATED_HEIGHT, np.inf, TOLERATED_HEIGHT
    gain, delay_ps, sync = (min(np.abs(one)) for one in (margins.gain, margins.delay_ps, margins.sync_height))
    return min(gain, MOST_SHARE), delay_ps, min(sync, MOST_SHARE)


def _errors(covariances: NDArray[np.floating]) -> Floats:
    return np.asarray(np.sqrt(covariances.diagonal(axis1=1, axis2=2)), np.float64)


def _pooled(blocks: NDArray[np.integer] | NDArray[np.bool_]) -> Floats:
    """The rows, then the sum of each `GROUP` of them, and so on up to the sum of all."""
    levels = [blocks.astype(np.float64)]
    while len(levels[-1]) > 1:
        levels.append(np.add.reduceat(levels[-1], np.arange(0, len(levels[-1]), GROUP)))
    return np.concatenate(levels)


def _beyond_chance(values: Floats, errors: Floats) -> Floats:
    return np.maximum(np.abs(values) - CHANCE * errors, 0)


def _clear_means(members: Floats, values: Floats) -> Floats:
    """For each row of `members`, how far the mean of its `values` lies from 0 beyond chance."""
    counts = np.maximum(members.sum(axis=1), 1)
    spread = np.sqrt(np.mean(np.diff(values) ** 2) / 2) if len(values) > 1 else np.inf
    return _beyond_chance(members @ values / counts, spread / np.sqrt(counts))
