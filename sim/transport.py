"""The device behind `sim://`: the real gateware, simulated, and reached only through its ports."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..gateware.config import CoreConfig
from ..gateware.formats import BUS_LATENCY
from ..gateware.integer_model import Beats
from ..host.transports import Transport, Words
from ..host.transports.urls import DeviceUrl, register_scheme
from ..support.errors import BuildError, DeviceError, InputError, warn
from .detector.parameters import Detector, described_detectors
from .detector.sampling import DetectorStream
from .engines import bench
from .engines.bench import Stimulus
from .engines.compiled import CompiledEngine
from .engines.interpreted import InterpretedEngine

Engine = CompiledEngine | InterpretedEngine

IDLE_CLOCKS = 40  # lets the pipeline run empty
STREAM_DEFAULTS = {"mu": 1.5, "light": "laser", "efficiency": "1", "laser_rate": 10e6, "seed": 0}
SIM_DEFAULTS = STREAM_DEFAULTS | {"detector": "demo", "detectors": "", "lanes": 16, "pulses_per_wait": 128}
DRIFT_PULSES = 100_000  # a drift is complete after this many, unless `drift_s` says otherwise
MAX_WAIT_SAMPLES = 1 << 22


def fastest_engine(config: CoreConfig, rate_khz: int = 0) -> Engine:
    try:
        return CompiledEngine(config, rate_khz)
    except BuildError as error:
        warn(f"{error} Falling back to Amaranth's simulator, which is far slower.", "slow_simulator")
        return InterpretedEngine(config, rate_khz)


class SimTransport(Transport):
    """Simulated time passes only during an access, `feed` or `wait`.

    detector: drives all sample inputs and the external trigger, until the host first feeds samples itself.
    wait_clocks: the clocks that pass in each `wait`.
    instant_bursts: the detector pauses during all but the first word of an access, as if the link had no
        limit. Reading then keeps up with any laser.
    """

    simulated = True

    def __init__(
        self,
        engine: Engine,
        detector: DetectorStream | None = None,
        wait_clocks: int = IDLE_CLOCKS,
        *,
        instant_bursts: bool = False,
    ) -> None:
        self.engine, self.detector = engine, detector
        self._wait_clocks, self._instant_bursts = wait_clocks, instant_bursts
        self._seconds = 0.0

    def read(self, address: int, count: int) -> Words:
        return self._access(address, np.zeros(count, np.uint32), bench.REQUEST)

    def write(self, address: int, words: Sequence[int]) -> None:
        self._access(address, np.array(words, np.uint32), bench.REQUEST | bench.WRITE)

    def feed(self, beats: Beats) -> None:
        self.detector, self._wait_clocks = None, IDLE_CLOCKS
        self.engine.run(Stimulus.of(beats, self.engine.config))

    def wait(self) -> None:
        self.engine.run(self._detector_clocks(self._wait_clocks))

    def seconds(self) -> float:
        return self._seconds

    def close(self) -> None:
        self.engine.close()

    def _detector_clocks(self, clocks: int) -> Stimulus:
        lanes = self.engine.config.lanes
        if self.detector is None:
            return Stimulus.idle(clocks, self.engine.config)
        piece, shift = self.detector.read(clocks * lanes), 16 - self.engine.config.sample_bits
        self._seconds += clocks * lanes / self.detector.detector.sample_rate
        trigger_lane = np.full(clocks, -1)
        beat, lane = np.divmod(piece.times.astype(np.int64) - piece.start, lanes)
        trigger_lane[beat] = lane
        snspd = np.array(list(piece.snspds.values()))
        beats = Beats(snspd=snspd >> shift, sync=piece.sync >> shift, trigger_lane=trigger_lane)
        return Stimulus.of(beats, self.engine.config)

    def _access(self, address: int, words: Words, kind: int) -> Words:
        stimulus = Stimulus.idle(len(words) + BUS_LATENCY, self.engine.config)
        if self.detector is not None:
            clocks = BUS_LATENCY + (min(len(words), 1) if self._instant_bursts else len(words))
            live = self._detector_clocks(clocks)
            stimulus.samples[:clocks], stimulus.control[:clocks] = live.samples, live.control
        stimulus.control[: len(words), bench.ACCESS] = np.arange(address, address + len(words)) | kind
        stimulus.control[: len(words), bench.WRITE_DATA] = words
        answers = self.engine.run(stimulus)[BUS_LATENCY:]
        if not (answers[:, bench.PINS] & bench.RESPONSE).all():
            raise DeviceError(f"The simulated core did not answer an access at {address:#x}.", "no_answer")
        return answers[:, bench.READ_DATA].copy()


def open_simulated(url: DeviceUrl) -> SimTransport:
    if url.path:
        raise InputError(f"{url.text!r} is no device URL. Put a ? before options: sim://?mu=1.5.", "bad_url")
    settings = {key: url.given.pop(key) for key in list(url.given) if "." in key}
    defaults = SIM_DEFAULTS | dict.fromkeys([*vars(Detector()), "drift"], "")
    given = url.options(**{name: type(value) for name, value in defaults.items()})
    setup = {name: given.pop(name, default) for name, default in SIM_DEFAULTS.items()}
    setup["efficiency"] = [url.parse("efficiency", text, float) for text in setup["efficiency"].split(",")]
    if (pulses := setup["pulses_per_wait"]) < 1:
        raise InputError(f"pulses_per_wait must be 1 or more, not {pulses}.", "out_of_range")
    settings = {re.sub(r"\bdrift$", "drift_ps", key): text for key, text in (given | settings).items()}
    detectors = described_detectors(setup["detector"], setup["detectors"], setup["light"], settings)
    for name, detector in detectors.items():
        drifts = detector.drift_ps or detector.gain_drift or detector.sync_drift
        if drifts and setup["laser_rate"] > 0 and not settings.keys() & {"drift_s", f"{name}.drift_s"}:
            detectors[name] = replace(detector, drift_s=DRIFT_PULSES / setup["laser_rate"])
    stream = DetectorStream(detectors, **{name: setup[name] for name in STREAM_DEFAULTS})
    rate, config = stream.detector.sample_rate, CoreConfig(lanes=setup["lanes"], detectors=len(detectors))
    wait = config.beats(math.ceil(min(pulses * rate / setup["laser_rate"], MAX_WAIT_SAMPLES)))
    return SimTransport(fastest_engine(config, round(rate / 1e3)), stream, wait, instant_bursts=True)


register_scheme("sim", open_simulated)
