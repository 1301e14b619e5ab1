"""All that one detector needs: its samples in; its photon numbers, statistics and raw records out."""

from types import SimpleNamespace
from typing import Any

from amaranth import Cat, Module, Mux, ResetInserter, Value, signed
from amaranth.lib.wiring import In, Out, connect, flipped

from ..config import CoreConfig
from ..formats import (
    READING,
    REVISION_BITS,
    SINCE_BITS,
    SINCE_UNKNOWN,
    FeedForward,
    Flag,
    WindowSlice,
    step_layout,
)
from ..parts.pipeline import Block, delayed, less, paced, registered, select
from ..readout.capture import Capture, SpotChooser
from ..readout.counters import ClickHistogram, PhotonCounters
from ..readout.event_queue import EventQueue
from ..registers import DETECTOR_GROUPS, group_signature
from ..stages import CLASSIFY_CLOCKS, LOOK_UP_CLOCKS, stages_of
from .classifier import Classifier, ClickCheck, ClipCheck
from .click_timer import ClickTimer
from .projector import Offsets, Projector
from .window import Pace, WindowReader

RESULT_GROUPS = ("stored", "tally")


class DetectorChannel(Block):
    """Measures one detector for each of the core's triggers. It has a port for each of its register groups.

    coming, coming_phase: a step, `LOOK_UP_CLOCKS` advances before stage 0; its phase, two later.
    step: the one that leaves the front, and so is at stage 0.
    commit: puts the staged values in force, for events whose last step is at stage 0 in this clock or later.
    clicked, any_click: this detector's click and any detector's, a clock before the photon number.
    done, reading, doubt, revision, captured: the event, at `Stages.photons`.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config, self._stages = config, stages_of(config)
        samples = In(signed(config.sample_bits)).array(config.lanes)
        super().__init__(
            **{
                group: (Out if group in RESULT_GROUPS else In)(group_signature(config, group))
                for group in DETECTOR_GROUPS
            },
            window=In(group_signature(config, "window")),
            capture=In(group_signature(config, "capture")),
            pace=In(Pace(config.lanes)),
            snspd_samples=samples,
            sync_samples=samples,
            stated_since_click=In(SINCE_BITS),
            coming=In(step_layout(config)),
            coming_phase=In(config.phase_bits),
            step=In(step_layout(config)),
            **dict.fromkeys(("armed", "clearing", "commit", "snapshot", "any_click", "done"), In(1)),
            revision=In(REVISION_BITS),
            **dict.fromkeys(("clicked", "doubt", "capturing", "captured"), Out(1)),
            reading=Out(READING),
            feed_forward=Out(FeedForward()),
            upcoming=Out(FeedForward()),
        )
        self.blocks = SimpleNamespace(
            snspd=WindowReader(config, "snspd"),
            sync=WindowReader(config, "sync"),
            timer=ClickTimer(config),
            offsets=Offsets(config),
            projector=Projector(config),
            click=ClickCheck(config),
            snspd_clip=ClipCheck(config, "snspd"),
            sync_clip=ClipCheck(config, "sync"),
            classifier=Classifier(config),
            capture=Capture(config, click_clocks=self._stages.photons - 1),
            spots=SpotChooser(config),
            counters=PhotonCounters(config),
            histogram=ClickHistogram(config),
        )

    @property
    def memories(self) -> dict[str, Any]:
        """The ports of its memories, by their names in the register map."""
        b, config = self.blocks, self._config
        return {
            "snspd_weights": b.snspd.coefficients,
            "sync_weights": b.sync.coefficients,
            **({"corrections_table": b.offsets.table} if config.corrections else {}),
            **({"histogram": b.histogram.words} if config.histogram_bins else {}),
            **({"capture": b.capture.words, "spot_notes": b.spots.words} if config.capture_depth else {}),
        }

    def add_logic(self, m: Module) -> None:
        b, clearing = self.blocks, registered(m, self.clearing)
        for name, block in vars(b).items():
            m.submodules[name] = ResetInserter(clearing)(block) if name in ("capture", "spots") else block
        connect(m, flipped(self.snspd), b.snspd.settings, b.snspd_clip.settings)
        connect(m, flipped(self.sync), b.sync.settings, b.sync_clip.settings)
        for group, port in {
            "click": b.click.settings,
            "arrival": b.click.arrival,
            "timer": b.timer.settings,
            "recovery": b.offsets.settings,
            "phase": b.offsets.banks,
            "interval": b.classifier.intervals,
            "histogram": b.histogram.settings,
            "capture": b.capture.settings,
            "window": b.capture.window,
            "spot": b.spots.settings,
            "tally": b.counters.counts,
        }.items():
            connect(m, flipped(getattr(self, group)), port)

        phase = self._look_up(m)
        self._project(m, phase)
        self._classify(m, phase)
        self._keep(m, clearing)

    def _look_up(self, m: Module) -> Value:
        """The front: steps → slices of the windows. Returns the phase of the step at stage 0."""
        b, pace = self.blocks, self.pace
        bank = self.coming_phase & self.bank.mask
        for reader, samples in ((b.snspd, self.snspd_samples), (b.sync, self.sync_samples)):
            connect(m, flipped(pace), reader.pace)
            m.d.comb += reader.inputs(step=self.coming, bank=bank, samples=samples)
        m.d.comb += b.timer.inputs(
            step=self.coming, samples=self.snspd_samples, stated=self.stated_since_click
        )
        m.d.comb += [b.timer.pace.valid.eq(pace.valid), b.timer.pace.ahead.eq(pace.ahead)]
        m.d.comb += [copy.eq(pace.advance[-1]) for copy in b.timer.pace.advance]
        return delayed(paced(m, pace.advance[-1]), bank, LOOK_UP_CLOCKS - 2)

    def _project(self, m: Module, phase: Value) -> None:
        """Slices → projection, and the tests on the samples."""
        b, stages = self.blocks, self._stages
        connect(m, b.snspd.slice, b.projector.snspd)
        connect(m, b.sync.slice, b.projector.sync)
        # Only the multipliers are on the critical path.
        snspd, sync = self._delayed_slice(m, b.snspd.slice), self._delayed_slice(m, b.sync.slice)
        connect(m, snspd, b.click.slice, b.snspd_clip.slice, b.capture.snspd)
        connect(m, sync, b.sync_clip.slice, b.capture.sync)
        for block in (b.projector, b.click, b.snspd_clip, b.sync_clip, b.capture):
            m.d.comb += block.step.eq(self.step)
        commit = delayed(m, self.commit, stages.bias - 2)
        m.d.comb += b.offsets.inputs(commit=commit, last=self.step.last, phase=phase, elapsed=b.timer.elapsed)
        m.d.comb += b.projector.inputs(bias=b.offsets.bias, correction=b.offsets.correction)

    def _delayed_slice(self, m: Module, earlier: Any) -> Any:
        later = WindowSlice(self._config).create()
        for name in later.signature.members:
            pairs = zip(getattr(later, name), getattr(earlier, name), strict=True)
            m.d.comb += [after.eq(registered(m, before)) for after, before in pairs]
        return later

    def _classify(self, m: Module, phase: Value) -> None:
        """Projection → reading."""
        b, stages, since_click = self.blocks, self._stages, self.blocks.timer.since_click
        due = stages.photons - CLASSIFY_CLOCKS
        click, stray = delayed(m, Cat(b.click.click, b.click.stray), due - stages.click)
        recovering = less(since_click, self.recovery.flag_below)
        warnings = Cat(
            delayed(m, b.snspd_clip.clipped | b.sync_clip.clipped, due - stages.clipped),
            delayed(m, recovering, due - stages.since_click - 1),
            delayed(m, select(list(self.phase.untrained), phase), due),
        )
        projection = delayed(m, b.projector.projection, due - stages.projection)
        m.d.comb += b.classifier.inputs(
            commit=delayed(m, self.commit, due - 1),
            armed=registered(m, self.armed),
            done=delayed(m, self.step.last, due),
            projection=projection,
            click=click,
            stray=stray,
            doubtful=warnings.any(),
        )
        connect(m, b.classifier.feed_forward, flipped(self.feed_forward))
        connect(m, b.classifier.upcoming, flipped(self.upcoming))

        since_click = delayed(m, since_click, stages.photons - stages.since_click - 2)
        unknown = Mux(registered(m, since_click.all()), SINCE_UNKNOWN, 0)
        flags = Cat(delayed(m, warnings, CLASSIFY_CLOCKS), delayed(m, self.step.mark, stages.photons))
        m.d.comb += [
            self.reading.projection.eq(delayed(m, projection, CLASSIFY_CLOCKS)),
            self.reading.since_click.eq(registered(m, since_click) | unknown),
            self.reading.photons.eq(b.classifier.photons),
            self.reading.flags.eq(flags | Mux(delayed(m, stray, CLASSIFY_CLOCKS), Flag.STRAY.value, 0)),
            self.clicked.eq(delayed(m, click, CLASSIFY_CLOCKS - 1)),
            self.doubt.eq(delayed(m, warnings.any(), CLASSIFY_CLOCKS) | (b.classifier.photons < 0)),
        ]

    def _keep(self, m: Module, clearing: Value) -> None:
        """Reading → raw records, counters and histogram."""
        b, stages, reading = self.blocks, self._stages, self.reading
        # All detectors capture the same triggers, but each samples its own waveforms.
        click = Mux(b.capture.capturing, self.any_click, self.clicked)
        m.d.comb += b.capture.inputs(click=click, spot_due=b.spots.due, picky=b.spots.picky)
        m.d.comb += b.spots.inputs(
            capturing=b.capture.capturing,
            captured=b.capture.captured,
            passed=b.capture.passed,
            records=b.capture.records,
            note=Cat(reading.since_click, self.revision, delayed(m, self.step.lane, stages.photons)),
        )
        m.d.comb += [
            self.capturing.eq(b.capture.capturing),
            self.captured.eq(b.capture.captured),
            self.stored.records_captured.eq(b.capture.records),
            self.stored.spots_taken.eq(b.spots.taken),
        ]
        until_queued = stages.condition - stages.photons + EventQueue.LATENCY
        m.d.comb += b.counters.inputs(
            clear=self.clearing,
            snapshot=self.snapshot,
            done=delayed(m, self.done, until_queued),
            photons=delayed(m, reading.photons, until_queued),
            flags=delayed(m, reading.flags, until_queued),
        )
        m.d.comb += b.histogram.inputs(
            clear=clearing,
            click=self.done & (reading.photons != 0) & ~(reading.flags & Flag.STRAY.value).any(),
            projection=reading.projection,
        )
