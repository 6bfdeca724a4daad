"""The client of one server."""

from __future__ import annotations

import builtins
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import ClassVar, Literal

from . import _wire_generated as wire
from ._access import Secret, network_fields, secret_fields
from ._api import Api
from ._call import whole_seconds
from ._callbacks import OnText
from ._choice import Choice
from ._commits import Output, output_fields
from ._distribution import RegistryAuth, Transfer, parse_transfer
from ._errors import AgentRunError, ignoring
from ._image import resolve_image
from ._keys import ApiKey, Scope, key_id, parse_identity, parse_key, parse_keys
from ._models import (
    Checkpoint,
    TemplateInfo,
    checkpoint_id,
    parse_checkpoint,
    parse_checkpoints,
    parse_sandbox,
    parse_sandboxes,
    parse_template,
    parse_templates,
)
from ._pools import Autoscale, PoolInfo, parse_pool, parse_pools, resource_fields, size_fields
from ._resource import Resource
from ._revisions import parse_workspace
from ._runtime import Asyncio, Runtime
from ._sandbox import AsyncSandbox
from ._usage import Metering, parse_metering
from ._workspace import AsyncWorkspace, Named, workspace_name


class AsyncAgentRun:
    """Makes and finds sandboxes. Closing it drops its connections, and leaves the sandboxes running.

    `url` defaults to MITOS_URL. If that is not set, the client looks for a cluster that serves mitos, in `kubeconfig`,
    KUBECONFIG, this pod or ~/.kube/config. Otherwise it uses "local", a daemon on this machine that starts on demand.
    `api_key` defaults to MITOS_API_KEY, and then to the credentials file. Neither default is sent to a cluster.
    `namespace` defaults to the namespace of the context or the pod. It is an error unless the server is a cluster.
    `on_progress` receives reports of slow work, such as building an image. By default they go to stderr.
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

    # Sandboxes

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
        metadata: Mapping[str, str] | None = None,
    ) -> AsyncSandbox:
        """Make a sandbox from an image (by default "python"), a pool, a template or a checkpoint.

        The sandbox is usable on return. With `ready`, its Python interpreter has also answered, if it has one.
        `allow` adds to the allowlist of the template or checkpoint. Each of `secrets` becomes an environment variable.
        The sandbox gets a checkpoint's secrets only with `allow_secret_inheritance`.
        A `workspace` fills /workspace, and is committed when the sandbox ends. `outputs` apply to its commits.
        """
        body: wire.CreateRequest = {
            "image": resolve_image(os.fspath(image)) if image and not pool else None,
            "pool": pool,
            "template": template,
            "snapshot": None if snapshot is None else checkpoint_id(snapshot),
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
            "metadata": dict(metadata) if metadata else None,
        }
        # The first use of an image pulls or builds it, which can take any length of time.
        call = Resource().call("createSandbox", body, max_silence=math.inf)
        sandbox = AsyncSandbox(self._api, await self._api.fetch_idempotently(call, parse_sandbox))
        if ready:
            await _wait_for_interpreter(sandbox)
        return sandbox

    async def from_name(self, name: str) -> AsyncSandbox:
        """Find a sandbox by its name or id."""
        info = await self._api.fetch(Resource(id=name).call("getSandbox"), parse_sandbox)
        return AsyncSandbox(self._api, info)

    async def list(self) -> builtins.list[AsyncSandbox]:
        """List every sandbox, oldest first."""
        infos = await self._api.fetch(Resource().call("listSandboxes"), parse_sandboxes)
        return [AsyncSandbox(self._api, info) for info in infos]

    async def metering(self) -> Metering:
        """Report the host memory and disk that sandboxes use."""
        return await self._api.fetch(Resource().call("metering"), parse_metering)

    # Checkpoints

    async def checkpoints(self) -> builtins.list[Checkpoint]:
        """List every checkpoint, oldest first."""
        return await self._api.fetch(Resource().call("listCheckpoints"), parse_checkpoints)

    async def checkpoint_info(self, id: Checkpoint | str) -> Checkpoint:
        return await self._api.fetch(Resource(name=checkpoint_id(id)).call("getCheckpoint"), parse_checkpoint)

    async def remove_checkpoint(self, id: Checkpoint | str) -> None:
        """Delete a checkpoint. Sandboxes that were created from it keep running."""
        await self._api.send(Resource(name=checkpoint_id(id)).call("removeCheckpoint"))

    # Workspaces

    async def create_workspace(self, name: str) -> AsyncWorkspace:
        """Make an empty workspace."""
        call = Resource().call("createWorkspace", wire.WorkspaceRequest(name=name))
        info = await self._api.fetch(call, parse_workspace)
        return self.workspace(info.name)

    def workspace(self, name: str) -> AsyncWorkspace:
        """Return a handle on a workspace. This makes no request."""
        return AsyncWorkspace(self._api, name)

    async def list_workspaces(self) -> builtins.list[AsyncWorkspace]:
        """List every workspace, sorted by name."""
        return await self._api.fetch(
            Resource().call("listWorkspaces"),
            lambda body: [self.workspace(each["name"]) for each in body["workspaces"]],
        )

    # Templates. The Template class builds them.

    async def list_templates(self) -> builtins.list[TemplateInfo]:
        """List templates, sorted by name."""
        return await self._api.fetch(Resource().call("listTemplates"), parse_templates)

    async def template_info(self, name: str) -> TemplateInfo:
        return await self._api.fetch(Resource(name=name).call("getTemplate"), parse_template)

    async def remove_template(self, name: str) -> None:
        """Delete a template and the pool with the same name. Sandboxes of the template keep running."""
        await self._api.send(Resource(name=name).call("removeTemplate"))

    async def push_template(
        self, name: str, ref: str | None = None, *, credentials: RegistryAuth | None = None
    ) -> Transfer:
        """Copy a template to a registry, to another node or, by default, to the server's store."""
        body: wire.PushRequest = {"ref": ref, "credentials": credentials}
        return await self._api.fetch(
            Resource(name=name).call("pushTemplate", body, max_silence=math.inf), parse_transfer
        )

    async def pull_template(
        self, ref: str, *, name: str | None = None, credentials: RegistryAuth | None = None
    ) -> Transfer:
        """Copy a template to this server. `name` defaults to the last part of `ref`, without its tag."""
        body: wire.PullRequest = {"ref": ref, "name": name, "credentials": credentials}
        return await self._api.fetch(Resource().call("pullTemplate", body, max_silence=math.inf), parse_transfer)

    async def unpublish_template(self, name: str) -> None:
        """Delete a template from the server's store."""
        await self._api.send(Resource(name=name).call("unpublishTemplate"))

    # Pools

    async def create_pool(
        self,
        name: str,
        size: int | Autoscale = 1,
        *,
        image: str | os.PathLike[str] | None = None,
        template: str | None = None,
        cpu: int | str | None = None,
        memory: int | str | None = None,
        disk: int | str | None = None,
        isolation: Literal["hardware", "emulated"] | None = None,
    ) -> PoolInfo:
        """Create a pool that keeps `size` spare sandboxes of an `image` or a `template`. It fills in the background."""
        body: wire.PoolRequest = {
            "name": name,
            **size_fields(size),
            "image": resolve_image(os.fspath(image)) if image else None,
            "template": template,
            "resources": resource_fields(cpu, memory, disk),
            "isolation": isolation,
        }
        return await self._api.fetch(Resource().call("createPool", body, max_silence=math.inf), parse_pool)

    async def list_pools(self) -> builtins.list[PoolInfo]:
        """List pools, sorted by name."""
        return await self._api.fetch(Resource().call("listPools"), parse_pools)

    async def pool_info(self, name: str) -> PoolInfo:
        return await self._api.fetch(Resource(name=name).call("getPool"), parse_pool)

    async def scale_pool(self, name: str, size: int | Autoscale) -> PoolInfo:
        """Set how many spares a pool keeps."""
        return await self._api.fetch(Resource(name=name).call("scalePool", size_fields(size)), parse_pool)

    async def refresh_pool(self, name: str) -> PoolInfo:
        """Pull the pool's image tag again, and replace the pool's spares."""
        return await self._api.fetch(Resource(name=name).call("refreshPool", max_silence=math.inf), parse_pool)

    async def remove_pool(self, name: str) -> None:
        """Delete a pool and its spares. Sandboxes that were taken from the pool keep running."""
        await self._api.send(Resource(name=name).call("removePool"))

    # API keys

    async def whoami(self) -> ApiKey | None:
        """Describe this client's key. The server's operator has no key, and gets None."""
        return await self._api.fetch(Resource().call("whoami"), parse_identity)

    async def create_key(
        self,
        name: str | None = None,
        *,
        org: str | None = None,
        email: str | None = None,
        scopes: Sequence[Scope] | None = None,
        format: Literal["e2b"] | None = None,
        max_sandboxes: int | None = None,
        max_memory: int | str | None = None,
        requests_per_minute: int | None = None,
    ) -> ApiKey:
        """Issue an API key, by default for this client's org. Only this call returns the key's token."""
        body: wire.KeyRequest = {
            "name": name,
            "org": org,
            "email": email,
            "scopes": None if scopes is None else builtins.list(scopes),
            "format": format,
            "max_sandboxes": max_sandboxes,
            "max_memory": max_memory,
            "requests_per_minute": requests_per_minute,
        }
        return await self._api.fetch(Resource().call("createKey", body), parse_key)

    async def list_keys(self) -> builtins.list[ApiKey]:
        """List API keys, oldest first."""
        return await self._api.fetch(Resource().call("listKeys"), parse_keys)

    async def revoke_key(self, key: ApiKey | str) -> None:
        """Revoke a key, and the tokens of the sandboxes that it created. Those sandboxes keep running."""
        await self._api.send(Resource(name=key_id(key)).call("revokeKey"))


async def _wait_for_interpreter(sandbox: AsyncSandbox) -> None:
    try:
        with ignoring("KernelUnavailable"):
            await sandbox.eval("")
    except BaseException:
        with suppress(AgentRunError):
            await sandbox.terminate(force=True)  # the caller never gets a handle with which to end it
        raise
