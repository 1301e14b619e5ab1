"""Counts the photons in recorded traces with the integer model of the core."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..calibration.calibration import Calibration
from ..calibration.calibration_set import CalibrationsLike, calibrations_in
from ..calibration.drift.evidence import Sample
from ..calibration.drift.findings import findings_in, in_sentences
from ..calibration.drift.stretches import assess_recording, is_steady
from ..calibration.drift.swaps import swap_among
from ..calibration.windows import Windows, has_early_crossing, prepared
from ..gateware.config import CoreConfig
from ..gateware.formats import Flag, RawEvents
from ..gateware.integer_model import measure
from ..recordings.detector_names import Channels
from ..recordings.recording import DetectorsLike, read_detectors_named
from ..results.events.table import REPLAYED, Events, decode_records, flag_misfits, joined, mark_untriggered
from ..support.arguments import require_type
from ..support.errors import CalibrationError, PnrWarning
from ..support.progress import progress
from ..waveforms.traces import Traces, chunks_together
from .coincidences import require_paired_records, require_paired_rows
from .driver.quantise import CODE_BITS, Quantised, quantise

MANY_RECORDS = 5000  # even very dim light gives a click in so many
WARNINGS = {
    Flag.NO_TRIGGER: "have no trigger that their windows fit around, and get photons -1",
    Flag.CLIPPED: "are clipped, so their photon numbers may be wrong",
    Flag.RECOVERY: "fall in the detector's recovery, so their photon numbers may be wrong",
    Flag.UNTRAINED: "fall on a trigger phase that the calibration had no data for",
}

Calibrations = Mapping[str, Calibration]
Detectors = Mapping[str, Traces]
CountTogether = Callable[[Calibrations, Detectors], Mapping[str, Events]]


def classify(
    calibration: CalibrationsLike,
    traces: DetectorsLike,
    *,
    snspd: Channels | None = None,
    config: CoreConfig | None = None,
    adapt: bool = False,
) -> Events:
    """One event for each record, bit for bit what a core of `config` (by default the standard one) gives.

    Records whose set-up has left the calibration get flag 32 and a warning, and are listed in the result's
    `findings`. With a `CalibrationSet`, `traces` are files or `Traces` by name, and a row has all detectors.

    snspd: each detector's channel, in order or by name. By default it is the channel of the detector's name.
    adapt: follow such changes instead, or refuse. What was done is listed in the result's `adaptations`.
    """

    def count(calibrations: Calibrations, detectors: Detectors) -> dict[str, Events]:
        quantised = {name: quantise(one, config) for name, one in calibrations.items()}

        def model(windows: Mapping[str, Windows]) -> dict[str, RawEvents]:
            return {name: measure(one.config, one.settings, windows[name]) for name, one in quantised.items()}

        return events_of_all(detectors, quantised, "Classifying", model)

    calibrations = calibrations_in(calibration)
    return counted_together(calibrations, read_for(calibrations, traces, snspd), count, adapt)


def read_for(
    calibrations: Calibrations, source: DetectorsLike, snspd: Channels | None, **options: Any
) -> dict[str, Traces]:
    """The recording of these detectors. A continuous capture is cut at the laser pulses that they pair."""
    starts_s = [calibration.snspd.offset / calibration.sample_rate for calibration in calibrations.values()]
    delays_s = tuple(start_s - starts_s[0] for start_s in starts_s)
    return read_detectors_named(list(calibrations), source, snspd, delays_s=delays_s, **options)


def counted_together(
    calibrations: Calibrations, detectors: Detectors, count: CountTogether, adapt: bool
) -> Events:
    """The events that `count` gives, adapted if asked for and joined, with warnings of all that is flagged.

    `count` gets all detectors at once, if they can share a trigger. They cannot once a change has been undone
    in their records, or where each has its own trigger offsets. It then gets one at a time.
    """

    def count_one(name: str, calibration: Calibration, traces: Traces) -> Events:
        return count({name: calibration}, {name: traces})[name]

    parts, is_lone = dict[str, Events](), len(calibrations) == 1
    require_type(adapt, bool, "adapt")
    if not is_lone and any(one.preparation.drawn_sync_at is not None for one in calibrations.values()):
        parts = {name: count_one(name, one, detectors[name]) for name, one in calibrations.items()}
    elif not (adapt and is_lone):
        parts = dict(count(calibrations, detectors))
    swap = swap_among(calibrations, detectors, {name: one.findings for name, one in parts.items()})
    if adapt:
        from .health.adapt import count_adapted  # it may calibrate, which is slow to import

        if swap:  # adapting would count each detector under the other's name
            raise CalibrationError(swap)
        for name, one in calibrations.items():
            parts[name] = count_adapted(one, detectors[name], partial(count_one, name))
    if not is_lone:
        _keep_to_one_trigger(calibrations, detectors, parts)
    messages = [swap] if swap else []
    for name, events in parts.items():
        if detectors[name].clicks_only or detectors[name].is_selection:
            events["flags"][:] |= Flag.FILTERED.value
        events.source = {"name": detectors[name].name, **(detectors[name].source or {})}
        remedy = "Calibrate again" if adapt else "Follow the change with --adapt, or calibrate again"
        messages += _warnings(events, detectors[name].name, "Check the channels" if swap else remedy)
    events = joined(parts)
    if not is_lone:
        require_paired_rows(events, next(iter(detectors.values())).trigger_time_s)
        require_paired_records(events, calibrations, detectors)
    for message in messages:
        warnings.warn(message, PnrWarning, stacklevel=3)
    return events


def _keep_to_one_trigger(
    calibrations: Calibrations, detectors: Detectors, parts: Mapping[str, Events]
) -> None:
    """A row holds one laser pulse, so a trigger that does not serve every detector serves none."""
    ready = [prepared(one, detectors[name]) for name, one in calibrations.items()]
    unusable = has_early_crossing(list(calibrations.values()), ready)
    for events in parts.values():
        unusable |= events["flags"] & Flag.NO_TRIGGER.value > 0
    for events in parts.values():
        mark_untriggered(events, unusable)


def _warnings(events: Events, name: str, remedy: str) -> list[str]:
    messages = [f"{text} They have flag 32. {remedy}." for text in in_sentences(events.findings, name)]
    flags = events["flags"].copy()
    for flag, meaning in WARNINGS.items():
        if rows := np.count_nonzero(flags & flag.value):
            messages.append(f"{name}: {rows} of {len(events)} records {meaning} (flag {flag.value}).")
    if len(events) >= MANY_RECORDS and not events.findings and not events["photons"].any():
        messages.append(
            f"{name}: no record has a click. If there was light, check the detector and its cable."
        )
    return messages


def events_of_all(
    detectors: Detectors,
    quantised: Mapping[str, Quantised],
    description: str,
    core: Callable[[dict[str, Windows]], Mapping[str, RawEvents]],
) -> dict[str, Events]:
    """Put all records through `core`, chunk by chunk, and flag those that do not fit their calibration.

    `core` gets each detector's windows by name. They have the same `found`, and there the same trigger.
    """
    ready = {name: prepared(one.calibration, detectors[name]) for name, one in quantised.items()}
    records, done = len(next(iter(ready.values()))), 0
    events = {name: np.empty(records, REPLAYED).view(Events) for name in ready}
    samples = {name: Sample(one.calibration, records) for name, one in quantised.items()}
    with progress(description, records) as advance:
        for chunks in chunks_together(list(ready.values())):
            cut = _on_one_trigger(quantised, chunks)
            rows = slice(done, done := done + len(chunks[0]))
            decoded = {
                name: decode_records(raw, cut[name].found, quantised[name].unit_ps, rows.start)
                for name, raw in core(cut).items()
            }
            for name, part in decoded.items():
                windows, dropped = cut[name], CODE_BITS - quantised[name].config.sample_bits
                events[name][rows] = part
                if dropped:
                    windows = replace(windows, snspd=windows.snspd << dropped, sync=windows.sync << dropped)
                click = (part["photons"] != 0) & windows.found
                timely = click & (part["flags"] < Flag.STRAY.value)
                samples[name].add(windows, part["projected_ps"], click, timely)
            advance(len(chunks[0]))
    for name, own in events.items():
        if records and not is_steady(quantised[name].calibration, samples[name].evidence(), records):
            own.findings = tuple(findings_in(assess_recording(quantised[name].calibration, ready[name])))
        flag_misfits(own, [(one.first_record, one.last_record) for one in own.findings])
    return events


def _on_one_trigger(quantised: Mapping[str, Quantised], chunks: list[Traces]) -> dict[str, Windows]:
    cut = {name: one.windows(chunk) for (name, one), chunk in zip(quantised.items(), chunks, strict=True)}
    first, *others = cut.values()
    if not others:
        return cut
    same = [one.found & (one.before == first.before) & (one.after == first.after) for one in cut.values()]
    found = np.logical_and.reduce(same)
    return {name: replace(one, found=found) for name, one in cut.items()}
