"""Show what a recording holds: channels, records, rate, units, polarity, clicks and clipping."""

import argparse
import json
from dataclasses import fields
from typing import TYPE_CHECKING

from ..recording_options import add_recording_options, detector_channels, recording_options
from ..shared_options import add_shared, with_prefix

if TYPE_CHECKING:
    from ...recordings.inspection import ChannelSummary, Inspection

FORMAT_VERSION = 1
HEADINGS = ("channel", "records", "samples", "rate", "unit", "min", "max", "polarity", "clicks", "clipped")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, "recording")
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")
    parser.add_argument("--plot", metavar="PICTURE", help="draw some records into a .png, .pdf or .svg file")
    add_shared(parser, "--overwrite")
    add_recording_options(parser)


def run(args: argparse.Namespace) -> None:
    from ...recordings import inspect_recording
    from ...support.checksums import PICTURE
    from ...support.outputs import check_output

    if args.plot:
        check_output(args.plot, PICTURE, overwrite=args.overwrite)
    inspection = inspect_recording(args.recording, snspd=detector_channels(args), **recording_options(args))
    if args.plot:
        from ...recordings.picture import save_picture

        save_picture(args.plot, inspection, overwrite=args.overwrite)
    print(_as_json(inspection) if args.json else _as_table(inspection))


def _as_json(inspection: "Inspection") -> str:
    channels = [
        {field.name: getattr(channel, field.name) for field in fields(channel) if field.repr}
        for channel in inspection.channels
    ]
    return json.dumps({"format_version": FORMAT_VERSION, **vars(inspection), "channels": channels}, indent=2)


def _as_table(inspection: "Inspection") -> str:
    about = [inspection.format]
    about += [f"{inspection.files:,} files"] if inspection.files > 1 else []
    about += [] if inspection.mu is None else [f"mu = {inspection.mu:g}"]
    rows = [HEADINGS, *map(_row, inspection.channels)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"{inspection.name}: {', '.join(about)}", ""]
    for name, *cells in rows:
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    lines += [
        f"{_printable(channel.name)} has {channel.not_finite:,} samples that are NaN or mark an overload."
        for channel in inspection.channels
        if channel.not_finite
    ]
    if spread_ps := inspection.trigger_offset_spread_ps:
        lines.append(f"Each record has its own trigger offset. They spread over {spread_ps:.4g} ps.")
    return "\n".join(lines)


def _row(channel: "ChannelSummary") -> tuple[str, ...]:
    clipped = "unknown" if channel.clipped_share is None else _percent(channel.clipped_share)
    return (
        _printable(channel.name),
        f"{channel.records:,}",
        f"{channel.samples:,}",
        "unknown" if channel.sample_rate is None else with_prefix(channel.sample_rate, "S/s", 6),
        channel.unit,
        *("none" if value is None else f"{value:.6g}" for value in (channel.min, channel.max)),
        {1: "positive", -1: "negative", 0: "none"}[channel.polarity],
        _percent(channel.click_share),
        "flat tops" if channel.flat_top else clipped,
    )


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"
