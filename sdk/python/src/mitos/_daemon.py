"""Starting the user's local daemon, by running the CLI."""

import re
import shutil
import subprocess
from importlib import metadata
from pathlib import Path

from ._errors import AgentRunError

# Longer than the CLI's own limit of two minutes, so that the user gets the CLI's error.
_TIMEOUT = 150


def start_daemon() -> tuple[str, list[str]]:
    """Start the daemon unless it is running. Return its URL, and any notes for the user."""
    program = _installed_cli() or shutil.which("mitos")
    if program is None:
        raise _failure(
            "there is no `mitos` program in this package, or on PATH",
            "Set MITOS_URL to a server. Or, on Linux, install the wheel for Linux, or put mitos's programs on PATH.",
        )
    try:
        done = subprocess.run(
            [program, "daemon", "start"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise _failure(str(error)) from error
    url = re.search(r"^url: +(.+)$", done.stdout, re.MULTILINE)
    if url is None:
        raise _failure(done.stderr.strip() or f"{program} exited with {done.returncode}, and printed no URL")
    return url[1], done.stderr.splitlines()


def _installed_cli() -> str | None:
    """Find the CLI from this package's wheel. It is not on PATH unless its virtual environment is activated."""
    site = Path(__file__).parent.parent
    # `pip install --target` moves the CLI to this folder, but records a different path.
    if moved := shutil.which(f"{site}/bin/mitos"):
        return moved
    for package in metadata.distributions(name="mitos", path=[str(site)]):
        for file in package.files or []:
            if file.name == "mitos":
                return shutil.which(str(file.locate()))
    return None


def _failure(cause: str, remediation: str = "Run `mitos doctor`.") -> AgentRunError:
    return AgentRunError("setup_failed", "the local daemon did not start", cause, remediation)
