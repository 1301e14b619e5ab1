"""Draws some records of a recording, laid over each other."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

from ..support.atomic import PathLike
from ..support.checksums import PICTURE
from ..support.errors import InputError
from ..support.outputs import sealed_output
from ..waveforms.traces import Traces, require_samples
from .inspection import Inspection, pick_examples
from .pulses import some_records

MOST_PANELS = 16


def draw_traces(traces: Traces, ax: Axes) -> Axes:
    """Both channels on one time axis, which counts from the trigger if the recording states its offsets."""
    require_samples(traces)
    both = ("snspd", traces.snspd, traces.snspd_offset), ("sync", traces.sync, traces.sync_offset)
    for place, (name, records, offset) in enumerate(both):
        if records is not None:
            examples = pick_examples(some_records(records))
            _draw(ax, examples, offset or 0, traces.sample_rate, traces.unit, place)
            ax.plot([], color=f"C{place}", label=name)
    ax.set_title(traces.name, parse_math=False)
    ax.legend(loc="upper right")
    return ax


def save_picture(path: PathLike, inspection: Inspection, *, overwrite: bool = False) -> None:
    """Write a picture with one panel for each channel."""
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} is not the name of a picture. End it in .png, .pdf or .svg.")
    channels = inspection.channels[:MOST_PANELS]
    figure = Figure(figsize=(8, 0.6 + 2.2 * len(channels)), layout="constrained")
    figure.suptitle(inspection.name, parse_math=False)
    for place, channel in enumerate(channels):
        panel = figure.add_subplot(len(channels), 1, place + 1)
        _draw(panel, channel.examples, 0, channel.sample_rate, channel.unit, place)
        title = f"{channel.name}: {len(channel.examples):,} of {channel.records:,} records"
        panel.set_title(title, loc="left", parse_math=False)
    with sealed_output(path, PICTURE, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=130)


def _draw(ax: Axes, rows: NDArray[np.float64], start: int, rate: float | None, unit: str, color: int) -> None:
    time = (start + np.arange(rows.shape[1])) / (rate or 1)
    ax.plot(time, rows.T, color=f"C{color % 10}", linewidth=0.7, alpha=max(len(rows) ** -0.5, 0.2))
    ax.set_xlabel("Time" if rate else "Sample")
    ax.set_ylabel("Signal (V)" if unit == "volts" else "Signal (ADC codes)")
    ax.xaxis.set_major_formatter(EngFormatter("s" if rate else ""))
    ax.margins(x=0)
