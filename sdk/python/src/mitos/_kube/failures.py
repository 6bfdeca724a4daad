"""Converting the Kubernetes API server's own failures to AgentRunError."""

from __future__ import annotations

import json
from contextlib import suppress

from .._errors import AgentRunError

_LOCAL = "or set MITOS_URL=local to use a daemon on this machine."
DEFAULT_REMEDY = f"Fix the kubeconfig or the cluster, {_LOCAL}"

_LONGEST_MESSAGE = 500


def no_answer(server: str, cause: str) -> AgentRunError:
    return AgentRunError("unreachable", f"no complete reply from the cluster at {server}", cause, DEFAULT_REMEDY)


def discovery_error(server: str, status: int, body: bytes) -> AgentRunError:
    cause = _cause(status, body)
    if status == 429:
        return AgentRunError("rate_limited", f"the cluster at {server} is busy", cause, "Wait, and try again.")
    if status not in (401, 403):
        return no_answer(server, cause)
    code = "unauthorized" if status == 401 else "forbidden"
    return AgentRunError(code, f"the cluster at {server} refused your credentials", cause, DEFAULT_REMEDY)


def gateway_error(server: str, namespace: str, status: int, body: bytes) -> AgentRunError:
    if status == 403:
        return AgentRunError(
            "forbidden",
            f"you may not use mitos in the namespace {namespace}",
            _cause(status, body),
            f"Ask the cluster's administrator for the ClusterRole `mitos-user` in the namespace {namespace}.",
        )
    if status in (404, 502, 503, 504):
        return AgentRunError(
            "unreachable",
            f"the mitos controller is not serving at {server}",
            _cause(status, body),
            f"Check that mitos-controller runs in the cluster, {_LOCAL}",
        )
    return discovery_error(server, status, body)


def _cause(status: int, body: bytes) -> str:
    """Only a Kubernetes Status is quoted. Other text may come from a proxy that echoes the request's headers."""
    cause = f"the API server answered {status}"
    with suppress(ValueError, KeyError, TypeError):
        fields = json.loads(body)
        if fields["kind"] == "Status" and fields["message"]:
            return f"{cause}: {fields['message'][:_LONGEST_MESSAGE]}"
    return cause
