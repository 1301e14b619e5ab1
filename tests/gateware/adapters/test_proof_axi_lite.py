"""Proves the AXI4-Lite bridge for any two clocks and any resets, by induction.

Each clock is an enable that the solver chooses, so one may stop or run at any ratio to the other.
"""

from itertools import pairwise

import pytest
from amaranth import Cat, ClockDomain, DomainRenamer, EnableInserter, Module, Mux, ResetInserter, Signal
from amaranth.hdl import Assert, Assume, Cover, Fragment
from formal_tools import in_state, run_sby, signals_of, with_fault

from snspd_pnr.gateware.adapters import bridges
from snspd_pnr.gateware.adapters.bridges import ACCESS, OKAY, SLVERR
from snspd_pnr.gateware.formats import BUS_LATENCY

TIMEOUT_BITS = 5
LONGEST_WAIT = 2**TIMEOUT_BITS + 1


def at_most_one(bits):
    return (bits & (bits - 1)) == 0


class Harness:
    def __init__(self, bridge_module=bridges):
        self.bridge = bridge = bridge_module.AxiLiteBridge(timeout_bits=TIMEOUT_BITS)
        self.host_tick, self.core_tick, self.host_reset, self.core_reset = controls = [
            Signal() for _ in range(4)
        ]
        self.m = m = Module()
        m.domains.sync = domain = ClockDomain(reset_less=True)
        design = ResetInserter({"host": self.host_reset, "sync": self.core_reset})(bridge)
        design = EnableInserter({"host": self.host_tick, "sync": self.core_tick})(design)
        m.submodules.bridge = fragment = Fragment.get(DomainRenamer({"host": "sync"})(design), None)
        self.inside = signals_of(fragment)
        axi = bridge.axi
        driven = "awaddr awvalid wdata wstrb wvalid bready araddr arvalid rready"
        self.inputs = [
            domain.clk,
            *controls,
            bridge.bus.read_data,
            *(getattr(axi, n) for n in driven.split()),
        ]
        self.watch_core()
        self.watch_manager()

    def held(self, valid, ready, payload):
        """Whether a channel has kept its offer, as it must until that is taken."""
        waiting, offered = Signal(), Signal(len(payload))
        with self.m.If(self.host_tick):
            self.m.d.sync += [waiting.eq(valid & ~ready & ~self.host_reset), offered.eq(payload)]
        return waiting, ~waiting | (valid & (payload == offered))

    def watch_core(self):
        """A core that answers on time, with any data. What it answers across its reset does not count."""
        m, bus = self.m, self.bridge.bus
        self.pipeline, self.requested = Signal(BUS_LATENCY), Signal(ACCESS.size)
        self.fresh, self.served, self.served_data = Signal(), Signal(), Signal(32)
        self.wanted = Signal(ACCESS)
        self.on_bus = Cat(bus.write, bus.address, bus.write_data)
        m.d.comb += bus.response.eq(self.pipeline[-1])
        with m.If(self.core_tick):
            m.d.sync += self.pipeline.eq(Cat(bus.request, self.pipeline))
            with m.If(bus.request):
                m.d.sync += [self.requested.eq(self.on_bus), self.fresh.eq(1)]
            with m.If(self.core_reset):
                m.d.sync += self.fresh.eq(0)
            with m.If(bus.response & self.fresh & (self.requested == self.wanted.as_value())):
                m.d.sync += [self.served.eq(1), self.served_data.eq(bus.read_data)]

    def watch_manager(self):
        """A manager that keeps AXI's rules, and the transfer that it is waiting for."""
        m, axi = self.m, self.bridge.axi
        offers = [
            self.held(axi.awvalid, axi.awready, axi.awaddr),
            self.held(axi.wvalid, axi.wready, Cat(axi.wdata, axi.wstrb)),
            self.held(axi.arvalid, axi.arready, axi.araddr),
        ]
        self.offering = [waiting for waiting, _ in offers]
        m.d.comb += [Assume(kept) for _, kept in offers]

        self.open, self.whole, self.age = Signal(), Signal(), Signal(range(LONGEST_WAIT + 2))
        self.takes_write, self.takes_read = axi.awvalid & axi.awready, axi.arvalid & axi.arready
        self.responding = axi.bvalid | axi.rvalid
        with m.If(self.host_tick):
            m.d.sync += self.age.eq(self.age + (self.open & ~self.responding))
            with m.If(self.takes_write | self.takes_read):
                address = Mux(self.takes_write, axi.awaddr, axi.araddr)[2:]
                m.d.sync += [
                    self.wanted.eq(Cat(self.takes_write, address, axi.wdata)),
                    self.whole.eq(self.takes_read | axi.wstrb.all()),
                    Cat(self.open, self.age, self.fresh, self.served).eq(1),
                ]
            with m.If((axi.bvalid & axi.bready) | (axi.rvalid & axi.rready) | self.host_reset):
                m.d.sync += self.open.eq(0)

    def promises(self):
        axi, bus, write = self.bridge.axi, self.bridge.bus, self.wanted.write
        okay = self.responding & (Mux(write, axi.bresp, axi.rresp) == OKAY)
        return {
            "responses stand until taken": self.held(axi.bvalid, axi.bready, axi.bresp)[1]
            & self.held(axi.rvalid, axi.rready, Cat(axi.rdata, axi.rresp))[1],
            "address and data go together": self.takes_write == (axi.wvalid & axi.wready),
            "one transfer at a time": at_most_one(Cat(self.takes_write, self.takes_read, self.open)),
            "each response has its transfer": ~(axi.bvalid & ~(self.open & write))
            & ~(axi.rvalid & ~(self.open & ~write)),
            "OKAY means that the core ran it": ~okay | (self.served & self.whole),
            "read data is the core's": ~(okay & ~write) | (axi.rdata == self.served_data),
            "a response comes in time": ~self.open | (self.age <= LONGEST_WAIT),
            "one bus access at a time": at_most_one(Cat(bus.request, self.pipeline)),
        }

    def invariants(self):
        """What induction needs to know about the inside. These are proved too."""
        axi, bus, inside = self.bridge.axi, self.bridge.bus, self.inside
        far = {name.removeprefix("crossing."): signal for name, signal in inside.items()}
        choose, accept, start, wait, respond = (
            in_state(inside["fsm_state"], name) for name in ("choose", "accept", "start", "wait", "respond")
        )
        ring = "cdc_launch_asked cdc_capture_asked asked_settled cdc_launch_answered cdc_capture_answered"
        toggles = [far[name] for name in (*ring.split(), "answered_settled")]
        edges = Cat(before ^ after for before, after in pairwise(toggles))
        attempt, running, busy, launched = (
            far[n] for n in ("attempt", "running", "busy", "cdc_launch_access")
        )
        access, wanted = self.bridge.crossing.access, self.wanted.as_value()
        sound = running & far["undisturbed"]
        answer = Mux(busy, far["cdc_launch_answer"], far["cdc_capture_answer"])
        return [
            choose | accept | start | wait | respond,
            (axi.awready == (accept & access.write)) & (axi.arready == (accept & ~access.write)),
            ~accept | Mux(access.write, self.offering[0] & self.offering[1], self.offering[2]),
            (self.open == (start | wait | respond)) & (self.responding == respond),
            ~(start | wait) | (self.whole & (access.as_value() == wanted) & (self.age == inside["waited"])),
            ~(start | wait) | (self.age < LONGEST_WAIT),
            at_most_one(edges) & (busy | (edges == 0)),
            at_most_one(attempt) & (running == attempt.any()) & (~running | edges[2]),
            ~running | (self.on_bus == launched),
            (Cat(bus.request, self.pipeline) & ~attempt) == 0,
            ~sound | (Cat(bus.request, self.pipeline) == attempt),
            ~wait | (launched == wanted),
            ~(wait & sound & ~attempt[0]) | (self.fresh & (self.requested == wanted)),
            ~(wait & (edges[:3] == 0)) | (self.served & (answer == self.served_data)),
            ~(respond & (axi.bresp == OKAY)) | ~busy,
        ]

    def check(self, folder, statements, **options):
        self.m.d.comb += statements
        return run_sby(self.m, self.inputs, folder, **options)


def test_the_bridge_keeps_its_promises_for_ever(tmp_path):
    harness = Harness()
    claims = [*harness.promises().values(), *harness.invariants()]
    result, log = harness.check(tmp_path, [Assert(claim) for claim in claims], mode="prove", depth=2)
    assert result == "PASS", log


def test_the_assumptions_leave_room_for_both_responses(tmp_path):
    harness = Harness()
    axi = harness.bridge.axi
    goals = [
        Cover(axi.rvalid & (axi.rresp == OKAY) & (axi.rdata == 7)),
        Cover(axi.bvalid & (axi.bresp == SLVERR)),
    ]
    running = Assume(harness.host_tick & harness.core_tick)
    result, log = harness.check(tmp_path, [running, *goals], mode="cover", depth=BUS_LATENCY + 14)
    assert result == "PASS", log


@pytest.mark.parametrize(
    ("right", "wrong", "broken"),
    [
        ("(axi.rvalid & axi.rready)", "axi.rvalid", "responses stand until taken"),
        ("undisturbed & self.bus.response", "self.bus.response", "OKAY means that the core ran it"),
    ],
)
@pytest.mark.long
def test_the_proof_finds_a_planted_fault(tmp_path, right, wrong, broken):
    harness = Harness(with_fault(bridges, right, wrong))
    statements = [Assume(harness.host_tick & harness.core_tick), Assert(harness.promises()[broken])]
    result, log = harness.check(tmp_path, statements, mode="bmc", depth=BUS_LATENCY + 14)
    assert result == "FAIL", log
