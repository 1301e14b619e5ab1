"""Reads one channel's window and its coefficients, a beat's worth in each step.

Samples never change lanes. Each lane has its own copy of the coefficients and looks up the one that
belongs to its sample, so a window can lie anywhere without a barrel shifter.
"""

from typing import Any

import numpy as np
from amaranth import Cat, Module, Mux, Shape, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out, connect, flipped
from numpy.typing import NDArray

from ..config import CoreConfig
from ..formats import MemoryPort, WindowSlice, step_layout
from ..parts.pipeline import (
    LANES_PER_COPY,
    Block,
    broadcast,
    delayed,
    fan_out,
    lane_groups,
    paced,
    registered,
    select,
)
from ..parts.ram import Ram
from ..registers import WEIGHT_BITS, group_signature
from ..stages import stages_of

WRITE_CLOCKS = 2  # for a coefficient to reach all lanes
RING_BITS = 36  # the width of a block RAM
ADDRESS_CLOCKS = 2
TAPS = Ram.LATENCY + 1  # so many of the newest beats cannot come from the ring in time


class Pace(wiring.Signature):
    """When the front of the pipeline moves.

    valid: there is a beat at the inputs.
    ahead: the front moves with the beats, and each step leaves it in the clock of its own beat. Otherwise
        it moves in every clock, and a step leaves it `Stages.front` clocks after its beat.
    advance: the front moves. There is a copy for each group of lanes, and a last one for what they share.
    """

    def __init__(self, lanes: int) -> None:
        advance = Out(1, init=1).array(lane_groups(lanes) + 1)
        super().__init__({"valid": Out(1), "ahead": Out(1), "advance": advance})


class BeatHistory(Block):
    """Takes a word for each of `lanes` in each beat, and gives earlier ones to the step at stage 0.

    bypass: whether `lag` may be `TAPS` or less while the front runs ahead, which takes logic in each lane.
    lag: the newest words that a step can need are so many beats older than its own.
    choice: for each lane, `newest` plus 0, 1 or 2 for the beats by which its word is older still.
    recalled: in the same clock as `choice`, without a register.
    """

    def __init__(self, config: CoreConfig, shape: Any, lanes: int, *, bypass: bool = True) -> None:
        self._stages, self._bypass = stages_of(config), bypass and bool(config.run_ahead)
        self._depth = 1 << (config.max_lag_beats + self._stages.front).bit_length()
        super().__init__(
            pace=In(Pace(lanes)),
            lag=In(range(config.max_lag_beats + 1)),
            words=In(shape).array(lanes),
            choice=In(2).array(lanes),
            newest=Out(1),
            recalled=Out(shape).array(lanes),
        )

    def add_logic(self, m: Module) -> None:
        lanes, pace, bypass = len(self.words), self.pace, self._bypass
        passing = Signal(self._stages.front)  # the beats that are in the front, if that moves in every clock
        m.d.sync += passing.eq(Cat(pace.valid, passing))
        stored = self._through_rings(m, passing)

        # The three shortest lags come from registers, and with none the words of this very clock serve.
        tap = Mux(pace.ahead & (self.lag <= TAPS), Mux(self.lag > 1, self.lag - 1, 0), TAPS)[:2]
        taps = fan_out(m, registered(m, tap), lanes)
        if bypass:
            m.d.sync += self.newest.eq(~pace.ahead | (self.lag != 0))
        moves = broadcast(m, pace.ahead | passing[-2], lanes)
        fronts = [paced(m, advance, f"group_{index}") for index, advance in enumerate(pace.advance[:-1])]
        for lane, word in enumerate(self.words):
            front, source = fronts[lane // LANES_PER_COPY], stored[lane]
            if bypass:
                last = registered(front, word)
                source = select([word, last, registered(front, last), source], taps[lane])
            beats = [registered(front, source, name="recent")]
            for _ in range(2):
                beats.append(registered(front, beats[-1], enable=moves[lane], name="earlier"))
            m.d.comb += self.recalled[lane].eq(select([word] * bypass + beats, self.choice[lane]))

    def _through_rings(self, m: Module, passing: Value) -> list[Value]:
        """Each lane's word of `lag` beats before the step that is next to leave the front."""
        lanes, pace, bits = len(self.words), self.pace, Shape.cast(self.words[0].shape()).width
        written = Signal(range(self._depth))
        reached = Signal(range(self._depth))
        read_clocks = ADDRESS_CLOCKS + TAPS
        m.d.sync += [written.eq(written + pace.valid), reached.eq(reached + passing[-1 - read_clocks])]
        write_addresses = [written] * lanes
        if lanes > LANES_PER_COPY:
            following = Signal(len(written), init=1)  # saves `valid` an adder on its way to the lanes
            m.d.sync += following.eq(following + pace.valid)
            write_addresses = broadcast(m, Mux(pace.valid, following, written), lanes)

        front, back = paced(m, pace.advance[-1]), self.lag
        if self._stages.ahead:
            back = registered(m, self.lag - Mux(pace.ahead, read_clocks, 0))
        wanted = registered(front, (Mux(pace.ahead, written, reached) - back)[: len(written)])
        read_addresses = broadcast(front, wanted, lanes)

        stored, per_ring = [], 2 if 2 * bits <= RING_BITS else 1
        for lane in range(0, lanes, per_ring):
            word = Cat(self.words[lane : lane + per_ring])
            m.submodules[f"ring_{lane}"] = ring = Ram(len(word), self._depth)
            # The next free place is written in every clock, but counts only once `written` moves on.
            m.d.comb += ring.store(1, write_addresses[lane], word)
            m.d.comb += ring.inputs(
                read=pace.advance[lane // LANES_PER_COPY], read_address=read_addresses[lane]
            )
            stored += [ring.read_data[low : low + bits] for low in range(0, len(word), bits)]
        return stored


def cut(stream: NDArray[np.int16], triggers: NDArray[np.intp], offset: int, length: int) -> NDArray[np.int16]:
    """The model: for each trigger, the `length` samples that start `offset` after it."""
    return np.asarray(stream[triggers[:, None] + offset + np.arange(length)])


def look_back(lane: Value, lag_lanes: Value, lanes: int) -> tuple[Value, Value]:
    """The lane `lag_lanes` samples before `lane`, and whether it is a beat earlier."""
    difference = lane - lag_lanes
    borrow = difference < 0
    return Mux(borrow, difference + lanes, difference)[: len(lane)], borrow


class WindowReader(Block):
    """Keeps a channel's recent samples, and gives each step its samples and their coefficients.

    step, bank: `LOOK_UP_CLOCKS` advances before the step leaves the front, and two fewer.
    slice: as it leaves. The SNSPD's newest samples come straight from `samples`, without a register.
    """

    def __init__(self, config: CoreConfig, channel: str) -> None:
        self._config, self._bypass = config, channel == "snspd"
        sign_bits = 2 * (1 + config.setup_checks) if channel == "snspd" else 0
        self._entry = data.StructLayout({"weight": signed(config.coefficient_bits), "signs": sign_bits})
        super().__init__(
            settings=In(group_signature(config, channel)),
            coefficients=In(MemoryPort(config.max_window, WRITE_CLOCKS + Ram.LATENCY)),
            pace=In(Pace(config.lanes)),
            samples=In(signed(config.sample_bits)).array(config.lanes),
            step=In(step_layout(config)),
            bank=In(config.phase_bits),
            slice=Out(WindowSlice(config)),
        )

    def add_logic(self, m: Module) -> None:
        config, lanes, step = self._config, self._config.lanes, self.step
        sample = signed(config.sample_bits)
        m.submodules.history = history = BeatHistory(config, sample, lanes, bypass=self._bypass)
        connect(m, flipped(self.pace), history.pace)
        m.d.comb += history.inputs(lag=self.settings.lag_beats, words=self.samples)
        newest = fan_out(m, history.newest, lanes)
        *fronts, shared = (paced(m, pace, f"group_{index}") for index, pace in enumerate(self.pace.advance))

        # The step's samples end on `end_lane`, and the first of them has the index `first`.
        end_lane, borrow = look_back(step.lane, self.settings.lag_lanes, lanes)
        end_lanes, borrows = broadcast(shared, end_lane, lanes), broadcast(shared, borrow, lanes)
        first = Signal.like(self.settings.first_index, reset_less=True)
        with shared.If(step.active):
            shared.d.sync += first.eq(Mux(step.first, self.settings.first_index, first + lanes))
        firsts = broadcast(shared, first, lanes)
        bank_start = self.bank.shift_left(config.index_bits - config.phase_bits)

        for lane, table in enumerate(self._tables(m)):
            front, wrapped = fronts[lane // LANES_PER_COPY], lane > end_lanes[lane]
            place = Mux(wrapped, lane - 1, lane - 1 + lanes)[: config.lane_bits] - end_lanes[lane]
            index = firsts[lane] + registered(front, place[: (lanes - 1).bit_length()])
            front.d.sync += table.read_address.eq(index[: config.index_bits] | bank_start)

            age, inside = delayed(front, borrows[lane] + wrapped, 3), delayed(front, index >= 0, 3)
            m.d.comb += [
                table.read.eq(self.pace.advance[lane // LANES_PER_COPY]),
                history.choice[lane].eq(registered(front, (age + newest[lane])[:2])),
                self.slice.samples[lane].eq(Mux(inside, history.recalled[lane], 0)),
                self.slice.inside[lane].eq(inside),
                self.slice.weights[lane].eq(table.read_data.weight),
                Cat(self.slice.signs[lane], self.slice.arrival_signs[lane]).eq(table.read_data.signs),
            ]

    def _tables(self, m: Module) -> list[Ram]:
        """Each lane's copy of the coefficients. One more copy serves the bus, even during a run."""
        port, lanes = self.coefficients, self._config.lanes
        entry = Signal(self._entry)
        m.d.comb += [entry.weight.eq(port.write_data), entry.signs.eq(port.write_data[WEIGHT_BITS:])]
        writes, addresses, entries = (
            broadcast(m, registered(m, value), lanes) for value in (port.write, port.address, entry)
        )
        tables = [Ram(self._entry, self._config.max_window) for _ in range(lanes + 1)]
        for index, table in enumerate(tables):
            lane = min(index, lanes - 1)
            m.submodules[f"table_{index}"] = table
            m.d.comb += table.store(writes[lane], addresses[lane], entries[lane])

        read_back = tables.pop()
        m.d.comb += [
            read_back.read_address.eq(addresses[-1]),
            port.read_data[:WEIGHT_BITS].eq(read_back.read_data.weight),
            port.read_data[WEIGHT_BITS:].eq(read_back.read_data.signs),
        ]
        return tables
