from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from recording_files import warned_only

from snspd_pnr import calibrate, classify
from snspd_pnr.recordings import inspect_recording, read_recordings, read_traces, write_traces
from snspd_pnr.sim.detector import DetectorStream, synthesize
from snspd_pnr.waveforms.traces import Traces

CLIPPED = 1  # the flag
MARKS = [9.9e37, -9.9e37, 9.91e37, 99.999e30, np.inf, -np.inf]


def in_volts(codes):
    return (codes / 2**15).astype(np.float32)


@pytest.fixture(scope="module")
def runs():
    """Records in volts, the same with a mark on the edge of a few clicks, and which those are."""
    made = synthesize(mu=1.5, records=4000, samples=128, seed=1)
    clean = Traces(snspd=in_volts(made.traces.snspd), sync=in_volts(made.traces.sync), sample_rate=5e9)
    snspd, rows = clean.snspd.copy(), np.flatnonzero(made.photons)[: len(MARKS)]
    snspd[rows, np.diff(snspd.mean(axis=0)).argmax()] = MARKS
    return clean, replace(clean, snspd=snspd), rows


@pytest.mark.filterwarnings("ignore::snspd_pnr.PnrWarning")
def test_marks_cost_only_their_own_records(runs, tmp_path):
    clean, marked, rows = runs
    np.savez(tmp_path / "a.npz", snspd=marked.snspd, sync=marked.sync, sample_rate=5e9)
    usual = calibrate(bright=[clean])
    expected = classify(usual, clean)
    for calibration, source in (usual, marked), (calibrate(bright=[tmp_path / "a.npz"]), tmp_path / "a.npz"):
        events = classify(calibration, source)
        assert_array_equal(np.flatnonzero(events["flags"] & CLIPPED), rows)
        assert (events["photons"] == expected["photons"]).mean() > 0.98


def test_a_dim_recordings_limits_leave_room_for_a_bright_one(runs):
    clean, marked, _ = runs
    dim, bright = read_recordings(marked, [replace(clean, snspd=3 * clean.snspd)])
    assert dim.snspd_range[1] > bright.snspd.max()
    assert dim.snspd.max() == pytest.approx(dim.snspd_range[1])


@pytest.mark.quick
def test_marks_go_to_the_stated_limits(runs, tmp_path):
    np.savez(tmp_path / "a.npz", snspd=runs[1].snspd, sample_rate=5e9, snspd_range=[-1, 2])
    samples = read_traces(tmp_path / "a.npz").snspd[:]
    assert samples[samples != runs[0].snspd].tolist() == [2, -1, 2, 2, 2, -1]


def test_inspect_counts_marks_as_clipped_and_still_finds_the_records(runs, tmp_path):
    clean, marked, rows = runs
    np.savetxt(tmp_path / "a.csv", 1000 * marked.snspd[:200].T.astype(float), "%.6E", ",")
    with warned_only("assumed_records", "--records-in rows"):
        (channel,) = inspect_recording(tmp_path / "a.csv", sample_rate=5e9, unit="mV").channels
    assert (channel.clipped_share, channel.not_finite) == (len(rows) / 200, len(rows))
    assert channel.max == pytest.approx(clean.snspd[:200].max(), rel=1e-5)


def test_a_mark_does_not_move_the_cut(tmp_path):
    piece = DetectorStream(mu=1.5, laser_rate=5e6).read(100_000)
    capture = Traces(snspd=in_volts(piece.snspd[None]), sync=in_volts(piece.sync[None]), sample_rate=5e9)
    write_traces(tmp_path / "a.npz", capture)
    capture.snspd[0, 50_900] = 9.9e37
    write_traces(tmp_path / "b.npz", capture)
    with warned_only("cut_into_records"):
        assert read_traces(tmp_path / "b.npz").snspd_offset == read_traces(tmp_path / "a.npz").snspd_offset
