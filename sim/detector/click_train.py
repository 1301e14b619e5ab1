"""When the laser fires and when the detector clicks. Times are in samples."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...support.arguments import require_type
from ...support.errors import InputError
from .light_source import Floats, Ints, LightSource
from .parameters import Detector

# `pulse` is the laser pulse that caused the click, and `edge` the middle of its rise.
CLICK = np.dtype([("pulse", np.int64), ("photons", np.int64), ("edge", np.float64), ("scale", np.float64)])
DARK = -1  # in `pulse`
BATCH_CLICKS = 4096
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples cover the sample period most evenly


def number_effect(photons: Ints) -> Floats:
    """How much n photons change a pulse: 0 for one, 1 for two, saturating as 1/√n like n hotspots."""
    return np.asarray((1 - photons**-0.5) / (1 - 2**-0.5))


class ClickTrain:
    """An endless run of laser pulses and one detector's clicks, drawn in fixed batches and read forwards.

    detectors, index: all that the source shines on, and which of them this one is.
    light: draws the laser's phase and the photons. Trains with equal copies of it get the same light.
    rng: draws all that happens in this detector.
    """

    def __init__(
        self,
        detectors: Sequence[Detector],
        index: int,
        source: LightSource,
        laser_rate: float,
        light: np.random.Generator,
        rng: np.random.Generator,
    ) -> None:
        detector = detectors[index]
        if not 1e3 <= require_type(laser_rate, float, "laser_rate") <= detector.sample_rate / 8:
            limits = f"from 1e3 to {detector.sample_rate / 8:g} (an eighth of the sample rate)"
            raise InputError(f"The laser rate is {laser_rate:g}. Give it in Hz, {limits}.", "out_of_range")
        self.detector = detector
        self.period = detector.sample_rate / laser_rate
        self._source, self._index, self._light, self._rng = source, index, light, rng
        dark_rate = max(detector.dark_rate for detector in detectors)
        clicks_per_pulse = source.distribution.nonzero + dark_rate / laser_rate
        self._batch = math.ceil(BATCH_CLICKS / max(clicks_per_pulse, 1e-4))
        self._phase = light.random()
        # Leave room for a whole first pulse on whichever channel comes first.
        lead = -detector.samples(min(detector.delay_ns for detector in detectors))
        self._origin = math.ceil(self.period / 2 + max(lead, 0))
        self._drawn = 0
        self._last_edge = -math.inf
        self._clicks = np.zeros(0, CLICK)

    def laser_times(self, pulses: Ints) -> Floats:
        locked = self.detector.locked_phase
        phase = (pulses * GOLDEN_RATIO + self._phase) % 1 if locked is None else locked
        return np.asarray(self._origin + pulses * self.period + phase)

    def due_times(self, pulses: Ints) -> Floats:
        """Where the edge of one photon would be, without jitter."""
        detector, times = self.detector, self.laser_times(pulses)
        ramp = detector.drifted(times)
        return np.asarray(times + detector.samples(1) * (detector.delay_ns + detector.drift_ps * ramp / 1e3))

    def pulses_in(self, starts: Ints, length: int) -> Ints:
        """The laser pulses within `length` samples from any of `starts`, and a few beside them, in order."""
        first = np.floor((starts - self._origin) / self.period).astype(np.int64)
        pulses = np.unique(first[:, None] + np.arange(math.ceil(length / self.period) + 1))
        return pulses[pulses >= 0]

    def clicks_until(self, time: float) -> NDArray[np.void]:
        """All clicks not yet dropped, in order of time, up to `time` at least."""
        while self.due_times(np.array([self._drawn - 2]))[0] < time:
            self._draw()
        return self._clicks

    def lit_pulses(self, first: int, count: int) -> Ints:
        """The next `count` laser pulses that made a click, from pulse `first` on."""
        while len(lit := self._clicks["pulse"][self._clicks["pulse"] >= first]) < count:
            self._draw()
        return np.sort(lit)[:count]

    def photons(self, pulses: Ints) -> Ints:
        """How many photons each of these pulses, given in order, left in the detector."""
        photons = np.zeros(len(pulses), np.int64)
        if len(pulses):
            clicks = self.clicks_until(self.due_times(pulses[-1:])[0])
            rows = np.searchsorted(pulses, clicks["pulse"]).clip(max=len(pulses) - 1)
            found = pulses[rows] == clicks["pulse"]
            photons[rows[found]] = clicks["photons"][found]
        return photons

    def drop_before(self, time: float) -> None:
        """Drop earlier clicks but the last, which the time since a click still needs."""
        self._clicks = self._clicks[max(int(np.searchsorted(self._clicks["edge"], time)) - 1, 0) :]

    def _draw(self) -> None:
        clicks = self._arrivals()
        if self.detector.recovery_ns:
            clicks = self._recover(clicks)
        self._scatter(clicks)
        clicks = np.concatenate([self._clicks, clicks])
        self._clicks = clicks[np.argsort(clicks["edge"], kind="stable")]
        self._drawn += self._batch

    def _arrivals(self) -> NDArray[np.void]:
        """The next batch of clicks, as a fully recovered detector without jitter would give them."""
        rng, detector = self._rng, self.detector
        pulses, photons = self._source.draw(self._batch, self._light)
        lit = np.zeros(len(pulses), CLICK)
        lit["pulse"], lit["photons"] = self._drawn + pulses, photons[:, self._index]
        lit = lit[lit["photons"] > 0]
        lit["edge"] = self.due_times(lit["pulse"])

        span = self._batch * self.period
        dark = np.zeros(rng.poisson(detector.dark_rate * span / detector.sample_rate), CLICK)
        start = self.due_times(np.array([self._drawn]))[0] - self.period / 2
        dark["pulse"], dark["photons"], dark["edge"] = DARK, 1, start + span * rng.random(len(dark))

        clicks = np.concatenate([lit, dark])
        clicks["scale"] = 1
        return clicks[np.argsort(clicks["edge"])]

    def _recover(self, clicks: NDArray[np.void]) -> NDArray[np.void]:
        """After a click the bias current returns exponentially. Height follows it, efficiency its square."""
        detector = self.detector
        constant = detector.samples(detector.recovery_ns)
        # Each photon gets a random number, and counts if that is below the efficiency. The least one decides
        # whether there is a click, which is all that the next pulse depends on.
        least = self._rng.beta(1, clicks["photons"])
        currents = []
        for edge, needed in zip(clicks["edge"].tolist(), np.sqrt(least).tolist(), strict=True):
            current = -math.expm1((self._last_edge - edge) / constant)
            if current > needed:
                self._last_edge = edge
            currents.append(current if current > needed else 0.0)
        clicks["scale"] = currents
        clicks, least = clicks[clicks["scale"] > 0], least[clicks["scale"] > 0]
        others = ((clicks["scale"] ** 2 - least) / (1 - least)).clip(0, 1)
        clicks["photons"] = 1 + self._rng.binomial(clicks["photons"] - 1, others)
        clicks["edge"] += detector.samples(detector.recovery_delay_ps / 1e3) * (1 - clicks["scale"])
        return clicks

    def _scatter(self, clicks: NDArray[np.void]) -> None:
        """Apply the photon number's advance, the jitter and the scatter in height."""
        rng, detector, count = self._rng, self.detector, len(clicks)
        photons = clicks["photons"]
        late_ps = rng.normal(0, detector.jitter_ps, count) + rng.exponential(detector.tail_ps, count)
        late_ps *= photons**-detector.jitter_exponent
        in_shoulder = (photons == 1) & (rng.random(count) < detector.shoulder_share)
        late_ps += in_shoulder * rng.normal(detector.shoulder_ps, detector.shoulder_ps / 2, count)
        late_ps -= detector.advance_ps * number_effect(photons)
        clicks["edge"] += detector.samples(1e-3) * late_ps
        clicks["scale"] *= rng.normal(1, detector.height_scatter, count)
