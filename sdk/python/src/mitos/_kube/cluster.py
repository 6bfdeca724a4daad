"""A cluster that serves mitos."""

from __future__ import annotations

import re
import ssl
import threading
import time
from concurrent import futures
from dataclasses import replace

import httpx

from .._errors import invalid
from .._runtime import Runtime
from .._single_flight import SingleFlight
from .config import Context, find_context
from .credentials import Credentials, load_credentials
from .failures import discovery_error
from .gateway import Gateway, server_url

_DISCOVERY_TIMEOUT = 3


class Cluster:
    """A cluster, with credentials that are reloaded when they expire. The constructor does blocking I/O."""

    def __init__(self, context: Context, api_key: str) -> None:
        self.url = server_url(context.cluster)
        self._context = context
        self._api_key = api_key
        self._gateway = Gateway(context, self._credentials(), api_key)
        self._expires = self._gateway.credentials.expires
        self._renewal = SingleFlight(self._renew)

    async def gateway(self, runtime: Runtime, refused: object = None) -> Gateway:
        """Return the same Gateway as long as the credentials are the same.

        If the server has rejected a Gateway's credentials, pass that Gateway as `refused` to reload them.
        """
        if refused is self._gateway or time.time() >= self._expires:
            await self._renewal.run(runtime)
        return self._gateway

    def serves_mitos(self) -> bool:
        # A DNS lookup has no timeout. The request runs in a thread, so that this method can stop waiting for it.
        answer: futures.Future[httpx.Response] = futures.Future()
        threading.Thread(target=self._discover, args=(answer,), daemon=True).start()
        try:
            response = answer.result(_DISCOVERY_TIMEOUT)
        except (futures.TimeoutError, httpx.TimeoutException):
            raise self._gateway.unreachable(f"it did not answer within {_DISCOVERY_TIMEOUT} s") from None
        except (httpx.HTTPError, ssl.SSLError) as error:
            raise self._gateway.failure(error) from error
        if response.status_code not in (200, 404):
            raise discovery_error(self.url, response.status_code, response.content)
        return response.status_code == 200

    def _discover(self, answer: futures.Future[httpx.Response]) -> None:
        try:
            transport = httpx.HTTPTransport(**self._gateway.options)
            with httpx.Client(transport=transport, timeout=_DISCOVERY_TIMEOUT, trust_env=False) as client:
                answer.set_result(client.get(f"{self.url}/apis/mitos.run/v1alpha1", headers=self._gateway.headers))
        except Exception as error:
            answer.set_exception(error)

    def _credentials(self) -> Credentials:
        # Like kubectl, send no credentials over plain HTTP.
        # Such a server is usually `kubectl proxy`, which adds its own credentials.
        return load_credentials(self._context) if httpx.URL(self.url).scheme == "https" else Credentials()

    def _renew(self) -> None:
        credentials = self._credentials()
        if credentials != self._gateway.credentials:
            self._gateway = Gateway(self._context, credentials, self._api_key)
        self._expires = credentials.expires


def find_cluster(kubeconfig: str | None, namespace: str | None, api_key: str) -> Cluster | None:
    """Return the configured cluster, or None if there is none or it does not serve mitos. This blocks."""
    context = find_context(kubeconfig)
    if context is None:
        return None
    namespace = namespace or context.namespace or "default"
    if not re.fullmatch("[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?", namespace):
        raise invalid("namespace", "it is not a DNS label", "Correct the namespace argument, or the context's.")
    cluster = Cluster(replace(context, namespace=namespace), api_key)
    return cluster if cluster.serves_mitos() else None
