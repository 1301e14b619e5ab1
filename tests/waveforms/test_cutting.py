import numpy as np
import pytest
from numpy.testing import assert_array_equal
from recording_files import RATE, warned_only

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.host.classify import classify
from snspd_pnr.recordings import read_recordings, read_traces
from snspd_pnr.sim.detector import DetectorStream

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")


@pytest.mark.parametrize(("detector", "laser_rate"), [("demo", 10e6), ("echo", 5e6)])
def test_a_continuous_capture_is_cut_and_counted(detector, laser_rate, tmp_path):
    for name, mu in (("dim", 0.1), ("bright", 1.5)):
        piece = DetectorStream(detector, mu=mu, laser_rate=laser_rate).read(int(5000 * RATE / laser_rate))
        np.savez(tmp_path / f"{name}.npz", snspd=piece.snspd, sync=piece.sync, sample_rate=RATE)
    with warned_only("cut_into_records"):
        dim, bright = read_recordings(tmp_path / "dim.npz", [tmp_path / "bright.npz"])
    starts = np.ceil(piece.times) + np.array([[bright.snspd_offset], [bright.sync_offset]])
    whole = (starts.min(axis=0) >= 0) & (starts.max(axis=0) + bright.snspd.shape[1] <= len(piece.sync))
    counted = classify(calibrate(dim, [bright], method="paper"), bright)["photons"]
    assert_array_equal(counted > 0, piece.photons[whole] > 0)
    assert (np.minimum(counted, 2) == np.minimum(piece.photons[whole], 2)).mean() > 0.9
    assert len(read_traces(tmp_path / "dim.npz", cut=False)) == 1


def test_cutting_as_told_across_reads_and_rows(tmp_path):
    ramp = np.arange(6_000_000, dtype=np.int32).reshape(2, -1)
    np.savez(tmp_path / "a.npz", snspd=ramp, sync=-((ramp + 48) % 100 < 5).astype(np.int8), sample_rate=RATE)
    with warned_only("cut_into_records", "59,998"):
        traces = read_traces(tmp_path / "a.npz", cut=True, record_length=70, pretrigger=60)
    edges = np.setdiff1d(np.arange(52, ramp.size, 100), [52, 3_000_052])
    assert_array_equal(traces.snspd[:], edges[:, None] + np.arange(-60, 10))
