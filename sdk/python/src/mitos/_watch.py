"""Watching a folder for changes."""

from __future__ import annotations

from ._errors import AgentRunError
from ._models import FileChange
from ._reply import Reply


class AsyncWatch:
    """Iterating yields changes, until the watch is closed or its folder is removed."""

    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._closed = False

    async def close(self) -> None:
        """End the watch. This also wakes another thread or task that is waiting on it."""
        self._closed = True
        await self._reply.close()

    def __aiter__(self) -> AsyncWatch:
        return self

    async def __anext__(self) -> FileChange:
        while not self._closed:
            try:
                event = await self._reply.event()
            except AgentRunError:
                if self._closed:
                    break
                await self.close()
                raise
            if event["type"] == "change":
                return FileChange(event["change"]["op"], event["change"]["path"])
            if event["type"] == "result":
                await self.close()
        raise StopAsyncIteration

    async def __aenter__(self) -> AsyncWatch:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
