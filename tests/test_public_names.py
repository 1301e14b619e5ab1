"""Editors complete the public names, although importing the package loads none of them."""

import shutil
import subprocess
import sys
from pathlib import Path

import jedi
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder that holds the package as a wheel installs it. Jedi cannot follow an editable install."""
    package = tmp_path_factory.mktemp("site-packages") / "snspd_pnr"
    for source in ROOT.glob("*/__init__.py"):
        shutil.copytree(source.parent, package / source.parent.name, ignore=shutil.ignore_patterns("*.pyc"))
    for source in ROOT.glob("__init__.py*"):
        shutil.copy(source, package)
    return package.parent


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("pnr.cal", "calibrate"),
        ("pnr.calibrate(dim, bright).statistics.err", "error_uncertainty"),
        ("pnr.read_traces('run.npz').sam", "sample_rate"),
        ("pnr.open_device('sim://').counters().tr", "triggers"),
        ("pnr.open_device('sim://').histogram().cou", "counts"),
        ("pnr.record(device, 'cal.json', 'run.h5').counters.tr", "triggers"),
    ],
)
def test_an_editor_completes_names_and_the_members_of_results(typed, offered, installed):
    project = jedi.Project(installed, sys_path=[str(installed)])
    script = jedi.Script(f"import snspd_pnr as pnr\n{typed}", project=project)
    assert offered in [completion.name for completion in script.complete()]


def test_importing_the_package_loads_nothing_slow():
    script = "import sys, snspd_pnr; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert {"numpy", "scipy", "matplotlib", "amaranth", "h5py"} & set(loaded.split()) == set()


def test_classifying_does_not_wait_for_scipy_to_load():
    """Modules on this path write `import scipy`, which loads each part at its first use."""
    script = "import sys, snspd_pnr.host.classify; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    slow = {f"scipy.{part}" for part in ("interpolate", "linalg", "ndimage", "optimize", "signal", "special")}
    assert slow & set(loaded.split()) == set()


def test_the_help_loads_nothing_slow():
    script = "import sys; from snspd_pnr.cli.main import build_parser; build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert {"numpy", "rich", "amaranth"} & set(loaded.split()) == set()
