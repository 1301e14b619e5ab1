"""What `analyze` returns."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...support.errors import CalibrationError
from ...waveforms.traces import Unit
from ..calibration import Calibration
from ..peaks.model import PeakFit
from ..peaks.photon_distributions import Law
from ..peaks.shapes import Floats
from .budget import WidthBudget
from .confidence import povm
from .methods import Tally
from .offline import OfflineMethod
from .pca import Components, Plane
from .resolution import Resolution
from .sweep import SweepPoint

METHOD_NAMES = {
    "optimal": "optimal filter",
    "paper": "paper filter",
    "offline": "offline projection",
    "pca": "fitted-angle projection",
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """One recording.

    mu_given: whether its mu was stated, and the fit kept that.
    projections_ps: of its used clicks, by method.
    components: None if it has too few clicks.
    """

    name: str
    mu_given: bool
    tally: Tally
    projections_ps: dict[str, NDArray[np.float32]] = field(repr=False)
    components: Components | None = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """How well a detector resolves photon number. Every mu in `fits` and `resolutions` is an absorbed one.

    datasets: one for each recording, any reference first.
    calibration: what `calibrate` gives on these recordings; None where that has no photon numbers.
    refusal: why `calibrate` refuses them, if it does.
    efficiency_error: None unless the efficiency was fitted to a power meter's values.
    stated_light: the kind of light that errors are stated for; "free" for the recorded light as it is.
    fits: by method, the deployed one first: any of "optimal", "paper", "offline" and "pca". The last is
        the fitted-angle projection, of the reference and the brightest recording only. The others lack
        the reference if calibration left that out.
    resolutions: likewise, for the methods that show photon number.
    brightest: the index of the recording that `plane`, `filtered_plane`, `edges` and `pulses` show.
    filtered_plane: `plane` after the paper's band-pass, and decimation to about 5 GS/s.
    times_ns, edges, edge_projections_ps: some aligned traces, with their projections by method.
    pulses: its first few used clicks, from the same start to the end of the pulse.
    """

    datasets: tuple[Dataset, ...]
    has_reference: bool
    calibration: Calibration | None = field(repr=False)
    refusal: CalibrationError | None
    sample_rate: float
    unit: Unit
    efficiency: float = 1.0
    efficiency_error: float | None = None
    stated_light: Law
    fits: dict[str, PeakFit]
    resolutions: dict[str, Resolution]
    budget: WidthBudget | None
    sweep: tuple[SweepPoint, ...] = ()
    warnings: tuple[str, ...] = ()
    brightest: int
    offline: OfflineMethod
    plane: Plane | None
    filtered_plane: Plane | None
    times_ns: Floats
    edges: NDArray[np.float32]
    edge_projections_ps: dict[str, NDArray[np.float32]]
    pulses: NDArray[np.float32]

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} {self.resolutions[name].error:.2%}" for name in self.compared)
        finding = f"miscounted: {errors}" if errors else "no photon number shows"
        return f"<Analysis of {len(self.datasets)} recordings, with {len(self.warnings)} warnings; {finding}>"

    @property
    def deployed(self) -> str | None:
        """The filter that `calibrate` gives: "optimal", or "paper" where a learned one shows no gain."""
        return self.calibration.method if self.calibration else None

    @property
    def compared(self) -> list[str]:
        """The methods that cover all recordings and show photon number, the deployed one first."""
        return [name for name in self.resolutions if name != "pca"]

    @property
    def shown(self) -> str:
        """The method of the headline, the figures and mu: the deployed filter, or else the offline one."""
        return self.deployed or "offline"

    @property
    def mu(self) -> tuple[float | None, ...]:
        """Each recording's mean photon number before `efficiency`; None where nothing gives it away."""
        return self._where_known(self.fits[self.shown].mu)

    @property
    def mu_errors(self) -> tuple[float | None, ...]:
        """Their standard errors. None also for free light, where mu rests on high peaks that merge."""
        fit = self.fits[self.shown]
        return (None,) * len(self.datasets) if fit.law == "free" else self._where_known(fit.mu_error)

    @property
    def povm(self) -> Floats | None:
        """Outcomes × photon numbers, both from 0, of the `shown` method."""
        resolution = self.resolutions.get(self.shown)
        return None if resolution is None else povm(resolution.response, self.efficiency)

    def measures(self, method: str) -> str:
        """What a projection shows: "time", in ps, or a "height" or "shape" that puts two photons at 100."""
        statistics = self.calibration.statistics if self.calibration else None
        return statistics.projection if statistics and method == self.deployed else "time"

    def row(self, index: int) -> int | None:
        """Where a recording is in the fit of the `shown` method. None if it is left out."""
        row = index - len(self.datasets) + len(self.fits[self.shown].mu)
        return row if row >= 0 else None

    def _where_known(self, absorbed: tuple[float, ...]) -> tuple[float | None, ...]:
        fit = self.fits[self.shown]
        values: list[float | None] = [None] * (len(self.datasets) - len(fit.mu))
        for row, dataset in enumerate(self.datasets[len(values) :]):
            # Except in a dim reference, empty records give mu only once peaks have shown the distribution.
            counted = fit.counted[row] and (fit.informative or row == 0)
            is_known = dataset.mu_given or counted or (fit.informative and dataset.tally.used)
            values.append(absorbed[row] / self.efficiency if is_known else None)
        return tuple(values)
