"""Runs every analysis over any number of recordings."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...recordings import TracesLike
from ...support.arguments import check_types
from ...support.errors import CalibrationError, PnrWarning
from ...support.held_warnings import hold_warnings, noted_warnings, release_warnings
from ...support.progress import announce
from ...waveforms.digitizer import MIN_SAMPLES, PAPER_BAND_HZ, Digitizer, redigitize
from ...waveforms.traces import Traces
from ..calibrate import open_recordings, plan_for
from ..calibration import Calibration
from ..drift.findings import findings_in, in_sentences
from ..drift.stretches import assess_recording
from ..learning.job import Job, Request
from ..peaks.evidence import find_problem
from ..peaks.histogram import MIN_CLICKS
from ..peaks.light import MeanPhotons, as_mu_list, check_efficiency
from ..peaks.model import MIN_CLASSES, PeakFit
from ..peaks.selection import KnownLight, explain
from ..peaks.shapes import Floats
from ..pulses.survey import Survey
from ..windows import prepared
from .budget import width_budget
from .doubts import find_doubts
from .filters import Filters, learn_filters
from .offline import OfflineMethod, learn_offline
from .pca import Plane, fit_plane, principal_components
from .power_meter import fitted_efficiency
from .projections import ProjectedClicks, Tally, project_clicks, sample_clicks
from .resolution import Procedure, Resolution, check_choices, resolve
from .result import Analysis, ByMethod, Dataset
from .sweep import SweepPoint, sweep_calibration

PAPER_RATE = 5e9
EDGES = 1500  # traces kept for the picture of rising edges
SWEPT_REFERENCE = 4000  # clicks; more would only slow the sweep


def analyze(
    reference: TracesLike | None = None,
    bright: TracesLike | Sequence[TracesLike] = (),
    *,
    mu: MeanPhotons = None,
    light: str = "auto",
    classes: int | None = None,
    at_mu: float | None = None,
    efficiency: float | None = None,
    procedure: Procedure = "joint",
    remove_baseline: bool = False,
    sweep: bool = True,
    digitizer: Digitizer | None = None,
    **reading: Any,
) -> Analysis:
    """Find out how well a detector resolves photon number, with the filter that `calibrate` gives.

    reference, bright, mu, light, digitizer: as for `calibrate`.
    classes: 2 to 7, the last meaning "or more". By default, those that `calibrate` chooses.
    at_mu: the light for which errors, pooled classes and Humphreys' figure are stated. By default, that
        of the bright recordings together.
    efficiency: the chance that a photon is absorbed. With it, `mu`, `at_mu` and the reported mu and POVM
        count the photons that arrive. A mu stored in a recording always counts absorbed ones.
        By default it is fitted if `mu` is clearly more than the detector absorbed, and else it is 1.
    procedure: "joint" fits all peaks at once; "paper" one after the other.
    remove_baseline: take the level before each record's pulse off it, for PCA and the offline method.
    sweep: also try lesser digitizers.
    reading: options of `read_traces`.
    """
    check_choices(classes, at_mu, procedure)
    check_efficiency(1.0 if efficiency is None else efficiency)
    check_types(analyze, {"digitizer": digitizer, "sweep": sweep, "remove_baseline": remove_baseline})
    request = Request(light=light, classes=None if classes == 2 else classes)
    if mu is not None and efficiency:
        mu = [value and value * efficiency for value in as_mu_list(mu)]
    with noted_warnings() as texts:
        recordings = open_recordings(reference, bright, mu, **reading)

        def learnt(recordings: list[Traces]) -> tuple[Job, Filters]:
            given = (None, recordings) if reference is None else (recordings[0], recordings[1:])
            plan = plan_for(*given, digitizer=digitizer, light=light, classes=request.classes)
            return plan.job, learn_filters(plan)

        metered = None if mu is None or efficiency else _metered(recordings, as_mu_list(mu), learnt)
        job, filters, efficiency, efficiency_error = metered or (*learnt(recordings), efficiency or 1.0, None)
        seen = _project_all(job, filters, remove_baseline)
        classes = classes or max(len(filters.judge.intervals_ps), MIN_CLASSES)
        analysis = _conclude(job, filters, seen, classes, at_mu, procedure, efficiency)
        analysis = replace(analysis, efficiency_error=efficiency_error)
        if sweep and filters.deployed:
            analysis = replace(analysis, sweep=_sweep(analysis, filters, seen, request))
        for doubt in find_doubts(analysis):
            warnings.warn(doubt, PnrWarning, stacklevel=2)
    return replace(analysis, warnings=tuple(texts))


def _metered(
    recordings: list[Traces], mu: list[float | None], learnt: Callable[[list[Traces]], tuple[Job, Filters]]
) -> tuple[Job, Filters, float, float] | None:
    """The filters without the given mu, and the efficiency with its error, if that mu is a power meter's."""
    arriving = [None, *mu][-len(recordings) :]
    unstated = [
        replace(traces, mu=None) if value else traces
        for traces, value in zip(recordings, arriving, strict=True)
    ]
    try:
        with hold_warnings() as held:
            job, filters = learnt(unstated)
    except CalibrationError:  # the given values may yet make it possible
        return None
    if not (found := filters.deployed and fitted_efficiency(arriving, filters.deployed.fit)):
        return None
    release_warnings(held)
    return job, filters, *found


@dataclass(frozen=True, eq=False)
class _Projections:
    """What is left of the recordings once they are read. Only a few samples of traces stay in memory.

    singles: clicks of one photon: the reference's, or else those that the deployed filter counts as one.
    kept: by the recording's index, of any reference, of the brightest and of the one that errors are for.
    """

    datasets: tuple[Dataset, ...]
    offline: OfflineMethod
    singles: Traces
    kept: dict[int, ProjectedClicks]
    brightest: int


def _project_all(job: Job, filters: Filters, remove_baseline: bool) -> _Projections:
    survey, judge, statistics = job.for_paper().survey, filters.judge, filters.judge.statistics
    _warn_of_changes(job.originals, judge)
    numbers = job.clicks.parts(job.clicks.windows.record, range(len(job.originals)))
    recordings = [
        filters.without_delay(traces, index)[numbers[index]] for index, traces in enumerate(job.originals)
    ]
    singles = _singles(recordings[filters.with_singles], survey, filters)
    offline = learn_offline(singles, remove_baseline=remove_baseline)
    datasets: list[Dataset] = []
    kept: dict[int, ProjectedClicks] = {}
    brightest, highest = 0, -np.inf
    for index, traces in enumerate(recordings):
        projections_ps = {name: np.empty(0, np.float32) for name in ("offline", *filters.calibrations)}
        components = None
        if filters.deployed and statistics and not statistics.recordings[index].in_fit:
            tally = Tally.of(job.clicks.counts[index], None)
        else:
            kept[index] = clicks = project_clicks(traces, survey, offline, filters.calibrations)
            tally, projections_ps = Tally.of(job.clicks.counts[index], clicks.fates), clicks.projections_ps
            if len(clicks.sample) >= MIN_CLICKS:
                components = principal_components(offline.align(clicks.sample), offline.weights_ps)
                if (
                    index >= filters.has_reference
                    and (mean_ps := projections_ps[judge.method].mean()) > highest
                ):
                    brightest, highest = index, mean_ps
        needed = {brightest, filters.with_singles % len(recordings), filters.working % len(recordings)}
        kept = {one: kept[one] for one in needed & kept.keys()}
        datasets.append(
            Dataset(
                name=traces.name,
                mu_given=traces.mu is not None,
                tally=tally,
                projections_ps=ByMethod(projections_ps, fell_back=filters.fell_back),
                components=components,
            )
        )
    if filters.has_reference:
        singles = kept[0].sample
    return _Projections(tuple(datasets), offline, singles, kept, brightest)


def _warn_of_changes(recordings: Sequence[Traces], calibration: Calibration) -> None:
    """The figures pool all recordings, so the set-up must have held still through them."""
    if calibration.statistics is None:
        return
    for traces, summary in zip(recordings, calibration.statistics.recordings, strict=False):
        if summary.in_fit:
            findings = findings_in(assess_recording(calibration, prepared(calibration, traces)))
            how = ", with the delay taken out" if summary.delay_ps or summary.drift_ps else ""
            for text in in_sentences(findings, traces.name):
                warnings.warn(f"{text} The figures include these records{how}.", PnrWarning, stacklevel=1)


def _singles(traces: Traces, survey: Survey, filters: Filters) -> Traces:
    clicks = sample_clicks(traces, survey, filters.judge, only_singles=not filters.has_reference)
    if len(clicks) < MIN_CLICKS:
        raise CalibrationError(
            f"{traces.name}: too few clicks. Only {len(clicks)} of one photon are neither clipped nor from a "
            f"recovering detector, and {MIN_CLICKS} are needed. Record more."
        )
    return clicks


def _conclude(
    job: Job,
    filters: Filters,
    seen: _Projections,
    classes: int,
    at_mu: float | None,
    procedure: Procedure,
    efficiency: float,
) -> Analysis:
    announce("Fitting peaks")
    offline, bright, deployed = seen.offline, seen.kept[seen.brightest], filters.deployed
    fits = {
        name: _fit(name, job, filters, seen.datasets)
        for name in ("offline", *sorted(filters.calibrations)[::-1])
    }
    shown = deployed.fit if deployed else fits["offline"]
    plane = filtered_plane = None
    if seen.brightest >= filters.has_reference:
        plane = _plane(seen, Digitizer())
        filtered_plane = _plane(seen, _papers_digitizer(bright.sample))
    if plane is not None and fits["offline"].informative and fits["offline"].anchored:
        mu = shown.mu[0], shown.mu[seen.brightest]
        fits["pca"] = _under_law(plane.angle_ps, KnownLight(laws=(shown.law,), reference=0, mu=mu))

    def resolution(name: str) -> Resolution:
        found = resolve(
            fits[name], classes, at_mu and at_mu * efficiency, procedure=procedure, light_of=shown
        )
        extra = filters.learnt[name].extra_error if name in filters.learnt else 0.0
        return replace(found, error=found.error + extra, extra_error=extra)

    def by_method(results: Iterable[tuple[str, Any]]) -> ByMethod:
        return ByMethod(results, fell_back=filters.fell_back)

    # A stated mu that the recordings contradict has been estimated instead.
    held = np.r_[[False] * (len(seen.datasets) - len(shown.mu)), np.isfinite(shown.likelihood.given_mu)]
    edges, pulses = offline.align(bright.sample.rows(0, EDGES)), offline.align(bright.whole)
    projections, sample_rate = bright.projections_ps.items(), bright.sample.sample_rate
    return Analysis(
        datasets=tuple(
            replace(one, mu_given=bool(given)) for one, given in zip(seen.datasets, held, strict=True)
        ),
        has_reference=job.has_reference or filters.has_reference,
        calibration=deployed.calibration if deployed else None,
        refusal=filters.refusals.get("optimal"),
        sample_rate=sample_rate,
        unit=job.originals[0].unit,
        efficiency=efficiency,
        stated_light="laser" if shown.law == "free" and at_mu and procedure == "joint" else shown.law,
        fits=by_method(fits.items()),
        resolutions=by_method((name, resolution(name)) for name, fit in fits.items() if fit.informative),
        budget=width_budget(seen.singles, offline, _one_photon_width_ps(seen, fits["offline"])),
        sweep=(),
        warnings=(),
        brightest=seen.brightest,
        offline=offline,
        plane=plane,
        filtered_plane=filtered_plane,
        times_ns=(np.arange(edges.shape[1]) + (bright.sample.snspd_offset or 0)) / sample_rate * 1e9,
        edges=edges,
        edge_projections_ps=by_method((name, ps[:: bright.stride][:EDGES]) for name, ps in projections),
        pulses=pulses,
        pulse_projections_ps=by_method((name, ps[: len(pulses)]) for name, ps in projections),
    )


def _fit(method: str, job: Job, filters: Filters, datasets: Sequence[Dataset]) -> PeakFit:
    """A calibration's own peaks, or else those of this projection under the light that calibration found."""
    if method in filters.learnt:
        return filters.learnt[method].fit
    deployed = filters.deployed.fit if filters.deployed else None
    first = len(datasets) - len(deployed.mu) if deployed else 0
    projections_ps = [one.projections_ps[method].astype(np.float64) for one in datasets[first:]]
    known = KnownLight(
        laws=(deployed.law,) if deployed else job.request.laws,
        reference=deployed.histograms.reference if deployed else 0,
        mu=tuple(traces.mu for traces in job.originals[first:]),
        click_shares=tuple(
            (one.tally.clicks, one.tally.clicks + one.tally.empty) for one in datasets[first:]
        ),
    )
    fit = _under_law(projections_ps, known) if deployed else explain(projections_ps, known)
    # Where calibration refuses, only the offline projection has a say, and only with peaks beyond doubt.
    in_doubt = method in filters.refusals or (not deployed and (fit.merged or bool(fit.unexplained)))
    return replace(fit, problem=fit.problem or filters.refusals.get("paper")) if in_doubt else fit


def _under_law(projections_ps: Sequence[Floats], known: KnownLight) -> PeakFit:
    """The deployed filter has settled the law of light, so a poorer projection cannot refute it."""
    fit = explain(projections_ps, known)
    return replace(fit, problem=find_problem(fit))


def _one_photon_width_ps(seen: _Projections, fit: PeakFit) -> float:
    if fit.informative or fit.anchored:
        return fit.peaks[0].std_ps
    return float(seen.offline.project(seen.offline.align(seen.singles)).std())


def _sweep(
    analysis: Analysis, filters: Filters, seen: _Projections, request: Request
) -> tuple[SweepPoint, ...]:
    resolution = analysis.resolutions[analysis.shown]
    fit, samples = resolution.fit, []
    for index in [*[0] * filters.has_reference, filters.working]:
        sample = replace(seen.kept[index % len(seen.datasets)].wide_sample, mu=fit.mu[index])
        if sample.trigger_offset_ps is not None:  # its sync pulse is drawn, and no digitizer spoils that
            sample = replace(sample, sync=None, sync_offset=None)
        samples.append(sample if index else sample[:: -(-len(sample) // SWEPT_REFERENCE)])
    return sweep_calibration(
        samples, replace(request, light=fit.law), len(resolution.labels), resolution.light
    )


def _papers_digitizer(sample: Traces) -> Digitizer:
    """The paper's band-pass and sample rate, as far as the recording goes beyond them."""
    rate, (low, high) = sample.sample_rate, PAPER_BAND_HZ
    shortest = min(channel.shape[1] for channel in (sample.snspd, sample.sync) if channel is not None)
    factor = max(min(round(rate / PAPER_RATE), shortest // (2 * MIN_SAMPLES)), 1)
    return Digitizer(band_hz=(min(low, rate / 100), high if high < rate / 2 else np.inf), decimate=factor)


def _plane(seen: _Projections, digitizer: Digitizer) -> Plane:
    samples = seen.singles, seen.kept[seen.brightest].sample
    pair = [redigitize(one, digitizer).rows(0, len(one)) for one in samples]
    method = learn_offline(pair[0], remove_baseline=seen.offline.baseline_samples > 0)
    return fit_plane(method.align(pair[0]), method.align(pair[1]), method.weights_ps, pair[0].sample_rate)
