"""Sending a template to a server."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial
from pathlib import Path

from . import _wire_generated as wire
from ._api import Api
from ._archive import pack_entries
from ._builder import Builder
from ._call import SNAPSHOT_MAX_SILENCE, Json
from ._callbacks import OnText, notify
from ._client import AsyncAgentRun
from ._context import IMAGE_CONTEXT, select
from ._models import TemplateInfo, parse_template
from ._resource import Resource

_API_NAMES = {
    "buildArgs": "build_args",
    "buildSteps": "build_steps",
    "forkPolicy": "fork_policy",
    "mountPath": "mount_path",
    "namedContexts": "named_contexts",
    "wholeContext": "whole_context",
}

# The values of a Dockerfile's secret or ssh mounts, by ID.
BuildSecrets = Mapping[str, str | bytes]


class AsyncTemplate(Builder):
    __doc__ = Builder.__doc__

    async def build(
        self,
        name: str,
        *,
        client: AsyncAgentRun | None = None,
        no_cache: bool = False,
        on_log: OnText | None = None,
        secrets: BuildSecrets | None = None,
        ssh_keys: BuildSecrets | None = None,
    ) -> TemplateInfo:
        """Build the template, with no timeout. The log goes to `on_log`, or else to the client's `on_progress`.

        `secrets` and `ssh_keys` are for a Dockerfile's secret and ssh mounts. They are never stored.
        """
        return await build(self, request_of(name, no_cache, secrets, ssh_keys), client or AsyncAgentRun, on_log)

    async def to_pool(self, name: str, replicas: int = 1, *, client: AsyncAgentRun | None = None) -> Json:
        """Return a SandboxPool object. The server is called only to upload the files that copy steps need."""
        return await to_pool(self, name, replicas, client or AsyncAgentRun)


# Either the caller's client, or the class from which to make a temporary client.
_Client = AsyncAgentRun | type[AsyncAgentRun]


def request_of(name: str, no_cache: bool, secrets: BuildSecrets | None, ssh_keys: BuildSecrets | None) -> Json:
    """Return the fields of a build request that are not part of the template's spec."""
    return {"name": name, "no_cache": no_cache, "secrets": _in_base64(secrets), "ssh_keys": _in_base64(ssh_keys)}


def _in_base64(secrets: BuildSecrets | None) -> Json | None:
    if not secrets:
        return None
    raw = {name: value.encode() if isinstance(value, str) else value for name, value in secrets.items()}
    return {name: base64.b64encode(value).decode() for name, value in raw.items()}


async def build(builder: Builder, request: Json, client: _Client, on_log: OnText | None) -> TemplateInfo:
    async def log(event: wire.Event) -> None:
        if event["type"] == "progress":
            await notify(on_log, event["message"])

    spec = builder.to_spec()
    async with _using(client) as run:
        await _upload_contexts(run._api, builder._folder, spec)
        volumes = [_for_api(volume) for volume in spec.get("volumes", ())]
        body = {**_for_api(spec), "volumes": volumes or None, **request}
        call = Resource().call("buildTemplate", body, max_silence=math.inf)
        return await run._api.fetch(call, parse_template, log if on_log else None)


async def to_pool(builder: Builder, name: str, replicas: int, client: _Client) -> Json:
    spec = builder.to_spec()
    if _sources(spec):
        async with _using(client) as run:
            await _upload_contexts(run._api, builder._folder, spec)
    return {
        "apiVersion": "mitos.run/v1alpha1",
        "kind": "SandboxPool",
        "metadata": {"name": name},
        "spec": {"template": spec, "replicas": replicas},
    }


def _using(client: _Client) -> AbstractAsyncContextManager[AsyncAgentRun]:
    return client() if isinstance(client, type) else nullcontext(client)


def _sources(spec: Json) -> list[str]:
    if "dockerfile" in spec:
        return ["."]
    return [step["copy"]["src"] for step in spec.get("buildSteps", ()) if "copy" in step]


def _for_api(fields: Json) -> Json:
    return {_API_NAMES.get(name, name): value for name, value in fields.items()}


async def _upload_contexts(api: Api, folder: Path, spec: Json) -> None:
    """Upload the files that a spec's steps read, and put their digests into the spec."""
    if sources := _sources(spec):
        spec["context"] = await _upload(api, folder, sources)
    if "dockerfile" in spec:
        spec["wholeContext"] = True
    for name, source in spec.get("namedContexts", {}).items():
        if not source.startswith(IMAGE_CONTEXT):
            spec["namedContexts"][name] = await _upload(api, Path(source), ["."])


async def _upload(api: Api, folder: Path, sources: list[str]) -> str:
    archive = pack_entries(folder, await api.runtime.offload(partial(select, folder, sources)))
    headers = {"Content-Type": "application/x-tar"}
    call = Resource().call("addContext", content=archive, headers=headers, max_silence=SNAPSHOT_MAX_SILENCE)
    return await api.fetch(call, lambda body: str(body["digest"]))
