"""The options of a workspace commit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypedDict

from . import _wire_generated as wire


class _Remote(TypedDict):
    remote: str


class GitOutput(_Remote, total=False):
    """Where the host pushes a revision. `branch` may hold {sandbox}, {workspace} and {revision}."""

    branch: str
    base: str
    username: str
    password: str


class _Output(TypedDict, total=False):
    path: str
    diff: bool
    git: GitOutput


Output = str | _Output


def output_fields(outputs: Sequence[Output] | None) -> list[wire.Output] | None:
    """Treat a single output as a list of one.

    Iterating over it would give letters or keys. The server would read those as paths, and commit nothing.
    """
    if isinstance(outputs, str | Mapping):
        return [outputs]
    return None if outputs is None else list(outputs)


def commit_fields(message: str | None, outputs: Sequence[Output] | None, resumable: bool) -> wire.CommitRequest:
    return {"message": message, "outputs": output_fields(outputs), "resumable": resumable or None}
