"""Sending calls to a server."""

from __future__ import annotations

import json
import secrets
import ssl
import sys
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import httpx

from . import _wire_generated as wire
from ._call import Call
from ._callbacks import OnText, notify
from ._choice import Choice, Direct
from ._daemon import start_daemon
from ._endpoint import LOCAL, Endpoint
from ._errors import AgentRunError, ignoring
from ._kube.cluster import Cluster
from ._reply import EVENT_STREAM, Reply
from ._runtime import Runtime

T = TypeVar("T")

_CONNECT_TIMEOUT = 10
_LONGEST_SOCKET_TIMEOUT = 2**31 // 1000
_RETRY_DELAYS = (0.1, 0.3, 1.0)
_RATE_LIMIT_RETRIES = 3
_LONGEST_RATE_LIMIT_WAIT = 60


@dataclass(frozen=True)
class _Link:
    """An endpoint and its pool of connections."""

    endpoint: Endpoint
    transport: httpx.AsyncBaseTransport


class Api:
    """Sends calls to one server, and retries the calls that are safe to send again."""

    def __init__(
        self,
        runtime: Runtime,
        choice: Choice,
        on_progress: OnText | None = None,
        kept_connections: int = 32,
    ) -> None:
        self.runtime = runtime
        self.choice = choice
        self._on_progress = on_progress or _print_progress
        # Streams stay open for a long time, so a limit on connections could block every other call.
        self._limits = httpx.Limits(max_connections=None, max_keepalive_connections=kept_connections)
        self._link: _Link | None = None

    async def close(self) -> None:
        link, self._link = self._link, None
        if link:
            await link.transport.aclose()

    async def send(self, call: Call) -> None:
        """Make a call, and discard the body of the reply."""
        async with await self.open(call) as reply:
            await reply.read()

    async def fetch(
        self, call: Call, parse: Callable[[Any], T], on_event: Callable[[wire.Event], Awaitable[None]] | None = None
    ) -> T:
        """Make a call and parse its JSON reply. Events that come before the reply go to `on_event`."""
        async with await self.open(call) as reply:
            if reply.headers.get("Content-Type") == EVENT_STREAM:
                while (event := await reply.event())["type"] != "result":
                    await (on_event or self._report)(event)
                body = event["result"]
            else:
                body = await reply.json()
            with reply.parsing():
                return parse(body)

    async def fetch_idempotently(self, call: Call, parse: Callable[[Any], T]) -> T:
        """Like `fetch`, but retry if the reply is lost. An idempotency key keeps the work from being done twice."""
        call = replace(call, headers={"Idempotency-Key": secrets.token_urlsafe()})
        await self.choice.server(self.runtime)  # outside the retry loop, so that an unreachable cluster fails at once
        for delay in _RETRY_DELAYS:
            with ignoring("unreachable"):
                return await self.fetch(call, parse)
            await self.runtime.sleep(delay)
        return await self.fetch(call, parse)

    async def open(self, call: Call) -> Reply:
        """Make a call. Return the unread reply if it is a success, and raise its error otherwise."""
        reply = await self.exchange(
            replace(call, headers={"Accept": f"application/json, {EVENT_STREAM}", **call.headers})
        )
        if reply.status >= 300:
            async with reply:
                raise await reply.error()
        return reply

    async def exchange(self, call: Call) -> Reply:
        """Make a call, and return the unread reply, whatever its status.

        After a rate limit, wait and retry, unless the body is a stream.
        """
        for _ in range(0 if isinstance(call.content, Iterator) else _RATE_LIMIT_RETRIES):
            reply = await self._deliver(call)
            if (seconds := reply.retry_after) is None:
                return reply
            await reply.close()
            await self.runtime.sleep(min(seconds, _LONGEST_RATE_LIMIT_WAIT))
        return await self._deliver(call)

    async def _deliver(self, call: Call) -> Reply:
        server = await self.choice.server(self.runtime)
        if isinstance(server, Cluster):
            return await self._deliver_to_cluster(server, call)
        link = self._link or await self._connect(server)
        try:
            return await self._exchange(link, call)
        except AgentRunError as error:
            if server.url != LOCAL or not isinstance(error.__cause__, httpx.ConnectError):
                raise
        # The local daemon has stopped, so start it again. Nothing was sent, so any call is safe to repeat.
        if self._link is link:
            await self.close()
        return await self._exchange(self._link or await self._connect(server), call)

    async def _deliver_to_cluster(self, cluster: Cluster, call: Call) -> Reply:
        gateway = await cluster.gateway(self.runtime)
        reply = await self._exchange(self._link_to(gateway), call)
        if reply.status != 401 or reply.from_guest:
            return reply
        # The credentials may have been rotated before they expired. The call was not served, so it is safe to repeat.
        async with reply:
            refusal = await reply.error()
        renewed = await cluster.gateway(self.runtime, refused=gateway)
        if renewed is gateway or isinstance(call.content, Iterator):
            raise refusal
        return await self._exchange(self._link_to(renewed), call)

    async def _connect(self, server: Direct) -> _Link:
        url = server.url
        if url == LOCAL:
            url, notes = await self.runtime.offload(start_daemon)
            for note in notes:
                await notify(self._on_progress, note)
        return self._link or self._link_to(Endpoint(url, server.token))  # another task may have connected first

    def _link_to(self, endpoint: Endpoint) -> _Link:
        """Do not close the old link, because streams may be using it. It is freed when the last stream ends."""
        link = self._link
        if link is None or link.endpoint is not endpoint:
            link = self._link = _Link(endpoint, self.runtime.transport(limits=self._limits, **endpoint.options))
        return link

    async def _exchange(self, link: _Link, call: Call) -> Reply:
        try:
            response = await link.transport.handle_async_request(self._request(link.endpoint, call))
        except (httpx.TransportError, ssl.SSLError) as error:
            raise link.endpoint.failure(error) from error
        return Reply(link.endpoint, response)

    def _request(self, endpoint: Endpoint, call: Call) -> httpx.Request:
        headers, content = httpx.Headers(call.headers), call.content
        headers.pop("Authorization", None)  # the server would read a guest's credentials as the API token
        headers.update(endpoint.headers)
        if call.json is not None:
            headers["Content-Type"] = "application/json"
            content = json.dumps({name: value for name, value in call.json.items() if value is not None}).encode()
        max_silence = call.max_silence if call.max_silence < _LONGEST_SOCKET_TIMEOUT else None
        return httpx.Request(
            call.method,
            endpoint.base + call.path,
            params=call.query,
            headers=headers,
            content=self.runtime.body(content) if isinstance(content, Iterator) else content,
            extensions={"timeout": httpx.Timeout(max_silence, connect=_CONNECT_TIMEOUT).as_dict()},
        )

    async def _report(self, event: wire.Event) -> None:
        if event["type"] == "progress":
            await notify(self._on_progress, event["message"])


def _print_progress(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
