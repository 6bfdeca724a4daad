"""The client of one server, and the templates that it builds."""

from __future__ import annotations

import builtins
import os

from .._blocking import Facade, blocking, blocking_as, finish
from .._builder import Builder
from .._call import Json
from .._callbacks import OnText
from .._client import AsyncAgentRun
from .._models import TemplateInfo
from .._runtime import Blocking
from .._template import BuildSecrets, build, request_of, to_pool
from .files import Workspace
from .sandbox import Sandbox


class _BlockingAgentRun(AsyncAgentRun):
    _runtime = Blocking()


class AgentRun(Facade[AsyncAgentRun]):
    __doc__ = AsyncAgentRun.__doc__

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        namespace: str | None = None,
        *,
        kubeconfig: str | os.PathLike[str] | None = None,
        on_progress: OnText | None = None,
    ) -> None:
        self._inner = _BlockingAgentRun(url, api_key, namespace, kubeconfig=kubeconfig, on_progress=on_progress)

    def list(self) -> builtins.list[Sandbox]:
        """List every sandbox, oldest first."""
        return [Sandbox._of(sandbox) for sandbox in finish(self._inner.list())]

    def workspace(self, name: str) -> Workspace:
        """Return a handle on a workspace. This makes no request."""
        return Workspace._of(self._inner.workspace(name))

    def list_workspaces(self) -> builtins.list[Workspace]:
        """List every workspace, sorted by name."""
        return [Workspace._of(workspace) for workspace in finish(self._inner.list_workspaces())]

    sandbox = blocking_as(Sandbox._of, AsyncAgentRun.sandbox)
    from_name = blocking_as(Sandbox._of, AsyncAgentRun.from_name)
    checkpoints = blocking(AsyncAgentRun.checkpoints)
    remove_checkpoint = blocking(AsyncAgentRun.remove_checkpoint)
    create_workspace = blocking_as(Workspace._of, AsyncAgentRun.create_workspace)
    metering = blocking(AsyncAgentRun.metering)
    checkpoint_info = blocking(AsyncAgentRun.checkpoint_info)
    list_templates = blocking(AsyncAgentRun.list_templates)
    template_info = blocking(AsyncAgentRun.template_info)
    remove_template = blocking(AsyncAgentRun.remove_template)
    push_template = blocking(AsyncAgentRun.push_template)
    pull_template = blocking(AsyncAgentRun.pull_template)
    unpublish_template = blocking(AsyncAgentRun.unpublish_template)
    create_pool = blocking(AsyncAgentRun.create_pool)
    list_pools = blocking(AsyncAgentRun.list_pools)
    pool_info = blocking(AsyncAgentRun.pool_info)
    scale_pool = blocking(AsyncAgentRun.scale_pool)
    refresh_pool = blocking(AsyncAgentRun.refresh_pool)
    remove_pool = blocking(AsyncAgentRun.remove_pool)
    whoami = blocking(AsyncAgentRun.whoami)
    create_key = blocking(AsyncAgentRun.create_key)
    list_keys = blocking(AsyncAgentRun.list_keys)
    revoke_key = blocking(AsyncAgentRun.revoke_key)
    close = blocking(AsyncAgentRun.close)

    def __enter__(self) -> AgentRun:
        return self

    __exit__ = blocking(AsyncAgentRun.__aexit__)


class Template(Builder):
    __doc__ = Builder.__doc__

    def build(
        self,
        name: str,
        *,
        client: AgentRun | None = None,
        no_cache: bool = False,
        on_log: OnText | None = None,
        secrets: BuildSecrets | None = None,
        ssh_keys: BuildSecrets | None = None,
    ) -> TemplateInfo:
        """Build the template, with no timeout. The log goes to `on_log`, or else to the client's `on_progress`.

        `secrets` and `ssh_keys` are for a Dockerfile's secret and ssh mounts. They are never stored.
        """
        request = request_of(name, no_cache, secrets, ssh_keys)
        return finish(build(self, request, client._inner if client else _BlockingAgentRun, on_log))

    def to_pool(self, name: str, replicas: int = 1, *, client: AgentRun | None = None) -> Json:
        """Return a SandboxPool object. The server is called only to upload the files that copy steps need."""
        return finish(to_pool(self, name, replicas, client._inner if client else _BlockingAgentRun))
