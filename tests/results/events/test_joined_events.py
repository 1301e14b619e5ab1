import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal
from problems import refused

from snspd_pnr import InputError, read_about, read_events, write_events
from snspd_pnr.results.events.about import describe
from snspd_pnr.results.events.growing_file import GrowingFile
from snspd_pnr.results.events.table import LIVE, Events, joined


def events_with(photons, flags):
    events = np.zeros(4, LIVE).view(Events)
    events["record"], events["timestamp"], events["revision"] = range(4), [5, 9, 20, 31], 1
    events["photons"], events["flags"], events["projected_ps"], events["since_click"] = (
        photons,
        flags,
        photons,
        flags,
    )
    return events


EACH = {"a": events_with([0, 7, -1, 2], [0, 1, 64, 0]), "a_b": events_with([0, 7, 3, -1], [0, 2, 0, 0])}


@pytest.fixture(params=[".csv", ".npy", ".h5"])
def path(request, tmp_path):
    return tmp_path / f"run{request.param}"


def test_a_row_has_the_sum_and_all_flags_and_comes_apart_again():
    events = joined(EACH)
    assert (events["photons"].tolist(), events["flags"].tolist()) == ([0, 14, -1, -1], [0, 3, 64, 0])
    assert events.detectors == ("a", "a_b")
    for name, alone in EACH.items():
        assert_array_equal(events.detector(name), alone)
        assert_array_equal(events[1:].detector(name), alone[1:])
    assert joined({"a": EACH["a"]}) is EACH["a"]
    assert EACH["a"].detector("snspd") is EACH["a"]
    with refused("unknown_detector", "a or a_b", kind=InputError):
        events.detector("b")


def test_events_of_other_triggers_are_not_joined():
    with refused("other_triggers", kind=InputError):
        joined(EACH | {"a_b": EACH["a_b"][::-1]})


def test_files_and_tables_keep_the_columns_and_name_several_detectors(path):
    write_events(path, pandas.DataFrame(joined(EACH)))
    assert_array_equal(read_events(path), joined(EACH), strict=True)
    assert (read_about(path)["version"], read_about(path)["detectors"]) == (3, ["a", "a_b"])
    write_events(path, EACH["a"], overwrite=True)
    assert read_about(path) == {"format": "snspd-pnr events", "version": 3, "calibration": None} | {"rows": 4}


def test_a_growing_file_flags_the_detector_that_misfits(path):
    about, events = describe(None, list(EACH)), joined(EACH)
    file = GrowingFile(path, about)
    file.append(events[:3], about)
    assert_array_equal(read_events(path), events[:3])
    with refused("other_columns", kind=InputError):
        file.append(EACH["a"], about)
    file.append(events[3:], about)
    file.flag_misfit(range(1, 3), "a_b")
    file.flag_misfit(range(3, 4))
    file.close(about | {"findings": [{"first_record": 0, "last_record": 0, "detector": "a"}]})
    misfit = {key: (read_events(path)[key] >> 5 & 1).tolist() for key in ("flags", "a_flags", "a_b_flags")}
    assert misfit == {"flags": [1, 1, 1, 1], "a_flags": [1, 0, 0, 1], "a_b_flags": [0, 1, 1, 1]}
