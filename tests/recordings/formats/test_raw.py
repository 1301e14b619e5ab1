import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import refused
from recording_files import RATE, scpi_block

from snspd_pnr.recordings import read_traces

pytestmark = pytest.mark.filterwarnings("error")
CODES = np.random.default_rng(0).integers(-99, 99, (6, 20), np.int16)
CODES[-1, -1] = 0x0A0A  # samples that look like line ends
BLOCK = scpi_block(CODES.tobytes())


def read(tmp_path, data, name="a.bin", **options):
    (tmp_path / name).write_bytes(data)
    return read_traces(tmp_path / name, sample_rate=RATE, **options).snspd[:]


@pytest.mark.parametrize("name", ["a.bin", "a.txt", "a"])
@pytest.mark.parametrize(
    "data",
    [
        BLOCK,
        BLOCK + b"\n",
        BLOCK + b"\r\n",
        b"C1:WF DAT2," + BLOCK + b"\n\n",
        b":CURVE " + BLOCK + b"\n",
        b"#9000000240" + CODES.tobytes() + b"\n",
        b"#0" + CODES.tobytes() + b"\n",
        scpi_block(CODES[:3].tobytes()) + b"\n" + scpi_block(CODES[3:].tobytes()),
    ],
    ids=range(8),
)
def test_a_saved_block_gives_its_samples(data, name, tmp_path):
    assert_array_equal(read(tmp_path, data, name, dtype="int16", record_length=20), CODES)
    with refused("wrong_layout", "SCPI", "--dtype"):
        read(tmp_path, data, name)


def test_a_stated_header_leaves_out_the_line_end_too(tmp_path):
    assert_array_equal(
        read(tmp_path, BLOCK + b"\n", dtype="int8", header_bytes=5), [CODES.view("i1").ravel()]
    )


def test_codes_that_are_all_letters_are_no_text(tmp_path):
    codes = (CODES // 10 + 100).astype("u1")[:5]
    assert_array_equal(read(tmp_path, scpi_block(codes.tobytes()) + b"\n", dtype="uint8"), [codes.ravel()])


@pytest.mark.parametrize("name", ["a.csv", "a.dat"])
@pytest.mark.parametrize("end", [b"", b"\n", b"\r\n"])
def test_a_block_of_text_keeps_its_first_number(name, end, tmp_path):
    blocks = [scpi_block(",".join(f"{code:+.4e}" for code in record).encode()) for record in CODES]
    data = b"\n".join(blocks) + end
    assert_array_equal(read(tmp_path, data, name, unit="V", records_in="rows"), CODES)


def test_a_comment_is_no_block(tmp_path):
    data = b"#2024 run 7\n" + b"".join(b"%d\n" % code for code in CODES[0])
    for name in ("a.txt", "a.dat"):
        assert_array_equal(read(tmp_path, data, name, unit="codes"), CODES[:1])


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (BLOCK[:-9], "cut_short"),
        (BLOCK + b"\n" + BLOCK[:50], "cut_short"),
        (BLOCK + b"x" + BLOCK, "cut_short"),
    ],
    ids=range(3),
)
def test_a_damaged_block_is_refused(data, code, tmp_path):
    with refused(code, "a.bin"):
        read(tmp_path, data, dtype="int16")
