"""The build backend of the repository's root, which builds the package in sdk/python."""

import os
from pathlib import Path

from hatchling.build import build_editable, build_sdist, build_wheel, get_requires_for_build_editable

__all__ = ["build_editable", "build_sdist", "build_wheel", "get_requires_for_build_editable"]

# Each hook runs in a process of its own, and builds what is in the working directory.
os.chdir(Path(__file__).resolve().parents[1])
