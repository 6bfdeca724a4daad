"""Processes, terminals and E2B's commands."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Literal, TypeVar, overload

from .._blocking import Facade, blocking, finish
from .._e2b import AsyncCommandHandle, AsyncCommands, RunOptions
from .._process import AsyncProcess, AsyncPty, BaseProcess
from .._results import ExecResult

if TYPE_CHECKING:
    from typing_extensions import Unpack

InnerProcess = TypeVar("InnerProcess", bound=BaseProcess)


class _BaseProcess(Facade[InnerProcess]):
    @property
    def id(self) -> str:
        return self._inner.id

    @property
    def pid(self) -> int:
        return self._inner.pid

    @property
    def argv(self) -> list[str]:
        return self._inner.argv

    @property
    def started_at(self) -> datetime:
        return self._inner.started_at

    @property
    def exit_code(self) -> int | None:
        return self._inner.exit_code

    write = blocking(BaseProcess.write)
    signal = blocking(BaseProcess.signal)
    kill = blocking(BaseProcess.kill)
    remove = blocking(BaseProcess.remove)
    wait = blocking(BaseProcess.wait)


class Process(_BaseProcess[AsyncProcess]):
    __doc__ = AsyncProcess.__doc__

    close_stdin = blocking(AsyncProcess.close_stdin)


class Pty(_BaseProcess[AsyncPty]):
    __doc__ = AsyncPty.__doc__

    resize = blocking(AsyncPty.resize)
    read = blocking(AsyncPty.read)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def __enter__(self) -> Pty:
        return self

    __exit__ = blocking(AsyncPty.__aexit__)


class CommandHandle(Facade[AsyncCommandHandle]):
    __doc__ = AsyncCommandHandle.__doc__

    @property
    def pid(self) -> int:
        return self._inner.pid

    wait = blocking(AsyncCommandHandle.wait)
    kill = blocking(AsyncCommandHandle.kill)


class Commands(Facade[AsyncCommands]):
    @overload
    def run(self, cmd: str, background: Literal[False] = False, **options: Unpack[RunOptions]) -> ExecResult: ...

    @overload
    def run(self, cmd: str, background: Literal[True], **options: Unpack[RunOptions]) -> CommandHandle: ...

    def run(self, cmd: str, background: bool = False, **options: Unpack[RunOptions]) -> ExecResult | CommandHandle:
        """Run a shell line.

        Callbacks get text. `timeout` defaults to 60, or to no limit in the background. 0 means no limit.
        """
        if background:
            return CommandHandle._of(finish(self._inner.run(cmd, True, **options)))
        return finish(self._inner.run(cmd, False, **options))
