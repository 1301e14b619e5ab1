"""The rules of the repository itself."""

import ast
import re
import runpy
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import snspd_pnr

ROOT = Path(__file__).parents[1]
# Each folder with its subfolders. A folder may import only from those before it.
LAYERS = {
    "support": [],
    "waveforms": [],
    "recordings": ["formats"],
    "calibration": ["pulses", "learning", "peaks", "drift", "analysis"],
    "gateware": ["parts", "timing", "channel", "readout", "adapters"],
    "results": ["events", "statistics"],
    "host": ["driver", "transports", "capture"],
    "boards": ["export", "lattice", "rfsoc"],
    "sim": ["detector", "engines"],
    "cli": [],
}
FOLDERS = {*LAYERS, *(f"{layer}/{room}" for layer, rooms in LAYERS.items() for room in rooms)}
FILE_ACCESS = {"open", "read_text", "read_bytes", "write_text", "write_bytes", "atomic_path"}


def nodes(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(ROOT), node


def imports(layer):
    """Each file with the parts of each name that it imports. Those of a relative import begin with "."."""
    for path, node in nodes(layer):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = [".", *path.parts[: -node.level]] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ((path, [*start, *module, alias.name]) for alias in node.names)


def folders_with(pattern, root):
    return {path.parent.relative_to(root).as_posix() for path in root.rglob(pattern)}


@pytest.mark.parametrize("layer", LAYERS)
def test_folders_import_only_from_those_above_and_relatively(layer):
    allowed = list(LAYERS)[: list(LAYERS).index(layer) + 1]
    ours = [(path, name) for path, name in imports(layer) if name[0] in (".", "snspd_pnr")]
    assert ours
    assert [(path, name) for path, name in ours if name[0] != "." or name[1] not in allowed] == []


def file_of(parts):
    """The file that holds an imported name, which may be a module itself."""
    for path in (Path(*parts), Path(*parts[:-1])):
        for file in (path.with_suffix(".py"), path / "__init__.py"):
            if (ROOT / file).exists():
                return file


@pytest.mark.parametrize("depth", [2, None], ids=["rooms", "files"])
@pytest.mark.parametrize("layer", LAYERS)
def test_no_imports_run_in_a_circle(layer, depth):
    """Those inside functions and those for the type checker count too."""
    graph = TopologicalSorter()
    for path, name in imports(layer):
        if name[0] == "." and (here := path.parts[:depth]) != (there := file_of(name[1:]).parts[:depth]):
            graph.add(here, there)
    assert list(graph.static_order())  # a circle raises an error that names its files


def test_the_driver_knows_nothing_of_drift_or_of_the_layer_above_it():
    ours = [(path, name) for path, name in imports("host/driver") if name[0] == "."]
    above = [path for path, name in ours if name[1] == "host" and name[2] not in ("driver", "transports")]
    assert above + [path for path, name in ours if "drift" in name] == []


def test_the_folders_are_those_of_the_layout_and_no_others():
    tops = [path.parent for path in ROOT.glob("*/__init__.py")]
    assert {
        (top.name + "/" + room).removesuffix("/.") for top in tops for room in folders_with("*.py", top)
    } == FOLDERS


def test_every_source_folder_has_a_folder_of_tests_and_the_reverse():
    assert folders_with("test_*.py", ROOT / "tests") - {"."} == FOLDERS


def test_the_quick_tests_reach_every_folder():
    marked = [path for path in (ROOT / "tests").rglob("test_*.py") if "mark.quick" in path.read_text("utf-8")]
    assert {path.parent.relative_to(ROOT / "tests").as_posix() for path in marked} - {"."} == FOLDERS


def test_no_variable_is_called_one():
    names = (
        (path, getattr(node, "id", getattr(node, "arg", "")))
        for layer in LAYERS
        for path, node in nodes(layer)
    )
    assert [path for path, name in names if name == "one"] == []


def test_the_manual_describes_every_folder():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert [folder for folder in FOLDERS if f"`{folder.rpartition('/')[2]}/`" not in page] == []


def test_no_class_name_means_two_things():
    names = Counter(
        node.name for layer in LAYERS for _, node in nodes(layer) if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_calibration_needs_no_amaranth():
    assert [path for path, name in imports("calibration") if name[0].startswith("amaranth")] == []


def test_gateware_touches_no_files():
    calls = [(path, node.func) for path, node in nodes("gateware") if isinstance(node, ast.Call)]
    assert [path for path, f in calls if getattr(f, "attr", getattr(f, "id", "")) in FILE_ACCESS] == []


def test_the_wheel_gets_every_package_and_data_file():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.*") if path.suffix != ".pyc"]
    packages = {".".join(["snspd_pnr", *path.parent.relative_to(ROOT).parts]) for path in found}
    assert set(setup["packages"]) == {"snspd_pnr", *packages}
    patterns = ["*.py", *setup["package-data"]["*"]]
    assert [path for path in found if not any(map(path.match, patterns))] == []


@pytest.mark.parametrize("name", snspd_pnr.__all__)
def test_public_names_exist_and_are_documented(name):
    assert getattr(snspd_pnr, name) is not None
    assert f"`{name}" in (ROOT / "docs/python.md").read_text(encoding="utf-8")


def test_the_register_page_is_current():
    script = runpy.run_path(str(ROOT / "docs/make_register_tables.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run docs/make_register_tables.py"


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
