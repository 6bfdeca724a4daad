"""The public types for the results of commands and cells, and their parsers."""

from __future__ import annotations

import base64
import builtins
import json
import os
import reprlib
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from . import _notebook
from . import _wire_generated as wire
from ._errors import parse_error


@dataclass(frozen=True)
class ExecResult:
    """A command that ran. A non-zero exit is a result, not an error."""

    stdout_bytes: bytes
    stderr_bytes: bytes
    exit_code: int
    """If a signal ended the command, this is 128 plus the signal's number."""
    timed_out: bool
    truncated: bool
    """True if some output was too long to keep."""
    duration: float
    out_of_memory: bool = False
    """True if the command, or a process that it started, was killed because the sandbox ran out of memory."""

    @cached_property
    def stdout(self) -> str:
        return self.stdout_bytes.decode(errors="replace")

    @cached_property
    def stderr(self) -> str:
        return self.stderr_bytes.decode(errors="replace")

    def __repr__(self) -> str:
        cause = ", out_of_memory=True" if self.out_of_memory else ""
        return f"ExecResult(exit_code={self.exit_code}{cause}, stdout={self.stdout!r}, stderr={self.stderr!r})"

    def _repr_html_(self) -> str:
        ending = "timed out" if self.timed_out else f"exit code {self.exit_code}" if self.exit_code else ""
        if self.out_of_memory:
            ending = f"out of memory, exit code {self.exit_code}"
        return _notebook.text(self.stdout) + _notebook.warning(self.stderr) + _notebook.warning(ending)


@dataclass(frozen=True)
class Result:
    """One representation of an object that a cell displayed, such as a table's HTML."""

    mime: str
    data: str
    """Text for text, JSON and SVG. Base64 for other images and for PDF."""
    index: int
    """All representations of one object have the same index."""
    main: bool
    """True if the object is the value of the cell's last expression."""

    def bytes(self) -> builtins.bytes:
        """Return the data as a file of this type would hold it."""
        is_binary = self.mime.startswith(("image/", "application/pdf")) and self.mime != "image/svg+xml"
        return base64.b64decode(self.data) if is_binary else self.data.encode()

    def json(self) -> Any:
        return json.loads(self.data)

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_bytes(self.bytes())

    def __repr__(self) -> str:
        return f"Result(mime={self.mime!r}, data={reprlib.repr(self.data)}, index={self.index}, main={self.main})"

    def _repr_html_(self) -> str:
        return _notebook.richest({self.mime: self.data})


@dataclass(frozen=True)
class CodeError:
    """Why a cell did not finish."""

    name: str
    """The exception's type, TimeoutError, InterpreterDied, or for a shell ExitStatus."""
    value: str
    traceback: str

    def __str__(self) -> str:
        return f"{self.name}: {self.value}"


@dataclass(frozen=True)
class CodeResult:
    """A cell that ran. An exception in the cell is in `error`."""

    text: str | None
    """The value of the last expression."""
    results: list[Result]
    """Every representation of every object that the cell displayed, in order."""
    stdout: str
    stderr: str
    error: CodeError | None
    timed_out: bool
    truncated: bool
    duration: float

    def _repr_html_(self) -> str:
        parts = [_notebook.text(self.stdout), _notebook.warning(self.stderr)]
        for _, forms in groupby(self.results, key=lambda result: result.index):
            parts.append(_notebook.richest({form.mime: form.data for form in forms}))
        if self.error:
            parts.append(_notebook.warning(self.error.traceback or str(self.error)))
        return "".join(parts)


def parse_exec(body: wire.ExecResult) -> ExecResult:
    if body.get("error"):
        raise parse_error(body["error"])
    stdout = base64.b64decode(body.get("stdout_base64", "")) or body["stdout"].encode()
    stderr = base64.b64decode(body.get("stderr_base64", "")) or body["stderr"].encode()
    return parse_exit(body, stdout, stderr, body["truncated"])


def parse_exit(body: wire.ExecResult | wire.Event, stdout: bytes, stderr: bytes, truncated: bool) -> ExecResult:
    duration, out_of_memory = body["duration_ms"] / 1000, body.get("out_of_memory", False)
    return ExecResult(stdout, stderr, body["exit_code"], body["timed_out"], truncated, duration, out_of_memory)


def parse_result(body: wire.Display) -> Result:
    return Result(body["mime"], body["data"], body["index"], body.get("main", False))


def parse_cell(body: wire.CodeResult) -> CodeResult:
    error = body["error"]
    return CodeResult(
        text=body["text"],
        results=[parse_result(result) for result in body["results"]],
        stdout=body["stdout"],
        stderr=body["stderr"],
        error=CodeError(error["name"], error["value"], error["traceback"]) if error else None,
        timed_out=body["timed_out"],
        truncated=body["truncated"],
        duration=body["duration_ms"] / 1000,
    )
