import json
from dataclasses import replace

import numpy as np
import pytest
import recording_files as files
from numpy.testing import assert_array_equal

from snspd_pnr.cli.main import main
from snspd_pnr.recordings import inspect_recording, read_traces, write_traces
from snspd_pnr.sim.detector import DETECTORS, synthesize


@pytest.mark.quick
def test_json_alone_goes_to_standard_output(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("t,b,a\n0,1,nan\n1e-9,3,2\n2e-9,-2,2\n")
    assert main(["inspect", str(tmp_path / "a.csv"), "--json"]) == 0
    printed = capsys.readouterr()
    first, second = json.loads(printed.out)["channels"]
    expected = {"name": "b", "records": 1, "samples": 3, "sample_rate": 1e9, "first": 1, "min": -2, "max": 3}
    assert first.items() >= expected.items()
    assert (second["first"], second["min"], second["not_finite"]) == (None, 2, 1)
    assert "read as seconds" in printed.err


@pytest.mark.parametrize("detector", DETECTORS)
def test_polarity_and_share_of_clicks(detector):
    run = synthesize(detector, mu=0.4, records=1000)
    snspd, sync = inspect_recording(run.traces).channels
    assert snspd.polarity == np.sign(DETECTORS[detector].height)
    assert snspd.click_share == pytest.approx((run.photons > 0).mean(), abs=0.005)
    assert (sync.click_share, snspd.flat_top) == (1, False)


def test_table_and_picture_show_clipping(tmp_path, capsys):
    run = synthesize(mu=0.4, records=200).traces
    write_traces(tmp_path / "$a_^$.npz", replace(run, snspd=np.minimum(run.snspd, 8191), snspd_range=None))
    assert main(["inspect", str(tmp_path / "$a_^$.npz"), "--plot", str(tmp_path / "a.png")]) == 0
    snspd, sync = capsys.readouterr().out.splitlines()[-2:]
    assert snspd.split()[:6] == ["snspd", "200", "256", "5", "GS/s", "codes"]
    assert (snspd.endswith("flat tops"), sync.endswith(" 0 %")) == (True, True)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.quick
def test_convert_settles_the_options_once(tmp_path):
    snspd, sync = np.random.default_rng(0).integers(-999, 999, (2, 12, 20), np.int16)
    files.adq_file_for_each_record(tmp_path, snspd, sync)
    options = ["--dtype", "int16", "--sample-rate", "5e9", "--snspd", "A", "--sync", "B", "--mu", "0.5"]
    assert main(["convert", str(tmp_path / "*.bin"), "-o", str(tmp_path / "a.h5"), *options]) == 0
    traces = read_traces(tmp_path / "a.h5")
    assert (traces.mu, traces.sample_rate) == (0.5, 5e9)
    assert_array_equal(traces.sync, sync)


@pytest.mark.parametrize("options", [[], ["--snspd", "C1"]])
@pytest.mark.parametrize(("step_s", "spread_ps"), [(75e-12, 150), (0, None)])
def test_trigger_offsets_are_shown_where_they_differ(options, step_s, spread_ps, tmp_path, capsys):
    first_s = -2e-9 + step_s * np.arange(3)
    (tmp_path / "a.trc").write_bytes(files.lecroy_bytes(np.ones((3, 20), np.int16), first_s=first_s))
    assert main(["inspect", str(tmp_path / "a.trc"), *options]) == 0
    said = [line for line in capsys.readouterr().out.splitlines() if "trigger offset" in line]
    assert said == ["Each record has its own trigger offset. They spread over 150 ps."] * bool(spread_ps)
    assert main(["inspect", str(tmp_path / "a.trc"), "--json", *options]) == 0
    assert json.loads(capsys.readouterr().out)["trigger_offset_spread_ps"] == pytest.approx(spread_ps)


@pytest.mark.parametrize("name", ["b.npz", "b.h5"])
def test_convert_keeps_trigger_offsets(name, tmp_path):
    first_s = [-2e-9, -1.9e-9]
    (tmp_path / "a.trc").write_bytes(files.lecroy_bytes(np.ones((2, 20), np.int16), first_s=first_s))
    assert main(["convert", str(tmp_path / "a.trc"), "-o", str(tmp_path / name)]) == 0
    assert read_traces(tmp_path / name).trigger_offset_ps == pytest.approx([-2000, -1900])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("inspect absent.npz", "does not exist"),
        ("inspect *.trc", "matches no file"),
        ("inspect a.bin", "--dtype"),
        ("inspect a.bin --dtype text", "not a type of number"),
        ("inspect a.bin --dtype int16 --record-length 7", "whole number of records"),
        ("inspect a.bin --dtype int16 --sample-rate 1 --plot a.xyz", ".png"),
        ("convert a.bin --dtype int16 -o b.npz", "--sample-rate"),
        ("convert a.bin --dtype int16 --sample-rate 1 -o b.csv", ".npz or .h5"),
        ("convert a.bin -o a.bin", "another name"),
    ],
)
def test_refusals(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.bin").write_bytes(bytes(range(200)))
    assert main(arguments.split()) == 1
    printed = capsys.readouterr()
    assert cause in printed.err
    assert not printed.out
