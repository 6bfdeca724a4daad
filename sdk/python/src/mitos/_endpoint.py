"""How to connect to a server."""

from __future__ import annotations

import ipaddress
import os
import socket
import urllib.request
import weakref
from contextlib import suppress
from typing import Any

import httpx

from ._errors import AgentRunError, invalid, unreachable

LOCAL = "local"
_UNIX = "unix://"
_LONGEST_SOCKET_PATH = 100

# TCP keepalives detect a vanished peer within a minute, even on a stream that is allowed to stay silent.
_KEEPALIVE = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
    (socket.IPPROTO_TCP, getattr(socket, option), value)
    for option, value in {"TCP_KEEPIDLE": 15, "TCP_KEEPALIVE": 15, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 4}.items()
    if hasattr(socket, option)
]


def is_http_url(text: str) -> bool:
    with suppress(httpx.InvalidURL):
        url = httpx.URL(text)
        return url.scheme in ("http", "https") and bool(url.host) and not url.userinfo and (url.port or 0) < 2**16
    return False


def checked_url(server: str) -> str:
    server = server.strip()
    if server == LOCAL or server.startswith(_UNIX):
        return server
    if is_http_url(server):
        return server.rstrip("/")
    # The error does not quote the URL, since it may hold a password.
    raise invalid(
        "server URL",
        "it is not in a supported format",
        "Set url or MITOS_URL to http://HOST:PORT, https://HOST, unix://PATH or local.",
    )


class Endpoint:
    """What httpx needs to reach a server: a base URL, the headers of each request, and transport options."""

    def __init__(self, url: str, token: str = "", proxy: httpx.Proxy | None = None) -> None:
        self.url = url
        self.headers = httpx.Headers({"Authorization": f"Bearer {token}"} if token else {})
        self.options: dict[str, Any]
        if url.startswith(_UNIX):
            self.base = "http://localhost"
            self.options = {"uds": self._shortened(url.removeprefix(_UNIX))}
        else:
            self.base = url
            self.options = {"socket_options": _KEEPALIVE, "proxy": proxy or _proxy_for(httpx.URL(url))}

    def unreachable(self, cause: str) -> AgentRunError:
        return unreachable(self.url, cause)

    def failure(self, error: Exception) -> AgentRunError:
        """Explain a failure of the connection."""
        return self.unreachable(str(error) or type(error).__name__)

    def unexpected_reply(self, status: int, body: bytes) -> AgentRunError:
        """Explain a reply that is not from mitos."""
        return self.unreachable(f"it answered {status}, but not in the format of the mitos API")

    def _shortened(self, path: str) -> str:
        """Kernels limit a socket's path to about 100 bytes. Reach a longer path through a descriptor of its folder."""
        if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
            return path
        folder, name = os.path.split(path)
        try:
            descriptor = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise self.failure(error) from error
        weakref.finalize(self, os.close, descriptor)
        return f"/proc/self/fd/{descriptor}/{name}"


def _proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    proxy = urllib.request.getproxies().get(url.scheme)
    if not proxy or _is_this_machine(url.host) or urllib.request.proxy_bypass(url.netloc.decode()):
        return None
    try:
        return httpx.Proxy(proxy if "://" in proxy else f"http://{proxy}")
    except (ValueError, httpx.InvalidURL):
        variable = f"{url.scheme.upper()}_PROXY"
        raise invalid(
            "proxy", f"{variable} is not a valid proxy URL", "Set it to http://HOST:PORT, or unset it."
        ) from None


def _is_this_machine(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified
