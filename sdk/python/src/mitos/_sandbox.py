"""One sandbox."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import httpx

from . import _e2b, _ports
from . import _wire_generated as wire
from ._access import NetworkStatus, Secret, network_fields, parse_network
from ._api import Api
from ._call import (
    DEFAULT_TIMEOUT,
    MAX_SILENCE,
    SNAPSHOT_MAX_SILENCE,
    command_fields,
    time_limit,
    timeout_ms,
    whole_seconds,
)
from ._callbacks import OnBytes, OnText, decoding, notify
from ._commits import Output, commit_fields, output_fields
from ._errors import AgentRunError, ignoring
from ._files import AsyncFiles
from ._models import (
    Checkpoint,
    CodeContext,
    SandboxInfo,
    checkpoint_id,
    parse_checkpoint,
    parse_checkpoints,
    parse_contexts,
    parse_sandbox,
    parse_sandboxes,
)
from ._output import OutputCollector, output_of
from ._process import AsyncProcess, AsyncPty
from ._resource import Resource
from ._results import CodeResult, ExecResult, Result, parse_cell, parse_exec, parse_result
from ._revisions import Commit, parse_commit, parse_last_commit
from ._runtime import Asyncio
from ._usage import Vitals, parse_vitals
from ._workspace import Named, workspace_name


class AsyncSandbox:
    """A microVM. Leaving its `with` block terminates it. All times are in seconds."""

    def __init__(self, api: Api, info: SandboxInfo) -> None:
        self._api = api
        self._resource = Resource(id=info.id)
        self.id = info.id
        self.name = info.name
        """The sandbox's name, or its id if it was given no name."""
        self.files = AsyncFiles(api, self._resource)
        self.commands = _e2b.AsyncCommands(self)

    def __repr__(self) -> str:
        return f"<sandbox {self.name}>"

    async def __aenter__(self) -> AsyncSandbox:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.kill()

    async def info(self) -> SandboxInfo:
        return await self._api.fetch(self._resource.call("getSandbox"), parse_sandbox)

    async def set_metadata(self, changes: Mapping[str, str | None]) -> dict[str, str]:
        """Change some keys of the sandbox's metadata, and return all of the metadata. None removes a key."""
        call = self._resource.call("setMetadata", wire.MetadataRequest(metadata=dict(changes)))
        return (await self._api.fetch(call, parse_sandbox)).metadata

    async def vitals(self) -> Vitals:
        """Return the CPU, memory and disk use that the guest reports."""
        return await self._api.fetch(self._resource.call("getVitals"), parse_vitals)

    async def logs(self) -> str:
        """Return the last 64 KiB of the sandbox's console, and the connections that were denied."""
        async with await self._api.open(self._resource.call("sandboxLogs")) as reply:
            return (await reply.read()).decode(errors="replace")

    # Commands

    async def exec(
        self,
        command: str | Sequence[str],
        *,
        on_stdout: OnBytes | None = None,
        on_stderr: OnBytes | None = None,
        stdin: str | bytes | None = None,
        env: Mapping[str, str] | None = None,
        cwd: str | None = None,
        user: str | None = None,
        timeout: float | None = DEFAULT_TIMEOUT,
    ) -> ExecResult:
        """Run a shell line or an argv. Callbacks get output as it comes, and the result still holds all of it."""
        body: wire.ProcessRequest = {
            **command_fields(command, stdin, env, cwd, user),
            "timeout_ms": timeout_ms(timeout),
        }
        max_silence = time_limit(timeout) + MAX_SILENCE
        if on_stdout is None and on_stderr is None:
            return await self._api.fetch(self._resource.call("exec", body, max_silence=max_silence), parse_exec)
        collector = OutputCollector()
        async with await self._api.open(self._resource.call("execStream", body, max_silence=max_silence)) as reply:
            while collector.result is None:
                await collector.add(await reply.event(), on_stdout, on_stderr)
        return collector.result

    async def exec_background(
        self,
        command: str | Sequence[str],
        *,
        stdin: str | bytes | None = None,
        env: Mapping[str, str] | None = None,
        cwd: str | None = None,
        user: str | None = None,
        timeout: float | None = None,
    ) -> AsyncProcess:
        """Start a shell line or an argv. Without `stdin`, its input stays open for `write`."""
        body: wire.ProcessRequest = {
            **command_fields(command, stdin, env, cwd, user),
            "timeout_ms": None if timeout is None else timeout_ms(timeout),
            "open_stdin": stdin is None,
        }
        call = self._resource.call("startProcess", body)
        return await self._api.fetch(call, partial(AsyncProcess, self._api, self._resource))

    async def processes(self) -> list[AsyncProcess]:
        """List the running commands and the ended commands that the guest remembers, oldest first."""
        return await self._api.fetch(
            self._resource.call("listProcesses"),
            lambda body: [AsyncProcess(self._api, self._resource, process) for process in body["processes"]],
        )

    async def process(self, id: str) -> AsyncProcess:
        """Reattach to a command. A fork has its parent's commands, under the same ids."""
        for process in await self.processes():
            if process.id == id:
                return process
        raise AgentRunError(
            "not_found",
            "no such process",
            f"{self.name} has no process with the id {id!r}",
            "Take an id from processes().",
        )

    async def create_pty(
        self,
        command: str | Sequence[str] | None = None,
        *,
        cols: int = 80,
        rows: int = 24,
        env: Mapping[str, str] | None = None,
        cwd: str | None = None,
        user: str | None = None,
    ) -> AsyncPty:
        """Start a command on a terminal. The default is bash, or sh if there is no bash."""
        body: wire.ProcessRequest = {
            **command_fields(command, None, env, cwd, user),
            "terminal": {"cols": cols, "rows": rows},
        }
        call = self._resource.call("startProcess", body)
        return await self._api.fetch(call, partial(AsyncPty, self._api, self._resource))

    # The interpreter

    async def run_code(
        self,
        code: str,
        *,
        language: str = "python",
        context: str = "default",
        env: Mapping[str, str] | None = None,
        timeout: float | None = DEFAULT_TIMEOUT,
        on_stdout: OnText | None = None,
        on_stderr: OnText | None = None,
        on_result: Callable[[Result], object] | None = None,
    ) -> CodeResult:
        """Run a cell in an interpreter that keeps its variables. An exception in the cell is in the result."""
        printers = {"stdout": decoding(on_stdout), "stderr": decoding(on_stderr)}

        async def on_event(event: wire.Event) -> None:
            if event["type"] == "display":
                await notify(on_result, parse_result(event["display"]))
            else:
                await notify(printers.get(event["type"]), output_of(event))

        body: wire.CodeRequest = {
            "code": code,
            "language": language,
            "context": context,
            "env": dict(env) if env else None,
            "timeout_ms": timeout_ms(timeout),
        }
        max_silence = time_limit(timeout) + MAX_SILENCE
        if on_stdout or on_stderr or on_result:
            call = self._resource.call("runCodeStream", body, max_silence=max_silence)
        else:
            call = self._resource.call("runCode", body, max_silence=max_silence)
        return await self._api.fetch(call, parse_cell, on_event)

    async def eval(self, expression: str, *, timeout: float | None = DEFAULT_TIMEOUT) -> str | None:
        """Return the text of a Python expression's value. If it fails, raise the code `code_failed`."""
        cell = await self.run_code(expression, timeout=timeout)
        if cell.error:
            remedy = "Fix the expression, or use run_code, which gives errors as results."
            raise AgentRunError("code_failed", "the expression failed", str(cell.error), remedy, asdict(cell.error))
        return cell.text

    async def interrupt(self, *, language: str = "python", context: str = "default") -> None:
        """Interrupt the running cell, if there is one. Variables are kept."""
        await self._api.send(self._resource.call("interruptCode", wire.CodeContext(language=language, context=context)))

    async def reset_context(self, *, language: str = "python", context: str = "default") -> None:
        """End an interpreter. The next cell starts a new interpreter."""
        await self._api.send(self._resource.call("resetCode", wire.CodeContext(language=language, context=context)))

    async def contexts(self) -> list[CodeContext]:
        """List the running interpreters."""
        return await self._api.fetch(self._resource.call("listCodeContexts"), parse_contexts)

    # Ports

    async def request(
        self,
        port: int,
        path: str = "/",
        *,
        method: str = "GET",
        params: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        content: str | bytes | None = None,
        json: Any = None,
        timeout: float | None = DEFAULT_TIMEOUT,
    ) -> httpx.Response:
        """Send an HTTP request to a server in the guest. A reply with an error status is returned, not raised."""
        url = httpx.URL(f"http://localhost:{port}/{path.removeprefix('/')}")
        url = url.copy_merge_params(params) if params else url
        request = httpx.Request(method, url, headers=headers, content=content, json=json)
        return await _ports.forward(self._api, self._resource.child(port=str(port)), request, time_limit(timeout))

    async def preview_url(self, port: int) -> str:
        """Return a URL at which a browser can reach a port. Anyone who has the URL can use it, without a token."""
        call = self._resource.call("createPreview", wire.PreviewRequest(port=port))
        return await self._api.fetch(call, lambda body: str(body["url"]))

    # The network

    async def network(self) -> NetworkStatus:
        """Return the sandbox's allowlist, and the connections that were denied."""
        return await self._api.fetch(self._resource.call("getNetwork"), parse_network)

    async def set_network(self, allow: Sequence[str]) -> NetworkStatus:
        """Replace the sandbox's allowlist, and close the connections that it no longer allows."""
        return await self._api.fetch(self._resource.call("setNetwork", network_fields(allow)), parse_network)

    # The workspace

    async def bind(self, workspace: Named | str, *, outputs: Sequence[Output] | None = None) -> None:
        """Bind a workspace for the rest of the sandbox's life. `outputs` apply to commits that have no outputs."""
        body: wire.BindRequest = {"workspace": workspace_name(workspace), "outputs": output_fields(outputs)}
        await self._api.fetch(self._resource.call("bind", body, max_silence=math.inf), parse_sandbox)

    async def commit(
        self, *, message: str | None = None, outputs: Sequence[Output] | None = None, resumable: bool = False
    ) -> Commit:
        """Commit the sandbox's workspace. With `resumable`, a new sandbox of the workspace gets these processes too."""
        body = commit_fields(message, outputs, resumable)
        return await self._api.fetch(self._resource.call("commit", body, max_silence=math.inf), parse_commit)

    # Lifecycle

    async def fork(self, n: int = 1, *, allow_secret_inheritance: bool = False) -> list[AsyncSandbox]:
        """Make `n` live copies, with this sandbox's processes, memory and disk. The copies outlive this sandbox.

        They get its secrets only with `allow_secret_inheritance`.
        Without that option, a sandbox whose guest holds a secret cannot fork.
        """
        body: wire.ForkRequest = {"replicas": n, "allow_secret_inheritance": allow_secret_inheritance or None}
        call = self._resource.call("forkSandbox", body, max_silence=SNAPSHOT_MAX_SILENCE)
        return [AsyncSandbox(self._api, child) for child in await self._api.fetch_idempotently(call, parse_sandboxes)]

    async def pause(self) -> None:
        """Store the sandbox on disk and end its VM. A paused sandbox uses no memory."""
        await self._api.send(self._resource.call("pauseSandbox", max_silence=SNAPSHOT_MAX_SILENCE))

    async def resume(self, *, discard_memory: bool = False) -> None:
        """Resume a paused sandbox. With `discard_memory` it boots from its disks, and keeps files but not processes."""
        body: wire.ResumeRequest = {"discard_memory": discard_memory}
        await self._api.send(self._resource.call("resumeSandbox", body, max_silence=SNAPSHOT_MAX_SILENCE))

    async def checkpoint(self, *, metadata: Mapping[str, str] | None = None) -> Checkpoint:
        """Store the sandbox's processes, memory and disk. The sandbox keeps running."""
        body = wire.CheckpointRequest(metadata=dict(metadata)) if metadata else None
        call = self._resource.call("createCheckpoint", body, max_silence=SNAPSHOT_MAX_SILENCE)
        return await self._api.fetch(call, parse_checkpoint)

    async def checkpoints(self) -> list[Checkpoint]:
        """List the checkpoints that the sandbox can roll back to, oldest first."""
        return await self._api.fetch(self._resource.call("sandboxCheckpoints"), parse_checkpoints)

    async def rollback(self, checkpoint: Checkpoint | str | None = None, *, discard_memory: bool = False) -> None:
        """Restore the processes, memory and disk of a checkpoint, by default the newest."""
        body: wire.RollbackRequest = {
            "checkpoint": None if checkpoint is None else checkpoint_id(checkpoint),
            "discard_memory": discard_memory,
        }
        await self._api.send(self._resource.call("rollback", body, max_silence=SNAPSHOT_MAX_SILENCE))

    async def set_ttl(self, seconds: float) -> None:
        """Make the sandbox expire this many seconds from now, or never if `seconds` is 0."""
        await self._api.send(self._resource.call("setTTL", wire.TTLRequest(ttl_seconds=whole_seconds(seconds))))

    async def terminate(
        self,
        *,
        message: str | None = None,
        outputs: Sequence[Output] | None = None,
        resumable: bool = False,
        force: bool = False,
    ) -> Commit | None:
        """End the sandbox. Return the last commit of its workspace, or None if it has no workspace.

        If that commit fails, the sandbox is kept. `force` discards what has not been committed.
        The sandbox's forks and checkpoints are not affected.
        """
        body: wire.TerminateRequest = {**commit_fields(message, outputs, resumable), "force": force or None}
        return await self._api.fetch(
            self._resource.call("finishSandbox", body, max_silence=math.inf), parse_last_commit
        )

    # E2B's names

    @staticmethod
    async def create(
        template: str | None = None,
        *,
        timeout: float | None = _e2b.DEFAULT_LIFETIME,
        envs: Mapping[str, str] | None = None,
        allow: Sequence[str] | None = None,
        secrets: Mapping[str, str | Secret] | None = None,
        url: str | None = None,
        api_key: str | None = None,
    ) -> AsyncSandbox:
        """Make a sandbox from a template or a built-in pack, without an AgentRun. It expires after `timeout`."""
        api, info = await _e2b.create_without_client(Asyncio(), template, timeout, envs, allow, secrets, url, api_key)
        return AsyncSandbox(api, info)

    @property
    def sandbox_id(self) -> str:
        return self.id

    async def set_timeout(self, timeout: float) -> None:
        await self.set_ttl(timeout)

    async def kill(self) -> bool:
        """Terminate the sandbox. Return False if it had already ended."""
        with ignoring("not_found"):
            await self.terminate()
            return True
        return False
