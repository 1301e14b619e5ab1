"""All that the host knows about a core's current run."""

import math

import numpy as np
from numpy.typing import NDArray

from ...gateware.config import CoreConfig
from ...gateware.formats import Flag, RawEvents
from ...recordings.detector_names import LONE
from ...results.counters import COUNTER_SLOTS, SLOTS, Counters, CounterSet, Histogram
from ...results.events.table import Events, decode, joined
from ...support.errors import DeviceError
from ..coincidences import MOST_ROWS, require_paired_rows
from .dma import PacketReader
from .loading import LoadedDetector, lone_or_all
from .quantise import Quantised
from .timestamps import Timeline


class Run:
    """The state that the device, its event streams and the recorder share.

    token: a random number that the core holds too, until it is reset or another program takes it over.
    calibrated: the detectors whose calibration is in the core; none during a capture or a replay.
    borrowed: the settings are those of a capture or a replay, and must not count anything else.
    started: whether the core has been armed since it got its settings.
    streams: whether its events leave on the event stream. packets: their reader, once this program has one.
    taken: the number of events read since then.
    counts, bins: the counters and the histogram as last read, with a row for each of the core's inputs.
    counted_at: when the counters were read.
    joint_bins: the core's joint counters as last read.
    timeline: unwraps narrow timestamps.
    """

    def __init__(self, config: CoreConfig, token: int | None = None) -> None:
        self.config, self.token, self.started, self.borrowed = config, token, False, False
        self.streams = False
        self.calibrated = list[LoadedDetector]()
        self.clear(math.inf)
        self.timeline = Timeline()

    def clear(self, now: float) -> None:
        """Start counting from 0, as the core does when it is armed."""
        self.taken, self.counted_at = 0, now
        self.packets: PacketReader | None = None
        self._clicks, self._checked_clicks = list[Events](), 0
        self.counts = np.zeros((self.config.detectors, COUNTER_SLOTS), np.int64)
        self.bins = np.zeros((self.config.detectors, self.config.histogram_bins), np.int64)
        self.joint_bins = np.zeros(self.config.joint_bins, np.int64)

    @property
    def detectors(self) -> list[LoadedDetector]:
        if not self.calibrated:
            raise DeviceError("This program has loaded no calibration. Call load() first.")
        return self.calibrated

    @property
    def loaded(self) -> Quantised:
        """The first detector's, which has all that the detectors share."""
        return self.detectors[0].loaded

    def label_of(self, detector: LoadedDetector) -> str | None:
        """What findings and corrections call a detector. A lone one needs no name."""
        return detector.name if len(self.calibrated) > 1 else None

    def counters_of(self, index: int) -> Counters:
        counts = self.counts[index].tolist()
        lengths = {"photons": self.config.max_photons + 1, "gates": self.config.gates}
        values = {name: counts[slot] for name, slot in SLOTS.items()}
        values |= {name: tuple(counts[SLOTS[name] :][:n]) for name, n in lengths.items()}
        return Counters(**values)

    def histogram_of(self, detector: LoadedDetector) -> Histogram:
        settings, bins = detector.loaded.settings, self.bins[detector.index]
        edges = settings.histogram_start + (np.arange(len(bins) + 1) << settings.histogram_shift)
        return Histogram(edges * detector.loaded.unit_ps, bins.copy())

    @property
    def counters(self) -> Counters | CounterSet:
        """Without a calibration, the inputs have the names of the export's ports."""
        ports = {f"{LONE}{index + 1 if index else ''}": index for index in range(self.config.detectors)}
        indices = {one.name: one.index for one in self.calibrated} or ports
        each = CounterSet({name: self.counters_of(index) for name, index in indices.items()})
        return each if len(each) > 1 else next(iter(each.values()))

    @property
    def histogram(self) -> Histogram | dict[str, Histogram]:
        return lone_or_all({one.name: self.histogram_of(one) for one in self.detectors})

    @property
    def joint_counts(self) -> NDArray[np.int64]:
        """As `Device.joint_counts` gives them."""
        indices, inputs = [one.index for one in self.detectors], self.config.detectors
        if inputs == 1:
            counters = self.counters_of(0)
            return np.array([*counters.photons, counters.no_verdict])
        counts = self.joint_bins.reshape([self.config.max_photons + 2] * inputs, order="F")
        counts = np.moveaxis(counts, indices, range(len(indices)))
        return np.array(counts.sum(axis=tuple(range(len(indices), inputs))))

    def events(self, raw: RawEvents) -> Events:
        """Decode and number the events that were just taken."""
        raw, first = raw.reshape(len(raw), self.config.detectors), self.taken - len(raw)
        if self.loaded.settings.min_photons or self.loaded.settings.filter_gate is not None:
            raw["flags"] |= Flag.FILTERED.value
        events = joined(
            {one.name: decode(raw[:, one.index], one.loaded.unit_ps, first) for one in self.detectors}
        )
        if len(self.calibrated) > 1 and self._checked_clicks < MOST_ROWS:
            clicks = events[(events["photons"] != 0) & (events["timestamp"] >= 0)]
            self._clicks += [clicks] if len(clicks) else []
        return events

    def require_paired(self) -> None:
        """Check the first clicks of several detectors, each time that their number has doubled."""
        if sum(map(len, self._clicks)) > 2 * self._checked_clicks:
            self._clicks = [clicks := np.concatenate(self._clicks).view(Events)]
            require_paired_rows(clicks, clicks["timestamp"] / self.loaded.calibration.sample_rate)
            self._checked_clicks = len(clicks)
