"""A sandbox's files."""

from __future__ import annotations

import builtins
import math
import os
import secrets
from functools import partial
from pathlib import Path

from . import _archive
from . import _wire_generated as wire
from ._api import Api
from ._call import Content, as_bytes
from ._download import save, save_folder
from ._errors import ignoring
from ._models import FileInfo, parse_file
from ._resource import Resource
from ._watch import AsyncWatch


class AsyncFiles:
    """Relative paths start at the image's WORKDIR, or at /workspace if the image has none."""

    def __init__(self, api: Api, sandbox: Resource) -> None:
        self._api = api
        self._sandbox = sandbox

    async def read(self, path: str) -> str:
        """Read a file as UTF-8. Invalid bytes become U+FFFD."""
        return (await self.read_bytes(path)).decode(errors="replace")

    async def read_bytes(self, path: str) -> bytes:
        async with await self._api.open(self._sandbox.call("readFile", query={"path": path})) as reply:
            return await reply.read()

    async def write(self, path: str, data: str | bytes, *, mode: int | None = None) -> None:
        """Replace a file atomically, and create its parent folders. `mode` defaults to the old file's, or 0o644."""
        await self._put_file(path, as_bytes(data), mode)

    async def stat(self, path: str) -> FileInfo:
        """Describe a file, a folder or a symlink. A symlink is not followed."""
        return await self._api.fetch(self._sandbox.call("stat", query={"path": path}), parse_file)

    async def exists(self, path: str) -> bool:
        with ignoring("not_found"):
            await self.stat(path)
            return True
        # A sandbox that has ended also gives not_found. That must raise, and not look like a missing file.
        await self._api.send(self._sandbox.call("getSandbox"))
        return False

    async def list(self, path: str = ".") -> builtins.list[FileInfo]:
        """List a folder, sorted by name."""
        call = self._sandbox.call("readDir", query={"path": path})
        return await self._api.fetch(call, lambda body: [parse_file(entry) for entry in body["entries"]])

    async def mkdir(self, path: str) -> None:
        """Make a folder and its parents, unless it exists."""
        await self._api.send(self._sandbox.call("makeDir", query={"path": path}))

    async def move(self, source: str, target: str) -> None:
        """Rename a file or folder. `target` is its whole new path."""
        body: wire.MoveRequest = {"from": source, "to": target}
        await self._api.send(self._sandbox.call("move", body))

    async def remove(self, path: str) -> None:
        """Delete a file, or a folder with all its contents."""
        await self._api.send(self._sandbox.call("removeFile", query={"path": path}))

    async def upload(self, local: str | os.PathLike[str], remote: str) -> None:
        """Copy a local file or folder to the sandbox.

        `remote` is the copy's whole path. A folder is merged into an existing folder.
        """
        source = Path(local)
        if source.is_dir():
            await self._api.send(
                self._sandbox.call("writeArchive", query={"path": remote}, content=_archive.pack(source))
            )
            return
        with source.open("rb") as file:
            chunks = iter(partial(file.read, _archive.CHUNK_SIZE), b"")
            await self._put_file(remote, chunks, source.stat().st_mode & 0o777)

    async def download(self, remote: str, local: str | os.PathLike[str]) -> None:
        """Copy a file or folder from the sandbox. `local` is the copy's whole path. Nothing is written outside it."""
        entry = await self.stat(remote)
        if entry.type == "dir" or (entry.type == "symlink" and await self._can_list(remote)):
            await save_folder(self._api, self._sandbox.call("readArchive", query={"path": remote}), Path(local))
        else:
            await self._download_file(remote, Path(local), entry.mode & 0o777 if entry.type == "file" else 0o644)

    async def watch(self, path: str = ".", *, recursive: bool = False) -> AsyncWatch:
        """Watch a folder. No change after this returns is missed."""
        query = {"path": path, "recursive": str(recursive).lower()}
        reply = await self._api.open(self._sandbox.call("watch", query=query, max_silence=math.inf))
        try:
            await reply.event()  # the first event says that the watch is in place
        except BaseException:
            await reply.close()
            raise
        return AsyncWatch(reply)

    async def _put_file(self, path: str, content: Content, mode: int | None) -> None:
        query = {"path": path} if mode is None else {"path": path, "mode": f"{mode:o}"}
        await self._api.send(self._sandbox.call("writeFile", query=query, content=content))

    async def _can_list(self, path: str) -> bool:
        with ignoring("invalid_input"):
            await self.list(path)
            return True
        return False

    async def _download_file(self, remote: str, local: Path, mode: int) -> None:
        local.parent.mkdir(parents=True, exist_ok=True)
        unfinished = local.parent / f".mitos-{secrets.token_hex(8)}"
        try:
            with open(unfinished, "xb", opener=partial(os.open, mode=mode)) as file:
                await save(self._api, self._sandbox.call("readFile", query={"path": remote}), file)
            unfinished.replace(local)
        finally:
            unfinished.unlink(missing_ok=True)
