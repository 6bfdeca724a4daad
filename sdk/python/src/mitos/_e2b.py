"""E2B's names and defaults, so that simple E2B programs work after a change of import."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypedDict, overload

from . import _wire_generated as wire
from ._access import Secret, network_fields, secret_fields
from ._api import Api
from ._call import DEFAULT_TIMEOUT, whole_seconds
from ._callbacks import OnText, decoding
from ._choice import Choice
from ._models import SandboxInfo, parse_sandbox
from ._process import AsyncProcess
from ._resource import Resource
from ._results import ExecResult
from ._runtime import Runtime

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._sandbox import AsyncSandbox

# Programs written for E2B often rely on this default lifetime to end their sandboxes.
DEFAULT_LIFETIME = 300
_PACKS = {None: "python", "base": "python", "code-interpreter-v1": "python", "python": "python", "shell": "shell"}


async def create_without_client(
    runtime: Runtime,
    template: str | None,
    timeout: float | None,
    envs: Mapping[str, str] | None,
    allow: Sequence[str] | None,
    secrets: Mapping[str, str | Secret] | None,
    url: str | None,
    api_key: str | None,
) -> tuple[Api, SandboxInfo]:
    api = Api(runtime, Choice(url, api_key), kept_connections=0)  # nothing would close idle connections
    body: wire.CreateRequest = {
        "image": _PACKS.get(template),
        "template": None if template in _PACKS else template,
        "ttl_seconds": whole_seconds(timeout),
        "env": dict(envs) if envs else None,
        "network": network_fields(allow) if allow else None,
        "secrets": secret_fields(secrets) if secrets else None,
    }
    call = Resource().call("createSandbox", body, max_silence=math.inf)
    return api, await api.fetch_idempotently(call, parse_sandbox)


class RunOptions(TypedDict, total=False):
    envs: Mapping[str, str] | None
    cwd: str | None
    user: str | None
    on_stdout: OnText | None
    on_stderr: OnText | None
    timeout: float | None


class AsyncCommands:
    def __init__(self, sandbox: AsyncSandbox) -> None:
        self._sandbox = sandbox

    @overload
    async def run(self, cmd: str, background: Literal[False] = False, **options: Unpack[RunOptions]) -> ExecResult: ...

    @overload
    async def run(self, cmd: str, background: Literal[True], **options: Unpack[RunOptions]) -> AsyncCommandHandle: ...

    async def run(
        self,
        cmd: str,
        background: bool = False,
        *,
        envs: Mapping[str, str] | None = None,
        cwd: str | None = None,
        user: str | None = None,
        on_stdout: OnText | None = None,
        on_stderr: OnText | None = None,
        timeout: float | None = None,
    ) -> ExecResult | AsyncCommandHandle:
        """Run a shell line.

        Callbacks get text. `timeout` defaults to 60, or to no limit in the background. 0 means no limit.
        """
        limit = DEFAULT_TIMEOUT if timeout is None and not background else timeout or None
        if background:
            process = await self._sandbox.exec_background(cmd, stdin=b"", env=envs, cwd=cwd, user=user, timeout=limit)
            return AsyncCommandHandle(process, on_stdout, on_stderr)
        return await self._sandbox.exec(
            cmd,
            on_stdout=decoding(on_stdout),
            on_stderr=decoding(on_stderr),
            env=envs,
            cwd=cwd,
            user=user,
            timeout=limit,
        )


class AsyncCommandHandle:
    """A command that `commands.run` started in the background. Its callbacks run only during `wait`."""

    def __init__(self, process: AsyncProcess, on_stdout: OnText | None, on_stderr: OnText | None) -> None:
        self.pid = process.pid
        self._process = process
        self._on_stdout = on_stdout
        self._on_stderr = on_stderr

    async def wait(self, *, on_stdout: OnText | None = None, on_stderr: OnText | None = None) -> ExecResult:
        return await self._process.wait(
            on_stdout=decoding(on_stdout or self._on_stdout), on_stderr=decoding(on_stderr or self._on_stderr)
        )

    async def kill(self) -> None:
        await self._process.kill()
