"""Runs every analysis over any number of recordings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...recordings import TracesLike
from ...support.arguments import check_types
from ...support.display import announce
from ...support.errors import CalibrationError, hold_warnings, noted_warnings, release_warnings, warn
from ...waveforms.digitizer import PAPER_BAND_HZ, Digitizer
from ...waveforms.traces import Traces
from ..calibrate import open_recordings, start_job
from ..calibration import Calibration
from ..drift.segments import assess_recording, findings_in, in_sentences
from ..learning.job import Request
from ..learning.validation import too_few_clicks
from ..peaks.histogram import MIN_CLICKS
from ..peaks.joint import KnownLight, select_fit
from ..peaks.model import PeakFit, find_problem
from ..peaks.photon_distributions import MeanPhotons, as_mu_list, check_efficiency
from ..peaks.shapes import MIN_CLASSES, Floats
from ..preparation import redigitize
from ..projection import prepared
from .budget import width_budget
from .methods import Filters, ProjectedClicks, Tally, learn_filters, project_clicks, sample_clicks
from .offline import OfflineMethod, learn_offline
from .pca import Plane, fit_plane, principal_components
from .resolution import Procedure, Resolution, check_choices, resolve
from .result import Analysis, Dataset
from .summary import warn_of_weak_points
from .sweep import SweepPoint, most_decimation, sweep_calibration

EDGES = 1500  # traces kept for the picture of rising edges
SWEPT_REFERENCE = 4000  # clicks; more would only slow the sweep
LEAST_ERROR, FREE_LIGHT_ERROR = 0.002, 0.05  # of an absorbed mu: for laser or thermal light, and others
BEYOND_CHANCE = 1e-3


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
    efficiency: the probability that a photon is absorbed. With it, `mu`, `at_mu` and the reported mu and POVM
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

        def learnt(recordings: list[Traces]) -> Filters:
            given = (None, recordings) if reference is None else (recordings[0], recordings[1:])
            return learn_filters(start_job(*given, digitizer=digitizer, light=light, classes=request.classes))

        metered = None if mu is None or efficiency else _metered(recordings, as_mu_list(mu), learnt)
        filters, efficiency, efficiency_error = metered or (learnt(recordings), efficiency or 1.0, None)
        seen = _project_all(filters, remove_baseline)
        classes = classes or max(len(filters.main.intervals_ps), MIN_CLASSES)
        analysis = _conclude(filters, seen, classes, at_mu and at_mu * efficiency, procedure)
        analysis = replace(analysis, efficiency=efficiency, efficiency_error=efficiency_error)
        if sweep and filters.deployed:
            analysis = replace(analysis, sweep=_sweep(analysis, filters, seen))
        warn_of_weak_points(analysis)
    return replace(analysis, warnings=tuple(texts))


def _metered(
    recordings: list[Traces], mu: list[float | None], learnt: Callable[[list[Traces]], Filters]
) -> tuple[Filters, float, float] | None:
    """The filters without the given mu, and the efficiency with its error, if that mu is a power meter's."""
    arriving = [None, *mu][-len(recordings) :]
    unstated = [replace(t, mu=None) if value else t for t, value in zip(recordings, arriving, strict=True)]
    try:
        with hold_warnings() as held:
            filters = learnt(unstated)
    except CalibrationError:  # the given values may yet make it possible
        return None
    if not (found := filters.deployed and fitted_efficiency(arriving, filters.deployed.fit)):
        return None
    release_warnings(held)
    return filters, *found


class _Projections(NamedTuple):
    """What is left of the recordings once they are read. Only a few samples of traces stay in memory.

    singles: clicks of one photon: the reference's, or else those that the deployed filter counts as one.
    kept: by the recording's index, of any reference, of the brightest and of the one that errors are for.
    """

    datasets: tuple[Dataset, ...]
    offline: OfflineMethod
    singles: Traces
    kept: dict[int, ProjectedClicks]
    brightest: int


def _project_all(filters: Filters, remove_baseline: bool) -> _Projections:
    job, main = filters.job, filters.main
    survey, count = job.for_paper().survey, len(job.originals)
    _warn_of_changes(job.originals, main)
    recordings = [*map(filters.clicks_of, range(count))]
    source = recordings[filters.with_singles]
    singles = sample_clicks(source, survey, main, only_singles=not filters.has_reference)
    if len(singles) < MIN_CLICKS:
        remedy = "of one photon, unclipped and from a recovered detector"
        raise too_few_clicks(source.name, len(singles), MIN_CLICKS, remedy)
    offline = learn_offline(singles, remove_baseline=remove_baseline)
    datasets, kept, brightest, highest = [], dict[int, ProjectedClicks](), 0, -np.inf
    for index, traces in enumerate(recordings):
        projections_ps = {name: np.empty(0, np.float32) for name in ("offline", *filters.calibrations)}
        components = fates = None
        if not main.statistics or main.statistics.recordings[index].in_fit:
            kept[index] = clicks = project_clicks(traces, survey, offline, filters.calibrations)
            fates, projections_ps = clicks.fates, clicks.projections_ps
            if len(clicks.sample) >= MIN_CLICKS:
                components = principal_components(offline.align(clicks.sample), offline.weights_ps)
        if components and index >= filters.has_reference and projections_ps[main.method].mean() > highest:
            brightest, highest = index, projections_ps[main.method].mean()
        needed = {brightest, filters.with_singles % count, filters.main_recording % count}
        kept = {at: kept[at] for at in needed & kept.keys()}
        tally = Tally.of(job.clicks.counts[index], fates)
        datasets.append(Dataset(traces.name, traces.mu is not None, tally, projections_ps, components))
    singles = kept[0].sample if filters.has_reference else singles
    return _Projections(tuple(datasets), offline, singles, kept, brightest)


def _warn_of_changes(recordings: Sequence[Traces], calibration: Calibration) -> None:
    """The figures pool all recordings, so the set-up must have held still through them."""
    summaries = calibration.statistics.recordings if calibration.statistics else ()
    for traces, summary in zip(recordings, summaries, strict=False):
        if summary.in_fit:
            findings = findings_in(assess_recording(calibration, prepared(calibration, traces)))
            how = ", with the delay taken out" if summary.delay_ps or summary.drift_ps else ""
            for text in in_sentences(findings, traces.name):
                warn(f"{text} The figures include these records{how}.", "drift")


def _conclude(
    filters: Filters, seen: _Projections, classes: int, mu: float | None, procedure: Procedure
) -> Analysis:
    """Fit each method's peaks, and state their errors at this absorbed `mu`."""
    announce("Fitting peaks")
    offline, bright, deployed = seen.offline, seen.kept[seen.brightest], filters.deployed
    fits = {name: _fit(name, filters, seen.datasets) for name in (*filters.calibrations, "offline")}
    shown = deployed.fit if deployed else fits["offline"]
    plane = filtered_plane = None
    if seen.brightest >= filters.has_reference:
        plane, filtered_plane = _plane(seen, Digitizer()), _plane(seen, _papers_digitizer(bright.sample))
    if plane is not None and fits["offline"].informative and fits["offline"].anchored:
        pair = shown.mu[0], shown.mu[seen.brightest]
        fits["pca"] = _fit_as_known(plane.angle_ps, KnownLight(laws=(shown.law,), reference=0, mu=pair))

    def resolution(name: str) -> Resolution:
        found = resolve(fits[name], classes, mu, procedure=procedure, light_of=shown)
        extra = filters.trained[name].extra_error if name in filters.trained else 0.0
        return replace(found, error=found.error + extra, extra_error=extra)

    width_ps = fits["offline"].peaks[0].std_ps
    if not (fits["offline"].informative or fits["offline"].anchored):
        width_ps = float(offline.project(offline.align(seen.singles)).std())
    # A stated mu that the recordings contradict has been estimated instead.
    held = np.r_[[False] * (len(seen.datasets) - len(shown.mu)), np.isfinite(shown.likelihood.given_mu)]
    edges, sample_rate = offline.align(bright.sample.rows(0, EDGES)), bright.sample.sample_rate
    return Analysis(
        datasets=tuple(replace(dataset, mu_given=bool(held[at])) for at, dataset in enumerate(seen.datasets)),
        has_reference=filters.job.has_reference or filters.has_reference,
        calibration=deployed.calibration if deployed else None,
        refusal=filters.refusals.get("optimal"),
        sample_rate=sample_rate,
        unit=filters.job.originals[0].unit,
        stated_light="laser" if shown.law == "free" and mu and procedure == "joint" else shown.law,
        fits=fits,
        resolutions={name: resolution(name) for name, fit in fits.items() if fit.informative},
        budget=width_budget(seen.singles, offline, width_ps),
        brightest=seen.brightest,
        offline=offline,
        plane=plane,
        filtered_plane=filtered_plane,
        times_ns=(np.arange(edges.shape[1]) + (bright.sample.snspd_offset or 0)) / sample_rate * 1e9,
        edges=edges,
        edge_projections_ps={
            name: ps[:: bright.stride][:EDGES] for name, ps in bright.projections_ps.items()
        },
        pulses=offline.align(bright.whole),
    )


def _fit(method: str, filters: Filters, datasets: Sequence[Dataset]) -> PeakFit:
    """A calibration's own peaks, or else those of this projection under the light that calibration found."""
    if method in filters.trained:
        return filters.trained[method].fit
    deployed = filters.deployed.fit if filters.deployed else None
    first = len(datasets) - len(deployed.mu) if deployed else 0
    job, tallies = filters.job, [dataset.tally for dataset in datasets[first:]]
    projections_ps = [dataset.projections_ps[method].astype(np.float64) for dataset in datasets[first:]]
    known = KnownLight(
        laws=(deployed.law,) if deployed else job.request.laws,
        reference=deployed.histograms.reference if deployed else 0,
        mu=tuple(traces.mu for traces in job.originals[first:]),
        click_shares=tuple((tally.clicks, tally.clicks + tally.empty) for tally in tallies),
    )
    fit = _fit_as_known(projections_ps, known) if deployed else select_fit(projections_ps, known)
    # Where calibration refuses, only the offline projection gives figures, and only from clear peaks.
    is_unclear = method in filters.refusals or (not deployed and (fit.merged or bool(fit.unexplained)))
    return replace(fit, problem=fit.problem or filters.refusals.get("paper")) if is_unclear else fit


def _fit_as_known(projections_ps: Sequence[Floats], known: KnownLight) -> PeakFit:
    """A fit for the distribution that the deployed filter found, which a poorer projection cannot refute."""
    fit = select_fit(projections_ps, known)
    return replace(fit, problem=find_problem(fit))


def _sweep(analysis: Analysis, filters: Filters, seen: _Projections) -> tuple[SweepPoint, ...]:
    resolution = analysis.resolutions[analysis.shown]
    fit, samples = resolution.fit, []
    for index in [*[0] * filters.has_reference, filters.main_recording]:
        sample = replace(seen.kept[index % len(seen.datasets)].wide_sample, mu=fit.mu[index])
        if sample.trigger_offset_ps is not None:  # its sync pulse is synthetic, and no digitizer spoils that
            sample = replace(sample, sync=None, sync_offset=None)
        samples.append(sample if index else sample[:: -(-len(sample) // SWEPT_REFERENCE)])
    request = Request(light=fit.law, classes=filters.job.request.classes)
    return sweep_calibration(samples, request, len(resolution.labels), resolution.light)


def _papers_digitizer(sample: Traces) -> Digitizer:
    """The paper's band-pass and sample rate, as far as the recording goes beyond them."""
    rate, (low, high) = sample.sample_rate, PAPER_BAND_HZ
    factor = min(round(rate / 5e9) or 1, most_decimation(sample))
    return Digitizer(band_hz=(min(low, rate / 100), high if high < rate / 2 else np.inf), decimate=factor)


def _plane(seen: _Projections, digitizer: Digitizer) -> Plane:
    samples = seen.singles, seen.kept[seen.brightest].sample
    dim, bright = (redigitize(sample, digitizer).rows(0, len(sample)) for sample in samples)
    method = learn_offline(dim, remove_baseline=seen.offline.baseline_samples > 0)
    return fit_plane(method.align(dim), method.align(bright), method.weights_ps, dim.sample_rate)


def fitted_efficiency(arriving: Sequence[float | None], fit: PeakFit) -> tuple[float, float] | None:
    """The efficiency and its error, from a power meter's mu and the fitted one. None unless it is below 1.

    arriving: each recording's mu, where it is known. `fit` may lack the first.
    """
    floor = FREE_LIGHT_ERROR if fit.law == "free" else LEAST_ERROR
    rows = [row for row in zip(arriving[::-1], fit.mu[::-1], fit.mu_error[::-1], strict=False) if row[0]]
    if not rows:
        return None
    given, absorbed, errors = np.array(rows, np.float64).T
    logs, weights = np.log(absorbed / given), 1 / ((errors / absorbed) ** 2 + floor**2)
    mean = float(np.average(logs, weights=weights))
    chi2, dof = weights @ (logs - mean) ** 2, max(len(rows) - 1, 1)
    if mean > -3 / math.sqrt(weights.sum()):  # the loss is within three standard errors of none
        return None
    if scipy.special.chdtrc(dof, chi2) < BEYOND_CHANCE:
        warn(
            f"The given values of mu mean efficiencies from {math.exp(logs.min()):.3g} to "
            f"{math.exp(logs.max()):.3g}. The error includes that scatter. Check the attenuation and, if the "
            "efficiency falls with the power, slow the laser down.",
            "efficiency_varies",
        )
    return math.exp(mean), math.exp(mean) * math.sqrt(max(chi2 / dof, 1) / weights.sum())
