import json
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from problems import warned

from snspd_pnr.calibration.analysis import sweep
from snspd_pnr.calibration.analysis.analyze import analyze
from snspd_pnr.calibration.analysis.html_report import FIGURES, draw_figures, write_report
from snspd_pnr.cli.main import main
from snspd_pnr.recordings import write_traces
from snspd_pnr.sim.detector import synthesize
from snspd_pnr.support.numbers import plus_minus


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_command_writes_a_self_contained_report(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sweep, "POINTS", 1)  # each setting takes a calibration
    monkeypatch.setattr(sweep, "BITS", (10,))
    files = [str(tmp_path / name) for name in ("dim.npz", "middle.npz", "bright.npz")]
    for seed, (path, mu) in enumerate(zip(files, (0.003, 1.77, 0.9), strict=True)):
        write_traces(
            path, synthesize(mu=mu, records=2000, samples=96, clicks_only=not seed, seed=seed).traces
        )
    out = tmp_path / "out"
    assert main(["analyze", "--reference", *files, "-o", str(out)]) == 0

    page, summary = Page(out / "report.html"), json.loads((out / "summary.json").read_text())
    assert summary["verdict"][0].startswith("1, 2 and 3+ photons resolve")
    assert summary["verdict"][0] in page.text and summary["verdict"][0] in capsys.readouterr().out
    assert [dataset["mu"] for dataset in summary["datasets"]] == [0.003, 1.77, 0.9]
    assert [pair["mu"] for pair in summary["confidence"]] == pytest.approx([1.41] * 2, abs=0.02)
    assert len(page.links) == len(FIGURES)
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert all((out / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF") for name in FIGURES)


def test_file_names_stay_text_and_a_reference_alone_gets_a_report(tmp_path):
    name = "<script>alert(1)</script> {{ 7*7 }} $\\x$ & \udcff.npz"
    reference = replace(synthesize(mu=0.003, records=200, samples=96, clicks_only=True).traces, name=name)
    with warned("few_clicks", 200):
        analysis = analyze(reference)
    page = Page(write_report(analysis, tmp_path))
    assert "script" not in page.tags
    assert page.text.count(name[:-5]) == 3  # the title, the warning and the table
    assert json.loads((tmp_path / "summary.json").read_text())["datasets"][0]["name"] == name
    assert all(
        axes.get_xlabel() and axes.get_ylabel()
        for figure in draw_figures(analysis).values()
        for axes in figure.axes
    )


def test_an_output_that_is_a_file_is_refused_first(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["analyze", "--reference", "absent.npz", "-o", str(tmp_path / "taken" / "out")]) == 1
    assert "taken is not a folder" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.8194, 0.0099, "0.819 ± 0.010"),
        (46.74, 0.23, "46.7 ± 0.2"),
        (559.3, 70, "559 ± 70"),
        (1.77, 0, "1.77"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert plus_minus(value, error) == text
