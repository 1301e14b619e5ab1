from dataclasses import replace

import numpy as np
import pytest
from demo_calibrations import calibration_of, in_form
from problems import refused, warned

from snspd_pnr import (
    DETECTORS,
    CoreConfig,
    Device,
    calibrate,
    classify,
    open_device,
    read_traces,
    simulate,
    synthesize,
    write_traces,
)
from snspd_pnr.cli.main import main
from snspd_pnr.gateware.registers import address_of
from snspd_pnr.sim.engines.compiled import CompiledEngine
from snspd_pnr.sim.engines.interpreted import InterpretedEngine
from snspd_pnr.sim.transport import SimTransport, fastest_engine

pytestmark = pytest.mark.filterwarnings("ignore::snspd_pnr.PnrWarning")


def awkward_traces(detector="demo"):
    """More records than the FIFO holds; some start above the level, have no trigger, clip or recover."""
    recovering = replace(DETECTORS[detector], recovery_ns=30)
    traces = synthesize(recovering, mu=1.7, records=600, laser_rate=50e6, seed=3).traces
    traces.sync[1, :3] = traces.sync[2, -3:] = traces.snspd[3] = 32764
    traces.sync[4] = 0
    traces.since_click[5] = -1
    return traces


@pytest.mark.parametrize("lanes", [1, 8, 12, 16, 32])
@pytest.mark.parametrize(
    ("detector", "method", "form"),
    [("demo", "optimal", "codes"), ("echo", "paper", "volts"), ("demo", "paper", "no sync")],
)
def test_gateware_and_model_write_identical_events(lanes, detector, method, form, tmp_path):
    calibration_of(detector, method, form).save(tmp_path / "cal.json")
    write_traces(tmp_path / "traces.npz", in_form(awkward_traces(detector), form))
    inputs = [str(tmp_path / name) for name in ("cal.json", "traces.npz")]
    assert main(["classify", *inputs, "-o", str(tmp_path / "model.csv")]) == 0
    assert main(["simulate", *inputs, "-o", str(tmp_path / "gateware.csv"), "--lanes", str(lanes)]) == 0
    text = (tmp_path / "gateware.csv").read_text()
    assert text == (tmp_path / "model.csv").read_text()
    assert text.splitlines()[0] == "record,photons,projected_ps,flags,since_click"
    assert len(text.splitlines()) == 601


def test_replay_takes_a_live_device_from_its_detector():
    with open_device("sim://?mu=1.5") as device:
        events = simulate(calibration_of(), awkward_traces(), device=device)
    assert events.tobytes() == classify(calibration_of(), awkward_traces()).tobytes()


def test_a_device_that_differs_from_the_model_is_caught():
    class StuckBias(SimTransport):
        def feed(self, beats):
            self.write(address_of("phase_bias"), [0] * 8)
            self.write(address_of("revision"), [1])
            super().feed(beats)

    with Device(StuckBias(CompiledEngine(CoreConfig()))) as device:
        with refused("differs_from_model"):
            simulate(calibration_of(), awkward_traces(), device=device)


def test_without_a_compiler_it_falls_back_and_says_so(monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("SNSPD_PNR_CACHE", str(tmp_path))
    small = CoreConfig(lanes=3, sample_bits=12, max_window=64, banks=1, corrections=0, histogram_bins=2)
    with warned("slow_simulator", "$CXX"):
        engine = fastest_engine(small)
    assert isinstance(engine, InterpretedEngine)
    calibration, traces = calibration_of(method="paper", window=32), awkward_traces().rows(0, 12)
    with Device(SimTransport(engine)) as device:
        events = simulate(calibration, traces, device=device)
    assert events.tobytes() == classify(calibration, traces, config=small).tobytes()


@pytest.mark.long
def test_vcd_shows_the_strobes(tmp_path):
    simulate(calibration_of(), synthesize(mu=1, records=3).traces, lanes=1, vcd=tmp_path / "waves.vcd")
    lines = (tmp_path / "waves.vcd").read_text().splitlines()
    code = next(line.split()[3] for line in lines if "feed_forward__strobe" in line)
    assert lines.count(f"1{code}") == 3


def test_real_pulses_follow_the_oscilloscopes_trigger_offsets(shared):
    path = shared / "recordings/lecroy/pulse_sequence.trc"
    traces = read_traces(path)
    events = simulate(calibrate(traces), traces)
    # Each segment has two doubles after the 346-byte descriptor: its time, and its first sample's offset.
    content = path.read_bytes()
    offsets_ps = np.frombuffer(content, "<f8", 40, content.index(b"WAVEDESC") + 346)[1::2] * 1e12
    assert events["photons"].tolist() == [-1] * 20
    assert np.corrcoef(offsets_ps, events["projected_ps"])[0, 1] >= 0.95
    assert 0.85 <= np.polyfit(offsets_ps, events["projected_ps"], 1)[0] <= 1.15
