"""Processes, terminals and E2B's commands."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Literal, TypeVar, overload

from .._blocking import Facade, blocking, finish
from .._e2b import AsyncCommandHandle, AsyncCommands, RunOptions
from .._process import AsyncProcess, AsyncPty, Started
from .._results import ExecResult

if TYPE_CHECKING:
    from typing_extensions import Unpack

StartedTwin = TypeVar("StartedTwin", bound=Started)


class _Started(Facade[StartedTwin]):
    @property
    def id(self) -> str:
        return self._twin.id

    @property
    def pid(self) -> int:
        return self._twin.pid

    @property
    def argv(self) -> list[str]:
        return self._twin.argv

    @property
    def started_at(self) -> datetime:
        return self._twin.started_at

    @property
    def exit_code(self) -> int | None:
        return self._twin.exit_code

    write = blocking(Started.write)
    signal = blocking(Started.signal)
    kill = blocking(Started.kill)
    wait = blocking(Started.wait)


class Process(_Started[AsyncProcess]):
    __doc__ = AsyncProcess.__doc__

    close_stdin = blocking(AsyncProcess.close_stdin)


class Pty(_Started[AsyncPty]):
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
        return self._twin.pid

    wait = blocking(AsyncCommandHandle.wait)
    kill = blocking(AsyncCommandHandle.kill)


class Commands(Facade[AsyncCommands]):
    @overload
    def run(self, cmd: str, background: Literal[False] = False, **options: Unpack[RunOptions]) -> ExecResult: ...

    @overload
    def run(self, cmd: str, background: Literal[True], **options: Unpack[RunOptions]) -> CommandHandle: ...

    def run(self, cmd: str, background: bool = False, **options: Unpack[RunOptions]) -> ExecResult | CommandHandle:
        """Run a shell line. Callbacks get text. `timeout` is by default 60, or none in the background; 0 is none."""
        if background:
            return CommandHandle._of(finish(self._twin.run(cmd, True, **options)))
        return finish(self._twin.run(cmd, False, **options))
