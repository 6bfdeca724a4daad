"""A request before it is sent, and helpers that convert arguments to its fields."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

from . import _wire_generated as wire
from ._errors import invalid

Json = dict[str, Any]
Content = bytes | Iterator[bytes]

DEFAULT_TIMEOUT = 60.0
# How long the server may be silent. It waits up to a minute for a guest, and may have to resume the guest first.
MAX_SILENCE = 120.0
# The same limit for calls that write or read all of a sandbox's memory.
SNAPSHOT_MAX_SILENCE = 600.0
_LONGEST_TIMEOUT = 365 * 24 * 3600


@dataclass(frozen=True)
class Call:
    method: str
    path: str
    json: Mapping[str, object] | None = field(default=None, repr=False)
    """The body. Fields that are None are left out. It is not printed, because it may hold secrets."""
    query: Mapping[str, str | int] | None = None
    content: Content | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    max_silence: float = MAX_SILENCE
    """For how many seconds the server may be silent."""


def as_bytes(data: str | bytes) -> bytes:
    return data.encode() if isinstance(data, str) else data


def time_limit(timeout: float | None) -> float:
    if timeout is None:
        return math.inf
    if not timeout > 0:
        raise invalid("timeout", f"it is {timeout}", "Give a positive number of seconds, or None for no limit.")
    return timeout


def timeout_ms(timeout: float | None) -> int:
    """Send "no limit" as the longest timeout, because the server may read a missing timeout as one minute."""
    return math.ceil(min(time_limit(timeout), _LONGEST_TIMEOUT) * 1000)


@overload
def whole_seconds(seconds: float) -> int: ...
@overload
def whole_seconds(seconds: None) -> None: ...
def whole_seconds(seconds: float | None) -> int | None:
    """Round away from zero, because zero means "never" to the server."""
    if seconds is None:
        return None
    return math.ceil(seconds) if seconds > 0 else math.floor(seconds)


def command_fields(
    command: str | Sequence[str] | None,
    stdin: str | bytes | None,
    env: Mapping[str, str] | None,
    cwd: str | None,
    user: str | None,
) -> wire.ProcessRequest:
    return {
        "command": command if isinstance(command, str) else None,
        "argv": None if command is None or isinstance(command, str) else list(command),
        "stdin_base64": base64.b64encode(as_bytes(stdin)).decode() if stdin else None,
        "env": dict(env) if env else None,
        "cwd": cwd,
        "user": user,
    }
