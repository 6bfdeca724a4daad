"""Choosing the server: a URL, a cluster or the local daemon."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import partial

from ._endpoint import LOCAL, checked_url
from ._errors import invalid
from ._kube.cluster import Cluster, find_cluster
from ._runtime import Runtime
from ._single_flight import SingleFlight
from ._token import checked_token, find_token


@dataclass(frozen=True)
class Direct:
    """A server that is reached directly with a mitos token, not through a cluster."""

    url: str
    token: str = field(repr=False)


class Choice:
    """Selects the server.

    A server that is given by URL is known at once.
    Otherwise each use looks for a cluster, until one search ends without an error.
    """

    def __init__(
        self,
        url: str | None,
        api_key: str | None,
        namespace: str | None = None,
        kubeconfig: str | os.PathLike[str] | None = None,
    ) -> None:
        self._server: Direct | Cluster | None = None
        if url := url or os.environ.get("MITOS_URL"):
            self._server = _direct(checked_url(url), api_key, namespace, "url or MITOS_URL names the server")
        path = os.path.abspath(os.path.expanduser(kubeconfig)) if kubeconfig else None
        self._search = SingleFlight(partial(_search, checked_token(api_key or ""), namespace, path))

    def __str__(self) -> str:
        return self._server.url if self._server else "the cluster or the local daemon"

    async def server(self, runtime: Runtime) -> Direct | Cluster:
        if self._server is None:
            self._server = await self._search.run(runtime)
        return self._server


def _search(api_key: str, namespace: str | None, kubeconfig: str | None) -> Direct | Cluster:
    cluster = find_cluster(kubeconfig, namespace, api_key)
    return cluster or _direct(LOCAL, api_key, namespace, "no cluster that serves mitos.run is configured")


def _direct(url: str, api_key: str | None, namespace: str | None, why: str) -> Direct:
    if namespace:
        raise invalid(
            "namespace",
            f"it applies only to the cluster of a kubeconfig or a pod, and {why}",
            "Leave namespace out, or use the kubeconfig of a cluster that runs mitos, with no url or MITOS_URL.",
        )
    return Direct(url, find_token(api_key))
