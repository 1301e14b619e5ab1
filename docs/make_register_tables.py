"""Rewrites the tables at the end of registers.md from the register map."""

from dataclasses import fields
from pathlib import Path

from snspd_pnr import CoreConfig
from snspd_pnr.gateware.registers import MEMORIES, REGISTERS, Access, Register

PAGE = Path(__file__).with_name("registers.md")
MARKER = "<!-- The rest is written by make_register_tables.py. -->\n"
SECTIONS = {
    Access.STATUS: ("Status", "These are read only."),
    Access.CONTROL: ("Control", "These can be read and written at any time."),
    Access.SETTING: (
        "Settings",
        "Writes are ignored while `run` is 1. Otherwise a write drops the last run's unfinished triggers.",
    ),
    Access.STAGED: (
        "Staged values",
        "Writes take effect together, at arming or after the next write to `revision`.",
    ),
    Access.COUNTER: (
        "Counters",
        "Each has two words, the low one first, and holds its value at the last write to `snapshot`.",
    ),
}


def register_row(register: Register) -> str:
    name = f"`{register.name}[{register.count}]`" if register.count > 1 else f"`{register.name}`"
    if not register.is_shared:
        name += "†"
    return f"| `{register.address:#04x}` | {name} | {register.doc} |"


def tables() -> str:
    parameters = [field.name for field in fields(CoreConfig)]
    lines = [
        "",
        "## Parameters",
        "",
        f"The core's [parameters](architecture.md#parameters) can be read from word "
        f"`{REGISTERS[parameters[0]].address:#04x}` on, in this order:",
        ", ".join(f"`{name}`" for name in parameters) + ".",
    ]
    listed = [register for register in REGISTERS.values() if register.name not in parameters]
    for access, (title, rule) in SECTIONS.items():
        lines += ["", f"## {title}", "", rule, "", "| word | name | meaning |", "|---|---|---|"]
        lines += [register_row(register) for register in listed if register.access is access]
    lines += [
        "",
        "## Memories",
        "",
        "The stride is the distance from one detector's memory to the next. `load` means write only.",
        "",
        "| word | name | most words | stride | access | content |",
        "|---|---|---|---|---|---|",
    ]
    for block in MEMORIES.values():
        place = f"`{block.address:#07x}` | `{block.name}` | {block.words}"
        stride = f"`{block.stride:#x}`" if block.stride else ""
        lines.append(f"| {place} | {stride} | {block.access.name.lower()} | {block.doc} |")
    return "\n".join(lines) + "\n"


def page() -> str:
    return PAGE.read_text(encoding="utf-8").partition(MARKER)[0] + MARKER + tables()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
