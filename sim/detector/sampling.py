"""Turns clicks and laser pulses into ADC samples: in rows for records, or as an endless stream."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.special import ndtr

from ...support.arguments import require_type
from ...support.errors import InputError
from .click_train import ClickTrain, number_effect
from .light_source import Efficiency, Floats, Ints, LightSource
from .parameters import Detector, DetectorOrSeveral, find_detectors

SHAPES = 8  # more photons than this have the same shape, though not the same time
PHASE_STEP_PS = 0.8
TILE = 128  # samples drawn at a time, so that a short pulse costs little in a long row
NOISE_POOL = 1 << 19
MAX_ROW = NOISE_POOL // 4
MAX_TABLE = 1 << 26
WANDER_HZ = np.geomspace(3.1e3, 170e3, 6)
RISE_SIGMAS = 2.563  # from 10 % to 90 % of a Gaussian edge
FWHM_SIGMAS = 2.355


class PulseTable:
    """A pulse, sampled at every phase of the clock, from `before` samples before its time to `after`.

    values: shapes × phases × samples, at the times of `_table_times_ns`.
    """

    def __init__(self, values: Floats, before: int, after: int) -> None:
        padded = np.pad(values.astype(np.float32), [(0, 0), (0, 0), (TILE, TILE)])
        self.tiles, self.before, self.after = sliding_window_view(padded, TILE, axis=2), before, after

    def draw(self, starts: Ints, times: Floats, shapes: Ints, scales: Floats) -> NDArray[np.float32]:
        """The sum of the pulses at `times`, which are in order, on the tile from each of `starts`."""
        phases = self.tiles.shape[1]
        whole, phase = np.divmod(np.rint(times * phases).astype(np.int64), phases)
        pulse = np.searchsorted(whole, starts - self.after, side="right")
        stop = np.searchsorted(whole, starts + TILE + self.before)
        total = np.zeros((len(starts), TILE), np.float32)
        while len(rows := np.flatnonzero(pulse < stop)):
            at = pulse[rows]
            part = self.tiles[shapes[at], phase[at], starts[rows] - whole[at] + self.before + TILE]
            part *= scales[at, None].astype(np.float32)
            total[slice(None) if len(rows) == len(starts) else rows] += part
            pulse += 1
        return total


def _table_times_ns(detector: Detector, before: int, after: int) -> Floats:
    phases = math.ceil(1e12 / detector.sample_rate / PHASE_STEP_PS)
    if phases * (before + after) * SHAPES > MAX_TABLE:
        raise InputError("The pulse is too long to tabulate. Shorten fall_ns or reflection_ns.", "too_large")
    return (np.arange(-before, after) - np.arange(phases)[:, None] / phases) / detector.samples(1)


@lru_cache(maxsize=4)
def snspd_table(detector: Detector) -> PulseTable:
    """A Gaussian edge times an exponential fall, and its reflection."""
    sigma_ns = detector.rise_ps / 1e3 / RISE_SIGMAS
    before = math.ceil(detector.samples(5 * sigma_ns)) + 1
    after = math.ceil(detector.samples(9 * detector.fall_ns + detector.reflection_ns)) + before
    time_ns = _table_times_ns(detector, before, after)
    effect = number_effect(np.arange(1, SHAPES + 1))[:, None, None]
    sigmas_ns = sigma_ns * (1 - detector.steepening) ** effect

    def pulse(time_ns: Floats) -> Floats:
        fall = np.exp(-np.maximum(time_ns, -5 * sigma_ns) / detector.fall_ns)
        return np.asarray(ndtr(time_ns / sigmas_ns) * fall)

    values = pulse(time_ns)
    if detector.reflection:
        values += detector.reflection * pulse(time_ns - detector.reflection_ns)
    return PulseTable(values * detector.height * (1 + detector.height_gain * effect), before, after)


@lru_cache(maxsize=4)
def sync_table(detector: Detector) -> PulseTable:
    """A Gaussian that passes half its height at time 0."""
    before, after = (math.ceil(detector.samples(detector.sync_fwhm_ns * widths)) + 1 for widths in (1.5, 2.5))
    sigmas = (_table_times_ns(detector, before, after) / detector.sync_fwhm_ns - 0.5) * FWHM_SIGMAS
    return PulseTable(detector.sync_height * np.exp(-(sigmas[None] ** 2) / 2), before, after)


@lru_cache(maxsize=4)
def noise_pool(rms: float, correlation_samples: float) -> NDArray[np.float32]:
    """Stored noise. The sum of two segments of it has `rms`, and is far quicker than fresh noise."""
    pool = np.random.default_rng(0).standard_normal(NOISE_POOL)
    if correlation_samples:
        pool = lfilter([1.0], [1.0, -math.exp(-1 / correlation_samples)], pool)
    return np.asarray((pool - pool.mean()) * (rms / pool.std() / math.sqrt(2)), np.float32)


class Sampler:
    """Samples both channels of a `ClickTrain`, in rows that start at given samples and move forwards."""

    def __init__(self, train: ClickTrain, rng: np.random.Generator) -> None:
        self.train, self._detector, self._rng = train, train.detector, rng
        self._snspd, self._sync = snspd_table(train.detector), sync_table(train.detector)
        self._wander_phases = rng.uniform(0, 2 * np.pi, len(WANDER_HZ))

    def snspd(self, starts: Ints, length: int) -> NDArray[np.int16]:
        tiles = _tile_starts(starts, length)
        self.train.drop_before(starts[0] - self._snspd.after - 1)
        clicks = self.train.clicks_until(tiles[-1] + TILE + self._snspd.before)
        shapes = clicks["photons"].clip(max=SHAPES) - 1
        signal = self._snspd.draw(tiles, clicks["edge"], shapes, clicks["scale"])
        signal += self._baseline(tiles)
        signal = self._with_noise(signal.reshape(len(starts), -1)[:, :length], self._detector.noise)
        if change := self._detector.gain_drift:
            signal *= 1 + change * self._detector.drifted(starts[:, None] + np.arange(length))
        return self._digitize(signal)

    def sync(self, starts: Ints, length: int) -> NDArray[np.int16]:
        tiles = _tile_starts(starts, length)
        before, after = self._sync.before, self._sync.after
        pulses = self.train.pulses_in(starts - after, length + after + before)
        times = self.train.laser_times(pulses)
        heights = 1 + self._detector.sync_drift * self._detector.drifted(times)
        signal = self._sync.draw(tiles, times, np.zeros_like(pulses), heights).reshape(len(starts), -1)
        return self._digitize(self._with_noise(signal[:, :length], self._detector.sync_noise))

    def _baseline(self, tiles: Ints) -> NDArray[np.float32]:
        """The wandering baseline: a sum of slow sines, drawn as a straight line in each tile."""
        detector = self._detector
        steps = 2 * np.pi * WANDER_HZ / detector.sample_rate
        angles = ((tiles[:, None] * steps + self._wander_phases) % (2 * np.pi)).astype(np.float32)
        amplitude = detector.wander * math.sqrt(2 / len(steps))
        level = detector.baseline + amplitude * np.sin(angles).sum(axis=1)
        slope = amplitude * (np.cos(angles) * steps).sum(axis=1)
        baseline = np.outer(slope.astype(np.float32), np.arange(TILE, dtype=np.float32))
        baseline += level.astype(np.float32)[:, None]
        return baseline

    def _with_noise(self, signal: NDArray[np.float32], noise_rms: float) -> NDArray[np.float32]:
        detector, (rows, length) = self._detector, signal.shape
        pool = noise_pool(noise_rms, detector.samples(detector.noise_correlation_ps / 1e3))
        for half in np.split(pool, 2):
            segments = sliding_window_view(half, length)
            signal += segments[self._rng.integers(len(segments), size=rows)]
        return signal

    def _digitize(self, signal: NDArray[np.float32]) -> NDArray[np.int16]:
        step = 1 << (16 - self._detector.adc_bits)
        signal *= np.float32(1 / step)
        np.rint(signal, out=signal)
        np.clip(signal, -32768 // step, 32767 // step, out=signal)
        return signal.astype(np.int16) * np.int16(step)


def _tile_starts(starts: Ints, length: int) -> Ints:
    return (starts[:, None] + np.arange(0, length, TILE)).ravel()


def samplers_for(
    detectors: Mapping[str, Detector], source: LightSource, laser_rate: float, seed: int
) -> dict[str, Sampler]:
    """A sampler for each detector, all on one laser. Any of them can sample the sync."""
    if require_type(seed, int, "seed") < 0:
        raise InputError(f"The seed is {seed}. Give a whole number, 0 or more.", "out_of_range")
    # Light and noise have separate generators, so that neither depends on how much the other draws.
    root = np.random.default_rng(seed)
    light, *noises = root.spawn(1 + len(detectors))
    samplers = {}
    for index, (name, noise) in enumerate(zip(detectors, noises, strict=True)):
        same_light = deepcopy(light)
        # One detector draws from the light's generator, which keeps the samples of each seed as released.
        clicks = same_light if len(detectors) == 1 else root.spawn(1)[0]
        train = ClickTrain(list(detectors.values()), index, source, laser_rate, same_light, clicks)
        samplers[name] = Sampler(train, noise)
    return samplers


@dataclass(frozen=True, eq=False)
class StreamPiece:
    """Consecutive samples, and the truth about each laser pulse whose sync crossing lies among them.

    start: the first sample's number in the stream.
    snspds, absorbed: each detector's samples and photon numbers, by name.
    times: when the sync passes half its height, in samples from the start of the stream.
    """

    start: int
    snspds: Mapping[str, NDArray[np.int16]]
    sync: NDArray[np.int16]
    times: Floats
    absorbed: Mapping[str, Ints]

    @property
    def snspd(self) -> NDArray[np.int16]:
        """The samples, if there is only one detector."""
        if len(self.snspds) > 1:
            raise InputError("The stream has several detectors. Take them from snspds.", "several_detectors")
        return next(iter(self.snspds.values()))

    @property
    def photons(self) -> Ints:
        """The photons that all detectors together absorbed from each pulse."""
        return np.asarray(np.sum(list(self.absorbed.values()), axis=0))

    @property
    def stop(self) -> int:
        return self.start + len(self.sync)

    def between(self, start: int, stop: int) -> "StreamPiece":
        """The part from sample number `start` of the stream to just before `stop`."""
        rows = slice(start - self.start, stop - self.start)
        pulses = slice(*self.times.searchsorted([start, stop]))
        snspds = {name: samples[rows] for name, samples in self.snspds.items()}
        absorbed = {name: photons[pulses] for name, photons in self.absorbed.items()}
        return StreamPiece(start, snspds, self.sync[rows], self.times[pulses], absorbed)


class DetectorStream:
    """An endless stream. The same seed gives the same samples, however they are cut into pieces.

    `detector`, `mu`, `light` and `efficiency` are as for `synthesize`. The attribute `detectors` has all by
    name, and `detector` is the first, whose sample rate and sync are those of all.
    """

    def __init__(
        self,
        detector: DetectorOrSeveral = "demo",
        *,
        mu: float,
        light: str = "laser",
        efficiency: Efficiency = 1.0,
        laser_rate: float = 5e6,
        seed: int = 0,
    ) -> None:
        self.detectors = find_detectors(detector, light)
        self.detector = next(iter(self.detectors.values()))
        source = LightSource(light, mu, efficiency, len(self.detectors))
        self._samplers = samplers_for(self.detectors, source, laser_rate, seed)
        self._rest = self._block(0)

    def read(self, samples: int) -> StreamPiece:
        """The next `samples` samples of each channel."""
        if samples < 0:
            raise InputError(f"Cannot read {samples} samples. Ask for 0 or more.", "out_of_range")
        stop, parts = self._rest.start + samples, [self._rest]
        while parts[-1].stop < stop:
            parts.append(self._block(parts[-1].stop))
        last = parts.pop()
        parts.append(last.between(last.start, stop))
        self._rest = last.between(stop, last.stop)
        return StreamPiece(
            parts[0].start,
            {name: np.concatenate([part.snspds[name] for part in parts]) for name in self.detectors},
            np.concatenate([part.sync for part in parts]),
            np.concatenate([part.times for part in parts]),
            {name: np.concatenate([part.absorbed[name] for part in parts]) for name in self.detectors},
        )

    def _block(self, start: int) -> StreamPiece:
        starts, first = np.array([start]), next(iter(self._samplers.values()))
        pulses = first.train.pulses_in(starts, MAX_ROW)
        times = first.train.laser_times(pulses)
        inside = (times >= start) & (times < start + MAX_ROW)
        absorbed = {name: sampler.train.photons(pulses[inside]) for name, sampler in self._samplers.items()}
        snspds = {name: sampler.snspd(starts, MAX_ROW)[0] for name, sampler in self._samplers.items()}
        return StreamPiece(start, snspds, first.sync(starts, MAX_ROW)[0], times[inside], absorbed)
