"""The core's filters just as `calibrate` makes them, each with the peaks that its statistics come from."""

import warnings
from dataclasses import dataclass, replace

from ...support.errors import CalibrationError, PnrWarning
from ...support.progress import announce
from ...waveforms.traces import Traces
from ..calibrate import Plan
from ..calibration import Calibration
from ..learning.job import METHODS, Job
from ..learning.labels import Labels
from ..learning.learn import finish, projection_alone, train_in
from ..learning.training import TrainedFilter
from ..peaks.model import PeakFit
from ..pulses.placement import default_window
from ..rewiring import delayed


@dataclass(frozen=True, eq=False)
class CoreFilter:
    """A calibration with photon numbers, and the filter, labels and peaks that it was made from."""

    calibration: Calibration
    trained: TrainedFilter

    @property
    def fit(self) -> PeakFit:
        """Of all recordings, except a reference that calibration left out."""
        return self.trained.peaks.fit

    @property
    def extra_error(self) -> float:
        """What calibration adds to the error of those peaks, because its labels show more."""
        return self.trained.errors(len(self.calibration.intervals_ps))[1]


@dataclass(frozen=True, kw_only=True, eq=False)
class Filters:
    """calibrations: by the method that each really holds, any deployed one first.

    learnt: those of them that count photons. The others only project.
    deployed: what `calibrate` gives, or None if it refuses.
    refusals: why a method has no photon numbers.
    has_reference: whether the first recording shows where the peak of one photon lies.
    """

    calibrations: dict[str, Calibration]
    learnt: dict[str, CoreFilter]
    deployed: CoreFilter | None
    refusals: dict[str, str]
    has_reference: bool

    @property
    def judge(self) -> Calibration:
        """The one that decides what is a click."""
        return next(iter(self.calibrations.values()))

    @property
    def fell_back(self) -> bool:
        """Whether a learned filter showed no gain, so that the paper's is deployed."""
        return self.deployed is not None and self.deployed.calibration.method == "paper"

    @property
    def working(self) -> int:
        """The recording with the most clicks of several photons, counted back from the end."""
        fit = self.deployed.fit if self.deployed else None
        return -1 if fit is None else fit.working_recording - len(fit.mu)

    @property
    def with_singles(self) -> int:
        """The recording to take one-photon clicks from."""
        return 0 if self.has_reference else self.working

    def without_delay(self, traces: Traces, index: int) -> Traces:
        """The recording with its pulses where the deployed filter expects them."""
        if (
            self.deployed is None
            or not (delay_ps := self.deployed.trained.labels.clicks.delays_ps[index]).any()
        ):
            return traces
        return delayed(traces, -delay_ps * 1e-12 * traces.sample_rate, move_sync=False)


def learn_filters(plan: Plan) -> Filters:
    """A refusal ends the analysis only if it may be due to the law of light, or leaves nothing to show."""
    job, refusals = plan.job, {}
    announce("Calibrating")
    try:
        calibration, trained = plan.learn()
    except CalibrationError as refusal:
        if job.request.light in ("laser", "thermal") or not job.has_reference or job.survey.delays[0] is None:
            raise
        warnings.warn(f"These recordings give no calibration. {refusal}", PnrWarning, stacklevel=1)
        calibration, trained, refusals = (
            projection_alone(job.alone(0)),
            None,
            dict.fromkeys(METHODS, str(refusal)),
        )
    if trained is None:
        return Filters(
            calibrations={"paper": calibration},
            learnt={},
            deployed=None,
            refusals=refusals,
            has_reference=True,
        )
    deployed = CoreFilter(calibration, trained)
    filters = Filters(
        calibrations={calibration.method: calibration},
        learnt={calibration.method: deployed},
        deployed=deployed,
        refusals={},
        has_reference=deployed.fit.histograms.reference == 0,
    )
    return filters if "paper" in filters.learnt else _with_papers(filters, job.for_paper(), trained.labels)


def _with_papers(filters: Filters, job: Job, labels: Labels) -> Filters:
    """The paper's filter, to compare. It is trained on the same labels."""
    with warnings.catch_warnings(action="ignore", category=PnrWarning):  # they have been given already
        trained = train_in(job, labels, default_window(job.survey))
        try:
            paper = CoreFilter(finish(trained), trained)
        except CalibrationError as refusal:
            calibrations = filters.calibrations | {"paper": projection_alone(job.alone(filters.with_singles))}
            return replace(filters, calibrations=calibrations, refusals={"paper": str(refusal)})
    calibrations = filters.calibrations | {"paper": paper.calibration}
    return replace(filters, calibrations=calibrations, learnt=filters.learnt | {"paper": paper})
