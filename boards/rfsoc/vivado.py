"""Runs Vivado on the RFSoC 4x2's project."""

import os
import shutil
from pathlib import Path
from typing import Any

from ...support.atomic import PathLike
from ...support.errors import BuildError, InputError
from ...support.folder import write_together
from ...support.progress import announce
from ..export.bundle import EXPORT
from ..export.verilog import MODULE
from ..manifest import BUILD, LOGS, MANIFEST, check_build_folder, read_manifest
from ..tools import run_tool
from .project import PLATFORM, SCRIPT, export_project

MINUTES = 360
USUAL_PROJECT = Path("project")


def build_in_vivado(
    folder: PathLike, project: Path | None, detectors: int | None, minutes: float | None, overwrite: bool
) -> dict[str, Any]:
    """Build an exported `project`, or else a new one, and put the result in `folder`."""
    folder = check_build_folder(folder, [f"{MODULE}.bit", f"{MODULE}.hwh"], overwrite=overwrite)
    if project is None and detectors is None and is_project(USUAL_PROJECT):
        project = USUAL_PROJECT
    if project is not None and not is_project(project):
        raise InputError(f"{project} holds no project. Run `pnr export --platform {PLATFORM} -o {project}`.")
    if project is not None and detectors is not None:
        raise InputError(f"{project} has its number of detectors already. Leave --detectors out.")
    vivado, work = find_vivado(), folder / LOGS
    if project is None:
        export_project(PLATFORM, work, detectors=1 if detectors is None else detectors, overwrite=overwrite)
    else:
        sources = (path for path in project.iterdir() if path.suffix in (".tcl", ".v", ".xdc"))
        write_together(work, EXPORT, {path.name: path.read_bytes() for path in sources}, overwrite=overwrite)

    result = work / "bitstream"
    (result / MANIFEST).unlink(missing_ok=True)  # an older one must not pass for this build's
    announce(f"Running Vivado on {f'the project in {project}' if project else 'a new project'} ...")
    command = [vivado, "-mode", "batch", "-nolog", "-nojournal", "-source", SCRIPT]
    run_tool(
        command, work / "vivado.log", description="Vivado", seconds=60 * (minutes or MINUTES), system=True
    )
    manifest = read_manifest(result)
    names = (manifest["bitstream"], manifest["handoff"], MANIFEST)
    write_together(folder, BUILD, {name: (result / name).read_bytes() for name in names}, overwrite=overwrite)
    return manifest


def is_project(folder: Path) -> bool:
    script = folder / SCRIPT
    return script.is_file() and f'"board": "{PLATFORM}"'.encode() in script.read_bytes()


def find_vivado() -> str:
    home = os.environ.get("XILINX_VIVADO")
    if found := shutil.which("vivado") or (home and shutil.which("vivado", path=Path(home, "bin"))):
        return found
    raise BuildError(
        "Vivado is not on the PATH. Install AMD Vivado with the Zynq UltraScale+ RFSoC devices, which need "
        "an Enterprise licence, in the version of the board's PYNQ: 2022.1 for 3.0, 2024.1 for 3.1 or 2025.2 "
        "for 4.0. Then run its settings64 script, or set XILINX_VIVADO to its folder. To build on another "
        f"computer, take the folder of `pnr export --platform {PLATFORM}` there, and run "
        f"`vivado -mode batch -source {SCRIPT}`."
    )
