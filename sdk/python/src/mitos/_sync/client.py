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
from .._template import build, to_pool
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
        self._twin = _BlockingAgentRun(url, api_key, namespace, kubeconfig=kubeconfig, on_progress=on_progress)

    def list(self) -> builtins.list[Sandbox]:
        """List every sandbox, oldest first."""
        return [Sandbox._of(sandbox) for sandbox in finish(self._twin.list())]

    def workspace(self, name: str) -> Workspace:
        """Return a handle on a workspace, with no call."""
        return Workspace._of(self._twin.workspace(name))

    def list_workspaces(self) -> builtins.list[Workspace]:
        """List every workspace, by name."""
        return [Workspace._of(workspace) for workspace in finish(self._twin.list_workspaces())]

    sandbox = blocking_as(Sandbox._of, AsyncAgentRun.sandbox)
    from_name = blocking_as(Sandbox._of, AsyncAgentRun.from_name)
    checkpoints = blocking(AsyncAgentRun.checkpoints)
    remove_checkpoint = blocking(AsyncAgentRun.remove_checkpoint)
    create_workspace = blocking_as(Workspace._of, AsyncAgentRun.create_workspace)
    close = blocking(AsyncAgentRun.close)

    def __enter__(self) -> AgentRun:
        return self

    __exit__ = blocking(AsyncAgentRun.__aexit__)


class Template(Builder):
    __doc__ = Builder.__doc__

    def build(
        self, name: str, *, client: AgentRun | None = None, no_cache: bool = False, on_log: OnText | None = None
    ) -> TemplateInfo:
        """Build it, however long that takes. Its log goes to `on_log`, or else to the client's `on_progress`."""
        return finish(build(self, name, client._twin if client else _BlockingAgentRun, no_cache, on_log))

    def to_pool(self, name: str, replicas: int = 1, *, client: AgentRun | None = None) -> Json:
        """Give a SandboxPool object. A server is called only to upload what steps copy."""
        return finish(to_pool(self, name, replicas, client._twin if client else _BlockingAgentRun))
