"""One sandbox."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._access import Secret
from .._blocking import Facade, blocking, blocking_as, finish
from .._e2b import DEFAULT_LIFETIME, create_without_client
from .._runtime import Blocking
from .._sandbox import AsyncSandbox
from .commands import Commands, Process, Pty
from .files import Files


class Sandbox(Facade[AsyncSandbox]):
    __doc__ = AsyncSandbox.__doc__

    def __init__(
        self,
        template: str | None = None,
        *,
        timeout: float | None = DEFAULT_LIFETIME,
        envs: Mapping[str, str] | None = None,
        allow: Sequence[str] | None = None,
        secrets: Mapping[str, str | Secret] | None = None,
        url: str | None = None,
        api_key: str | None = None,
    ) -> None:
        """Make a sandbox from a template or a built-in pack, without an AgentRun. It expires after `timeout`."""
        creating = create_without_client(Blocking(), template, timeout, envs, allow, secrets, url, api_key)
        self._inner = AsyncSandbox(*finish(creating))

    @classmethod
    def create(
        cls,
        template: str | None = None,
        *,
        timeout: float | None = DEFAULT_LIFETIME,
        envs: Mapping[str, str] | None = None,
        allow: Sequence[str] | None = None,
        secrets: Mapping[str, str | Secret] | None = None,
        url: str | None = None,
        api_key: str | None = None,
    ) -> Sandbox:
        """The same as `Sandbox(…)`."""
        return cls(template, timeout=timeout, envs=envs, allow=allow, secrets=secrets, url=url, api_key=api_key)

    @property
    def id(self) -> str:
        return self._inner.id

    @property
    def sandbox_id(self) -> str:
        return self._inner.sandbox_id

    @property
    def name(self) -> str:
        return self._inner.name

    @property
    def files(self) -> Files:
        return Files._of(self._inner.files)

    @property
    def commands(self) -> Commands:
        return Commands._of(self._inner.commands)

    def processes(self) -> list[Process]:
        """List the running commands and the ended commands that the guest remembers, oldest first."""
        return [Process._of(process) for process in finish(self._inner.processes())]

    def fork(self, n: int = 1, *, allow_secret_inheritance: bool = False) -> list[Sandbox]:
        """Make `n` live copies, with this sandbox's processes, memory and disk. The copies outlive this sandbox.

        They get its secrets only with `allow_secret_inheritance`.
        Without that option, a sandbox whose guest holds a secret cannot fork.
        """
        children = finish(self._inner.fork(n, allow_secret_inheritance=allow_secret_inheritance))
        return [Sandbox._of(child) for child in children]

    info = blocking(AsyncSandbox.info)
    set_metadata = blocking(AsyncSandbox.set_metadata)
    vitals = blocking(AsyncSandbox.vitals)
    logs = blocking(AsyncSandbox.logs)
    exec = blocking(AsyncSandbox.exec)
    exec_background = blocking_as(Process._of, AsyncSandbox.exec_background)
    process = blocking_as(Process._of, AsyncSandbox.process)
    create_pty = blocking_as(Pty._of, AsyncSandbox.create_pty)
    run_code = blocking(AsyncSandbox.run_code)
    eval = blocking(AsyncSandbox.eval)
    interrupt = blocking(AsyncSandbox.interrupt)
    reset_context = blocking(AsyncSandbox.reset_context)
    contexts = blocking(AsyncSandbox.contexts)
    request = blocking(AsyncSandbox.request)
    preview_url = blocking(AsyncSandbox.preview_url)
    network = blocking(AsyncSandbox.network)
    set_network = blocking(AsyncSandbox.set_network)
    bind = blocking(AsyncSandbox.bind)
    commit = blocking(AsyncSandbox.commit)
    pause = blocking(AsyncSandbox.pause)
    resume = blocking(AsyncSandbox.resume)
    checkpoint = blocking(AsyncSandbox.checkpoint)
    checkpoints = blocking(AsyncSandbox.checkpoints)
    rollback = blocking(AsyncSandbox.rollback)
    set_ttl = blocking(AsyncSandbox.set_ttl)
    set_timeout = blocking(AsyncSandbox.set_timeout)
    terminate = blocking(AsyncSandbox.terminate)
    kill = blocking(AsyncSandbox.kill)

    def __enter__(self) -> Sandbox:
        return self

    __exit__ = blocking(AsyncSandbox.__aexit__)
