"""Puts mitos's programs into the wheel, so that pip installs them beside `python`.

Set MITOS_WHEEL_PROGRAMS to `none` for a wheel without the programs. Or set it to a folder whose bin/ holds them.
That folder's share/ then goes into the wheel too.
By default the programs are compiled, if the build runs in the repository on x86-64 Linux.
"""

import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

VARIABLE = "MITOS_WHEEL_PROGRAMS"
PROGRAMS = ("mitos", "forkd", "mitos-agent", "mitos-mcp")
# The programs are statically linked, so they work with any C library.
TAG = "py3-none-manylinux_2_17_x86_64"
CLIENT_ONLY = f"Or set {VARIABLE}=none to install the SDK alone, for a server that runs elsewhere."


class Programs(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        choice = os.environ.get(VARIABLE, "")
        repository = Path(self.root, "..", "..").resolve()
        if choice == "none" or version == "editable":
            return
        if choice:
            prefix = Path(choice)
        elif (platform.system(), platform.machine()) == ("Linux", "x86_64") and (repository / "cmd/forkd").is_dir():
            self._work = tempfile.TemporaryDirectory()  # removed when the build ends
            prefix = Path(self._work.name)
            compile_programs(repository, prefix / "bin")
        else:
            return
        for name in PROGRAMS:
            program = prefix / "bin" / name
            if not (program.is_absolute() and program.is_file()):
                raise SystemExit(f"mitos: there is no {program}. Set {VARIABLE} to an absolute path, or to `none`.")
            build_data["shared_scripts"][str(program)] = name
        if (prefix / "share").is_dir():
            build_data["shared_data"][str(prefix / "share")] = "share"
        build_data.update(tag=TAG, pure_python=False)


def compile_programs(repository: Path, folder: Path) -> None:
    go = shutil.which("go")
    if go is None:
        raise SystemExit(
            "mitos: building from source needs Go, and there is no `go` on PATH.\n"
            f"Install Go 1.26 or later, or install the Linux wheel that `make dist` builds.\n{CLIENT_ONLY}"
        )
    command = [go, "build", "-trimpath", "-buildvcs=false", "-o", f"{folder}/", *(f"./cmd/{name}" for name in PROGRAMS)]
    env = {**os.environ, "CGO_ENABLED": "0", "GOOS": "linux", "GOARCH": "amd64", "GOWORK": "off"}
    if subprocess.run(command, cwd=repository, env=env).returncode != 0:
        raise SystemExit(f"mitos: Go could not build the programs. Fix the error that it printed above.\n{CLIENT_ONLY}")
