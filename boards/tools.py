"""Runs the FPGA tools, from their pip packages or from the system, with a log and a time limit."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib.metadata import entry_points
from pathlib import Path

from ..support.display import progress
from ..support.errors import BuildError


def command_for(tool: str, *, system: bool) -> list[str]:
    if system:
        if (found := shutil.which(tool)) is None:
            raise BuildError(f"{tool} is not on the PATH. Install it, or omit --system-tools.", "no_tool")
        return [found]
    # Through this interpreter, so that it works without the environment's scripts on the PATH.
    for script in entry_points(group="console_scripts", name=f"yowasp-{tool}"):
        return [sys.executable, "-P", "-c", f"import {script.module} as tool; tool.{script.attr}()"]
    raise BuildError(f"yowasp-{tool} is missing. Install snspd-pnr again, with its dependencies.", "no_tool")


def run_tool(
    command: list[str], log: Path, *, description: str, seconds: float, system: bool = False
) -> None:
    """Run `command` in the folder of `log`, and write its output there."""
    tool, *arguments = command
    deadline = time.monotonic() + seconds
    with log.open("wb") as output, progress(description, None, None) as advance:
        process = subprocess.Popen(
            [*command_for(tool, system=system), *arguments],
            cwd=log.parent,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=system,
        )
        try:
            while process.poll() is None:
                if time.monotonic() > deadline:
                    raise BuildError(f"{tool} took over {seconds:g} s. Its log is {log}.", "time_limit")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(1)
                advance(1)
        finally:
            if system and process.poll() is None:
                _kill_with_children(process.pid)
            process.kill()
            process.wait()
    if process.returncode:
        lines = log.read_text(errors="replace").splitlines() or ["no output"]
        # Vivado repeats each line of its script after a #.
        cause = next((line for line in lines if "ERROR" in line and line[0] != "#"), lines[-1])
        raise BuildError(f"{Path(tool).stem} failed: {cause.strip()} (see {log})", "tool_failed")


def _kill_with_children(leader: int) -> None:
    """`vivado` is a script, whose children would work on for hours."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(leader)], capture_output=True)
    else:
        os.killpg(leader, signal.SIGKILL)


def tool_version(tool: str, *, system: bool) -> str:
    result = subprocess.run([*command_for(tool, system=system), "-V"], capture_output=True, text=True)
    return (result.stdout + result.stderr).strip().splitlines()[-1]
