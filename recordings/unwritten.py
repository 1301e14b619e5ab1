"""Refuses the records of an array that was set up in advance and never filled. They would be "no click"."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import InputError
from ..waveforms.lazy import LazyRecords, block, rows_per_chunk
from ..waveforms.traces import LONGEST_RECORD, Records
from .contents import FileChannel
from .pulses import some_records

SHORTEST_RECORD = 16
BASELINE_SAMPLES = 8
JUDGED_SAMPLES = 1 << 18
JUDGED_RECORDS = 256
NEGLIGIBLE = 1e-9  # the chance that noise leaves the last records empty


def refusing_unwritten(channel: FileChannel) -> FileChannel:
    """The channel, which raises on reading a record that is all `fill`, unless a quiet ADC explains that.

    It is for detectors. An empty record of the sync has no trigger, and so gets no verdict anyway.
    """
    records, fill = channel.records, channel.fill
    count, samples = records.shape
    if count < 2 or not SHORTEST_RECORD <= samples <= LONGEST_RECORD:
        return channel

    @cache
    def is_noisy() -> bool:
        """Whether no other record comes near to being empty. Real noise comes and goes, so no model tells."""
        filled = some_records(records, max(JUDGED_SAMPLES, 2 * samples)) == fill
        others = filled[~filled.all(axis=1)]
        if not others.size:
            return False
        usual = 0.5 if len(others) >= JUDGED_RECORDS else 0.1  # a few records may miss the quiet ones
        return bool(others[:, :BASELINE_SAMPLES].mean() < usual and others.mean(axis=1).max() < 0.75)

    def read(rows: range, columns: range) -> NDArray[Any]:
        values = block(records, rows, columns)
        suspects = np.flatnonzero((values[:, 0] == fill) & (values[:, -1] == fill))
        suspects = suspects[(values[suspects] == fill).all(axis=1)] + rows.start
        row = None
        if len(suspects) and is_noisy():
            row = next((at for at in suspects.tolist() if (records[at : at + 1] == fill).all()), None)
        elif count - 1 in suspects[-1:]:
            row = _unwritten_end(records, fill)
        if row is not None:
            raise InputError(
                f"{channel.path}: part of {channel.name} was never written: record {row:,} (counted "
                f"from 0) is all {fill:g}, while others show noise. Save only the filled records."
            )
        return values

    checked = LazyRecords(records.shape, records.dtype, read)
    if isinstance(records, np.ndarray):
        read(range(count), range(samples))
    elif channel.format == "HDF5":  # in other formats, this may mean unpacking all
        checked[count - 1 :]
    return replace(channel, records=checked)


def _unwritten_end(records: Records, fill: float) -> int | None:
    """The first of the empty records that end the recording, if chance cannot explain so many."""
    count, step = records.shape[0], rows_per_chunk(records)
    for stop in range(count, 0, -step):
        start = max(stop - step, 0)
        if len(written := np.flatnonzero((records[start:stop] != fill).any(axis=1))):
            end = start + int(written[-1]) + 1
            # A record is empty no more often than its first samples are. Without noise, any number may be.
            baselines = block(records, range(max(end - JUDGED_RECORDS, 0), end), range(BASELINE_SAMPLES))
            share = (baselines == fill).mean()
            return end if share < 0.99 and max(share, 0.5) ** (count - end) < NEGLIGIBLE else None
    return None
