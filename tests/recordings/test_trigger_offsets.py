import struct

import h5py
import numpy as np
import pytest
import recording_files as files
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused
from recording_files import RATE, volts, warned_only

from snspd_pnr.recordings import inspect_recording, read_traces, write_traces
from snspd_pnr.waveforms.traces import Traces

pytestmark = pytest.mark.filterwarnings("error")
CODES = np.random.default_rng(0).integers(-999, 999, (6, 20), np.int16)
FRACTIONS = np.array([0.9, 0.1, 0.5, 0.0, 0.75, 0.3])
OFFSETS_PS = -1000 + 200 * FRACTIONS


def lecroy(folder, codes, offsets_ps, name="a", **layout):
    (folder / f"{name}.trc").write_bytes(files.lecroy_bytes(codes, first_s=offsets_ps * 1e-12, **layout))
    return folder / f"{name}.trc"


def tektronix(folder, codes, offsets_ps, name="a", **layout):
    data = files.tektronix_bytes(codes, origin_s=-1e-9, tt_offsets=(offsets_ps + 1000) / 200, **layout)
    (folder / f"{name}.wfm").write_bytes(data)
    return folder / f"{name}.wfm"


def keysight(folder, codes, offsets_ps, name="a", **layout):
    data = files.keysight_bytes({"1": codes}, first_s=offsets_ps * 1e-12, **layout)
    (folder / f"{name}.bin").write_bytes(data)
    return folder / f"{name}.bin"


def keysight_hdf5(folder, codes, offsets_ps, name="a"):
    with h5py.File(folder / f"{name}.h5", "w") as file:
        group = file.create_group("Waveforms/Channel 1")
        group.attrs.update(XInc=1 / RATE, XOrg=offsets_ps[0] * 1e-12, YInc=files.GAIN, YOrg=files.OFFSET)
        for number, (record, offset_ps) in enumerate(zip(codes, offsets_ps, strict=True), 1):
            key, origin = (f" Seg{number}", offset_ps * 1e-12) if len(codes) > 1 else ("", 0.0)
            group.create_dataset(f"Channel 1{key}Data", data=record).attrs["SegmentedXOrg"] = origin
    return folder / f"{name}.h5"


def npz(folder, codes, offsets_ps, name="a", **more):
    np.savez(folder / name, snspd=volts(codes), sample_rate=RATE, trigger_offset_ps=offsets_ps, **more)
    return folder / f"{name}.npz"


def hdf5(folder, codes, offsets_ps, name="a"):
    with h5py.File(folder / f"{name}.h5", "w") as file:
        file.update(snspd=volts(codes), sample_rate=RATE, trigger_offset_ps=offsets_ps.astype(np.float32))
    return folder / f"{name}.h5"


def matlab(folder, codes, offsets_ps, name="a"):
    arrays = {"snspd": volts(codes), "fs": RATE, "trigger_offset_ps": offsets_ps}
    scipy.io.savemat(folder / f"{name}.mat", arrays)
    return folder / f"{name}.mat"


each_format = pytest.mark.parametrize(
    "write", [lecroy, tektronix, keysight, keysight_hdf5, npz, hdf5, matlab]
)


def test_traces_take_any_numbers_and_slice_them():
    for given in (OFFSETS_PS.tolist(), OFFSETS_PS.astype(np.float32), OFFSETS_PS.astype(int)):
        offsets = Traces(snspd=CODES, sample_rate=RATE, trigger_offset_ps=given).rows(2, 4).trigger_offset_ps
        assert (offsets.dtype, offsets.tolist()) == (np.float64, [-900, -1000])


@pytest.mark.parametrize(
    ("code", "bad"),
    [("wrong_type", bad) for bad in (0.0, [[0]] * 6, ["1"] * 6, [1j] * 6, [[0], [0, 1]])]
    + [("bad_field", [0] * 5), ("bad_field", [np.nan] * 6)],
)
def test_traces_refuse_other_offsets(code, bad):
    with refused(code, "trigger_offset_ps"):
        Traces(snspd=CODES, sample_rate=RATE, trigger_offset_ps=bad)


@each_format
@pytest.mark.parametrize("per_file", [6, 2, 1])
def test_offsets_are_read_and_joined(write, per_file, tmp_path):
    for at in range(0, 6, per_file):
        write(tmp_path, CODES[at : at + per_file], OFFSETS_PS[at : at + per_file], f"a{at}")
    traces = read_traces(tmp_path, records_in="rows")
    assert_array_equal(traces.snspd[:], volts(CODES))
    assert_allclose(traces.trigger_offset_ps, OFFSETS_PS)


@pytest.mark.parametrize(
    ("write", "layout"),
    [
        (lecroy, {"order": ">", "prefix": b""}),
        (tektronix, {"version": 1, "order": ">"}),
        (tektronix, {"version": 2}),
        (keysight, {"mark": b"AG03"}),
    ],
)
def test_other_layouts(write, layout, tmp_path):
    assert_allclose(read_traces(write(tmp_path, CODES, OFFSETS_PS, **layout)).trigger_offset_ps, OFFSETS_PS)


@pytest.mark.parametrize("count", [1, 6])
def test_lecroys_first_template(count, tmp_path):
    times = np.column_stack([np.arange(6.0), OFFSETS_PS * 1e-12]).tobytes() if count > 1 else b""
    data, descriptor = CODES[:count].tobytes(), bytearray(320)
    struct.pack_into(
        "<16s16shh4i", descriptor, 0, b"WAVEDESC", b"LECROY_1_0", 1, 1, 320, 0, len(times), len(data)
    )
    struct.pack_into(
        "<i12xi8xf8xhfd", descriptor, 92, 20 * count, count, 1, 8, 1 / RATE, OFFSETS_PS[0] * 1e-12
    )
    (tmp_path / "a.trc").write_bytes(descriptor + times + data)
    assert_allclose(read_traces(tmp_path / "a.trc").trigger_offset_ps, OFFSETS_PS[:count])


def test_a_summary_frame_has_no_offset(tmp_path):
    with warned_only("records_left_out"):
        traces = read_traces(tektronix(tmp_path, CODES, OFFSETS_PS, summary=True))
    assert_allclose(traces.trigger_offset_ps, OFFSETS_PS)


def test_rigols_origin_is_not_taken_for_one(tmp_path):
    assert read_traces(keysight(tmp_path, CODES, -OFFSETS_PS, mark=b"RG01")).trigger_offset_ps is None


def test_keysight_segments_without_an_origin_share_the_channels(tmp_path):
    path = keysight_hdf5(tmp_path, CODES, OFFSETS_PS)
    with h5py.File(path, "r+") as file:
        for dataset in file["Waveforms/Channel 1"].values():
            del dataset.attrs["SegmentedXOrg"]
    assert_allclose(read_traces(path).trigger_offset_ps, np.full(6, OFFSETS_PS[0]))


def test_the_offsets_are_those_of_the_chosen_channel(tmp_path):
    lecroy(tmp_path, CODES, OFFSETS_PS, "C1a", source=0)
    lecroy(tmp_path, CODES, OFFSETS_PS + 70, "C2a", source=1)
    assert_allclose(read_traces(tmp_path, snspd="C1", sync="C2").trigger_offset_ps, OFFSETS_PS)
    assert_allclose(read_traces(tmp_path, snspd="C2", sync="none").trigger_offset_ps, OFFSETS_PS + 70)


@pytest.mark.parametrize("sync", ["snspd", "none"])
def test_swapping_our_channels_moves_the_first_sample(sync, tmp_path):
    path = npz(tmp_path, CODES, OFFSETS_PS, sync=volts(CODES), snspd_offset=-5, sync_offset=-8)
    assert_allclose(read_traces(path, snspd="sync", sync=sync).trigger_offset_ps, OFFSETS_PS - 600)


def test_offsets_of_only_some_files_are_left_out(tmp_path):
    npz(tmp_path, CODES, OFFSETS_PS, "a1", since_click=np.arange(6))
    write_traces(tmp_path / "a2.npz", Traces(snspd=volts(CODES), sample_rate=RATE))
    with warned_only("field_left_out", "a2.npz", "trigger_offset_ps"):
        traces = read_traces(tmp_path)
    assert traces.trigger_offset_ps is None
    assert traces.since_click.tolist() == [*range(6), *[-1] * 6]


def test_folding_leaves_out_the_long_records_offset(tmp_path):
    path = lecroy(tmp_path, CODES.reshape(1, -1), OFFSETS_PS[:1])
    assert read_traces(path, record_length=20).trigger_offset_ps is None
    assert_allclose(read_traces(path, record_length=120).trigger_offset_ps, OFFSETS_PS[:1])


def test_a_flat_array_keeps_an_offset_for_each_of_its_records(tmp_path):
    path = npz(tmp_path, CODES.ravel(), OFFSETS_PS)
    assert_allclose(read_traces(path, record_length=20).trigger_offset_ps, OFFSETS_PS)


def test_cutting_leaves_out_the_long_records_offset(tmp_path):
    train = 1000 * (np.arange(4000) % 100 < 5)[None]
    with warned_only("cut_into_records"):
        traces = read_traces(npz(tmp_path, train, OFFSETS_PS[:1], sync=volts(train)))
    assert traces.trigger_offset_ps is None


def assert_read_without_offsets(path, fact):
    with warned_only("field_left_out", fact) as said:
        traces = read_traces(path, records_in="rows")
        assert inspect_recording(path, records_in="rows").trigger_offset_spread_ps is None
    assert [path.name in str(warning.message) for warning in said] == [True, True]
    assert traces.trigger_offset_ps is None
    assert_array_equal(traces.snspd[:], volts(CODES))


@each_format
@pytest.mark.parametrize(
    ("value", "fact"),
    [(np.nan, "NaN"), (-np.inf, "NaN"), (1e30, "NaN"), (1e6, "1e+06 ps")],
)
def test_damaged_offsets_are_left_out(write, value, fact, tmp_path):
    assert_read_without_offsets(write(tmp_path, CODES, np.r_[OFFSETS_PS[:5], value]), fact)


@pytest.mark.parametrize("write", [npz, hdf5])
@pytest.mark.parametrize("shape", [(), (0,), (5,), (20,), (6, 2)])
def test_offsets_of_another_shape_are_left_out(write, shape, tmp_path):
    path = write(tmp_path, CODES, np.zeros(shape))
    if write is hdf5 and shape == (0,):  # an empty dataset counts as none
        assert read_traces(path).trigger_offset_ps is None
    else:
        assert_read_without_offsets(path, " 6 ")


@pytest.mark.parametrize("size", [0, 7, 80, 112])
def test_a_trigtime_block_of_another_size_is_left_out(size, tmp_path):
    assert_read_without_offsets(lecroy(tmp_path, CODES, OFFSETS_PS, times=bytes(size)), "TRIGTIME")


@pytest.mark.parametrize("origin", [None, "text", np.bytes_(b"text"), [1.0, 2.0], h5py.Empty("f8"), 1e308])
def test_a_keysight_segment_with_an_odd_origin(origin, tmp_path):
    path = keysight_hdf5(tmp_path, CODES, OFFSETS_PS)
    with h5py.File(path, "r+") as file:
        attributes = file["Waveforms/Channel 1/Channel 1 Seg3Data"].attrs
        del attributes["SegmentedXOrg"]
        if origin is not None:
            attributes["SegmentedXOrg"] = origin
    assert_read_without_offsets(path, "NaN")


def test_the_edges_of_a_real_sequence_line_up(shared):
    traces = read_traces(shared / "recordings/lecroy/pulse_sequence.trc")
    records = traces.snspd[:].astype(np.float64)
    slope = np.gradient(records.mean(axis=0))
    edges_ps = -(records - records.mean(axis=0)) @ slope / (slope @ slope) * 1e12 / traces.sample_rate
    assert (edges_ps + traces.trigger_offset_ps).std() < edges_ps.std() / 2


@pytest.mark.filterwarnings("ignore::snspd_pnr.support.errors.PnrWarning")
@pytest.mark.parametrize("suffix", [".wfm", ".csv"])
def test_a_real_waveform_starts_when_its_csv_export_does(suffix, shared):
    export = (shared / "recordings/tektronix/analog_waveform.csv").read_text()
    first_s = float(export.partition("TIME,")[2].splitlines()[1].partition(",")[0])
    traces = read_traces(shared / f"recordings/tektronix/analog_waveform{suffix}")
    assert traces.trigger_offset_ps == pytest.approx([first_s * 1e12], abs=0.01)


@pytest.mark.parametrize(
    ("name", "offset_ps"),
    [
        ("lecroy/pulse.trc", -120_745.007),
        ("tektronix/FF5MhzX100From5Series.wfm", -199_840),
        ("keysight/agilent_1.bin", -500_063_160.312),
        ("keysight/keysight1.h5", -29_076_639.421),
    ],
)
def test_real_files_give_their_offsets(name, offset_ps, shared):
    assert_allclose(read_traces(shared / "recordings" / name).trigger_offset_ps, offset_ps, rtol=0, atol=0.01)


TIMES_NS = OFFSETS_PS[:, None] / 1000 + np.arange(20) / 5
STATED = {"time_unit": "ns", "unit": "V"}


def save(path, columns, header=""):
    np.savetxt(path, np.column_stack(columns), "%.9g", ",", header=header, comments="")


def text_of_records_in_turn(folder):
    save(folder / "a.csv", [TIMES_NS.ravel() * 1e-9, volts(CODES).ravel()], "Time (s),CH1 (V)")


def text_with_numbered_records(folder):
    save(folder / "a.csv", [np.arange(120) // 20, TIMES_NS.ravel(), volts(CODES).ravel()], "segment,t/ns,U/V")


def text_for_each_record(folder):
    for number, (times_ns, record) in enumerate(zip(TIMES_NS, volts(CODES), strict=True)):
        save(folder / f"a{number}.csv", [times_ns * 1000, record], "Time,Channel A\n(ps),(V)")


def text_with_its_start_in_the_header(folder):
    for number, (offset_ps, record) in enumerate(zip(OFFSETS_PS, volts(CODES), strict=True)):
        header = f"X,CH1,Start,Increment\nSequence,Volt,{offset_ps}e-12,2e-10"
        save(folder / f"a{number}.csv", [np.arange(20), record], header)


def text_of_one_column_with_settings(folder):
    for number, (offset_ps, record) in enumerate(zip(OFFSETS_PS, volts(CODES), strict=True)):
        save(folder / f"a{number}.csv", [record], f"XInc:,2e-10\nXOrg:,{offset_ps}e-12\nYUnits:,Volt")


def text_with_a_time_column_for_each_record(folder, header=True):
    names = ",".join(f"Time (ns),Segment {number} (V)" for number in range(6)) if header else ""
    save(folder / "a.csv", list(np.stack([TIMES_NS, volts(CODES)], axis=1).reshape(12, 20)), names)
    return {"records_in": "columns"}


def text_with_such_columns_unnamed(folder):
    return text_with_a_time_column_for_each_record(folder, header=False) | STATED


def text_of_two_rows_for_each_record(folder):
    for number, pair in enumerate(zip(TIMES_NS, volts(CODES), strict=True)):
        np.savetxt(folder / f"a{number}.txt", pair)
    return STATED


def array_of_two_columns_for_each_record(folder):
    for number, pair in enumerate(zip(TIMES_NS, volts(CODES), strict=True)):
        np.save(folder / f"a{number}.npy", np.transpose(pair))
    return STATED


def matrix_of_times(folder):
    np.savez(folder / "a.npz", snspd=volts(CODES), time_ns=TIMES_NS, sample_rate=RATE)


@pytest.mark.parametrize(
    "write",
    [
        text_of_records_in_turn,
        text_with_numbered_records,
        text_for_each_record,
        text_with_its_start_in_the_header,
        text_of_one_column_with_settings,
        text_with_a_time_column_for_each_record,
        text_with_such_columns_unnamed,
        text_of_two_rows_for_each_record,
        array_of_two_columns_for_each_record,
        matrix_of_times,
    ],
)
def test_a_records_own_start_time_is_its_offset(write, tmp_path):
    traces = read_traces(tmp_path, **write(tmp_path) or {})
    assert_allclose(traces.snspd[:], volts(CODES), rtol=1e-8)
    assert_allclose(traces.trigger_offset_ps, OFFSETS_PS, rtol=1e-8)


def test_time_that_runs_on_gives_trigger_times_and_no_offsets(tmp_path):
    starts_ns = np.array([0, 50, 100, 175, 400, 1000])
    save(tmp_path / "a.csv", [(starts_ns[:, None] + np.arange(20) / 5).ravel(), volts(CODES).ravel()])
    traces = read_traces(tmp_path, **STATED)
    assert traces.trigger_offset_ps is None
    assert_allclose(traces.trigger_time_s, starts_ns * 1e-9, atol=1e-15)


@pytest.mark.parametrize("values", [np.arange(6.0), OFFSETS_PS, 200.0 * np.arange(6)])
def test_other_times_of_the_records_do_not_turn_them(values, tmp_path):
    write_traces(tmp_path / "a.npz", Traces(snspd=CODES, sample_rate=RATE), extra={"delay_ps": values})
    assert_array_equal(read_traces(tmp_path).snspd[:], CODES)
