"""Writes the RFSoC 4x2's Vivado project: the core's files, its pins, and the script that builds it all."""

import json
from pathlib import Path

from ...gateware.config import CoreConfig
from ...host.transports import agent
from ...support.arguments import check_types, is_one_of
from ...support.atomic import PathLike
from ...support.errors import InputError
from ...support.folder import check_folder
from ..export.bundle import CORE_FILES, EXPORT, core_files, write_texts
from ..export.top import numbered
from ..export.verilog import MODULE
from ..manifest import PYNQ, new_manifest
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
        raise InputError(
            f"There is no project for {platform!r}. Choose {PLATFORM}, or export the core alone."
        )
    if not is_one_of(detectors, *range(1, MOST_DETECTORS + 1)):
        raise InputError(
            f"The RFSoC 4x2 has inputs for 1 to {MOST_DETECTORS} detectors beside the sync, not {detectors}."
        )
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
    inputs = [
        f"{t}{2 * block} {port}" for (t, block), port in zip(agent.CONVERTER_BLOCKS, ports, strict=False)
    ]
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
