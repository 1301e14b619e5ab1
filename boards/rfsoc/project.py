"""Writes the RFSoC 4x2's Vivado project (the core's files, its pins and a script), and builds it."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

from ...gateware.config import CoreConfig
from ...host.transports import agent
from ...support.arguments import PathLike, as_path, check_types, is_one_of
from ...support.display import announce
from ...support.errors import BuildError, InputError
from ...support.outputs import check_folder, write_together
from ..export.bundle import CORE_FILES, EXPORT, MODULE, core_files, write_texts
from ..export.top import numbered
from ..manifest import BUILD, LOGS, MANIFEST, PYNQ, check_build_folder, new_manifest, read_manifest
from ..tools import run_tool
from .top import RfsocTop

PLATFORM = "rfsoc4x2"
SCRIPT, PINS = "build.tcl", "pins.xdc"
HERE = Path(__file__).parent
LANES, CLOCK_HZ = 12, 409.6e6
MOST_DETECTORS = len(agent.CONVERTER_BLOCKS) - 1
ADDRESSES = {
    "core/s_axi/reg0": (agent.CORE_ADDRESS, agent.CORE_BYTES),
    "converter/s_axi/Reg": (agent.CONVERTER_ADDRESS, 0x40000),
    "dma/S_AXI_LITE/Reg": (agent.DMA_ADDRESS, agent.BLOCK_BYTES),
    "clock_lock/S_AXI/Reg": (agent.CLOCK_LOCK_ADDRESS, agent.BLOCK_BYTES),
}
MINUTES = 360
USUAL_PROJECT = Path("project")


def export_project(
    platform: str, folder: PathLike, *, detectors: int = 1, overwrite: bool = False
) -> list[Path]:
    """Write a board's complete Vivado project into `folder`, and list its files. `build.tcl` builds it.

    platform: "rfsoc4x2".
    detectors: 1 to 3. The sync has the fourth input.
    overwrite: replace any files of those names, and not only those of an unedited export.
    """
    check_types(export_project, locals())
    if platform.lower() != PLATFORM:
        remedy = f"Choose {PLATFORM}, or export the core alone."
        raise InputError(f"There is no project for {platform!r}. {remedy}", "unknown_board")
    if not is_one_of(detectors, *range(1, MOST_DETECTORS + 1)):
        limit = f"The RFSoC 4x2 has inputs for 1 to {MOST_DETECTORS} detectors beside the sync"
        raise InputError(f"{limit}, not {detectors}.", "out_of_range")
    check_folder(folder, EXPORT, (*CORE_FILES, PINS, SCRIPT), overwrite=overwrite)
    config = CoreConfig(lanes=LANES, detectors=detectors)
    texts = core_files(RfsocTop(config), config, LANES * CLOCK_HZ)
    build_id = json.loads(texts[f"{MODULE}.json"])["build_id"]
    texts[PINS] = (HERE / PINS).read_text()
    texts[SCRIPT] = (HERE / SCRIPT).read_text().replace("# @SETTINGS@", _settings(config, build_id))
    return write_texts(folder, texts, overwrite=overwrite)


def _settings(config: CoreConfig, build_id: int) -> str:
    """The script's variables. It fills in the manifest's values between two @."""
    ports = ["s_axis_sync", *(numbered("s_axis_snspd", index) for index in range(config.detectors))]
    wiring = zip(agent.CONVERTER_BLOCKS, ports, strict=False)
    inputs = [f"{tile}{2 * block} {port}" for (tile, block), port in wiring]
    addresses = [f"{segment} {start:#x} {size:#x}" for segment, (start, size) in ADDRESSES.items()]
    manifest = new_manifest(PLATFORM, PYNQ, config, CLOCK_HZ, build_id, {"vivado": "@VIVADO@"}) | {
        "bitstream": f"{MODULE}.bit",
        "sha256": "@BITSTREAM_SHA256@",
        "handoff": f"{MODULE}.hwh",
        "handoff_sha256": "@HANDOFF_SHA256@",
        "fmax_mhz": "@FMAX_MHZ@",
    }
    line = "\n    "
    return (
        "# Each of the converter's blocks, with the core's port that it feeds.\n"
        f"set inputs {{{line}{line.join(inputs)}\n}}\n"
        "# The agent on the board relies on these.\n"
        f"set addresses {{{line}{line.join(addresses)}\n}}\n"
        f"set manifest {{{json.dumps(manifest, indent=2)}}}"
    )


def build_in_vivado(
    folder: PathLike, project: PathLike | None, detectors: int | None, minutes: float | None, overwrite: bool
) -> dict[str, Any]:
    """Build an exported `project`, or else a new one, and put the result in `folder`."""
    folder = check_build_folder(folder, [f"{MODULE}.bit", f"{MODULE}.hwh"], overwrite=overwrite)
    if project is None and detectors is None and is_project(USUAL_PROJECT):
        project = USUAL_PROJECT
    if project is not None and not is_project(project):
        remedy = f"Run `pnr export --platform {PLATFORM} -o {project}`."
        raise InputError(f"{project} holds no project. {remedy}", "no_project")
    if project is not None and detectors is not None:
        raise InputError(f"{project} has its detectors already. Leave --detectors out.", "wrong_option")
    vivado, work = find_vivado(), folder / LOGS
    if project is None:
        export_project(PLATFORM, work, detectors=1 if detectors is None else detectors, overwrite=overwrite)
    else:
        sources = (path for path in as_path(project).iterdir() if path.suffix in (".tcl", ".v", ".xdc"))
        write_together(work, EXPORT, {path.name: path.read_bytes() for path in sources}, overwrite=overwrite)

    result = work / "bitstream"
    (result / MANIFEST).unlink(missing_ok=True)  # an older one must not pass for this build's
    announce(f"Running Vivado on {f'the project in {project}' if project else 'a new project'} ...")
    command = [vivado, "-mode", "batch", "-nolog", "-nojournal", "-source", SCRIPT]
    seconds = 60 * (minutes or MINUTES)
    run_tool(command, work / "vivado.log", description="Vivado", seconds=seconds, system=True)
    manifest = read_manifest(result)
    names = (manifest["bitstream"], manifest["handoff"], MANIFEST)
    write_together(folder, BUILD, {name: (result / name).read_bytes() for name in names}, overwrite=overwrite)
    return manifest


def is_project(folder: PathLike) -> bool:
    script = as_path(folder) / SCRIPT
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
        f"`vivado -mode batch -source {SCRIPT}`.",
        "no_tool",
    )
