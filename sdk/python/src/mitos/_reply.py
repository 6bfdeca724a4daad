"""Replies, read as they arrive."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

import httpx

from . import _wire_generated as wire
from ._call import Json
from ._endpoint import Endpoint
from ._errors import AgentRunError, parse_error

EVENT_STREAM = "application/x-ndjson"


class Reply:
    def __init__(self, endpoint: Endpoint, response: httpx.Response) -> None:
        self.status = response.status_code
        self.headers = response.headers
        self._endpoint = endpoint
        self._stream = cast(httpx.AsyncByteStream, response.stream)
        self._chunks = aiter(self._stream)
        self._unread = b""

    async def __aenter__(self) -> Reply:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def from_guest(self) -> bool:
        """The API adds this header to every reply from a guest, so a reply without it is the API's own."""
        return "sandbox" in self.headers.get_list("Content-Security-Policy", split_commas=True)

    @property
    def retry_after(self) -> int | None:
        """The seconds to wait, if a rate limit kept the call from being served."""
        seconds = self.headers.get("Retry-After", "")
        return int(seconds) if self.status == 429 and not self.from_guest and seconds.isdecimal() else None

    async def close(self) -> None:
        await self._stream.aclose()

    async def chunk(self) -> bytes:
        """Return the next piece of the body, which is empty only at its end."""
        try:
            return await anext(self._chunks, b"")
        except (httpx.TransportError, OSError) as error:
            raise self._endpoint.failure(error) from error

    async def read(self) -> bytes:
        chunks = []
        while chunk := await self.chunk():
            chunks.append(chunk)
        return b"".join(chunks)

    async def json(self) -> Json:
        body = await self.read()
        with self.parsing():
            return dict(json.loads(body))

    async def error(self) -> AgentRunError:
        """Read a reply that is not a success, and return its error."""
        body = await self.read()
        with suppress(ValueError, KeyError, TypeError):
            return parse_error(json.loads(body)["error"])
        return self._endpoint.unexpected_reply(self.status, body)

    async def event(self) -> wire.Event:
        """Return the next event of a stream, or raise the error that it holds."""
        line = await self._line()
        with self.parsing():
            event = cast(wire.Event, dict(json.loads(line)))
            if event["type"] == "error":
                raise parse_error(event["error"])
        if event["type"] in ("exit", "result"):
            await self.read()  # a connection is reused only if its reply was read to the end
        return event

    @contextmanager
    def parsing(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, KeyError, TypeError) as error:
            raise self._endpoint.unreachable(
                f"it answered {self.status}, but not in the format of the mitos API"
            ) from error

    async def _line(self) -> bytes:
        pieces = []
        while True:
            piece, newline, self._unread = self._unread.partition(b"\n")
            pieces.append(piece)
            if newline:
                return b"".join(pieces)
            self._unread = await self.chunk()
            if not self._unread:
                raise self._endpoint.unreachable("the stream ended early")
