"""The client of one server."""

from __future__ import annotations

import builtins
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import ClassVar, Literal

from ._access import Secret, network_fields, secret_fields
from ._api import Api
from ._call import Call, create_call, segment, whole_seconds
from ._callbacks import OnText
from ._choice import Choice
from ._commits import Output, output_fields
from ._errors import AgentRunError, ignoring
from ._image import resolve_image
from ._models import Checkpoint, checkpoint_id, parse_checkpoints, parse_sandbox, parse_sandboxes
from ._revisions import parse_workspace
from ._runtime import Asyncio, Runtime
from ._sandbox import AsyncSandbox
from ._workspace import AsyncWorkspace, Named, workspace_name


class AsyncAgentRun:
    """Makes and finds sandboxes. Closing it drops its connections, and leaves the sandboxes running.

    `url` is by default MITOS_URL, or else the cluster of `kubeconfig`, KUBECONFIG, this pod or ~/.kube/config if that
    serves mitos, or else "local": a daemon on this machine, started on first use.
    `api_key` is by default MITOS_API_KEY, or else that of the credentials file. A cluster is sent neither default.
    `namespace` is by default the context's or the pod's. It is an error with any server but such a cluster.
    `on_progress` is told of slow work, such as building an image. By default that goes to stderr.
    """

    _runtime: ClassVar[Runtime] = Asyncio()

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        namespace: str | None = None,
        *,
        kubeconfig: str | os.PathLike[str] | None = None,
        on_progress: OnText | None = None,
    ) -> None:
        self._api = Api(self._runtime, Choice(url, api_key, namespace, kubeconfig), on_progress)

    def __repr__(self) -> str:
        return f"<client of {self._api.choice}>"

    async def __aenter__(self) -> AsyncAgentRun:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._api.close()

    async def sandbox(
        self,
        image: str | os.PathLike[str] | None = None,
        *,
        pool: str | None = None,
        template: str | None = None,
        snapshot: Checkpoint | str | None = None,
        name: str | None = None,
        env: Mapping[str, str] | None = None,
        allow: Sequence[str] | None = None,
        secrets: Mapping[str, str | Secret] | None = None,
        allow_secret_inheritance: bool = False,
        workspace: Named | str | None = None,
        outputs: Sequence[Output] | None = None,
        cpu: int | str | None = None,
        memory: int | str | None = None,
        disk: int | str | None = None,
        isolation: Literal["hardware", "emulated"] | None = None,
        ttl: float | None = None,
        idle_timeout: float | None = None,
        on_idle: Literal["pause", "terminate"] | None = None,
        discard_memory: bool = False,
        ready: bool = False,
    ) -> AsyncSandbox:
        """Make a sandbox from an image (by default "python"), a pool, a template or a checkpoint.

        It is usable on return. With `ready`, its Python interpreter has also answered, if it has one.
        `allow` adds to what its template or checkpoint lets it reach. Each of `secrets` becomes a variable.
        It gets a checkpoint's secrets only with `allow_secret_inheritance`.
        A `workspace` fills /workspace, and is committed when the sandbox ends. `outputs` shape its commits.
        """
        body = {
            "image": resolve_image(os.fspath(image)) if image and not pool else None,
            "pool": pool,
            "template": template,
            "snapshot": snapshot and checkpoint_id(snapshot),
            "name": name,
            "env": dict(env) if env else None,
            "network": network_fields(allow) if allow else None,
            "secrets": secret_fields(secrets) if secrets else None,
            "allow_secret_inheritance": allow_secret_inheritance or None,
            "workspace": None if workspace is None else workspace_name(workspace),
            "outputs": output_fields(outputs),
            "cpu": cpu,
            "memory": memory,
            "disk": disk,
            "isolation": isolation,
            "ttl_seconds": whole_seconds(ttl),
            "idle_timeout_seconds": whole_seconds(idle_timeout),
            "on_idle": on_idle,
            "discard_memory": discard_memory,
        }
        sandbox = AsyncSandbox(self._api, await self._api.fetch_idempotently(create_call(body), parse_sandbox))
        if ready:
            await _wait_for_interpreter(sandbox)
        return sandbox

    async def from_name(self, name: str) -> AsyncSandbox:
        """Find a sandbox by its name or id."""
        info = await self._api.fetch(Call("GET", f"/v1/sandboxes/{segment(name)}"), parse_sandbox)
        return AsyncSandbox(self._api, info)

    async def list(self) -> builtins.list[AsyncSandbox]:
        """List every sandbox, oldest first."""
        infos = await self._api.fetch(Call("GET", "/v1/sandboxes"), parse_sandboxes)
        return [AsyncSandbox(self._api, info) for info in infos]

    async def checkpoints(self) -> builtins.list[Checkpoint]:
        """List every checkpoint, oldest first."""
        return await self._api.fetch(Call("GET", "/v1/snapshots"), parse_checkpoints)

    async def remove_checkpoint(self, id: Checkpoint | str) -> None:
        """Delete a checkpoint. Sandboxes that came from it run on."""
        await self._api.send(Call("DELETE", f"/v1/snapshots/{segment(checkpoint_id(id))}"))

    async def create_workspace(self, name: str) -> AsyncWorkspace:
        """Make an empty workspace."""
        info = await self._api.fetch(Call("POST", "/v1/workspaces", {"name": name}), parse_workspace)
        return self.workspace(info.name)

    def workspace(self, name: str) -> AsyncWorkspace:
        """Return a handle on a workspace, with no call."""
        return AsyncWorkspace(self._api, name)

    async def list_workspaces(self) -> builtins.list[AsyncWorkspace]:
        """List every workspace, by name."""
        return await self._api.fetch(
            Call("GET", "/v1/workspaces"), lambda body: [self.workspace(each["name"]) for each in body["workspaces"]]
        )


async def _wait_for_interpreter(sandbox: AsyncSandbox) -> None:
    try:
        with ignoring("KernelUnavailable"):
            await sandbox.eval("")
    except BaseException:
        with suppress(AgentRunError):
            await sandbox.terminate(force=True)  # the caller never gets it, and so could not
        raise
