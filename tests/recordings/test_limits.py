import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from problems import refused
from recording_files import RATE, warned_only

from snspd_pnr.recordings import inspect_recording, read_recordings, read_traces, write_traces
from snspd_pnr.recordings.formats import guess_arrays, hdf5, text_lines, text_table
from snspd_pnr.waveforms import lazy
from snspd_pnr.waveforms.traces import Traces

CODES = np.random.default_rng(0).integers(-99, 99, (50, 20), np.int16)


@pytest.fixture(autouse=True)
def little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_a_record_too_long_for_one_pulse_is_not_counted():
    traces = Traces(snspd=np.broadcast_to(np.int16(1), (2, 2**30)), sample_rate=RATE)
    assert read_traces(traces).snspd[:, -3:].sum() == 6
    for use in (lambda: next(traces.chunks()), lambda: read_recordings(None, [traces])):
        with refused("too_large", "4,194,304", "--record-length"):
            use()


def test_a_record_larger_than_the_memory_allowed_is_converted_and_inspected(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.int16, (1, 2**26))[0, -1] = 7
    with warned_only("assumed_records", "--record-length"):
        write_traces(tmp_path / "a.h5", read_traces(tmp_path / "a.npy", sample_rate=RATE))
    (channel,) = inspect_recording(tmp_path / "a.h5").channels
    assert (channel.samples, channel.min, channel.max) == (2**26, 0, 7)


@pytest.mark.parametrize("option", ["record_length", "pretrigger", "interleaved", "header_bytes"])
def test_absurd_options_are_refused(option):
    with refused("bad_option", option):
        read_traces("a.bin", **{option: 10**20})


def test_deep_nesting_is_refused(tmp_path):
    nested = {"snspd": CODES}
    for _ in range(40):
        nested = {"a": nested}
    scipy.io.savemat(tmp_path / "a.mat", nested)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a/" * 40 + "snspd"] = CODES
    (tmp_path / "a.txt").write_text("[" * 10**6)
    for path in tmp_path.iterdir():
        with refused("too_large", " 32 "):
            read_traces(path)


@pytest.mark.parametrize(
    ("text", "facts"),
    [
        ("1," * 2000, ["line 1 ", "1,000"]),
        ("[" + "1 2\n" * 600 + "]", ["1,000"]),
        ("#\n" * 2000 + "1\n", ["1,000"]),
        ("1\n" + "2" * 20_000, ["line 2 "]),
    ],
    ids=range(4),
)
def test_text_past_its_limits_is_refused(text, facts, tmp_path, monkeypatch):
    monkeypatch.setattr(text_lines, "LONGEST_LINE", 10_000)
    monkeypatch.setattr(text_lines, "MOST_CELLS", 1000)
    monkeypatch.setattr(text_table, "COMMENT_LINES", 1000)
    (tmp_path / "a.txt").write_text(text)
    with refused("too_large", *facts):
        read_traces(tmp_path / "a.txt")


def test_absurd_shapes_in_a_small_file_are_not_unpacked(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("snspd", (2**21, 256), "i1", chunks=(2**21, 256), compression="gzip")
        dataset.id.write_direct_chunk((0, 0), b"never unpacked")
    with refused("too_large", "256 MiB"):
        read_traces(tmp_path / "a.h5", sample_rate=RATE)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["snspd"] = CODES
        dataset = file.create_dataset("since_click", (2**27,), "i1", chunks=(2**20,), compression="gzip")
        zeros = zlib.compress(bytes(2**20))
        for start in range(0, 2**27, 2**20):
            dataset.id.write_direct_chunk((start,), zeros)
    with refused("bad_field", "since_click"):
        read_traces(tmp_path / "a.h5", sample_rate=RATE)


def test_an_array_for_each_record_is_not_compared_with_every_other(tmp_path, monkeypatch):
    searched, notes_for = [], guess_arrays._notes_for
    monkeypatch.setattr(
        guess_arrays, "_notes_for", lambda *given: searched.append(notes_for(*given)) or searched[-1]
    )
    arrays = {f"trace{number}": record for number, record in enumerate(CODES)}
    np.savez(tmp_path / "a.npz", fs=RATE, **arrays, **{f"bias{number}": 1.5 for number in range(50)})
    assert_array_equal(read_traces(tmp_path / "a.npz", records_in="rows").snspd[:], CODES)
    assert searched == [{"fs": RATE}] * 50


@pytest.mark.parametrize("chunks", [(1, 5000), (2, 3000)])
def test_a_long_record_unpacks_each_compressed_chunk_once_a_row(chunks, tmp_path, monkeypatch):
    codes, unpacked, read = np.resize(CODES[:, :19], (3, 12_345)), [], hdf5._read_dataset
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("snspd", data=codes, chunks=chunks, compression="gzip")
    for module in (hdf5, lazy):
        monkeypatch.setattr(module, "CHUNK_SAMPLES", 256)
    records = read_traces(tmp_path / "a.h5", sample_rate=RATE).snspd
    monkeypatch.setattr(hdf5, "_read_dataset", lambda *where: unpacked.append(where) or read(*where))
    assert_array_equal(np.concatenate(list(lazy.blocks(records)), axis=1).ravel(), codes.ravel())
    assert len(unpacked) <= 3 * -(-12_345 // chunks[1])
