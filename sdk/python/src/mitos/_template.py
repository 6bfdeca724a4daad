"""Sending a template to a server."""

from __future__ import annotations

import math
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
from ._context import select
from ._models import TemplateInfo, parse_template
from ._resource import Resource

_API_NAMES = {"buildSteps": "build_steps", "mountPath": "mount_path", "forkPolicy": "fork_policy"}


class AsyncTemplate(Builder):
    __doc__ = Builder.__doc__

    async def build(
        self, name: str, *, client: AsyncAgentRun | None = None, no_cache: bool = False, on_log: OnText | None = None
    ) -> TemplateInfo:
        """Build the template, with no timeout. The log goes to `on_log`, or else to the client's `on_progress`."""
        return await build(self, name, client or AsyncAgentRun, no_cache, on_log)

    async def to_pool(self, name: str, replicas: int = 1, *, client: AsyncAgentRun | None = None) -> Json:
        """Return a SandboxPool object. The server is called only to upload the files that copy steps need."""
        return await to_pool(self, name, replicas, client or AsyncAgentRun)


# Either the caller's client, or the class from which to make a temporary client.
_Client = AsyncAgentRun | type[AsyncAgentRun]


async def build(builder: Builder, name: str, client: _Client, no_cache: bool, on_log: OnText | None) -> TemplateInfo:
    async def log(event: wire.Event) -> None:
        if event["type"] == "progress":
            await notify(on_log, event["message"])

    spec = builder.to_spec()
    async with _using(client) as run:
        if sources := _sources(spec):
            spec["context"] = await _upload(run._api, builder._folder, sources)
        volumes = [_for_api(volume) for volume in spec.get("volumes", ())]
        body = {**_for_api(spec), "volumes": volumes or None, "name": name, "no_cache": no_cache}
        call = Resource().call("buildTemplate", body, max_silence=math.inf)
        return await run._api.fetch(call, parse_template, log if on_log else None)


async def to_pool(builder: Builder, name: str, replicas: int, client: _Client) -> Json:
    spec = builder.to_spec()
    if sources := _sources(spec):
        async with _using(client) as run:
            spec["context"] = await _upload(run._api, builder._folder, sources)
    return {
        "apiVersion": "mitos.run/v1alpha1",
        "kind": "SandboxPool",
        "metadata": {"name": name},
        "spec": {"template": spec, "replicas": replicas},
    }


def _using(client: _Client) -> AbstractAsyncContextManager[AsyncAgentRun]:
    return client() if isinstance(client, type) else nullcontext(client)


def _sources(spec: Json) -> list[str]:
    return [step["copy"]["src"] for step in spec.get("buildSteps", ()) if "copy" in step]


def _for_api(fields: Json) -> Json:
    return {_API_NAMES.get(name, name): value for name, value in fields.items()}


async def _upload(api: Api, folder: Path, sources: list[str]) -> str:
    archive = pack_entries(folder, await api.runtime.offload(partial(select, folder, sources)))
    headers = {"Content-Type": "application/x-tar"}
    call = Resource().call("addContext", content=archive, headers=headers, max_silence=SNAPSHOT_MAX_SILENCE)
    return await api.fetch(call, lambda body: str(body["digest"]))
