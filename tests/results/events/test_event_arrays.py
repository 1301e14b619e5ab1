"""Events show themselves, and otherwise behave as any structured array."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from demo_calibrations import calibration_of
from matplotlib.figure import Figure
from numpy.lib import recfunctions
from problems import refused
from scipy.io import loadmat, savemat

from snspd_pnr import InputError, classify, read_about, read_events, synthesize, write_events


@pytest.fixture(scope="module")
def events():
    return classify(calibration_of(), synthesize(mu=1.5, records=3000, seed=3).traces)


def stored(save, load, array):
    save(file := io.BytesIO(), array)
    file.seek(0)
    return load(file)


USES = {
    "column": lambda e: e["photons"],
    "columns": lambda e: e[["photons", "flags"]],
    "row": lambda e: e[3],
    "mean": lambda e: e["projected_ps"].mean(),
    "equal": lambda e: e == e[::-1],
    "all equal": lambda e: (e == e).all(),
    "tolist": lambda e: e[e["photons"] == 2].tolist(),
    "iterate": lambda e: [row["photons"] for row in e],
    "print": str,
    "sort": lambda e: np.sort(e, order="projected_ps").tolist(),
    "argsort": lambda e: np.argsort(e, order="projected_ps")[:5].tolist(),
    "unique": lambda e: np.unique(e).tolist(),
    "join": lambda e: np.concatenate([np.asarray(e), e]).tolist(),
    "reshape": lambda e: e.reshape(-1, 2)["photons"],
    "bytes": lambda e: e.view(np.uint8).sum(),
    "recarray": lambda e: e.view(np.recarray).photons,
    "copy": lambda e: copy.deepcopy(e).tolist(),
    "pickle": lambda e: pickle.loads(pickle.dumps(e)).tolist(),
    "npy": lambda e: stored(np.save, np.load, e),
    "mat": lambda e: stored(savemat, loadmat, {"e": e[:3]})["e"].shape,
    "DataFrame": lambda e: pd.DataFrame(e).to_csv(),
    "masked": lambda e: np.ma.array(e)["photons"].sum(),
    "append": lambda e: recfunctions.append_fields(e, "twice", 2 * e["photons"]).tolist(),
    "drop": lambda e: recfunctions.drop_fields(e, "flags")["photons"],
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_what_works_on_a_plain_array_gives_the_same(events, use):
    found, expected = use(events), use(np.array(events))
    assert (type(found), repr(found)) == (type(expected), repr(expected))


def test_the_summary_fits_on_a_screen_and_survives_selecting_and_joining(events):
    text = repr(np.concatenate([events[:1000], events[1000:]]))
    # Joined events do not know their top class.
    assert text.split() == repr(events).replace("+ photons", " photons").split()
    assert text.split()[:3] == ["Events", "rows", "3,000"]
    assert f"2 photons {np.sum(events['photons'] == 2):,} " in " ".join(text.split())
    assert len(text.splitlines()) < 20
    assert repr(events[:0]).split()[:3] == ["Events", "rows", "0"]
    assert "1+" not in repr(events[events["photons"] == 1])
    assert repr(events[["photons"]][:1]).startswith("array(")


def test_a_pickle_of_events_opens_without_this_package(events):
    assert b"snspd_pnr" not in pickle.dumps(events)


def test_a_users_column_name_is_escaped(events):
    html = read_events(pd.DataFrame(events).assign(**{"<b>gate</b>": 1.0}))._repr_html_()
    assert "&lt;b&gt;gate" in html
    assert "<b>" not in html


def test_the_plot_shows_each_click_under_its_number(events):
    axes = events.plot(Figure().subplots())
    drawn = [sum(bar.get_height() for bar in bars) for bars in axes.containers]
    assert drawn == pytest.approx(np.bincount(events["photons"])[1:], abs=3)
    labels = [text.get_text() for text in axes.get_legend().texts]
    assert labels[:2] == ["1 photon", "2 photons"]
    assert len(events.plot(Figure().subplots(), bins=[0, 50, 100]).containers[0]) == 2
    assert not events[:0].plot(Figure().subplots()).containers


@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        lambda e: pd.DataFrame(e).astype(float),
        lambda e: {name: e[name].tolist() for name in e.dtype.names},
        lambda e: np.array_split(e, 3),
        lambda e: e.view(np.recarray),
        list,
        lambda e: iter(np.array_split(e, 3)),
    ],
)
def test_tables_and_lists_are_written_as_events(events, form, tmp_path):
    write_events(tmp_path / "events.npy", form(events))
    assert read_events(tmp_path / "events.npy").tobytes() == events.tobytes()


def test_a_file_is_converted_with_its_calibration(events, tmp_path):
    calibration_of().save(tmp_path / "cal.json")
    write_events(tmp_path / "a.npy", events, tmp_path / "cal.json")
    write_events(tmp_path / "b.h5", tmp_path / "a.npy")
    assert read_events(tmp_path / "b.h5").tobytes() == events.tobytes()
    assert read_about(tmp_path / "b.h5")["calibration"]["bias_ps"] == list(calibration_of().bias_ps)


@pytest.mark.parametrize(
    ("change", "code", "fact"),
    [
        (lambda table: table.drop(columns="flags"), "not_events", "'flags'"),
        (lambda table: table.assign(photons=1.5), "not_events", "int8"),
        (lambda table: table.assign(photons=300), "not_events", "int8"),
        (lambda table: table.assign(photons=np.nan), "not_events", "int8"),
        (lambda table: table.to_numpy(), "not_events", "ndarray"),
        (lambda table: [table, table.assign(more=1)], "other_columns", ""),
    ],
)
def test_a_table_that_would_change_a_count_is_refused(events, change, code, fact):
    with refused(code, fact, kind=InputError):
        read_events(change(pd.DataFrame(events)))
