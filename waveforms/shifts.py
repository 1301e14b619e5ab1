"""Cuts windows out of records, and moves records in time.

Each fractional shift here has its own trade-off, and calibrations depend on its exact numbers:

- `shifted`: one shift for all rows, with a long sinc kernel. It is the one to use by default.
- `shifted_each`: a shift for each row, with a short kernel in single precision, for many short windows.
- `fourier_shift`: a shift for each row, by the FFT, as in the paper's offline method.
- `shift_matrix`: linear interpolation, as a matrix that can be applied to weights instead of the records.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..support.arguments import as_numbers
from .digitizer import ANY_ADC_RANGE
from .lazy import Records, mapped_records
from .traces import Traces

SINC_LOBES = 8
MIN_PADDING = 16


def take_windows(records: NDArray[Any], starts: NDArray[np.intp], length: int) -> NDArray[Any]:
    """`length` samples of each record, from its own start."""
    starts = np.clip(starts, 0, records.shape[1] - length)
    return take_runs(records, np.arange(len(records)), starts, length)


def take_runs(records: NDArray[Any], rows: NDArray[np.intp], starts: Any, length: int) -> NDArray[Any]:
    """`length` samples from each of `rows`. Each run is copied as one item, which is much quicker."""
    flat = np.ascontiguousarray(records).reshape(-1)
    if not len(rows) or not length:
        return np.zeros((len(rows), length), flat.dtype)
    runs = np.ndarray(len(flat) - length + 1, f"V{length * flat.itemsize}", flat, strides=flat.strides)
    taken: NDArray[Any] = runs[rows * records.shape[1] + starts].view(flat.dtype).reshape(-1, length)
    return taken


def cut_later(windows: NDArray[Any], later: NDArray[np.intp]) -> NDArray[Any]:
    """Each window, cut so many whole samples later. A parabola through its end supplies the missing ones."""
    reach = int(np.abs(later).max())
    fitted = min(3 * reach + 1, windows.shape[1])
    onward = np.vander(np.arange(-reach, 0), 3) @ np.linalg.pinv(np.vander(np.arange(fitted), 3))
    padded = np.hstack([windows[:, :fitted] @ onward.T, windows, windows[:, -fitted:] @ onward[::-1, ::-1].T])
    return take_windows(padded, reach + later, windows.shape[1])


def shifted(records: NDArray[Any], samples: float) -> NDArray[np.float64]:
    """Each row, later by so many samples. Beyond its ends, a row is taken to be flat."""
    whole = round(samples)
    moved = records.take(np.arange(records.shape[1]) - whole, axis=1, mode="clip") if whole else records
    values = moved.astype(np.float64)
    if samples == whole:
        return values
    lag = np.arange(-SINC_LOBES, SINC_LOBES + 1) - (samples - whole)
    kernel = _lanczos(lag, SINC_LOBES)
    return np.asarray(scipy.ndimage.convolve1d(values, kernel / kernel.sum(), mode="nearest"))


def shifted_each(windows: NDArray[np.float32], moved: NDArray[np.float64]) -> NDArray[np.float32]:
    """Each row, earlier by its own number of samples in `moved`."""
    length, taps = windows.shape[1], 1 + np.arange(-SINC_LOBES // 2, SINC_LOBES // 2)
    shapes = np.zeros_like(windows)
    block = 4096  # rows, which stay in the processor's cache
    for start in range(0, len(windows), block):
        rows = slice(start, start + block)
        whole, part = np.divmod(moved[rows, None], 1)
        weights = _lanczos(part - taps, SINC_LOBES // 2).astype(np.float32)
        weights /= weights.sum(axis=1, keepdims=True)
        columns = whole.astype(np.intp) + np.arange(taps[0], length + taps[-1])
        padded = np.take_along_axis(windows[rows], columns.clip(0, length - 1), axis=1)
        for tap in range(len(taps)):
            shapes[rows] += weights[:, tap, None] * padded[:, tap : tap + length]
    return shapes


def fourier_shift(records: ArrayLike, samples: ArrayLike) -> NDArray[np.float32]:
    """Each row, moved earlier by its own fractional number of samples.

    A smooth return from the last sample to the first closes each row, or the step between them would ring.
    """
    count, length = as_numbers(records, "records", 2).shape
    size = scipy.fft.next_fast_len(length + MIN_PADDING, real=True)
    closed = np.empty((count, size), np.float32)
    closed[:, :length] = records
    back = (1 - np.cos(np.linspace(0, np.pi, size - length, dtype=np.float32))) / 2
    closed[:, length:] = closed[:, length - 1 : length] * (1 - back) + closed[:, :1] * back
    shifts = as_numbers(samples, "samples").astype(np.float32)
    angle = np.outer(shifts, (2 * np.pi * scipy.fft.rfftfreq(size)).astype(np.float32))
    spectrum = scipy.fft.rfft(closed) * (np.cos(angle) + 1j * np.sin(angle))
    return np.asarray(scipy.fft.irfft(spectrum, size)[:, :length], np.float32)


def shift_matrix(samples: float, length: int) -> NDArray[np.float64]:
    """`windows @ matrix` makes windows of this length later by so many samples. Their ends are held."""
    source = np.clip(np.arange(length) - samples, 0, length - 1)
    return np.asarray(np.maximum(1 - np.abs(np.arange(length)[:, None] - source), 0))


def delayed(traces: Traces, samples: NDArray[np.float64], *, move_sync: bool) -> Traces:
    """The recording with its SNSPD pulses later by `samples`, which has a value for each equal part of it.

    move_sync: make any sync pulse earlier instead. Only the difference counts where the clock runs free,
        and a smooth sync pulse interpolates far better than the SNSPD's edge.
    """
    if not move_sync or traces.sync is None:
        return replace(traces, snspd=_interpolated(traces.snspd, samples, traces.name))
    limits = traces.sync_range or (ANY_ADC_RANGE if traces.sync.dtype == np.int16 else None)
    return replace(traces, sync=_interpolated(traces.sync, -samples, traces.name), sync_range=limits)


def _interpolated(source: Records, samples: NDArray[np.float64], name: str) -> Records:
    def convert(records: NDArray[Any], first_row: int) -> NDArray[np.float64]:
        parts = np.arange(first_row, first_row + len(records)) * len(samples) // source.shape[0]
        pieces = np.split(records, np.flatnonzero(np.diff(parts)) + 1)
        return np.vstack([*map(shifted, pieces, samples[np.unique(parts)])])

    return mapped_records(source, convert, source.shape[1], source.dtype, name)


def _lanczos(lag: NDArray[np.floating], lobes: int) -> NDArray[np.float64]:
    return np.asarray(np.sinc(lag) * np.sinc(lag / lobes) * (np.abs(lag) < lobes))
