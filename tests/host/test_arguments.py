"""Public functions take files wherever they take objects, and say what is wrong with anything else."""

import numpy as np
import pytest
from demo_calibrations import calibration_of
from problems import refused

import snspd_pnr as pnr


@pytest.fixture(scope="module")
def device():
    with pnr.open_device("sim://?laser_rate=25e6") as opened:
        yield opened


@pytest.fixture(autouse=True)
def traces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibration_of().save("cal.json")
    pnr.write_traces("traces.npz", made := pnr.synthesize(mu=1.5, records=50).traces)
    return made


@pytest.mark.parametrize("count", [pnr.classify, pnr.simulate])
def test_counting_takes_paths_and_lists_of_them(count, traces, tmp_path):
    expected = pnr.classify(calibration_of(), traces).tobytes()
    assert count("cal.json", "traces.npz").tobytes() == expected
    assert count(tmp_path / "cal.json", [tmp_path / "traces.npz"]).tobytes() == expected


def test_a_device_takes_a_calibrations_file_and_its_results_fit_on_a_screen(device):
    assert pnr.quantise("cal.json").unit_ps == device.load("cal.json").unit_ps
    run = pnr.record(device, "cal.json", "events.npy", events=1e2)
    reading = next(pnr.monitor(device, "cal.json", interval_s=0.01))
    assert (run.rows, reading.ended) == (100, "unfinished")
    shown = [device, device.attach("cal.json"), device.histogram(), run, reading]
    assert max(len(repr(result)) for result in shown) < 1200


def test_nothing_is_no_table_of_events():
    with refused("not_events", "NoneType", kind=pnr.InputError):
        pnr.read_events(None)


def test_numbers_that_numpy_read_from_a_file_are_numbers():
    assert len(pnr.synthesize(mu=np.array(1.5), records=np.int32(3), seed=np.array(1)[()]).traces) == 3


@pytest.mark.parametrize(
    ("call", "facts"),
    [
        (lambda _: pnr.classify({}, "traces.npz"), "Calibration"),
        (lambda _: pnr.classify("cal.json", "traces.npz", config=16), "CoreConfig"),
        (lambda _: pnr.simulate("cal.json", "traces.npz", device="COM3"), "open_device"),
        (lambda _: pnr.open_device(3), "COM3"),
        (lambda _: pnr.capture("COM3", 10), "open_device"),
        (lambda _: pnr.record("COM3", "cal.json", "events.npy"), "open_device"),
        (lambda _: next(pnr.monitor("COM3", "cal.json")), "open_device"),
        (lambda _: pnr.read_about(np.zeros(3)), "ndarray"),
        (lambda _: pnr.write_events(np.zeros(3), "events.npy"), "ndarray"),
        (lambda _: pnr.demo(1), "int"),
        (lambda _: pnr.synthesize(1.5, mu=1, records=3), "Detector float"),
        (lambda _: pnr.synthesize(mu="1", records=3), "mu str"),
        (lambda _: pnr.synthesize(mu=1, records=1e3), "records float"),
        (lambda _: pnr.Detector(noise="90"), "noise str"),
        (lambda device: device.load(None), "Calibration"),
        (lambda device: device.load("cal.json", stream="no"), "stream str"),
        (lambda device: device.read_events("5"), "limit str"),
        (lambda device: pnr.record(device, "cal.json", "e.npy", stop=None), "stop NoneType"),
        (lambda device: pnr.record(device, "cal.json", "e.npy", track="no"), "track str"),
        (lambda device: pnr.capture(device, 1e3), "records float"),
        (lambda device: pnr.record(device, "cal.json", None), "NoneType"),
        (lambda device: pnr.record(device, "cal.json", "e.npy", events="5"), "events str"),
        (lambda device: pnr.record(device, "cal.json", "e.npy", seconds="5"), "seconds str"),
    ],
)
def test_a_wrong_type_is_refused_with_a_remedy(call, facts, device):
    with refused("wrong_type", *facts.split(), kind=pnr.InputError):
        call(device)
