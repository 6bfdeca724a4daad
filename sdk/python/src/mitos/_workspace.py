"""One workspace."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Protocol

from . import _archive
from . import _wire_generated as wire
from ._api import Api
from ._commits import GitOutput
from ._download import save_folder
from ._errors import invalid
from ._resource import Resource
from ._revisions import (
    Commit,
    Diff,
    GitPush,
    Revision,
    WorkspaceInfo,
    parse_commit,
    parse_diff,
    parse_push,
    parse_revision,
    parse_revisions,
    parse_workspace,
    revision_id,
)


class Named(Protocol):
    """A Workspace or an AsyncWorkspace."""

    @property
    def name(self) -> str: ...


def workspace_name(workspace: Named | str) -> str:
    return workspace if isinstance(workspace, str) else workspace.name


class AsyncWorkspace:
    """Versioned files that outlive any sandbox. A `rev` is a Revision, its id, a prefix of its id, or "head"."""

    def __init__(self, api: Api, name: str) -> None:
        self._api = api
        self._resource = Resource(name=name)
        self.name = name

    def __repr__(self) -> str:
        return f"<workspace {self.name}>"

    async def info(self) -> WorkspaceInfo:
        return await self._api.fetch(self._resource.call("getWorkspace"), parse_workspace)

    async def log(self) -> list[Revision]:
        """List the workspace's revisions, newest first."""
        return await self._api.fetch(self._resource.call("listRevisions"), parse_revisions)

    async def revision(self, rev: Revision | str = "head") -> Revision:
        """Describe a revision, with its diff if the commit recorded that."""
        return await self._api.fetch(self._revision(rev).call("getRevision"), parse_revision)

    async def diff(self, rev: Revision | str = "head", against: Revision | str | None = None) -> Diff:
        """Compare a revision with another, by default its parent."""
        query = None if against is None else {"against": revision_id(against)}
        return await self._api.fetch(self._revision(rev).call("diffRevision", query=query), parse_diff)

    async def fork(self, rev: Revision | str, into: Named | str) -> AsyncWorkspace:
        """Make a revision's files the head of the workspace `into`, and return it. It is created if needed."""
        call = self._resource.call(
            "forkWorkspace", wire.BranchRequest(revision=revision_id(rev), into=workspace_name(into))
        )
        return AsyncWorkspace(self._api, (await self._api.fetch(call, parse_revision)).workspace)

    async def revert(self, rev: Revision | str) -> Revision:
        """Make a new head with a revision's files."""
        call = self._resource.call("revertWorkspace", wire.BranchRequest(revision=revision_id(rev)))
        return await self._api.fetch(call, parse_revision)

    async def import_folder(self, path: str | os.PathLike[str], *, message: str | None = None) -> Commit:
        """Commit a local folder's files as the new head."""
        os.scandir(path).close()  # a folder that cannot be read fails before anything is sent
        query = {"message": message} if message else None
        archive = _archive.pack(Path(path))
        call = self._resource.call("importFiles", query=query, content=archive, max_silence=math.inf)
        return await self._api.fetch(call, parse_commit)

    async def export_folder(self, path: str | os.PathLike[str], rev: Revision | str = "head") -> None:
        """Write a revision's files into a new or empty folder. Nothing is written outside it."""
        folder = Path(path)
        if folder.exists() and any(folder.iterdir()):
            raise invalid("folder", f"{folder} is not empty", "Name a new or empty folder.")
        await save_folder(self._api, self._revision(rev).call("exportFiles"), folder)

    async def push(self, rev: Revision | str = "head", git: GitOutput | None = None) -> GitPush:
        """Push a revision's files to a git branch. Without `git`, retry the revision's failed push."""
        call = self._revision(rev).call("pushRevision", wire.RevisionPushRequest(git=git), max_silence=math.inf)
        return await self._api.fetch(call, parse_push)

    async def remove(self) -> None:
        """Delete the workspace with its history. No sandbox may be bound to it."""
        await self._api.send(self._resource.call("removeWorkspace", max_silence=math.inf))

    def _revision(self, rev: Revision | str) -> Resource:
        return self._resource.child(revision=revision_id(rev))
