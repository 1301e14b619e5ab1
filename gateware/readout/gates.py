"""The gates: outputs that open for events with certain photon numbers, a set time after their trigger."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data
from amaranth.lib.wiring import In, Out
from numpy.typing import NDArray

from ..config import GATES, MAX_DETECTORS, CoreConfig
from ..formats import DOUBTFUL, GateOutput, RawEvents
from ..parts.pipeline import Block, balanced, delayed, registered, select
from ..parts.ram import BeatDelay
from ..registers import NO_SUM, group_signature
from ..stages import stages_of

NO_NUMBER = 8  # the bit of `gate_numbers` for a click that has no photon number
ANY_NUMBER, ANY_SUM = (2 << NO_NUMBER) - 1, (2 << NO_SUM) - 1


@dataclass(frozen=True, kw_only=True)
class GateSettings:
    """A gate's condition, as the registers of the same names hold it, and its times in samples.

    delay: from the trigger's sample at the core's input to the gate's first sample at its output.
    width: 0 for a gate that never opens, and whose condition can only filter events.
    numbers: one for each detector.
    """

    delay: int
    width: int
    numbers: tuple[int, ...] = (ANY_NUMBER,) * MAX_DETECTORS
    summed: int = 0
    sums: int = ANY_SUM
    doubtful: int = 0


def meets(gate: GateSettings, events: RawEvents) -> NDArray[np.bool_]:
    """The model of `GateConditions`, for `events` as events × detectors."""
    photons, detectors = events["photons"], np.arange(events.shape[1])
    allowed = np.array(gate.numbers)[detectors] >> np.where(photons < 0, NO_NUMBER, photons) & 1 > 0
    doubt = ((photons < 0) | (events["flags"] & DOUBTFUL > 0)) & (gate.doubtful >> detectors & 1 == 0)
    parts = photons[:, gate.summed >> detectors & 1 > 0]
    total = np.where((parts < 0).any(axis=1), NO_SUM, parts.sum(axis=1))
    return np.asarray((allowed & ~doubt).all(axis=1) & (gate.sums >> total & 1 > 0))


def open_samples(openings: Sequence[int], width: int, samples: int) -> NDArray[np.bool_]:
    """The model of `GateTimer`: which of so many samples are open. Gates that overlap merge."""
    is_open = np.zeros(samples, np.bool_)
    for start in openings:
        is_open[start : start + width] = True
    return is_open


class GateConditions(Block):
    """Tests one event a clock, between the stages `photons` and `condition`.

    photons, doubt: each detector's.
    met: for each gate, whether the event meets its condition.
    total: the sum over all detectors, in which a photon number of -1 counts as 1.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config = config
        super().__init__(
            settings=In(group_signature(config, "gate")),
            photons=In(signed(4)).array(config.detectors),
            doubt=In(config.detectors),
            met=Out(config.gates),
            total=Out(range(7 * config.detectors + 1)),
        )

    def add_logic(self, m: Module) -> None:
        stages, settings = stages_of(self._config), self.settings
        clocks, unclassified = stages.condition - stages.photons, Cat(photons < 0 for photons in self.photons)
        counted = [Mux(photons < 0, 1, photons[:3]) for photons in self.photons]
        m.d.comb += self.total.eq(delayed(m, balanced(counted), clocks))
        for gate, met in enumerate(self.met):
            allowed = Cat(
                Mux(photons < 0, numbers[NO_NUMBER], select(list(numbers[:NO_NUMBER]), photons[:3]))
                for photons, numbers in zip(self.photons, settings.numbers[gate::GATES], strict=True)
            )
            fitting = allowed.all() & ~(self.doubt & ~settings.doubtful[gate]).any()
            summed, sums = settings.summed[gate], settings.sums[gate]
            total = balanced(
                [Mux(on, photons[:3], 0) for on, photons in zip(summed, self.photons, strict=True)]
            )
            fitting, total, no_sum = (
                delayed(m, value, clocks - 1) for value in (fitting, total, (unclassified & summed).any())
            )
            possible = list(sums[: 7 * len(summed) + 1])
            m.d.sync += met.eq(fitting & Mux(no_sum, sums[NO_SUM], select(possible, total)))


class GateTimer(Block):
    """Opens for each event that is to `fire`, to the sample. Any number may be waiting at once.

    Its time is that of the clock, so a pause in the samples cannot hold it open. Reset it while not armed.

    lane: that of the event's anchor, two clocks before `fire`.
    opens: an event opens it in the next clock. upcoming: what `output.pin` will be then.
    """

    def __init__(self, config: CoreConfig, index: int) -> None:
        self._config, self._index = config, index
        super().__init__(
            settings=In(group_signature(config, "gate")),
            armed=In(1),
            fire=In(1),
            lane=In(config.lane_bits),
            opens=Out(1),
            upcoming=Out(1),
            output=Out(GateOutput(config)),
        )

    def add_logic(self, m: Module) -> None:
        lanes, width_beats = self._config.lanes, self.settings.width_beats[self._index]
        job = self._waited(m)
        first_beats = Mux(job.longer, registered(m, width_beats + 1), width_beats)
        ends_at_once = registered(m, width_beats == 0) & ~job.longer

        def before(lane: Value) -> Value:
            return Cat(index < lane for index in range(lanes))

        left = Signal(len(width_beats) + 1)  # the clocks until the one in which it shuts, that one included
        end = registered(m, job.end, enable=job.fire)
        m.d.sync += left.eq(Mux(job.fire, first_beats, left - left.any()))
        everywhere = Const(-1, lanes)
        held = Mux(left[1:].any(), everywhere, Mux(left[0], before(end), 0))
        new = Mux(job.fire, ~before(job.start) & Mux(ends_at_once, before(job.end), everywhere), 0)
        m.d.comb += self.opens.eq(self.armed & job.fire)
        m.d.comb += self.upcoming.eq(self.armed & (job.fire | left[1:].any() | (left[0] & end.any())))
        m.d.sync += [
            self.output.samples.eq(Mux(self.armed, held | new, 0)),
            self.output.pin.eq(self.upcoming),
        ]

    def _waited(self, m: Module) -> Value:
        """The event whose delay ends in the next clock: the lanes in which the gate opens and shuts."""
        config, settings, index, bits = self._config, self.settings, self._index, len(self.lane)

        def later(lane: Value, samples: Value) -> tuple[Value, Value]:
            total = lane + samples
            carry = total >= config.lanes
            return registered(m, Mux(carry, total - config.lanes, total)[:bits]), registered(m, carry)

        start, carry = later(self.lane, settings.delay_lanes[index])
        end, longer = later(start, settings.width_lanes[index])
        has_width = Cat(settings.width_beats[index], settings.width_lanes[index]).any()
        fire = self.fire & registered(m, settings.enabled[index] & has_width)
        start, carry = registered(m, start), registered(m, carry)

        # Anchors are a beat apart at least, so one that runs over into the next clock finds that free.
        layout = data.StructLayout({"fire": 1, "start": bits, "end": bits, "longer": 1})
        job, lanes, carried = Signal(layout), Cat(start, end, longer), Signal()
        m.d.sync += carried.eq(fire & carry)
        m.d.comb += job.eq(Cat(carried | (fire & ~carry), Mux(carried, registered(m, lanes), lanes)))
        m.submodules.line = line = BeatDelay(layout, config.beats(config.max_gate_delay))
        m.d.comb += line.inputs(beats=settings.delay_beats[index], valid=1, word=job)
        if not stages_of(config).fast:
            return line.earlier
        due = Signal(layout)
        m.d.sync += due.eq(line.earlier)
        return due
