"""The clicks that calibration kept: their projections by each method, and an even sample of their traces."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.progress import progress
from ...waveforms.traces import Traces
from ..calibration import Calibration
from ..preparation import with_drawn_sync
from ..projection import Projected, project_events
from ..pulses.gather import RecordingCounts
from ..pulses.mean_pulse import MeanPulse
from ..pulses.placement import end_of_pulse
from ..pulses.survey import Survey
from ..windows import find_triggers, snspd_lead, take_windows
from .offline import OfflineMethod

MAX_WINDOW = 1024  # samples of each channel; the cost of PCA grows with its cube
SYNC_SPAN_S = 25e-9  # enough of the sync channel for the slowest digitizer of a sweep
SAMPLE_BUDGET = 1 << 23  # samples of each channel that a recording's sample may hold, unless it is very wide
WHOLE_PULSES = 400


@dataclass(frozen=True, kw_only=True)
class Tally:
    """What became of a recording's records. Each is counted once, under the first heading that fits.

    set_aside: the clicks of a reference that calibration left out of its fit.
    """

    untriggered: int
    recovering: int
    empty: int
    clipped: int
    used: int
    set_aside: int = 0

    @classmethod
    def of(cls, counts: RecordingCounts, fates: NDArray[np.int64] | None) -> "Tally":
        """fates: how its sampled clicks divide among the first five fields; None if they are set aside."""
        untriggered, empty = counts.records - counts.triggered, counts.triggered - counts.clicks
        if fates is None:
            return cls(
                untriggered=untriggered, recovering=0, empty=empty, clipped=0, used=0, set_aside=counts.clicks
            )
        no_room, recovering, missed, clipped, _ = (fates * counts.clicks // max(fates.sum(), 1)).tolist()
        used = counts.clicks - no_room - recovering - missed - clipped
        return cls(
            untriggered=untriggered + no_room,
            recovering=recovering,
            empty=empty + missed,
            clipped=clipped,
            used=used,
        )

    @property
    def clicks(self) -> int:
        return self.clipped + self.used + self.set_aside

    @property
    def records(self) -> int:
        return self.untriggered + self.recovering + self.empty + self.clicks


@dataclass(frozen=True, kw_only=True, eq=False)
class ProjectedClicks:
    """fates: as `Tally.of` takes them.

    projections_ps: of all used clicks, by method.
    wide_sample: the traces of every `stride`th, with all that the deployed filter weighs.
    sample: the part of those that the offline method sees.
    whole: the first few, to the end of their pulses.
    """

    fates: NDArray[np.int64]
    projections_ps: dict[str, NDArray[np.float32]]
    wide_sample: Traces
    sample: Traces
    stride: int
    whole: Traces


def sample_clicks(traces: Traces, survey: Survey, calibration: Calibration, *, only_singles: bool) -> Traces:
    """The first usable clicks, as many as the budget holds. only_singles: those counted as one photon."""
    parts: list[Traces] = []
    with progress(f"Averaging {traces.name}", len(traces)) as advance:
        for chunk, events, fate, whole in _usable_clicks(traces, survey, calibration):
            rows = events.photons[fate == _USED] == 1 if only_singles else slice(None)
            parts.append(_copied(_shortened(whole, _window(survey.snspd)[1]), rows))
            advance(len(chunk))
            if sum(map(len, parts)) >= _capacity(parts[0]):
                break
    return _joined(parts)


def project_clicks(
    traces: Traces, survey: Survey, offline: OfflineMethod, calibrations: Mapping[str, Calibration]
) -> ProjectedClicks:
    """Project the clicks offline and with each calibration. The first of those decides what is a click."""
    judge = next(iter(calibrations.values()))
    projections: dict[str, list[NDArray[np.float32]]] = {name: [] for name in ("offline", *calibrations)}
    fates, sample, stride, first = np.zeros(5, np.int64), list[Traces](), 1, list[Traces]()
    offline_length, wide_length = _window(survey.snspd)[1], _wide_length(survey, judge)
    with progress(f"Projecting {traces.name}", len(traces)) as advance:
        for chunk, events, fate, whole in _usable_clicks(traces, survey, judge):
            aligned = offline.align(_shortened(whole, offline_length))
            projections["offline"].append(offline.project(aligned).astype(np.float32))
            for name, calibration in calibrations.items():
                projected = events if calibration is judge else project_events(calibration, chunk)
                projections[name].append(projected.projected_ps[fate == _USED].astype(np.float32))
            if (lacking := WHOLE_PULSES - int(fates[_USED])) > 0:
                first.append(_copied(whole, slice(lacking)))
            wide = _shortened(whole, wide_length)
            sample.append(_copied(wide, slice(-int(fates[_USED]) % stride, None, stride)))
            while sum(map(len, sample)) > _capacity(wide):
                sample, stride = [_copied(_joined(sample), slice(None, None, 2))], 2 * stride
            fates += np.bincount(fate, minlength=len(fates))
            advance(len(chunk))
    wide = _joined(sample)
    return ProjectedClicks(
        fates=fates,
        projections_ps={name: np.concatenate(parts) for name, parts in projections.items()},
        wide_sample=wide,
        sample=_shortened(wide, offline_length),
        stride=stride,
        whole=_joined(first),
    )


_USED = 4  # the place of `used` in a Tally


def _usable_clicks(
    traces: Traces, survey: Survey, calibration: Calibration
) -> Iterator[tuple[Traces, Projected, NDArray[np.int64], Traces]]:
    """Each chunk, its events, each record's place in a `Tally`, and the used clicks, whole and cut alike."""
    snspd_offset, offline_length = _window(survey.snspd)
    start = snspd_offset - survey.snspd.offset
    length = max(
        end_of_pulse(survey.snspd, start + offline_length) - start, _wide_length(survey, calibration)
    )
    for recorded in traces.chunks() if len(traces) else [traces]:
        events = project_events(calibration, recorded)
        draws_sync = survey.sync is not None and recorded.sync is None
        chunk = with_drawn_sync(recorded, 0) if draws_sync else recorded
        at, found = _triggers(chunk, survey, length)
        since_click = np.full(len(chunk), -1) if chunk.since_click is None else chunk.since_click
        recovering = (since_click >= 0) & (since_click < calibration.recovery.flag_below)
        fate = np.select(
            [~(found & events.found), recovering, ~events.click, events.clipped], range(4), _USED
        )
        used = fate == _USED
        starts = at[used] + snspd_lead(chunk) + snspd_offset
        clicks = Traces(
            snspd=take_windows(chunk.snspd[:][used], starts, length).astype(np.float32),
            snspd_offset=snspd_offset,
            sample_rate=chunk.sample_rate,
            name=chunk.name,
        )
        if draws_sync and chunk.trigger_offset_ps is not None:
            offsets_ps = chunk.trigger_offset_ps[used] + starts * (1e12 / chunk.sample_rate)
            clicks = replace(clicks, trigger_offset_ps=offsets_ps)
        if survey.sync is not None and chunk.sync is not None:
            offset, sync_length = _sync_window(survey.sync, chunk.sample_rate)
            sync = take_windows(chunk.sync[:][used], at[used] + offset, sync_length)
            clicks = replace(clicks, sync=sync.astype(np.float32), sync_offset=offset)
        yield recorded, events, fate, clicks


def _wide_length(survey: Survey, calibration: Calibration) -> int:
    """The offline method's samples, and any more that the filter's window and a lesser digitizer need."""
    pulse, (offset, length) = survey.snspd, _window(survey.snspd)
    needed = pulse.middle + calibration.snspd.length * calibration.preparation.average
    return max(length, min(needed, pulse.offset + len(pulse.mean)) - offset)


def _window(pulse: MeanPulse, longest: int = MAX_WINDOW) -> tuple[int, int]:
    """The offset and length of all that the records share, or of its part around the edge."""
    length = min(len(pulse.mean), longest)
    start = int(np.clip(pulse.edge.middle - length // 4, 0, len(pulse.mean) - length))
    return pulse.offset + start, length


def _sync_window(pulse: MeanPulse, sample_rate: float) -> tuple[int, int]:
    return _window(pulse, min(round(SYNC_SPAN_S * sample_rate) + 8 * pulse.edge.rise, MAX_WINDOW))


def _triggers(chunk: Traces, survey: Survey, snspd_length: int) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Each record's trigger, and whether it has one that leaves room for both windows."""
    if survey.sync is None or survey.trigger is None or chunk.sync is None:
        offset = survey.record_offset if chunk.snspd_offset is None else chunk.snspd_offset
        return np.full(len(chunk), -offset), np.ones(len(chunk), np.bool_)
    snspd_offset, _ = _window(survey.snspd)
    sync_offset, sync_length = _sync_window(survey.sync, chunk.sample_rate)
    snspd_offset += snspd_lead(chunk)
    first = max(-snspd_offset, -sync_offset)
    last = min(
        chunk.snspd.shape[1] - snspd_length - snspd_offset, chunk.sync.shape[1] - sync_length - sync_offset
    )
    stated = None if chunk.sync_offset is None else -chunk.sync_offset
    return find_triggers(survey.sync.scale.codes(chunk.sync[:]), survey.trigger, first, last, stated)


def _capacity(clicks: Traces) -> int:
    return SAMPLE_BUDGET // int(np.clip(clicks.snspd.shape[1], MAX_WINDOW // 2, 2 * MAX_WINDOW))


def _shortened(clicks: Traces, length: int) -> Traces:
    return replace(clicks, snspd=clicks.snspd[:][:, :length])


def _copied(clicks: Traces, rows: slice | NDArray[np.bool_]) -> Traces:
    """A view would keep the whole chunk in memory."""
    return replace(clicks, **{key: values[rows].copy() for key, values in clicks.arrays().items()})


def _joined(parts: list[Traces]) -> Traces:
    arrays = [part.arrays() for part in parts]
    joined: dict[str, Any] = {key: np.concatenate([one[key] for one in arrays]) for key in arrays[0]}
    return replace(parts[0], **joined)
