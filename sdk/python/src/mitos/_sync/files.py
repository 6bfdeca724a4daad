"""A sandbox's files, and workspaces."""

from __future__ import annotations

from .._blocking import Facade, blocking, blocking_as, finish
from .._files import AsyncFiles
from .._models import FileChange
from .._revisions import Revision
from .._watch import AsyncWatch
from .._workspace import AsyncWorkspace, Named


class Watch(Facade[AsyncWatch]):
    __doc__ = AsyncWatch.__doc__

    close = blocking(AsyncWatch.close)

    def __iter__(self) -> Watch:
        return self

    def __next__(self) -> FileChange:
        try:
            return finish(self._inner.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None

    def __enter__(self) -> Watch:
        return self

    __exit__ = blocking(AsyncWatch.__aexit__)


class Files(Facade[AsyncFiles]):
    __doc__ = AsyncFiles.__doc__

    read = blocking(AsyncFiles.read)
    read_bytes = blocking(AsyncFiles.read_bytes)
    write = blocking(AsyncFiles.write)
    stat = blocking(AsyncFiles.stat)
    exists = blocking(AsyncFiles.exists)
    list = blocking(AsyncFiles.list)
    mkdir = blocking(AsyncFiles.mkdir)
    move = blocking(AsyncFiles.move)
    remove = blocking(AsyncFiles.remove)
    upload = blocking(AsyncFiles.upload)
    download = blocking(AsyncFiles.download)
    watch = blocking_as(Watch._of, AsyncFiles.watch)


class Workspace(Facade[AsyncWorkspace]):
    __doc__ = AsyncWorkspace.__doc__

    @property
    def name(self) -> str:
        return self._inner.name

    def fork(self, rev: Revision | str, into: Named | str) -> Workspace:
        """Make a revision's files the head of the workspace `into`, and return it. It is created if needed."""
        return Workspace._of(finish(self._inner.fork(rev, into)))

    info = blocking(AsyncWorkspace.info)
    log = blocking(AsyncWorkspace.log)
    revision = blocking(AsyncWorkspace.revision)
    diff = blocking(AsyncWorkspace.diff)
    revert = blocking(AsyncWorkspace.revert)
    import_folder = blocking(AsyncWorkspace.import_folder)
    export_folder = blocking(AsyncWorkspace.export_folder)
    push = blocking(AsyncWorkspace.push)
    remove = blocking(AsyncWorkspace.remove)
