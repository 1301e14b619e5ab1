"""Starts and ends a run."""

from amaranth import Module, Signal
from amaranth.lib.wiring import In, Out

from ..parts.pipeline import Block

FLUSH_CLOCKS = 40  # outlasts anything in the pipeline


class RunControl(Block):
    """When `run` rises, `clearing` is high for at least `clear_clocks`, and then `armed` until `run` falls.

    `live` rises with `armed` but stays high, so that triggers already taken can finish. It falls, which drops
    them, when the next run begins or a setting changes: no event mixes two sets of settings.

    clear: while `run` is low, gives the `clearing` alone.
    """

    def __init__(self, clear_clocks: int) -> None:
        self._clocks = max(clear_clocks, FLUSH_CLOCKS)
        super().__init__(
            **dict.fromkeys(("run", "clear", "reconfigured"), In(1)),
            **dict.fromkeys(("clearing", "armed", "live"), Out(1)),
        )

    def add_logic(self, m: Module) -> None:
        left = Signal(range(self._clocks + 1))
        with m.FSM():
            with m.State("stopped"):
                with m.If(self.run | self.clear | self.reconfigured):
                    m.d.sync += self.live.eq(0)
                with m.If(self.run | self.clear):
                    m.d.sync += [self.clearing.eq(1), left.eq(self._clocks)]
                    m.next = "clearing"
            with m.State("clearing"):
                m.d.sync += left.eq(left - 1)
                with m.If(left == 0):
                    m.d.sync += self.clearing.eq(0)
                    m.next = "settling"
            with m.State("settling"):
                # The blocks get `clearing` through a register of their own.
                m.d.sync += [self.armed.eq(self.run), self.live.eq(self.run)]
                m.next = "armed"
            with m.State("armed"):
                with m.If(~self.run | ~self.armed):
                    m.d.sync += self.armed.eq(0)
                    m.next = "stopped"
