"""The core's trigger on the sync pulse of a recording."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...waveforms.sync_level import find_sync_level, rest_level
from ..calibration import Trigger
from .mean_pulse import MeanPulse
from .scale import Scale
from .scan import Preview


def choose_trigger(preview: Preview, scale: Scale, *, for_banks: bool) -> Trigger | None:
    """None if there is no pulse. `for_banks` lowers the level, since its crossing picks the bank."""
    traces, records = preview.traces, scale.codes(preview.records["sync"])
    found = find_sync_level(
        records.mean(axis=0),
        noise=float(np.median(records.std(axis=0))),
        near=None if traces.sync_offset is None else -traces.sync_offset,
        stated=None if traces.trigger_level is None else (traces.trigger_level - scale.zero) * scale.gain,
        low=for_banks,
    )
    if found is None:
        return None
    return Trigger(level=round(found.level), rising=found.height > 0, holdoff=found.holdoff)


@dataclass(frozen=True, eq=False)
class TriggeringEdge:
    """A sync pulse and its trigger, which the laser's power moves against each other."""

    pulse: MeanPulse
    trigger: Trigger

    def scaled(self, codes: NDArray[np.float64], height: float) -> NDArray[np.float64]:
        """These samples at this share of the pulse's height."""
        rest = rest_level(self.pulse.mean, self.pulse.edge)
        return rest + height * (codes - rest)

    def walk(self, height: float) -> float:
        """The samples by which the trigger comes later at this share of the pulse's height."""
        edge, mean = self.pulse.edge, self.pulse.mean

        def crossing(pulse: NDArray[np.float64]) -> float:
            climb = np.maximum.accumulate(edge.polarity * pulse[edge.foot : edge.top + 1])
            return float(np.interp(edge.polarity * self.trigger.level, climb, np.arange(len(climb))))

        return crossing(self.scaled(mean, height)) - crossing(mean)
