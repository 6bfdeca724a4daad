"""Reading a command's output from a stream of events."""

from __future__ import annotations

import base64
import math

import httpx

from . import _wire_generated as wire
from ._api import Api
from ._callbacks import OnBytes, notify
from ._errors import AgentRunError
from ._reply import Reply
from ._resource import Resource
from ._results import ExecResult, parse_exit

# By how many seconds a timeout may be late. This lets one stream serve timeouts that differ slightly.
_TIMEOUT_TOLERANCE = 0.5


def output_of(event: wire.Event) -> bytes:
    return base64.b64decode(event.get("data", ""))


class OutputCollector:
    """Gathers events into a result."""

    def __init__(self) -> None:
        self._streams = {"stdout": bytearray(), "stderr": bytearray()}
        self._truncated = False
        self.result: ExecResult | None = None

    async def add(self, event: wire.Event, on_stdout: OnBytes | None, on_stderr: OnBytes | None) -> None:
        kind = event["type"]
        if kind == "exit":
            stdout, stderr = map(bytes, self._streams.values())
            self.result = parse_exit(event, stdout, stderr, self._truncated)
        elif kind in self._streams:
            self._truncated |= "skipped" in event
            if data := output_of(event):
                self._streams[kind] += data
                await notify(on_stdout if kind == "stdout" else on_stderr, data)


class OutputReader:
    """Reads a background command's events. After a timeout or a failure, it continues from the same offsets."""

    def __init__(self, api: Api, process: Resource) -> None:
        self._api = api
        self._process = process
        self._offsets = {"stdout_offset": 0, "stderr_offset": 0}
        self._reply: Reply | None = None
        self._max_silence = math.inf

    async def next_event(self, timeout: float) -> wire.Event:
        if timeout <= 0:
            raise _still_running()
        try:
            event = await (await self._stream(timeout)).event()
        except BaseException as error:
            await self.close()
            if timeout < math.inf and isinstance(error.__cause__, httpx.ReadTimeout):
                raise _still_running() from None
            raise
        if event["type"] in ("stdout", "stderr"):
            self._offsets[f"{event['type']}_offset"] = event.get("offset", 0) + len(output_of(event))
        elif event["type"] == "exit":
            await self.close()
        return event

    async def close(self) -> None:
        reply, self._reply = self._reply, None
        if reply:
            await reply.close()

    async def _stream(self, timeout: float) -> Reply:
        # A stream's read timeout is fixed when it opens, so a different timeout needs a new stream.
        if self._reply is None or not timeout <= self._max_silence <= timeout + _TIMEOUT_TOLERANCE:
            await self.close()
            self._max_silence = timeout
            call = self._process.call("followProcess", query=self._offsets, max_silence=timeout)
            self._reply = await self._api.open(call)
        return self._reply


def _still_running() -> AgentRunError:
    return AgentRunError("timeout", "gave up waiting", "the process is still running", "Wait again, or kill it.")
