"""Projects the clicks that calibration kept by each method, and keeps an even sample of their traces."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.errors import CalibrationError, PnrWarning, warn
from ...support.progress import announce, progress
from ...waveforms.shifts import delayed, take_windows
from ...waveforms.traces import Traces
from ..calibrate import finish, learn, projection_alone
from ..calibration import Calibration
from ..learning.clicks import RecordingCounts
from ..learning.job import METHODS, Job
from ..learning.training import TrainedFilter, train_in
from ..preparation import with_synthetic_sync
from ..projection import Projected, find_triggers, project_events, snspd_lead, stated_trigger
from ..pulses.placement import default_window, end_of_pulse
from ..pulses.survey import MeanPulse, Survey
from .offline import OfflineMethod

MAX_OFFLINE_WINDOW = 1024  # samples of each channel; the cost of PCA grows with its cube
SYNC_SPAN_S = 25e-9  # enough of the sync channel for the slowest digitizer of a sweep
SAMPLE_BUDGET = 1 << 23  # samples of each channel that a recording's sample may hold, unless it is very wide
WHOLE_PULSES = 400
_USED = 4  # the place of `used` in a Tally


@dataclass(frozen=True, eq=False)
class Filters:
    """The core's filters for a job, just as `calibrate` makes them. Each dictionary is by method.

    calibrations: any deployed one first.
    trained: the filters of those that count photons. The others only project.
    refusals: why a method has no photon numbers.
    """

    job: Job
    calibrations: dict[str, Calibration]
    trained: dict[str, TrainedFilter]
    refusals: dict[str, CalibrationError]

    @property
    def main(self) -> Calibration:
        """The calibration whose click test is used."""
        return next(iter(self.calibrations.values()))

    @property
    def deployed(self) -> TrainedFilter | None:
        """What `calibrate` gives, or None if that has no photon numbers."""
        return next(iter(self.trained.values()), None)

    @property
    def has_reference(self) -> bool:
        """Whether the first recording shows where the peak of one photon lies."""
        return self.deployed is None or self.deployed.fit.histograms.reference == 0

    @property
    def working(self) -> int:
        """The recording with the most clicks of several photons, counted back from the end."""
        return self.deployed.fit.working_recording - len(self.deployed.fit.mu) if self.deployed else -1

    @property
    def with_singles(self) -> int:
        """The recording to take one-photon clicks from."""
        return 0 if self.has_reference else self.working

    def clicks_of(self, index: int) -> Traces:
        """The clicks that calibration kept of a recording, with their delay taken out."""
        traces, clicks = self.job.originals[index], self.job.clicks
        if self.deployed and (delay_ps := self.deployed.labels.clicks.delays_ps[index]).any():
            traces = delayed(traces, -delay_ps * 1e-12 * traces.sample_rate, move_sync=False)
        return traces[clicks.windows.record[clicks.rows(index)]]


def learn_filters(job: Job) -> Filters:
    """A refusal ends the analysis only if it may be due to the named light, or leaves nothing to show."""
    announce("Calibrating")
    try:
        calibration, deployed = learn(job)
    except CalibrationError as refusal:
        if job.request.light in ("laser", "thermal") or not job.has_reference or job.survey.delays[0] is None:
            raise
        warn(f"These recordings give no calibration. {refusal}", "no_calibration")
        refusals = dict.fromkeys(METHODS, refusal.with_traceback(None))
        return Filters(job, {"paper": projection_alone(job.alone(0))}, {}, refusals)
    method = calibration.method
    filters = Filters(job, {method: calibration}, {method: deployed} if deployed else {}, {})
    if deployed and method != "paper":  # then the paper's filter is trained on the same labels, to compare
        with warnings.catch_warnings(action="ignore", category=PnrWarning):  # they have been given already
            job = job.for_paper()
            paper = train_in(job, deployed.labels, default_window(job.survey))
            try:
                filters.trained["paper"] = paper = finish(paper)
                filters.calibrations["paper"] = paper.calibration
            except CalibrationError as refusal:
                filters.refusals["paper"] = refusal.with_traceback(None)
                filters.calibrations["paper"] = projection_alone(job.alone(filters.with_singles))
    return filters


@dataclass(frozen=True)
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
            return cls(untriggered, 0, empty, 0, 0, set_aside=counts.clicks)
        no_room, recovering, missed, clipped, _ = (fates * counts.clicks // max(fates.sum(), 1)).tolist()
        used = counts.clicks - no_room - recovering - missed - clipped
        return cls(untriggered + no_room, recovering, empty + missed, clipped, used)

    @property
    def clicks(self) -> int:
        return self.clipped + self.used + self.set_aside

    @property
    def records(self) -> int:
        return self.untriggered + self.recovering + self.empty + self.clicks


@dataclass(frozen=True, kw_only=True, eq=False)
class ProjectedClicks:
    """One recording's clicks, projected.

    fates: as `Tally.of` takes them.
    projections_ps: of all used clicks, by method.
    wide_sample: the traces of every `stride`th, with all that the deployed filter weighs.
    sample: the part of those that the offline method uses.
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
    """Project the clicks offline and with each calibration. The first one's click test is used."""
    main = next(iter(calibrations.values()))
    projections: dict[str, list[NDArray[np.float32]]] = {name: [] for name in ("offline", *calibrations)}
    fates, sample, stride, first = np.zeros(5, np.int64), list[Traces](), 1, list[Traces]()
    offline_length, wide_length = _window(survey.snspd)[1], _wide_length(survey, main)
    with progress(f"Projecting {traces.name}", len(traces)) as advance:
        for chunk, events, fate, whole in _usable_clicks(traces, survey, main):
            aligned = offline.align(_shortened(whole, offline_length))
            projections["offline"].append(offline.project(aligned).astype(np.float32))
            for name, calibration in calibrations.items():
                projected = events if calibration is main else project_events(calibration, chunk)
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


def _usable_clicks(
    traces: Traces, survey: Survey, calibration: Calibration
) -> Iterator[tuple[Traces, Projected, NDArray[np.int64], Traces]]:
    """Each chunk, its events, each record's place in a `Tally`, and the used clicks, whole and cut alike."""
    snspd_offset, offline_length = _window(survey.snspd)
    start = snspd_offset - survey.snspd.offset
    end = end_of_pulse(survey.snspd, start + offline_length)
    length = max(end - start, _wide_length(survey, calibration))
    for recorded in traces.chunks() if len(traces) else [traces]:
        events = project_events(calibration, recorded)
        adds_sync = survey.sync is not None and recorded.sync is None
        chunk = with_synthetic_sync(recorded, 0) if adds_sync else recorded
        at, found = _triggers(chunk, survey, length)
        since_click = np.full(len(chunk), -1) if chunk.since_click is None else chunk.since_click
        recovering = (since_click >= 0) & (since_click < calibration.recovery.flag_below)
        reasons = [~(found & events.found), recovering, ~events.click, events.clipped]
        fate = np.select(reasons, range(4), _USED)
        used = fate == _USED
        starts = at[used] + snspd_lead(chunk) + snspd_offset
        clicks = Traces(
            snspd=take_windows(chunk.snspd[:][used], starts, length).astype(np.float32),
            snspd_offset=snspd_offset,
            sample_rate=chunk.sample_rate,
            name=chunk.name,
        )
        if adds_sync and chunk.trigger_offset_ps is not None:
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


def _window(pulse: MeanPulse, longest: int = MAX_OFFLINE_WINDOW) -> tuple[int, int]:
    """The offset and length of all that the records share, or of its part around the edge."""
    length = min(len(pulse.mean), longest)
    start = int(np.clip(pulse.edge.middle - length // 4, 0, len(pulse.mean) - length))
    return pulse.offset + start, length


def _sync_window(pulse: MeanPulse, sample_rate: float) -> tuple[int, int]:
    return _window(pulse, min(round(SYNC_SPAN_S * sample_rate) + 8 * pulse.edge.rise, MAX_OFFLINE_WINDOW))


def _triggers(chunk: Traces, survey: Survey, snspd_length: int) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Each record's trigger, and whether it has one that leaves room for both windows."""
    if survey.sync is None or survey.trigger is None or chunk.sync is None:
        offset = survey.record_offset if chunk.snspd_offset is None else chunk.snspd_offset
        return np.full(len(chunk), -offset), np.ones(len(chunk), np.bool_)
    snspd_offset, _ = _window(survey.snspd)
    sync_offset, sync_length = _sync_window(survey.sync, chunk.sample_rate)
    snspd_offset += snspd_lead(chunk)
    first = max(-snspd_offset, -sync_offset)
    last = chunk.snspd.shape[1] - snspd_length - snspd_offset
    last = min(last, chunk.sync.shape[1] - sync_length - sync_offset)
    codes = survey.sync.scale.codes(chunk.sync[:])
    return find_triggers(codes, survey.trigger, first, last, stated_trigger(chunk))


def _capacity(clicks: Traces) -> int:
    return SAMPLE_BUDGET // int(
        np.clip(clicks.snspd.shape[1], MAX_OFFLINE_WINDOW // 2, 2 * MAX_OFFLINE_WINDOW)
    )


def _shortened(clicks: Traces, length: int) -> Traces:
    return replace(clicks, snspd=clicks.snspd[:][:, :length])


def _copied(clicks: Traces, rows: slice | NDArray[np.bool_]) -> Traces:
    """A view would keep the whole chunk in memory."""
    return replace(clicks, **{key: values[rows].copy() for key, values in clicks.arrays().items()})


def _joined(parts: list[Traces]) -> Traces:
    arrays = [part.arrays() for part in parts]
    joined: dict[str, Any] = {key: np.concatenate([part[key] for part in arrays]) for key in arrays[0]}
    return replace(parts[0], **joined)
