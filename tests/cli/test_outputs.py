"""No command destroys what cannot be made again, leaves scraps behind, or trips over a name."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from demo_calibrations import calibration_of
from problems import refused

from snspd_pnr import (
    classify,
    open_device,
    read_events,
    read_traces,
    synthesize,
    write_events,
    write_traces,
)
from snspd_pnr.cli.main import build_parser, main
from snspd_pnr.support import outputs

STORED = Path(__file__).parents[1] / "stored/version-1"
PNR = [sys.executable, "-c", "import sys; from snspd_pnr.cli.main import main; sys.exit(main())"]
LOST = "would be lost"
on_posix = pytest.mark.skipif(os.name == "nt", reason="POSIX signals and limits")


@pytest.fixture(autouse=True)
def in_a_lab_folder(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("classify cal.json C2x.npy --sync C1 -o C1x.npy", "C1x.npy exists"),
        ("convert C2x.npz --sync C1 --sample-rate 5e9 --records-in rows -o C1x.npz", "C1x.npz exists"),
        ("classify out.csv.json traces.npz -o out.csv", "is also an input"),
        ("classify cal.json traces.npz -o out.csv", "out.csv.json exists"),
        ("record cal.json --device nowhere:// -o out.csv", LOST),
        ("record cal.json --device nowhere:// -o traces.h5", LOST),
        ("classify cal.json traces.npz -o scope.csv", LOST),
        ("calibrate missing.npz -o traces.npz", LOST),
        ("calibrate missing.npz -o events.npy.json", LOST),
        ("convert traces.npz -o events.h5", LOST),
        ("synth --mu 1 -o events.h5", LOST),
        ("capture --device nowhere:// --records 5 -o events.h5", LOST),
        ("simulate cal.json traces.npz -o new.csv --vcd cal.json", LOST),
        ("simulate cal.json traces.npz -o new.csv --vcd new.csv", "is also the output"),
        ("convert traces.npz -o traces.h5", LOST),
        ("selftest --device nowhere:// -o note.txt", LOST),
        ("inspect missing.npz --plot histogram.png", LOST),
        ("demo -o .", LOST),
        ("analyze missing.npz -o .", "summary.json exists"),
        ("export --lanes 4 -o .", "snspd_pnr.json exists"),
        ("export --platform rfsoc4x2 -o .", "snspd_pnr.json exists"),
        ("build icebreaker -o .", "snspd_pnr.bin exists"),
        ("build icebreaker -o lab", "yosys.log exists"),
        ("build rfsoc4x2 -o .", "manifest.json exists"),
        ("statistics events.npy -o lab", "povm-snspd.csv exists"),
        ("calibrate missing.npz -o cal.json/new.json", "cannot be written"),
        ("capture --device nowhere:// --records 5 -o cal.json/new.npz", "cannot be written"),
        (f"calibrate missing.npz -o {'x' * 300}.json", "cannot be written"),
        ("export --lanes 4 -o cal.json", "not a folder"),
        ("build icebreaker -o cal.json", "not a folder"),
        ("demo -o cal.json", "not a folder"),
    ],
)
def test_a_harmful_or_hopeless_output_is_refused_before_the_work(command, said, capsys):
    traces = read_traces("traces.npz")
    for name, samples in (("C2x", traces.snspd[:]), ("C1x", traces.sync[:])):
        np.save(name, samples), np.savez(name, samples)
    np.savetxt("scope.csv", traces.snspd[:], delimiter=",")
    shutil.copy("cal.json", "out.csv.json")
    Path("lab/logs").mkdir(parents=True)
    for name in ("note.txt", "histogram.png", "lab/logs/yosys.log", "lab/povm-snspd.csv"):
        Path(name).write_text("mine")
    before = contents()
    assert main(command.split()) == 1
    assert said in capsys.readouterr().err
    assert contents() == before


def test_no_function_writes_over_its_input():
    write_traces("made.npz", synthesize(mu=1, records=20).traces)
    before, made = contents(), read_traces("made.npz")
    for given in (made[:2], iter([made, made]), "made.npz"):
        with refused("output_is_input", "made.npz"):
            write_traces("made.npz", given)
    for given in ("events.csv", ["events.csv", "events.csv"]):
        with refused("output_is_input", "events.csv"):
            write_events("events.csv", given)
    assert contents() == before
    write_traces("made.npz", made[:2], overwrite=True)
    assert len(read_traces("made.npz")) == 2


def change_a_byte(path):
    content = bytearray(Path(path).read_bytes())
    content[len(content) // 2] ^= 1
    Path(path).write_bytes(content)


@pytest.mark.parametrize(
    ("command", "edited"),
    [
        ("classify cal.json traces.npz -o new.csv", "new.csv"),
        ("classify cal.json traces.npz -o new.csv", "new.csv.json"),
        ("classify cal.json traces.npz -o new.npy", "new.npy"),
        ("classify cal.json traces.npz -o new.h5", "new.h5"),
        ("synth --mu 1 --records 9 -o new.npz", "new.npz"),
        ("synth --mu 1 --records 9 --detectors 2 -o new.h5", "new.h5"),
        ("inspect traces.npz --plot new.svg", "new.svg"),
        ("inspect traces.npz --plot new.png", "new.png"),
    ],
)
def test_a_result_is_replaced_until_it_is_edited(command, edited):
    assert (main(command.split()), main(command.split())) == (0, 0)
    change_a_byte(edited)
    before = contents()
    assert (main(command.split()), contents()) == (1, before)
    assert (main([*command.split(), "--overwrite"]), main(command.split())) == (0, 0)


def test_a_calibration_is_replaced_until_it_is_edited():
    path = Path("new.json")
    for _ in range(2):
        calibration_of().save(path)
    path.write_bytes(path.read_bytes().replace(b'"gain": 1.0', b'"gain": 1.1', 1))
    with refused("output_exists", "--overwrite"):
        calibration_of().save(path)
    with refused("wrong_type", "overwrite", "str"):
        calibration_of().save(path, overwrite="no")
    calibration_of().save(path, overwrite=True)
    assert path.read_text() == calibration_of().to_json()


@pytest.mark.parametrize("folder", [*(f"version-{n}" for n in range(1, 5)), "several-detectors"])
def test_a_calibration_without_a_checksum_may_have_been_edited_and_is_kept(folder):
    shutil.copy(STORED.parent / folder / "cal.json", "cal.json")
    before = contents()
    with refused("output_exists", "--overwrite"):
        calibration_of().save("cal.json")
    assert contents() == before


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".h5"])
def test_a_run_is_kept_in_any_form(suffix):
    calibration_of().save("cal.json", overwrite=True)
    recording = ["record", "cal.json", "--device", "sim://", "--events", "20", "-o"]
    run, copy, rows, alone = (name + suffix for name in ("run", "copy", "rows", "alone"))
    assert main([*recording, run]) == 0
    write_events(copy, run)
    write_events(rows, read_events(run)[:5])
    shutil.copy(run, alone)
    before = contents()
    for name in (run, copy, rows, alone):
        assert main([*recording, name]) == 1
        with refused("output_exists", "--overwrite"):
            write_events(name, "events.npy")
    assert contents() == before
    assert main([*recording, rows, "--overwrite"]) == 0
    assert len(read_events(rows)) == 20


@pytest.mark.parametrize("name", ["events.csv", "events.npy", "events.h5"])
def test_older_events_are_kept_as_no_checksum_shows_them_unedited(name):
    with refused("output_exists", "--overwrite"):
        write_events(name, classify("cal.json", "traces.npz"))


def test_every_command_with_an_output_can_overwrite():
    (commands,) = build_parser()._subparsers._group_actions
    for name, parser in commands.choices.items():
        usage = parser.format_usage()
        assert ("--overwrite" in usage) == ("-o " in usage or name == "inspect"), name


def test_a_name_that_the_disk_does_not_take_is_refused_before_the_run(monkeypatch, capsys):
    def touch(path):
        if "?" in path.name:
            raise OSError(22, "Invalid argument")  # as on a mounted Windows share
        path.write_bytes(b"")

    monkeypatch.setattr(Path, "touch", touch)
    for name, on_windows in (("why?.h5", False), ("why?/run.h5", False), ("run 12:30.h5", True)):
        monkeypatch.setattr(outputs, "ON_WINDOWS", on_windows)
        assert main(["record", "cal.json", "--device", "nowhere://", "-o", name]) == 1
        assert "cannot be written" in capsys.readouterr().err


def test_a_program_without_a_console_can_write(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    write_traces("copy.npz", "traces.npz")
    assert len(read_traces("copy.npz")) == 8


def test_a_warning_to_a_closed_terminal_ends_nothing(monkeypatch):
    def write(_):
        raise OSError(5, "Input/output error")

    np.save("bare.npy", read_traces("traces.npz").snspd[:])
    monkeypatch.setattr(sys.stderr, "write", write)
    assert main(["inspect", "bare.npy"]) == 0


def test_classified_events_and_empty_files_are_replaced():
    Path("empty.csv").touch()
    for name in ("new.npy", "new.h5", "empty.csv") * 2:
        assert main(["classify", "cal.json", "traces.npz", "-o", name]) == 0


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["classify", "~/cal.json", "~/traces.npz", "-o", "~/new/x.csv"]) == 0
    assert len(read_events("~/new/x.csv")) == 8
    assert ((tmp_path / "new/x.csv.json").exists(), list(Path().iterdir())) == (True, [])


def test_any_letter_can_be_printed_in_a_windows_encoding():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [*PNR, "classify", "cal.json", "traces.npz", "-o", "1→2 測定.csv"]
    done = subprocess.run(command, env=environment, capture_output=True, encoding="cp1252", check=True)
    assert done.stdout.startswith(r"1->2 \u6e2c\u5b9a.csv: 8 records")


@on_posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_scraps(name):
    script = (
        "import time\n"
        "from snspd_pnr.support.outputs import atomic_path\n"
        "with atomic_path('cal.json') as scratch: scratch.write_text('half'); time.sleep(100)"
    )
    before = contents()
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while not list(Path().glob(".*.part*")):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(number := getattr(signal, name))
        assert process.wait(60) == -number
    assert contents() == before


@on_posix
@pytest.mark.parametrize(("name", "events"), [("d.h5", 1000), ("d.h5", 6000), ("d.csv", 6000)])
def test_a_limit_on_the_files_size_costs_no_stored_row(name, events):
    import resource

    calibration_of().save("cal.json", overwrite=True)
    open_device("sim://").close()  # compiles the simulator, whose file is larger
    done = subprocess.run(
        [
            *PNR,
            "record",
            "cal.json",
            "--device",
            "sim://?laser_rate=25e6",
            "--events",
            str(events),
            "-o",
            name,
        ],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
        capture_output=True,
        text=True,
    )
    kept = read_events(name)
    assert kept["record"].tolist() == list(range(len(kept)))
    if events == 1000:
        assert (done.returncode, len(kept)) == (0, 1000)
    else:
        assert (done.returncode, len(kept) > 1000) == (1, True)
        assert f"Those {len(kept)} are kept" in done.stderr
