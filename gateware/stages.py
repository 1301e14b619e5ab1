"""How many clocks each part of a core takes. All follows from its configuration."""

from functools import cache

from .config import CoreConfig
from .parts.arithmetic import Multiplier, accumulator_clocks

STEP_STAGE = 5  # from a beat to the step that the scheduler gives for it
LOOK_UP_CLOCKS = 5  # from a step to its coefficients
CLASSIFY_CLOCKS = 2
WIDE = 16  # more lanes than these spread over a whole chip
SYNC_LAG_BEATS = 4  # from the end of a sync window to the anchor, at least, in order to run ahead


class Stages:
    """The pipeline's *front* turns a trigger into coefficients, and its *back* samples into a photon number.

    fast: 1 where a fast clock needs registers that a slow one does not, such as the input register.
    output_register: 1 where the pins need one: in a wide core for a fast clock, and in a slower core that
        its several detectors make wide.
    additions: how many may follow each other in one clock.
    phase, front: the clocks from a beat to its trigger's phase, and to the coefficients for a step.
    ahead: the beats by which the front runs ahead of the samples, given a trigger that leads so far.
    latency, gate_latency: from the anchor's beat at the inputs to the strobe, and to a gate without delay.

    The rest count from the clock in which an event's last samples meet their coefficients.
    """

    def __init__(self, config: CoreConfig) -> None:
        lanes, detectors = config.lanes, config.detectors
        self.fast = fast = int(config.is_fast)
        self.additions = 2 - fast
        self.output_register = int(lanes > WIDE if fast else detectors > 1 and lanes * detectors > WIDE)
        self.phase = 6 + fast + fast * self.output_register
        self.front = self.phase - 1 + LOOK_UP_CLOCKS
        self.ahead = self.front * config.run_ahead

        self.products = Multiplier.LATENCY + fast
        self.since_click = 3
        self.correction = self.since_click + 2
        self.bias = self.correction - 1 if config.corrections else self.products
        terms = [self.products] * 2 * lanes + [self.bias] + ([self.correction] if config.corrections else [])
        self.projection = accumulator_clocks(terms, self.additions)
        self.click = accumulator_clocks([2] * lanes, self.additions) + 1
        self.clipped = 3 + (lanes > 1) + (lanes > 8)
        self.photons = max(self.projection, self.click, self.clipped, self.since_click + 2) + CLASSIFY_CLOCKS
        has_condition = config.gates or detectors > 1
        self.condition = self.photons + (1 + (detectors > self.additions) if has_condition else 0)
        self.latency = fast + self.front - self.ahead + self.photons + self.output_register
        self.gate_latency = self.latency + self.condition - self.photons + 1 + fast


stages_of = cache(Stages)
