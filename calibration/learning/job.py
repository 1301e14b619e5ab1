"""What one calibration starts from: the user's options, and the recordings with what was seen in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal

from ...support.arguments import is_one_of
from ...support.errors import InputError
from ...waveforms.traces import Traces
from ..calibration import MAX_CLASSES, Calibration
from ..peaks.light import LAWS, Law
from ..peaks.model import MIN_CLASSES
from ..preparation import Preparation, averaged, has_telling_offsets, with_drawn_sync
from ..pulses.placement import MAX_WINDOW, MIN_WINDOW, default_window, lay_out
from ..pulses.scan import Preview, scan_all
from ..pulses.survey import SharedSync, Survey, locate_pulses
from ..pulses.trigger import TriggeringEdge
from .clicks import Clicks, collect

LIGHTS = ("auto", *LAWS)
METHODS = ("optimal", "paper")
MAX_MU = 20
MAX_REJECT = 0.9
USUAL_TOLERANCE, MAX_TOLERANCE = 0.003, 0.05


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `calibrate`, which describes them.

    as_recorded: False if the calibration is for other cables or gains than the recordings had.
    """

    method: str = "optimal"
    light: str = "auto"
    window: int | None = None
    classes: int | None = None
    thresholds: float | Literal["independent"] | None = None
    reject: float = 0.0
    tolerance: float = USUAL_TOLERANCE
    as_recorded: bool = True

    def __post_init__(self) -> None:
        if not is_one_of(self.method, *METHODS):
            raise InputError(f"There is no method {self.method!r}. Choose {' or '.join(METHODS)}.")
        if not is_one_of(self.window, None, *range(MIN_WINDOW, MAX_WINDOW + 1)):
            raise InputError(f"The window is {self.window!r}. Give {MIN_WINDOW} to {MAX_WINDOW} samples.")
        if not is_one_of(self.light, *LIGHTS):
            raise InputError(f"There is no light {self.light!r}. Choose one of {', '.join(LIGHTS)}.")
        if not is_one_of(self.classes, None, *range(MIN_CLASSES, MAX_CLASSES + 1)):
            raise InputError(f"Cannot give {self.classes!r} classes. Ask for {MIN_CLASSES} to {MAX_CLASSES}.")
        is_mu = isinstance(self.thresholds, Real) and 0 < self.thresholds <= MAX_MU
        if not (is_mu or is_one_of(self.thresholds, None, "independent")):
            raise InputError(
                f"Cannot set thresholds for {self.thresholds!r}. Give a mean photon number above 0 and up "
                f"to {MAX_MU}, or 'independent'."
            )
        if not (isinstance(self.reject, Real) and 0 <= self.reject <= MAX_REJECT):
            raise InputError(
                f"Cannot reject {self.reject!r} of the clicks. Give a share from 0 to {MAX_REJECT}."
            )
        if not (isinstance(self.tolerance, Real) and 0 <= self.tolerance <= MAX_TOLERANCE):
            raise InputError(
                f"The tolerance is {self.tolerance!r}. Give the error that it may add as a share from 0 to "
                f"{MAX_TOLERANCE}, such as 0.01 for one point."
            )

    @property
    def laws(self) -> tuple[Law, ...]:
        return tuple(law for law in LAWS if self.light in (law, "auto"))

    @property
    def trained_classes(self) -> int:
        """The classes that the filter learns to tell apart. Well-resolved higher ones may be added later."""
        return int(self.classes or MIN_CLASSES)


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """The state that all steps of a calibration share. `start` reads each recording once, to preview it.

    originals: the recordings as they were given. With `has_reference`, the first is a dim reference.
    previews: of the same recordings after `preparation`.
    shared: the trigger and the sync channel's scale, where other detectors have them too.
    beside: the first detector's edge, in samples from the trigger, where there are several.
    may_average: False where other detectors need the sample rate to stay.
    """

    request: Request
    originals: tuple[Traces, ...]
    has_reference: bool
    preparation: Preparation
    previews: tuple[Preview, ...]
    shared: SharedSync | None = None
    beside: int | None = None
    may_average: bool = True

    @classmethod
    def start(
        cls, request: Request, recordings: Sequence[Traces], has_reference: bool, average: int = 1
    ) -> "Job":
        """`average` is the number of neighbouring samples to average into one."""
        prepared = [averaged(one, average) for one in recordings]
        bright = prepared[has_reference:]
        draws_sync = (
            request.as_recorded
            and all(one.sync is None and one.trigger_offset_ps is not None for one in bright)
            and any(map(has_telling_offsets, bright))
        )
        if draws_sync:
            prepared = [one if one.trigger_offset_ps is None else with_drawn_sync(one, 0) for one in prepared]
        return cls(
            request=request,
            originals=tuple(recordings),
            has_reference=has_reference,
            preparation=Preparation(average=average, drawn_sync_at=0 if draws_sync else None),
            previews=scan_all(prepared),
            may_average=request.as_recorded and average == 1,
        )

    @cached_property
    def survey(self) -> Survey:
        """The pulses in the previews. A filter with banks wants a lower trigger level than the paper's."""
        for_banks = self.request.method == "optimal"
        return locate_pulses(
            self.previews,
            has_reference=self.has_reference,
            for_banks=for_banks,
            shared=self.shared,
            beside=self.beside,
        )

    @cached_property
    def clicks(self) -> Clicks:
        """The second and last pass over the whole recordings, with the default window."""
        return collect(
            self.survey, self.layout(default_window(self.survey)), has_reference=self.has_reference
        )

    def layout(self, window: int) -> Calibration:
        return lay_out(self.survey, window, for_banks=self.request.method == "optimal")

    @property
    def triggering_edge(self) -> TriggeringEdge | None:
        """None without a sync pulse, or for a drawn one, whose height never changes."""
        pulse, trigger = self.survey.sync, self.survey.trigger
        if pulse is None or trigger is None or self.preparation.drawn_sync_at is not None:
            return None
        return TriggeringEdge(pulse, trigger)

    def for_paper(self) -> "Job":
        """The same job for the paper's filter."""
        is_paper = self.request.method == "paper"
        return self if is_paper else replace(self, request=replace(self.request, method="paper"))

    def alone(self, index: int) -> "Job":
        """The job of one recording, with no others beside it."""
        originals, previews = (self.originals[index],), (self.previews[index],)
        return replace(self, originals=originals, previews=previews, has_reference=False)

    def without_drawn_sync(self) -> "Job":
        """The job with the recordings' trigger offsets left unused. Nothing may have been averaged."""
        if self.preparation.drawn_sync_at is None:
            return self
        previews = (
            replace(one, traces=traces) for one, traces in zip(self.previews, self.originals, strict=True)
        )
        return replace(self, preparation=Preparation(), previews=tuple(previews))
