from dataclasses import replace

import numpy as np
import pytest
import recording_files as files
from numpy.testing import assert_array_equal
from problems import refused
from recording_files import RATE, volts, warned_only

from snspd_pnr.recordings import read_recordings, read_traces, write_traces
from snspd_pnr.recordings.formats import input_file
from snspd_pnr.sim.detector import DETECTORS, synthesize
from snspd_pnr.support.errors import PnrWarning
from snspd_pnr.waveforms.traces import Traces

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
SNSPD, SYNC = np.random.default_rng(0).integers(-999, 999, (2, 12, 20), np.int16)
RAW = {"dtype": "int16", "sample_rate": RATE}


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(("mu", "clicks_only"), [(0.003, False), (0.003, True), (2, False)])
def test_channels_and_orientation_are_guessed_with_a_warning(detector, mu, clicks_only, tmp_path):
    run = synthesize(detector, mu=mu, records=200, clicks_only=clicks_only).traces
    for turn, other_way in ((np.asarray, "columns"), (np.transpose, "rows")):
        np.savez(tmp_path / "a.npz", ch1=turn(run.sync), ch2=turn(run.snspd), fs=RATE)
        with pytest.warns(PnrWarning) as caught:
            traces = read_traces(tmp_path / "a.npz")
        assert [warning.message.code for warning in caught] == ["assumed_records", "assumed_channels"]
        assert f"--records-in {other_way}" in str(caught[0].message)
        assert "--snspd ch2 --sync ch1" in str(caught[1].message)
        assert_array_equal(traces.snspd[:], run.snspd)


@pytest.mark.parametrize(("names", "records"), [(("herald", "sync"), 40), (("left", "right"), 1100)])
def test_rows_are_no_guess_where_layout_and_samples_agree(names, records, tmp_path):
    run = synthesize(mu=1, records=records).traces
    channels = {"snspd": names[0], "sync": names[1]}
    np.savez(tmp_path / "a.npz", fs=RATE, **dict(zip(names, (run.snspd, run.sync), strict=True)))
    assert_array_equal(read_traces(tmp_path / "a.npz", **channels).snspd[:], run.snspd)

    few = [np.transpose(codes[:20]) for codes in (run.snspd, run.sync)]  # tall too, but in columns
    np.savez(tmp_path / "b.npz", fs=RATE, **dict(zip(names, few, strict=True)))
    with warned_only("assumed_records", "--records-in rows"):
        assert_array_equal(read_traces(tmp_path / "b.npz", **channels).snspd[:], run.snspd[:20])


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_first_row_or_column_of_times_is_no_record(turn, tmp_path):
    np.save(tmp_path / "a.npy", turn(np.vstack([np.arange(20) / 5, SNSPD])))
    traces = read_traces(tmp_path / "a.npy", time_unit="ns", unit="V")
    assert traces.sample_rate == RATE
    assert_array_equal(traces.snspd[:], SNSPD)


def test_a_sync_channel_alone_is_not_taken_for_the_detector(tmp_path):
    np.savez(tmp_path / "a.npz", sync=SYNC, sample_rate=RATE)
    with refused("no_such_channel", "--snspd"):
        read_traces(tmp_path / "a.npz", records_in="rows")


def test_too_many_lively_channels_are_not_guessed(tmp_path):
    run = synthesize(mu=1, records=50).traces
    np.savez(tmp_path / "a.npz", a=run.snspd, b=run.snspd, c=run.sync, fs=RATE)
    with refused("unclear_channels", "a, b, c", "--snspd"):
        read_traces(tmp_path / "a.npz", records_in="rows")
    with refused("no_such_channel", "'d'"):
        read_traces(tmp_path / "a.npz", records_in="rows", snspd="d")
    assert read_traces(tmp_path / "a.npz", records_in="rows", snspd="b", sync="none").sync is None


@pytest.mark.parametrize(
    ("source", "snspd", "sync"),
    [
        (".", "ch A", "chB"),
        (".", "*_chA_*", "*_chB_*"),
        ("*.bin", "A", "B"),
        ("data_chA_*", None, "data_chB_*"),
        ("data_chA_*", "chA", "chB"),
    ],
)
@pytest.mark.quick
def test_ways_to_name_the_files_of_a_channel(source, snspd, sync, tmp_path):
    files.adq_file_for_each_record(tmp_path, SNSPD, SYNC)
    traces = read_traces(tmp_path / source, snspd=snspd, sync=sync, **RAW)
    assert_array_equal(traces.snspd[:], SNSPD)
    assert_array_equal(traces.sync[:], SYNC)


def test_a_shells_alphabetical_list_is_put_in_natural_order(tmp_path):
    files.adq_file_for_each_record(tmp_path, SNSPD, SYNC)
    assert_array_equal(read_traces(sorted(tmp_path.glob("*chA*")), **RAW).snspd[:], SNSPD)
    chosen = [tmp_path / f"data_chA_r{number}.bin" for number in (3, 1, 2)]
    assert_array_equal(read_traces(chosen, **RAW).snspd[:], SNSPD[[3, 1, 2]])


def test_a_folder_for_each_channel(tmp_path):
    for name, codes in (("snspd", SNSPD), ("sync", SYNC)):
        (tmp_path / name).mkdir()
        for number, record in enumerate(codes):
            record.tofile(tmp_path / name / f"{number}.bin")
    assert_array_equal(read_traces(tmp_path, **RAW).sync[:], SYNC)


@pytest.mark.quick
def test_records_are_never_paired_across_missing_files(tmp_path):
    source, options = files.adq_file_for_each_record(tmp_path, SNSPD, SYNC)
    (tmp_path / "data_chA_r3.bin").unlink()
    (tmp_path / "data_chB_r8.bin").unlink()
    with refused("unpaired_records", "data_chB_r3.bin"):
        read_traces(source, **options)


def test_each_recording_gets_its_own_sync_file(tmp_path):
    for name, codes in (("C2dim", SNSPD), ("C1dim", SYNC), ("C2bright", -SNSPD), ("C1bright", -SYNC)):
        (tmp_path / f"{name}.trc").write_bytes(files.lecroy_bytes(codes, source=int(name[1]) - 1))
    sources = tmp_path / "C2dim.trc", [tmp_path / "C2bright.trc"]
    dim, bright = read_recordings(*sources, sync="C1")
    assert_array_equal(dim.sync[:], volts(SYNC))
    assert_array_equal(bright.sync[:], volts(-SYNC))
    with refused("same_channel", "C1dim.trc"):
        read_recordings(*sources, sync=tmp_path / "C1dim.trc")


@pytest.mark.quick
def test_a_pattern_or_folder_gives_a_recording_for_each_mu(tmp_path):
    run = Traces(snspd=SNSPD, sync=SYNC, sample_rate=RATE)
    for number, mu in ((2, 0.5), (10, 1.5)):
        write_traces(tmp_path / f"stored/run{number}.npz", replace(run, mu=mu))
    assert [traces.mu for traces in read_recordings(run, [tmp_path / "stored/*.npz"])] == [None, 0.5, 1.5]
    with warned_only("mixed_mu"):
        assert read_traces(tmp_path / "stored").mu is None
    for name, count in (("mu0.5_0", 2), ("mu0.5_1", 3), ("mu0.25_0", 7)):
        write_traces(tmp_path / f"named/{name}.npz", run.rows(0, count))
    assert [len(traces) for traces in read_recordings(run, [tmp_path / "named"])] == [12, 7, 5]


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    run = Traces(snspd=SNSPD, sample_rate=RATE, snspd_offset=3)
    write_traces(tmp_path / "1.npz", run)
    for change, cause in (
        ({"sample_rate": 1e9}, "sample rate"),
        ({"snspd": SNSPD[:, :9]}, "samples a record"),
        ({"snspd": volts(SNSPD)}, "unit"),
        ({"snspd_offset": 4}, "snspd_offset"),
    ):
        write_traces(tmp_path / "2.npz", replace(run, **change), overwrite=True)
        with refused("mismatched_files", cause):
            read_traces(tmp_path)


@pytest.mark.parametrize("order", "CF")
def test_sparse_reads_are_split_and_still_right(order, tmp_path, monkeypatch):
    monkeypatch.setattr(input_file, "SPAN_BYTES", 64)
    monkeypatch.setattr(input_file, "SEEK_BYTES", 100)
    cube = np.asarray(np.arange(30 * 40 * 4, dtype=np.int16).reshape(30, 40, 4), order=order)
    np.save(tmp_path / "a.npy", cube)
    records = read_traces(tmp_path / "a.npy", sample_rate=RATE, snspd=3, sync=1, records_in="rows").snspd
    for index in (np.s_[:], np.s_[4:9, 7:9], np.s_[-1], np.s_[::7], np.s_[[3, 1]], np.s_[:, 5], np.s_[9:2]):
        assert_array_equal(records[index], cube[:, :, 2][index])
