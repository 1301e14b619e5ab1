"""`Traces` in a notebook: made from lists and DataFrames, sliced, shown and drawn."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from problems import refused

from snspd_pnr import (
    Digitizer,
    InputError,
    Traces,
    inspect_recording,
    read_recordings,
    read_traces,
    redigitize,
    write_traces,
)
from snspd_pnr.waveforms.lazy import LazyRecords

CODES = np.random.default_rng(0).integers(-999, 999, (200, 24), np.int16)
RUN = Traces(
    snspd=CODES,
    sync=CODES[:, :20] + 1,
    sample_rate=5e9,
    mu=1.5,
    snspd_offset=30,
    sync_offset=-4,
    since_click=np.arange(200) - 1,
    trigger_offset_ps=6100 + np.arange(200) / 3,
)
MASK = CODES[:, 0] > 0
INDICES = [
    *(7, -1, np.int64(3)),
    *(np.s_[:], np.s_[5:60], np.s_[::3], np.s_[150:20:-7], np.s_[::-1], np.s_[9:2]),
    *([199, 3, 3, -2, 90], [], np.arange(200)[::-1], MASK, MASK.tolist(), pd.Series(MASK)),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "run.npz"
    write_traces(path, RUN)
    return path


@pytest.mark.parametrize("index", INDICES, ids=range(len(INDICES)))
@pytest.mark.parametrize("where", ["memory", "disk", "worked out"])
@pytest.mark.quick
def test_a_selection_takes_each_records_own_values_along(where, index, path):
    whole = RUN if where == "memory" else read_traces(path)
    if where == "worked out":  # each record's sampling phase depends on its number in the whole
        whole = redigitize(whole, Digitizer(decimate=2))
    part, rows = whole[index], np.atleast_1d(np.arange(200)[index])
    assert (len(part), part.mu, part.snspd_offset) == (len(rows), 1.5, whole.snspd_offset)
    assert isinstance(part.snspd, np.ndarray if where == "memory" else LazyRecords)
    for key in ("snspd", "sync", "since_click", "trigger_offset_ps"):
        assert_array_equal(getattr(part, key)[:], getattr(whole, key)[:][rows], key)
        assert_array_equal(getattr(part[1:], key)[:], getattr(whole, key)[:][rows[1:]], key)


def test_a_selection_reads_nothing_until_used_and_then_only_what_is_near():
    asked = []

    def read(rows, columns):
        asked.append(rows)
        return np.tile(np.array(rows)[:, None], len(columns))

    part = Traces(snspd=LazyRecords((10**6, 8), np.int64, read), sample_rate=5e9)[[900_000, 5, 7]]
    repr(part)
    assert asked == []
    assert part.snspd[:][:, 0].tolist() == [900_000, 5, 7]
    assert asked == [range(5, 8), range(900_000, 900_001)]


@pytest.mark.parametrize(
    "index",
    [200, 1.5, "snspd", None, True, (1, 2), np.s_[:, :5], np.s_[:2.5], MASK[1:], [[1]], [0, 200]],
    ids=repr,
)
def test_another_index_is_refused(index, path):
    for traces in (RUN, read_traces(path)):
        with refused("bad_index", 200):
            traces[index]


@pytest.mark.parametrize("form", [np.ndarray.tolist, pd.DataFrame, lambda a: pd.DataFrame(a, dtype="Int16")])
def test_lists_and_dataframes_give_the_same_recording(form):
    made = replace(
        RUN,
        snspd=form(RUN.snspd),
        sync=form(RUN.sync),
        since_click=pd.Series(RUN.since_click).replace(-1, np.nan),
        trigger_offset_ps=RUN.trigger_offset_ps.tolist(),
        sample_rate=np.array(5e9),
        snspd_offset=30.0,
    )
    assert (made.unit, made.since_click.dtype, type(made.snspd_offset)) == ("codes", np.int64, int)
    for field in fields(Traces):
        assert_array_equal(getattr(made, field.name), getattr(RUN, field.name), field.name)


@pytest.mark.parametrize(
    ("code", "key", "wrong"),
    [
        *(
            ("wrong_type", "snspd", wrong)
            for wrong in (None, "run.npy", CODES[0], [[1, 2], [3]], RUN, CODES > 0)
        ),
        *(("wrong_type", "sample_rate", wrong) for wrong in (None, "5e9", [5e9])),
        ("bad_field", "sync", CODES[1:]),
        ("wrong_type", "mu", "bright"),
        ("bad_field", "snspd_offset", 1.5),
        ("bad_field", "since_click", [1, 2]),
        ("bad_field", "sync_range", [1, 2, 3]),
    ],
)
def test_a_wrong_field_is_named(code, key, wrong):
    with refused(code, key):
        replace(RUN, **{key: wrong})


def test_files_serve_wherever_traces_do(path, tmp_path):
    for source in (path, str(path), [path], pd.Series([str(path)]), RUN):
        write_traces(tmp_path / "copy.h5", source, extra=pd.DataFrame({"clicked": MASK}), overwrite=True)
        assert_array_equal(read_traces(tmp_path / "copy.h5").snspd[:], CODES)
        assert inspect_recording(source).channels[0].records == 200
        assert [len(traces) for traces in read_recordings(source, source)] == [200, 200]


@pytest.mark.parametrize("wrong", [None, 3, CODES, CODES.tolist(), pd.DataFrame(CODES), {1: 2}], ids=type)
def test_a_wrong_type_gets_an_input_error(wrong, tmp_path):
    for call in (
        read_traces,
        inspect_recording,
        lambda value: read_recordings(RUN, value),
        lambda value: write_traces(tmp_path / "a.npz", value),
        lambda value: write_traces(value, RUN),
    ):
        with pytest.raises(InputError) as caught:
            call(wrong)
        assert caught.value.code in ("wrong_type", "no_such_channel" if isinstance(wrong, dict) else None)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("code", "option"),
    [
        ("wrong_type", {"sample_rate": "5e9"}),
        ("bad_option", {"record_length": 2.5}),
        ("bad_option", {"cut": "no"}),
        ("wrong_type", {"mu": "1"}),
    ],
)
def test_an_option_of_a_wrong_type_is_refused(code, option, path):
    with refused(code, *option):
        read_traces(path, **option)


def test_it_shows_a_short_summary_with_its_name_escaped():
    named = replace(RUN, name="<b>run")
    assert len(repr(named).splitlines()) <= 12
    assert "24 samples a record, in codes" in repr(named)
    assert "&lt;b&gt;run" in named._repr_html_()
    assert len(repr(inspect_recording(RUN))) < 1000


def test_the_plot_counts_time_from_the_trigger():
    lines = RUN[3].plot(Figure().add_subplot()).lines
    snspd, sync = (line for line in lines if len(line.get_xdata()))
    assert_allclose(snspd.get_xydata(), np.c_[np.arange(30, 54) / 5e9, CODES[3]])
    assert_allclose(sync.get_xdata(), np.arange(-4, 16) / 5e9)


def test_an_empty_selection_cannot_be_drawn_or_inspected():
    for call in (lambda traces: traces.plot(Figure().add_subplot()), inspect_recording):
        with refused("no_samples"):
            call(RUN[:0])
