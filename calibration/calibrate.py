"""Makes a calibration from unlabelled recordings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..recordings import TracesLike, read_recordings
from ..support.arguments import check_types
from ..support.errors import InputError
from ..waveforms.digitizer import Digitizer, redigitize
from ..waveforms.traces import Traces
from .calibration import Calibration
from .learning.checks import check_alike
from .learning.job import USUAL_TOLERANCE, Job, Request
from .learning.learn import learn, learn_from_reference
from .learning.training import TrainedFilter
from .peaks.light import MeanPhotons, as_mu_list
from .rewiring import Rewiring, amplify, delay_by_fraction, delay_by_whole_samples
from .waits import with_waits


def calibrate(
    reference: TracesLike | None = None,
    bright: TracesLike | Sequence[TracesLike] = (),
    *,
    method: str = "optimal",
    light: str = "auto",
    mu: MeanPhotons = None,
    window: int | None = None,
    classes: int | None = None,
    thresholds: float | Literal["independent"] | None = None,
    reject: float = 0.0,
    tolerance: float = USUAL_TOLERANCE,
    digitizer: Digitizer | None = None,
    rewiring: Rewiring | None = None,
) -> Calibration:
    """Learn to count photons from recordings, each a `Traces` or a file. No labels are needed.

    reference: so dim that nearly every click is one photon; dark counts and continuous light will do. It
        may be None. Given alone, it is taken as a bright recording if its empty records or its peaks
        show one. Otherwise it gives a projection and the click test, but no photon numbers.
    bright: one or more recordings with a mean photon number of about 1 to 2. Each may have its own delay,
        and the calibration holds for the end of the last. Nothing else depends on their order.
    light: "laser", "thermal", "free" for light of any statistics, or "auto" for the first of those that fits.
    method: "optimal" learns a filter, and keeps the paper's unless that shows a gain. "paper" is the mean
        derivative.
    mu: the mean absorbed photon number of each bright recording, or of the reference and then each.
        By default it is the one that a recording states, or else an estimate.
    window: the most samples that either channel's window may have. By default it is widened beyond the
        pulse's edge where that saves a point of error.
    classes: 3 to 7, the last meaning "or more". By default, 3 and all further ones that are well resolved.
    thresholds: the mu at which they give the least error, by default for the bright recordings
        together; or "independent", for thresholds that assume nothing about the light.
    reject: the share of clicks, those nearest to a threshold, that get no verdict.
    tolerance: the error, as a share of the clicks, that "optimal" may add to make its filter indifferent to
        the amplifier's gain and the laser's power. 0 gives the sharpest filter.
    digitizer: calibrate for less bandwidth, rate or resolution than the recordings have.
    rewiring: calibrate for a set-up with other cables and gains than the recordings had.
    """
    options = {key: value for key, value in locals().items() if key not in ("reference", "bright")}
    return plan_for(reference, bright, **options).calibration()


@dataclass(frozen=True, eq=False)
class Plan:
    """A calibration whose options are checked and whose recordings are previewed."""

    job: Job
    digitizer: Digitizer
    rewiring: Rewiring
    is_reference_alone: bool

    def learn(self) -> tuple[Calibration, TrainedFilter | None]:
        """For the recordings as they are, with the filter and its peaks if there are photon numbers."""
        learnt, trained = learn_from_reference(self.job) if self.is_reference_alone else learn(self.job)
        return with_waits(learnt, trained) if trained else learnt, trained

    def calibration(self) -> Calibration:
        learnt, _ = self.learn()
        if self.digitizer.decimate > 1 and self.job.request.as_recorded:
            learnt = replace(learnt, preparation=replace(learnt.preparation, digitizer=self.digitizer))
        return delay_by_whole_samples(learnt, self.rewiring.whole_samples(learnt.sample_rate))


def plan_for(
    reference: TracesLike | None,
    bright: TracesLike | Sequence[TracesLike],
    *,
    mu: MeanPhotons = None,
    digitizer: Digitizer | None = None,
    rewiring: Rewiring | None = None,
    as_recorded: bool = True,
    **asked: Any,
) -> Plan:
    """The arguments are those of `calibrate`. as_recorded: False if another detector is rewired."""
    check_types(calibrate, {"digitizer": digitizer, "rewiring": rewiring})
    digitizer, rewiring = digitizer or Digitizer(), rewiring or Rewiring()
    request = Request(**asked, as_recorded=as_recorded and rewiring == Rewiring())
    recordings = open_recordings(reference, bright, mu)
    has_reference = reference is not None and len(recordings) > 1
    check_alike(recordings, first_needs_sync=not has_reference)
    check_alike(recordings[has_reference:])
    job = Job.start(request, [_as_used(one, digitizer, rewiring) for one in recordings], has_reference)
    return Plan(job, digitizer, rewiring, reference is not None and not has_reference)


def open_recordings(
    reference: TracesLike | None, bright: TracesLike | Sequence[TracesLike], mu: MeanPhotons, **reading: Any
) -> list[Traces]:
    """The recordings that `calibrate` and `analyze` are given, any reference first, each with its mu."""
    recordings, has_reference = read_recordings(reference, bright, **reading), reference is not None
    if not recordings:
        raise InputError("There is nothing to calibrate on. Give a recording with a mu of 1 to 2.")
    if mu is None:
        return recordings
    values = as_mu_list(mu)
    if len(values) not in (len(recordings) - has_reference, len(recordings)):
        raise InputError(
            f"There are {len(values)} values of mu for {'a reference and ' * has_reference}"
            f"{len(recordings) - has_reference} bright recordings. Give one for each bright recording"
            + ", with or without the reference's before them" * has_reference
            + "."
        )
    padded = [None, *values][-len(recordings) :]
    return [one if v is None else replace(one, mu=v) for one, v in zip(recordings, padded, strict=True)]


def _as_used(traces: Traces, digitizer: Digitizer, rewiring: Rewiring) -> Traces:
    """The recording as the set-up that uses the calibration would have made it."""
    delayed = delay_by_fraction(traces, rewiring, traces.sample_rate / digitizer.decimate)
    return amplify(redigitize(delayed, digitizer), rewiring)
