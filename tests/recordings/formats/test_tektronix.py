import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused
from recording_files import RATE, isf_bytes, volts, warned_only

from snspd_pnr.recordings import inspect_recording, read_traces
from snspd_pnr.recordings.formats import input_file, tektronix

pytestmark = pytest.mark.filterwarnings("error::snspd_pnr.support.errors.PnrWarning")
CODES = np.random.default_rng(0).integers(-126, 127, (3, 40))
ONE = isf_bytes(CODES[0])
PREAMBLE, _, BLOCK = ONE.partition(b":CURVE ")


def read(tmp_path, data, **options):
    (tmp_path / "a.isf").write_bytes(data)
    return read_traces(tmp_path / "a.isf", **options)


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "<i2", ">u2", "<u2", ">f4", "<i4"])
def test_every_encoding_gives_the_same_volts(dtype, text, short, tmp_path):
    traces = read(tmp_path, isf_bytes(CODES[0], dtype=dtype, text=text, short=short) + b"\r\n")
    assert traces.sample_rate == RATE
    assert_array_equal(traces.snspd[:], volts(CODES[:1]))
    assert traces.trigger_offset_ps == pytest.approx([-2050])


@pytest.mark.parametrize(
    "data",
    [
        ONE.replace(b":WFMPRE:", b":WFMPRE:NR_PT 40;:WFMOUTPRE:"),
        ONE.replace(b";:CURVE", b"\n:CURVE"),
        ONE.replace(b"WFID", b"CH1:WFID"),
        ONE.replace(b"#280", b"#0") + b"\n",
        PREAMBLE.lower() + b":curve " + BLOCK,
    ],
    ids=["wfmoutpre", "two answers", "source in the path", "no length", "lower case"],
)
def test_other_spellings(data, tmp_path):
    assert_array_equal(read(tmp_path, data).snspd[:], volts(CODES[:1]))


@pytest.mark.parametrize(("dtype", "top"), [("i1", 127), ("u1", 127), (">i2", 127 << 8), ("<u2", 127 << 8)])
def test_the_adcs_limits_show_clipping(dtype, top, tmp_path):
    traces = read(tmp_path, isf_bytes(CODES[0], dtype=dtype))
    assert traces.snspd_range == (volts(-top), volts(top))


def test_curves_of_one_source_are_records_with_their_own_scale_and_offset(tmp_path):
    second = isf_bytes(CODES[1], YMUlt=0.5, YOFf=0, YZEro=0, XZEro="0.1E-9", PT_Off=10)
    traces = read(tmp_path, ONE + b"\n:CURVE " + BLOCK + second)
    assert_array_equal(traces.snspd[:], [volts(CODES[0]), volts(CODES[0]), CODES[1] / 2])
    assert_allclose(traces.trigger_offset_ps, [-2050, -2050, -1900])


def test_one_answer_for_two_sources_gives_two_channels(tmp_path):
    other = b':WFMPRE:CH2:WFID "Ch2, DC";YMULT 0.5;YOFF 0;YZERO 0;'
    traces = read(tmp_path, PREAMBLE + other + b":CURVE " + BLOCK + b"," + BLOCK, snspd=1, sync=2)
    assert_array_equal([traces.snspd[0], traces.sync[0]], [volts(CODES[0]), CODES[0] / 2])


def test_frames_that_the_preamble_does_not_count_are_records_with_a_warning(tmp_path):
    with warned_only("assumed_records", " 3 "):
        assert_array_equal(read(tmp_path, isf_bytes(CODES)).snspd[:], volts(CODES))


def test_an_envelope_beside_the_samples_is_left_out(tmp_path):
    with warned_only("records_left_out"):
        traces = read(tmp_path, ONE + isf_bytes(CODES[1], PT_Fmt="ENV"))
    assert_array_equal(traces.snspd[:], volts(CODES[:1]))


def test_a_coarsely_printed_origin_is_no_trigger_offset(tmp_path):
    assert read(tmp_path, isf_bytes(CODES[0], XZEro="34.6048E-3")).trigger_offset_ps is None


def test_a_long_text_curve_is_parsed_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(tektronix, "TEXT_BYTES", 7)
    monkeypatch.setattr(input_file, "IN_MEMORY_BYTES", 100)
    traces = read(tmp_path, b"\n".join(isf_bytes(record, text=True) for record in CODES) + b"\n")
    assert_array_equal(traces.snspd[:], volts(CODES))


def test_a_text_curve_that_ends_inside_a_number_is_refused(tmp_path):
    whole = isf_bytes(np.append(CODES[0], 123), text=True)
    assert read(tmp_path, whole).snspd[0, -1] == volts(123)
    with refused("cut_short", " 12 "):
        read(tmp_path, whole[:-1])


REFUSED = {
    "peak detect": (isf_bytes(CODES[0], PT_Fmt="ENVELOPE"), "unsupported_format", "envelope"),
    "spectrum": (isf_bytes(CODES[0], XUNit='"Hz"'), "unsupported_format", "spectrum"),
    "digital": (isf_bytes(CODES[0], YUNit='"State"'), "unsupported_format", "digital"),
    "no scale": (isf_bytes(CODES[0], YMUlt=None), "damaged", "YMULT"),
    "no byte order": (isf_bytes(CODES[0], BYT_Or=None), "damaged", "BYT_OR"),
    "other length": (isf_bytes(CODES[0], NR_Pt=41), "cut_short", " 41 "),
    "empty cell": (
        isf_bytes(np.array([1, 2, 3]), text=True).replace(b",2,", b",,") + b"\n",
        "cut_short",
        " 3 ",
        " 2.",
    ),
    "cut in the curve": (ONE[:-1], "cut_short"),
    "cut in the next preamble": (ONE + ONE[:60], "cut_short"),
    "curve of an unknown source": (ONE + b"," + BLOCK, "damaged"),
    "no keywords": (b"2;16;BIN;RI;MSB;" + BLOCK, "cut_short", "HEADer ON"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_what_is_not_a_whole_analog_curve_is_refused(form, tmp_path):
    data, *problem = REFUSED[form]
    with refused(*problem):
        read(tmp_path, data)


def test_a_file_from_another_writer(shared):
    (channel,) = inspect_recording(shared / "faults/tektronix.isf").channels
    assert (channel.samples, channel.sample_rate, channel.min, channel.max) == (
        1000,
        2.5e9,
        -0.05625,
        0.05625,
    )


def test_utf16_is_refused_by_name(tmp_path):
    with refused("unsupported_format", "UTF-16"):
        read(tmp_path, b"\xff\xfe" + isf_bytes(CODES[0], text=True).decode().encode("utf-16-le"))
