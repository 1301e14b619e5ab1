import subprocess
import sys
import tracemalloc
from dataclasses import fields, replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import refused
from recording_files import warned_only

from snspd_pnr.recordings import inspect_recording, read_traces, write_traces
from snspd_pnr.waveforms.traces import Traces

each_suffix = pytest.mark.parametrize("name", ["a.npz", "a.h5"])
CODES = np.random.default_rng(0).integers(-999, 999, (12, 20), np.int16)
RUN = Traces(
    snspd=CODES,
    sync=CODES[:, :8] + 1,
    sample_rate=4.92e9,
    mu=1.5,
    trigger_level=100.0,
    snspd_offset=30,
    sync_offset=-4,
    since_click=np.arange(12) - 1,
    trigger_offset_ps=6100 + np.arange(12) / 3,
    snspd_range=(-2048, 2047),
    sync_range=(-1024, 1023),
)


@each_suffix
@pytest.mark.parametrize("count", [1, 2, 12])
@pytest.mark.quick
def test_every_field_comes_back(name, count, tmp_path):
    write_traces(tmp_path / name, RUN.rows(0, count))
    back = read_traces(tmp_path / name)
    for field in fields(Traces)[:-2]:
        assert_array_equal(getattr(back, field.name), getattr(RUN.rows(0, count), field.name), field.name)


@each_suffix
def test_chunks_and_extra_arrays_open_in_other_programs(name, tmp_path):
    chunks = ((RUN.rows(at, at + 5), {"photons": np.arange(12)[at : at + 5]}) for at in (0, 5, 10))
    write_traces(tmp_path / name, chunks, extra={"stamp": np.arange(12.0)})
    with (np.load if name.endswith("npz") else h5py.File)(tmp_path / name) as stored:
        assert_array_equal(stored["snspd"], CODES)
        assert_array_equal(stored["photons"], stored["stamp"])
    assert [channel.name for channel in inspect_recording(tmp_path / name).channels] == ["snspd", "sync"]


@each_suffix
@pytest.mark.parametrize("in_chunks", [False, True])
@pytest.mark.parametrize("offsets", [RUN.trigger_offset_ps, None])
def test_a_file_has_the_latest_version(name, in_chunks, offsets, tmp_path):
    run = replace(RUN, trigger_offset_ps=offsets)
    write_traces(tmp_path / name, [run.rows(0, 5), run.rows(5, 12)] if in_chunks else run)
    with (np.load if name.endswith("npz") else h5py.File)(tmp_path / name) as stored:
        assert getattr(stored, "attrs", stored)["format_version"] == 4
    assert_array_equal(read_traces(tmp_path / name).trigger_offset_ps, offsets)


@pytest.mark.parametrize("order", [1, -1])
def test_trigger_offsets_of_only_some_chunks_are_left_out(order, tmp_path):
    with warned_only("field_left_out", "trigger_offset_ps"):
        write_traces(tmp_path / "a.npz", [RUN, replace(RUN, trigger_offset_ps=None)][::order])
    with np.load(tmp_path / "a.npz") as stored:
        assert (len(stored["snspd"]), stored["format_version"]) == (24, 4)
        assert "trigger_offset_ps" not in stored


@each_suffix
def test_a_failed_write_spoils_nothing(name, tmp_path):
    def interrupted():
        yield RUN
        raise KeyboardInterrupt

    (tmp_path / name).write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_traces(tmp_path / name, interrupted(), overwrite=True)
    with refused("mismatched_chunks", name):
        write_traces(tmp_path / name, [RUN, replace(RUN, sample_rate=1e9)], overwrite=True)
    with refused("bad_field", "photons"):
        write_traces(tmp_path / name, RUN, extra={"photons": np.arange(13)}, overwrite=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "earlier"}


@each_suffix
def test_a_disk_that_fills_gives_a_message_and_spoils_nothing(name, tmp_path):
    resource = pytest.importorskip("resource")
    write_traces(tmp_path / "in.npz", Traces(snspd=np.tile(CODES, (5000, 1)), sample_rate=1e9))
    (tmp_path / name).write_text("earlier")
    script = "import sys; from snspd_pnr.cli.main import main; sys.exit(main())"
    done = subprocess.run(
        [sys.executable, "-c", script, "convert", tmp_path / "in.npz", "--overwrite", "-o", tmp_path / name],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert name in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {name, "in.npz"}
    assert (tmp_path / name).read_text() == "earlier"


@each_suffix
def test_converting_holds_only_a_few_chunks(name, tmp_path):
    records = np.broadcast_to(np.arange(512, dtype=np.int16), (100_000, 512))
    tracemalloc.start()
    try:
        write_traces(tmp_path / name, Traces(snspd=records, sample_rate=1e9))
        write_traces(tmp_path / f"again_{name}", read_traces(tmp_path / name))
        assert tracemalloc.get_traced_memory()[1] < records.nbytes / 3
    finally:
        tracemalloc.stop()
    assert_array_equal(read_traces(tmp_path / f"again_{name}").snspd[-1], records[-1])


@pytest.mark.parametrize("clicks_only", [True, 1, False])
def test_a_plain_npz_can_say_that_it_holds_only_clicks(clicks_only, tmp_path):
    np.savez(tmp_path / "a.npz", snspd=np.eye(4, 9, dtype=int), sample_rate=5e9, clicks_only=clicks_only)
    assert bool(read_traces(tmp_path / "a.npz")[1:].clicks_only) == clicks_only
