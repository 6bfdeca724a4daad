"""Forwarding HTTP requests to a server in the guest."""

import httpx

from ._api import Api
from ._call import Call
from ._errors import unreachable
from ._resource import Resource


async def forward(api: Api, port: Resource, request: httpx.Request, max_silence: float) -> httpx.Response:
    """Send a request whose URL is as the guest sees it.

    httpx has already resolved any `..`, so the path cannot leave the port's route.
    """
    headers = {name: value for name, value in request.headers.items() if name != "host"}
    path = port.path("proxyPort", rest=request.url.raw_path.decode().removeprefix("/"))
    call = Call(request.method, path, content=request.read(), headers=headers, max_silence=max_silence)
    async with await api.exchange(call) as reply:
        if not reply.from_guest:
            raise await reply.error()
        body = await reply.read()
    try:
        return httpx.Response(reply.status, headers=reply.headers, content=body, request=request)
    except httpx.DecodingError as error:
        raise unreachable(f"port {request.url.port} of the sandbox", str(error)) from error
