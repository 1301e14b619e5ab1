"""Rough figures of a channel's pulses, which need no calibration."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .lazy import CHUNK_SAMPLES, Records, block, is_measured

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PULSE_SIGMAS = 6.5
SEGMENTS = 8  # into which a record is split to find its quietest part
PLACES = 8  # in the recording, from which records are taken
EXAMPLES = 100


@dataclass(frozen=True, kw_only=True)
class PulseSummary:
    """What a channel's records show.

    polarity: +1 or -1; 0 without pulses.
    fraction: of the records, those with a pulse.
    asymmetry: a pulse's steepest rise over its steepest fall. A detector's is large.
    """

    polarity: int
    fraction: float
    asymmetry: float


def some_records(records: Records, samples: int = CHUNK_SAMPLES) -> NDArray[np.float64]:
    """Records from all over the recording, up to `samples` in all. NaN and overloads become 0."""
    count, columns = records.shape[0], range(min(records.shape[1], samples))
    run = max(samples // len(columns) // PLACES, 1)
    if count <= run * PLACES and count * len(columns) <= samples:
        starts, run = [0], count
    else:
        places = min(PLACES, max(samples // len(columns), 1))
        starts = np.unique(np.linspace(0, count - run, places).astype(int)).tolist()
    rows = np.concatenate([block(records, range(start, start + run), columns) for start in starts])
    with np.errstate(invalid="ignore"):
        return np.where(is_measured(rows), rows, 0).astype(np.float64)


def find_pulses(sample: NDArray[np.float64]) -> PulseSummary:
    """Find the records that leave their starting level by far more than the quietest segment's noise."""
    nothing = PulseSummary(polarity=0, fraction=0.0, asymmetry=0.0)
    steps = np.abs(np.diff(sample[:64], axis=1))
    if sample.shape[1] < 2 * SEGMENTS or not steps.any():
        return nothing
    segments = np.array_split(sample, min(max(sample.shape[1] // 16, 2), SEGMENTS), axis=1)
    noise = min(float(np.median(segment.std(axis=1, ddof=1))) for segment in segments)
    if sample.shape[1] > 4096:  # a long record may have pulses in every segment
        pieces = sample[:, : sample.shape[1] // 16 * 16].reshape(-1, 16)
        noise = min(noise, 2 * float(np.median(pieces.std(axis=1, ddof=1))))
    # A coarse ADC shows no noise at all, but still flickers by a code.
    noise = max(noise, min(float(steps[steps > 0].min()) / 2, float(np.ptp(sample)) / 50))
    excursion = sample - np.median(segments[0], axis=1, keepdims=True)
    height = np.abs(excursion).max(axis=1)
    pulsed = height > PULSE_SIGMAS * noise
    if not pulsed.any():
        return nothing
    pulses = excursion[pulsed]
    if len(sample) > PLACES:  # triggered records start on their baseline, even if the pulse fills a segment
        pulses -= np.median(pulses[:, :8], axis=1, keepdims=True)
    height = np.abs(pulses).max(axis=1)
    # The first large swing gives the sign: ringing may go as far the other way.
    first = np.argmax(np.abs(pulses) > 0.6 * height[:, None], axis=1)
    polarity = 1 if pulses[np.arange(len(pulses)), first].sum() > 0 else -1
    slopes = polarity * (pulses[:, 2:] - pulses[:, :-2])
    asymmetry = float(np.median(slopes.max(axis=1) / np.maximum(-slopes.min(axis=1), noise)))
    return PulseSummary(polarity=polarity, fraction=float(pulsed.mean()), asymmetry=asymmetry)


def pick_examples(sample: NDArray[np.float64]) -> NDArray[np.float64]:
    """Evenly spaced records and those with the largest swing, so that a dim recording's few clicks show."""
    spread = np.linspace(0, len(sample) - 1, EXAMPLES - 10).astype(np.intp)
    return sample[np.union1d(spread, np.argsort(np.ptp(sample, axis=1))[-10:])]


def draw_records(
    ax: "Axes", rows: NDArray[np.float64], start: int, rate: float | None, unit: str, color: int
) -> None:
    """Lay the rows over each other. `start` is the number of their first sample."""
    from matplotlib.ticker import EngFormatter  # slow to import

    time = (start + np.arange(rows.shape[1])) / (rate or 1)
    ax.plot(time, rows.T, color=f"C{color % 10}", linewidth=0.7, alpha=max(len(rows) ** -0.5, 0.2))
    ax.set_xlabel("Time" if rate else "Sample")
    ax.set_ylabel("Signal (V)" if unit == "volts" else "Signal (ADC codes)")
    ax.xaxis.set_major_formatter(EngFormatter("s" if rate else ""))
    ax.margins(x=0)
