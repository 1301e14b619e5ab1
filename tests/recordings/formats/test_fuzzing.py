"""Damaged files are read or refused: no other exception, and no large allocation.

For a longer run: SNSPD_PNR_FUZZ_ROUNDS=5000 pytest tests/recordings/formats/test_fuzzing.py
"""

import os
import random
import tracemalloc

import numpy as np
import pytest
import recording_files as files

from snspd_pnr.recordings import inspect_recording
from snspd_pnr.support.errors import InputError

ROUNDS = int(os.environ.get("SNSPD_PNR_FUZZ_ROUNDS", "40"))
MOST_BYTES = 100e6
# HDF5 is parsed by its own C library.
HDF5 = (files.own_hdf5, files.generic_hdf5, files.keysight_hdf5, files.matlab_73)
EXTREMES = [
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\0\0\0\x80",
    b"\0\0\xc0\x7f",
    b"\1\0\0\0",
]
TEXT = [b",", b";", b"\n", b'"', b"\t", b"e999", b"nan", b"-", b"9" * 30, b"#", b" ", b"\r", b"(ms)"]


def damage(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 6])):
        reach = chance.choice([64, 400, 1000, len(data)])
        at = chance.randrange(max(min(reach, len(data)), 1))
        match chance.randrange(8):
            case 0 | 1:
                data[at : at + 1] = chance.randbytes(1)
            case 2 | 3:
                data[at & ~1 : (at & ~1) + 4] = chance.choice(EXTREMES)
            case 4:
                data[at:at] = chance.choice(TEXT)
            case 5:
                del data[at : at + chance.randrange(1, 40)]
            case 6:
                data[-at - 1 : len(data) - at] = chance.randbytes(1)
            case 7:
                del data[at:]
    return data


@pytest.mark.filterwarnings("ignore::snspd_pnr.support.errors.PnrWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "write",
    [w for w in files.WRITERS + files.CAEN_WRITERS if w not in HDF5],
    ids=lambda write: write.__name__,
)
def test_damaged_files_are_read_or_refused(write, tmp_path):
    source, options = write(tmp_path, *np.random.default_rng(0).integers(-999, 999, (2, 3, 20), np.int16))
    originals = {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}
    inspect_recording(source, **options)
    refused = 0
    tracemalloc.start()
    try:
        for seed in range(ROUNDS):
            chance = random.Random(f"{write.__name__} {seed}")
            path = chance.choice(list(originals))
            path.write_bytes(damage(originals[path], chance))
            try:
                inspect_recording(source, **(options if seed % 2 else {"dtype": options.get("dtype")}))
            except InputError:
                refused += 1
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES, seed
            path.write_bytes(originals[path])
    finally:
        tracemalloc.stop()
    assert refused
