"""Commands that run in the background, with or without a terminal."""

from __future__ import annotations

import math
import time

from . import _wire_generated as wire
from ._api import Api
from ._call import as_bytes, time_limit
from ._callbacks import OnBytes
from ._errors import AgentRunError, ignoring
from ._models import parse_time
from ._output import OutputCollector, OutputReader, output_of
from ._resource import Resource
from ._results import ExecResult


class BaseProcess:
    """What a process and a terminal have in common."""

    def __init__(self, api: Api, sandbox: Resource, body: wire.Process) -> None:
        self.id: str = body["id"]
        self.pid: int = body["pid"]
        self.argv: list[str] = body["argv"]
        self.started_at = parse_time(body["started_at"])
        self.exit_code: int | None = body["exit"]["exit_code"] if "exit" in body else None
        """None if the command was running when this handle was made, and `wait` has not returned since."""
        self._api = api
        self._resource = sandbox.child(process=self.id)

    def __repr__(self) -> str:
        return f"<process {self.id} {self.argv}>"

    async def write(self, data: str | bytes) -> None:
        """Write to the command's standard input. This blocks while the command is too far behind in reading."""
        await self._api.send(self._resource.call("writeStdin", content=as_bytes(data), max_silence=math.inf))

    async def signal(self, name: str) -> None:
        """Send a signal, such as "TERM", to the command's process group."""
        await self._api.send(self._resource.call("signalProcess", wire.SignalRequest(signal=name)))

    async def kill(self) -> None:
        """Kill the command's process group. `wait` still returns its result."""
        await self.signal("KILL")

    async def remove(self) -> None:
        """Remove the command from `processes()`. If it is still running, kill it and every process that it started."""
        await self._api.send(self._resource.call("removeProcess"))

    async def wait(
        self, *, on_stdout: OnBytes | None = None, on_stderr: OnBytes | None = None, timeout: float | None = None
    ) -> ExecResult:
        """Wait for the command to end. Output starts from the oldest bytes that the guest still holds.

        After `timeout` seconds, raise the code `timeout`. The command keeps running, and can be waited for again.
        """
        deadline = time.monotonic() + time_limit(timeout)
        reader, collector = OutputReader(self._api, self._resource), OutputCollector()
        try:
            while collector.result is None:
                await collector.add(await reader.next_event(deadline - time.monotonic()), on_stdout, on_stderr)
        finally:
            await reader.close()
        self.exit_code = collector.result.exit_code
        return collector.result


class AsyncProcess(BaseProcess):
    """A command in the background. It outlives this handle, and the client."""

    async def close_stdin(self) -> None:
        await self._api.send(self._resource.call("writeStdin", query={"close": "true"}))


class AsyncPty(BaseProcess):
    """A command on a terminal.

    Iterating over it yields its output. Leaving its `with` block kills the command and every process that it started.
    """

    def __init__(self, api: Api, sandbox: Resource, body: wire.Process) -> None:
        super().__init__(api, sandbox, body)
        self._reader = OutputReader(api, self._resource)
        self._ended = False

    async def resize(self, cols: int, rows: int) -> None:
        await self._api.send(self._resource.call("resizeTerminal", wire.TerminalSize(cols=cols, rows=rows)))

    async def read(self, timeout: float | None = None) -> bytes:
        """Return the next output, or b"" once the command has ended. After `timeout`, raise the code `timeout`."""
        try:
            while not self._ended:
                event = await self._reader.next_event(time_limit(timeout))
                if data := output_of(event):
                    return data
                self._ended |= event["type"] == "exit"
        except AgentRunError:
            if not self._ended:  # another thread or task may just have left the `with` block
                raise
        return b""

    def __aiter__(self) -> AsyncPty:
        return self

    async def __anext__(self) -> bytes:
        if data := await self.read():
            return data
        raise StopAsyncIteration

    async def __aenter__(self) -> AsyncPty:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._ended = True
        await self._reader.close()
        with ignoring("not_found"):
            await self.remove()
