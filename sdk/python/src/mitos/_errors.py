"""AgentRunError, the only exception type that this package defines."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import _wire_generated as wire


class AgentRunError(Exception):
    """What failed, why, and what to do about it. Programs match on `code`."""

    def __init__(
        self, code: str, message: str, cause: str, remediation: str, context: dict[str, Any] | None = None
    ) -> None:
        super().__init__(code, message, cause, remediation, context)  # pickle rebuilds it from these
        self.code = code
        self.message = message
        self.cause = cause
        self.remediation = remediation
        self.context = context or {}

    def __str__(self) -> str:
        return f"{self.message} ({self.code})\n  cause: {self.cause}\n  fix:   {self.remediation}"


def parse_error(error: wire.Error) -> AgentRunError:
    return AgentRunError(error["code"], error["message"], error["cause"], error["remediation"], error["context"])


def invalid(what: str, cause: str, remediation: str) -> AgentRunError:
    return AgentRunError("invalid_input", f"invalid {what}", cause, remediation)


def unreachable(server: str, cause: str) -> AgentRunError:
    return AgentRunError(
        "unreachable",
        f"no complete reply from {server}",
        cause,
        "Check that forkd runs there, or set MITOS_URL=local to use a daemon on this machine.",
    )


@contextmanager
def ignoring(code: str) -> Iterator[None]:
    try:
        yield
    except AgentRunError as error:
        if error.code != code:
            raise
