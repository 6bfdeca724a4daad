"""The public types for workspaces and their revisions, and their parsers."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from . import _wire_generated as wire
from ._errors import AgentRunError, parse_error
from ._models import parse_time


@dataclass(frozen=True)
class WorkspaceInfo:
    name: str
    head: str | None
    """The revision that a new sandbox begins with. There is none before the first commit."""
    revisions: int
    resumable: bool
    created_at: datetime


@dataclass(frozen=True)
class Diff:
    """The paths that differ between two revisions. A folder's path ends in a slash."""

    added: list[str]
    removed: list[str]
    changed: list[str]
    truncated: bool
    """True if a recorded diff had more paths than are listed."""


@dataclass(frozen=True)
class GitPush:
    """The outcome of a push to git. It has either a `commit` or an `error`."""

    remote: str
    branch: str
    commit: str | None
    error: AgentRunError | None
    notice: str | None = None
    """Names what the revision has and the commit lacks, such as changes inside a submodule."""


@dataclass(frozen=True)
class Revision:
    id: str
    workspace: str
    phase: Literal["Committed", "Pending"]
    parent: str | None
    lineage: str
    """`root`, `fromClaim:SANDBOX` or `fromWorkspaceRevision:REVISION`."""
    message: str
    head: bool
    resumable: bool
    files: int
    size_bytes: int
    created_at: datetime
    diff: Diff | None
    """The diff that the commit recorded, if it recorded one. `log()` leaves it out."""
    push: GitPush | None


@dataclass(frozen=True)
class Commit:
    revision: Revision | None
    """The new revision. If nothing had changed, this is the previous revision, if there is one."""
    unchanged: bool
    notice: str | None
    """Set if the revision did not become the head."""


def parse_workspace(body: wire.Workspace) -> WorkspaceInfo:
    created_at = parse_time(body["created_at"])
    return WorkspaceInfo(body["name"], body.get("head"), body["revisions"], body["resumable"], created_at)


def parse_diff(body: wire.Diff) -> Diff:
    return Diff(body["added"], body["removed"], body["changed"], body.get("truncated", False))


def parse_push(body: wire.GitPush) -> GitPush:
    error = parse_error(body["error"]) if "error" in body else None
    return GitPush(body["remote"], body["branch"], body.get("commit"), error, body.get("notice"))


def parse_revision(body: wire.Revision) -> Revision:
    return Revision(
        id=body["id"],
        workspace=body["workspace"],
        phase=body["phase"],
        parent=body.get("parent"),
        lineage=body["lineage"],
        message=body.get("message", ""),
        head=body["head"],
        resumable=body["resumable"],
        files=body["files"],
        size_bytes=body["size_bytes"],
        created_at=parse_time(body["created_at"]),
        diff=parse_diff(body["diff"]) if "diff" in body else None,
        push=parse_push(body["push"]) if "push" in body else None,
    )


def parse_revisions(body: wire.RevisionList) -> list[Revision]:
    return [parse_revision(revision) for revision in body["revisions"]]


def parse_commit(body: wire.Commit) -> Commit:
    revision = parse_revision(body["revision"]) if "revision" in body else None
    return Commit(revision, body.get("unchanged", False), body.get("notice"))


def parse_last_commit(body: wire.Commit) -> Commit | None:
    """The server returns an empty commit for a sandbox with no workspace."""
    commit = parse_commit(body)
    return commit if commit.revision or commit.unchanged or commit.notice else None


def revision_id(revision: Revision | str) -> str:
    return revision.id if isinstance(revision, Revision) else revision
