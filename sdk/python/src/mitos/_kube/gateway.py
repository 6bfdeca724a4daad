"""The mitos gateway, to which the Kubernetes API server forwards /v1 requests."""

from __future__ import annotations

from contextlib import suppress
from importlib.util import find_spec

import httpx

from .._endpoint import Endpoint, is_http_url
from .._errors import AgentRunError
from .config import Context
from .credentials import Credentials, impersonation
from .failures import gateway_error, no_answer
from .section import Section
from .tls import tls_for


class Gateway(Endpoint):
    """The endpoint of one namespace's gateway, for one set of credentials."""

    def __init__(self, context: Context, credentials: Credentials, api_key: str) -> None:
        super().__init__(server_url(context.cluster), proxy=_proxy(context.cluster))
        self.credentials = credentials
        self._namespace = context.namespace
        self.base += f"/apis/gateway.mitos.run/v1/namespaces/{context.namespace}/gateways/default/proxy"
        self.options["verify"] = tls_for(context, credentials)
        own = [("Authorization", credentials.authorization), ("X-Mitos-Token", api_key)]
        self.headers = httpx.Headers([pair for pair in own if pair[1]] + impersonation(context.user), encoding="utf-8")

    def unreachable(self, cause: str) -> AgentRunError:
        return no_answer(self.url, cause)

    def unexpected_reply(self, status: int, body: bytes) -> AgentRunError:
        return gateway_error(self.url, self._namespace, status, body)


def server_url(cluster: Section) -> str:
    server = cluster.text("server").strip()
    server = (server if "://" in server else f"https://{server}").rstrip("/")
    if not is_http_url(server) or "?" in server or "#" in server:
        raise cluster.error("server is not of the form https://HOST:PORT")
    return server


def _proxy(cluster: Section) -> httpx.Proxy | None:
    if not (url := cluster.text("proxy-url")):
        return None
    if url.startswith("socks5") and not find_spec("socksio"):
        raise cluster.error("proxy-url is a SOCKS proxy", "Run `pip install 'httpx[socks]'`, or set MITOS_URL=local.")
    with suppress(ValueError, httpx.InvalidURL):
        return httpx.Proxy(url)
    raise cluster.error("proxy-url is not a valid proxy URL")
