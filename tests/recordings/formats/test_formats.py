import gc
import json
import os
import pickle
import struct
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import recording_files as files
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused
from recording_files import RATE, WRITERS, volts, warned_only

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.host.classify import classify
from snspd_pnr.recordings import inspect_recording, read_traces
from snspd_pnr.recordings.formats import input_file
from snspd_pnr.sim.detector import synthesize
from snspd_pnr.support.errors import InputError
from snspd_pnr.waveforms.traces import Traces

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
each_writer = pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
SNSPD, SYNC = np.random.default_rng(0).integers(-30000, 30000, (2, 12, 20), np.int16)


@each_writer
@pytest.mark.quick
def test_every_format_gives_its_samples(write, tmp_path):
    source, options = write(tmp_path, SNSPD, SYNC)
    traces = read_traces(source, **options)
    assert traces.sample_rate == RATE
    for records, codes in ((traces.snspd, SNSPD), (traces.sync, SYNC)):
        expected = codes if traces.unit == "codes" else volts(codes)
        assert_allclose(records[:], expected, rtol=1e-14)
        assert_allclose(records[3:7], expected[3:7], rtol=1e-14)
        assert_allclose(records[5:9, 2:11], expected[5:9, 2:11], rtol=1e-14)


@pytest.fixture(scope="module")
def experiment():
    """Short records of a reference and a bright run, and the photon numbers that the arrays give."""
    runs = [
        synthesize(mu=0.02, records=300, clicks_only=True, seed=1).traces,
        synthesize(mu=1.5, records=1500, seed=2).traces,
    ]
    codes = [(np.asarray(run.snspd)[:, 40:140], np.asarray(run.sync)[:, 40:140]) for run in runs]
    expected = {}
    for unit, scale in (("codes", np.asarray), ("volts", volts)):
        reference, bright = (Traces(snspd=scale(a), sync=scale(b), sample_rate=RATE) for a, b in codes)
        expected[unit] = classify(calibrate(reference, [bright], method="paper"), bright)["photons"]
    assert set(expected["codes"]) >= {0, 1, 2, 3}
    assert (expected["codes"] == expected["volts"]).mean() > 0.995
    return codes, expected


@each_writer
@pytest.mark.long
def test_every_format_calibrates_to_the_same_photon_numbers(write, experiment, tmp_path_factory):
    codes, expected = experiment
    saved = [write(tmp_path_factory.mktemp("run"), *pair) for pair in codes]
    reference, bright = (read_traces(source, **options) for source, options in saved)
    events = classify(calibrate(reference, [bright], method="paper"), bright)
    assert_array_equal(events["photons"], expected[bright.unit])


@each_writer
@pytest.mark.parametrize("kept", [0, 0.3, 0.71])
def test_a_file_cut_short_is_refused(write, kept, tmp_path):
    source, options = write(tmp_path, SNSPD, SYNC)
    largest = max(tmp_path.iterdir(), key=lambda path: (path.stat().st_size, path.name))
    os.truncate(largest, int(largest.stat().st_size * kept))
    with pytest.raises(InputError) as caught:
        read_traces(source, **options)
    assert caught.value.code in ("cut_short", "damaged", "wrong_layout", "mismatched_files", "uneven_time")


def test_real_recordings_give_their_values(shared, recwarn):
    for name, right in json.loads((shared / "recordings/expected.json").read_text()).items():
        channel = inspect_recording(shared / "recordings" / name).channels[0]
        assert {key: getattr(channel, key) for key in right} == pytest.approx(right, rel=2e-6), name


def test_three_saved_forms_of_a_real_waveform_agree(shared):
    wfm, *others = (
        read_traces(shared / f"recordings/tektronix/analog_waveform.{suffix}")
        for suffix in ("wfm", "csv", "mat")
    )
    for other in others:
        assert other.sample_rate == wfm.sample_rate
        assert_allclose(other.snspd[:], wfm.snspd[:], atol=1e-8)


def test_a_real_header_without_data_is_refused(shared):
    with refused("cut_short", "header.trc"):
        read_traces(shared / "recordings/lecroy/header.trc")


@pytest.mark.parametrize("name", ["testmatrix_4.2c_SOL2", "testmatrix_6.1_SOL2", "testmatrix_7.4_GLNX86"])
def test_files_from_matlab_itself_read_as_in_scipy(name):
    path = Path(scipy.io.__file__).parent / f"matlab/tests/data/{name}.mat"
    if not path.exists():
        pytest.skip("this SciPy came without its test data")
    traces = read_traces(path, sample_rate=1, unit="V", records_in="rows")
    assert traces.unit == "volts"  # doubles, though stored as bytes
    assert_array_equal(traces.snspd[:], scipy.io.loadmat(path)["testmatrix"])


def test_lecroy_bytes_behind_a_transfer_header_clip_at_the_adc(tmp_path):
    codes = np.array([[-128, 0, 127]], np.int8)
    (tmp_path / "a.trc").write_bytes(files.lecroy_bytes(codes, prefix=b"C1:WF ALL,#9000000354"))
    traces = read_traces(tmp_path / "a.trc")
    assert_array_equal(traces.snspd[:], volts(codes))
    assert traces.snspd_range == (volts(-128), volts(127))


def test_an_8_bit_adc_in_words_clips_below_the_words_limit(tmp_path):
    (tmp_path / "a.trc").write_bytes(files.lecroy_bytes(np.array([[0, 127 << 8], [0, 126 << 8]], np.int16)))
    assert inspect_recording(tmp_path / "a.trc").channels[0].clipped_share == 0.5


@pytest.mark.parametrize(
    ("number", "kind"),
    [(0, None), (2, "histogram"), (4, "filter"), (5, "complex"), (6, "extrema"), (7, None), (9, "peak")],
)
def test_lecroy_records_that_are_not_samples_are_refused_by_their_type(number, kind, tmp_path):
    data = bytearray(files.lecroy_bytes(SNSPD, prefix=b""))
    struct.pack_into("<h", data, 316, number)
    (tmp_path / "a.trc").write_bytes(data)
    if kind is None:
        assert_array_equal(read_traces(tmp_path / "a.trc").snspd[:], volts(SNSPD))
    else:
        with refused("unsupported_format", kind):
            read_traces(tmp_path / "a.trc")


def test_fastframe_frames_without_a_description_are_like_the_first(tmp_path):
    data, others = files.tektronix_bytes(SNSPD), len(SNSPD) - 1
    start = 838 + 24 * others
    data[start : start + 30 * others] = bytes(30 * others)
    (tmp_path / "a.wfm").write_bytes(data)
    assert_array_equal(read_traces(tmp_path / "a.wfm").snspd[:], volts(SNSPD))


def test_a_fastframe_summary_is_not_a_record(tmp_path):
    (tmp_path / "a.wfm").write_bytes(files.tektronix_bytes(SNSPD, version=2, summary=True))
    with warned_only("records_left_out", "a.wfm"):
        assert_array_equal(read_traces(tmp_path / "a.wfm").snspd[:], volts(SNSPD))


@pytest.mark.parametrize(("mark", "header_bytes"), [(b"AG03", 140), (b"RG01", 144), (b"RG03", 140)])
def test_keysight_layout_with_other_header_sizes(mark, header_bytes, tmp_path):
    (tmp_path / "a.bin").write_bytes(
        files.keysight_bytes({"CH1": SNSPD}, mark=mark, header_bytes=header_bytes)
    )
    assert_array_equal(read_traces(tmp_path / "a.bin").snspd[:], volts(SNSPD))


def test_keysight_waveforms_without_labels_are_separate_channels(tmp_path):
    (tmp_path / "a.bin").write_bytes(files.keysight_bytes({"": SNSPD[:1], " ": SYNC[:1]}))
    assert [
        (channel.name, channel.records) for channel in inspect_recording(tmp_path / "a.bin").channels
    ] == [
        ("1", 1),
        ("2", 1),
    ]


@pytest.mark.parametrize(("length", "fact"), [(None, "--record-header-bytes"), (19, " 81")])
def test_record_headers_need_the_right_record_length(length, fact, tmp_path):
    path, options = files.raw_with_record_headers(tmp_path, SNSPD, SYNC)
    with refused("wrong_layout", "--record-length", fact):
        read_traces(path, **options | {"record_length": length})


def test_a_missing_keysight_segment_is_refused(tmp_path):
    path, options = files.keysight_hdf5(tmp_path, SNSPD, SYNC)
    with h5py.File(path, "r+") as file:
        del file["Waveforms/Channel 1/Channel 1 Seg7Data"]
    with refused("damaged", "Channel 1", 11):
        read_traces(path, **options)


@pytest.mark.parametrize("chunks", [None, (100, 512)])
def test_hdf5_that_was_never_written_is_not_read_as_zeros(chunks, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("snspd", (10**9, 512), "i2", chunks=chunks)
        if chunks:
            dataset[:100] = 1
    with refused("never_written", "/snspd"):
        read_traces(tmp_path / "a.h5", sample_rate=RATE)


def preallocated(folder, kind, codes):
    """Saves the codes as a program does that fills an array which it has set up beforehand."""
    if kind == "npz":
        np.savez_compressed(folder / "a.npz", snspd=codes)
        return folder / "a.npz", {}
    if kind == "raw":
        codes.tofile(folder / "a.bin")
        return folder / "a.bin", {"dtype": "int16", "record_length": codes.shape[1]}
    if kind == "text":
        np.savetxt(folder / "a.csv", codes, "%d", ",")
        return folder / "a.csv", {"unit": "codes", "records_in": "rows"}
    if kind == "scope":
        (folder / "a.trc").write_bytes(files.lecroy_bytes(codes))
        return folder / "a.trc", {}
    layout = {"whole": {}, "one chunk": {"chunks": codes.shape}, "other fill": {"fillvalue": -1}}[kind]
    with h5py.File(folder / "a.h5", "w") as file:
        dataset = file.create_dataset("snspd", codes.shape, "i2", **layout)
        for row in np.flatnonzero(codes.any(axis=1)):
            dataset[row] = codes[row]
    return folder / "a.h5", {}


@pytest.mark.parametrize("kind", ["whole", "one chunk", "other fill", "npz", "raw", "text", "scope"])
@pytest.mark.parametrize("unwritten", [slice(6, None), slice(4, 5)])
def test_records_that_were_never_filled_are_refused(kind, unwritten, tmp_path):
    codes = SNSPD.copy()
    codes[unwritten] = 0
    path, options = preallocated(tmp_path, kind, codes)
    with refused("never_written", path.name) as caught:
        read_traces(path, sample_rate=RATE, **options).snspd[:, 3:5]
    assert any(f" {row} " in str(caught.value) for row in range(12)[unwritten])


@pytest.mark.parametrize("filled", [np.arange(12) < 6, np.arange(12) != 6])
def test_an_array_in_memory_that_was_never_filled_is_refused(filled):
    with refused("never_written", " 6 "):
        read_traces(Traces(snspd=SNSPD * filled[:, None], sample_rate=RATE))


def test_a_quiet_adc_may_give_an_empty_record_by_chance(tmp_path):
    codes = np.rint(np.random.default_rng(0).normal(0, 0.47, (5000, 16))).astype(np.int8)
    assert not codes.any(axis=1).all()
    assert_array_equal(read_traces(preallocated(tmp_path, "npz", codes)[0], sample_rate=RATE).snspd[:], codes)


def fitful_noise(records):
    """A quiet ADC whose noise comes and goes, so that far more records are empty than its mean tells."""
    rng = np.random.default_rng(0)
    return np.rint(rng.normal(0, 1, (records, 150)) * rng.uniform(0.17, 2, (records, 1))).astype(np.int8)


def test_empty_records_among_nearly_empty_ones_are_real(tmp_path):
    codes = fitful_noise(5000)
    codes[-2:] = 0
    read_traces(Traces(snspd=codes[-5:], sample_rate=RATE))  # a few others do not show how quiet it can be
    assert 2 < (~codes.any(axis=1)).sum() < 50
    assert_array_equal(read_traces(preallocated(tmp_path, "npz", codes)[0], sample_rate=RATE).snspd[:], codes)


@pytest.mark.parametrize("kind", ["whole", "npz"])
@pytest.mark.parametrize("quieter", [1, 3])
def test_a_quiet_adcs_unwritten_end_is_refused(kind, quieter, tmp_path):
    codes = (fitful_noise(20_000) / quieter).astype(np.int8)
    codes[999, 0], codes[1000:] = 1, 0
    with refused("never_written", " 1,000 "):
        read_traces(preallocated(tmp_path, kind, codes)[0], sample_rate=RATE).snspd[:]


def test_an_empty_sync_record_is_kept(tmp_path):
    sync = SYNC * (np.arange(12) != 4)[:, None]
    assert_array_equal(read_traces(files.own_npz(tmp_path, SNSPD, sync)[0]).sync[:], sync)


def test_empty_records_of_a_recording_without_noise_are_kept(tmp_path):
    codes = np.outer([1, 0, 2, 0], np.arange(20) > 9).astype(np.int16)
    path, _ = preallocated(tmp_path, "whole", codes)
    assert_array_equal(read_traces(path, sample_rate=RATE).snspd[:], codes)


def siglent_bytes(switches, scale):
    data = bytearray(4096)
    struct.pack_into("<4I", data, switches, 1, 0, 1, 0)
    struct.pack_into("<dI", data, scale, 2.0, 6)
    return data


@pytest.mark.parametrize(
    ("name", "data", "problem"),
    [
        ("a.wfm", b"\xa5\xa5\x38\0DS2A", ["unsupported_format", "Rigol .wfm", "CSV"]),
        ("a.wfm", b"\x01\xff\xff\xff\xa6\xa5\x38\0", ["unsupported_format", "Rigol .wfm", "CSV"]),
        ("a.wfm", b"\2\0\0\0", ["unsupported_format", "Rigol .wfm", "CSV"]),
        ("a.dat", b"DRS2TIMEB#", ["unsupported_format", "DRS4", "numpy.savez"]),
        ("a.bin", b"TIMEB#", ["unsupported_format", "DRS4", "numpy.savez"]),
        ("a.bin", siglent_bytes(0, 0xD4), ["unsupported_format", "Siglent", "CSV"]),
        ("a.bin", siglent_bytes(8, 0x19C), ["unsupported_format", "Siglent", "CSV"]),
        ("a.root", b"root\0\0\xf3\x6c", ["unsupported_format", "ROOT", "uproot"]),
        ("a.dat", b"SB5Stream_\1\0", ["unsupported_format", "SBench", "pure binary"]),
        ("a.sb6dat", b"\1", ["unsupported_format", "SBench", "pure binary"]),
        ("a.bin", SNSPD.tobytes(), ["unknown_format", "--dtype"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_formats_that_are_not_read_are_refused_by_name(name, data, problem, tmp_path):
    (tmp_path / name).write_bytes(data.ljust(4096, b"\0"))
    with refused(*problem):
        read_traces(tmp_path / name)
    if not name.endswith(".wfm"):
        assert read_traces(tmp_path / name, dtype="int16", sample_rate=RATE).snspd.shape == (1, 2048)


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        ({"a.bin": SNSPD.tobytes(), "a_binheader.txt": b"NumAChannels = 1\n"}, "SBench"),
        ({"a.root": b"root\0\0\xf3\x6c"}, "ROOT"),
        ({"a.txt": b"Event n. 0\r\nTimeStamp: 5\r\nSamples: 2\r\n0\t1.5\r\n1\t2.5\r\n"}, "WaveDump 2"),
    ],
)
def test_such_files_are_named_in_their_folder_too(saved, words, tmp_path):
    for name, data in saved.items():
        (tmp_path / name).write_bytes(data)
    for source in (tmp_path, *tmp_path.iterdir()):
        with warnings.catch_warnings(action="ignore"), refused("unsupported_format", words):
            read_traces(source)


def test_a_large_tdms_file_is_read_in_slices(tmp_path):
    codes = np.random.default_rng(1).integers(-999, 999, (3000, 128), np.int16)
    path, options = files.tdms(tmp_path, codes, codes)
    records = read_traces(path, **options).snspd
    gc.collect()
    assert_array_equal(records[900:2100], volts(codes[900:2100]))


def test_compressed_files_can_be_sliced_in_any_order(tmp_path):
    codes = (
        np.random.default_rng(1).integers(0, 999, (20_000, 1), np.int16)
        + np.arange(256, dtype=np.int16) // 64
    )
    np.savez_compressed(tmp_path / "a.npz", snspd=codes)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("snspd", data=codes, chunks=(3000, 16), compression="lzf")
    scipy.io.savemat(tmp_path / "a.mat", {"snspd": codes}, do_compression=True)
    for name in ("a.npz", "a.h5", "a.mat"):
        records = read_traces(tmp_path / name, sample_rate=RATE, records_in="rows").snspd
        for start in (17_000, 2900, 19_900, 0, 9000, 12_000):
            assert_array_equal(records[start : start + 500], codes[start : start + 500])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("checked_at_once", [0, 1 << 25])
def test_a_flipped_bit_in_an_npz_is_noticed(save, checked_at_once, tmp_path, monkeypatch):
    monkeypatch.setattr(input_file, "CHECKED_BYTES", checked_at_once)
    save(tmp_path / "a.npz", snspd=np.tile(SNSPD, 50) + np.arange(1000, dtype=np.int16))
    data = bytearray((tmp_path / "a.npz").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "a.npz").write_bytes(data)
    with refused("damaged", "a.npz"):
        read_traces(tmp_path / "a.npz", sample_rate=RATE).snspd[:]


def test_headers_that_claim_terabytes_are_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<i2", "fortran_order": False, "shape": (10**9, 512)}
        )
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "a.npy", "snspd.npy")
    frames = bytearray(files.tektronix_bytes(SNSPD))
    struct.pack_into("<I", frames, 72, 2**32 - 1)
    (tmp_path / "a.wfm").write_bytes(frames)
    for name, code in {"a.npy": "cut_short", "a.npz": "cut_short", "a.wfm": "damaged"}.items():
        with refused(code, name):
            read_traces(tmp_path / name, sample_rate=RATE)


def test_a_tdms_name_that_claims_gigabytes_is_refused(tmp_path):
    path, options = files.tdms(tmp_path, SNSPD, SYNC)
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, 32, 4 * 10**9)
    path.write_bytes(data)
    with refused("cut_short", "4,000,000,000"):
        read_traces(path, **options)


def test_what_nptdms_skips_becomes_a_warning(tmp_path):
    path, options = files.tdms(tmp_path, SNSPD, SYNC)
    path.write_bytes(path.read_bytes().replace(b"\0Linear", b"\0Lineal"))
    with warned_only("maybe_damaged", "Lineal", also=["assumed_unit"]):
        assert read_traces(path, **options).unit == "codes"


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", snspd=np.array([Trap()]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Trap()))
    for name, code in {"a.npy": "not_numbers", "a.npz": "not_numbers", "b.npy": "damaged"}.items():
        with refused(code, name):
            read_traces(tmp_path / name)
    np.savez(tmp_path / "b.npz", snspd=SNSPD, sample_rate=RATE, notes=np.array([Trap()]))
    assert_array_equal(read_traces(tmp_path / "b.npz").snspd[:], SNSPD)
    assert not (tmp_path / "sprung").exists()


def test_a_newer_format_version_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", snspd=SNSPD, sample_rate=RATE, format_version=5)
    with refused("newer_version", "a.npz", 5):
        read_traces(tmp_path / "a.npz")


def test_a_file_that_changes_while_in_use_is_refused(tmp_path):
    path, _ = files.own_npz(tmp_path, SNSPD, SYNC)
    traces = read_traces(path)
    np.savez(path, snspd=SNSPD[:5])
    with refused("file_changed", "run.npz"):
        traces.snspd[:2]
