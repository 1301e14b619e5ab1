"""A calibration at the prompt and in a notebook."""

from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import refused

from snspd_pnr import Calibration

CALIBRATION = Calibration.load(Path(__file__).parents[1] / "stored/version-2/cal.json")
pytestmark = pytest.mark.quick
REFERENCE_ALONE = replace(CALIBRATION, statistics=None, intervals_ps=())


@pytest.mark.parametrize("calibration", [CALIBRATION, REFERENCE_ALONE], ids=["whole", "reference alone"])
def test_it_and_each_part_fit_on_a_screen(calibration):
    lines = repr(calibration).splitlines()
    assert len(lines) <= 16
    assert max(map(len, lines)) <= 100
    parts = [getattr(calibration, field.name) for field in fields(calibration)]
    assert max(len(repr(part)) for part in parts if is_dataclass(part)) < 800


def test_the_summary_gives_the_error_and_escapes_text():
    html = replace(CALIBRATION, method="<b>mine</b>")._repr_html_()
    assert f"{CALIBRATION.statistics.error:.2%}" in html
    assert "&lt;b&gt;mine" in html


def test_the_plot_shows_the_peaks_and_the_thresholds():
    ax = CALIBRATION.plot(Figure().add_subplot())
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), CALIBRATION.statistics.densities[1])
    assert [patch.get_x() for patch in ax.patches] == [high for _, high in CALIBRATION.intervals_ps[:-1]]
    assert "Weight" in REFERENCE_ALONE.plot(Figure().add_subplot()).get_ylabel()
    with refused("wrong_type", "ax ", "str"):
        CALIBRATION.plot("peaks.png")
