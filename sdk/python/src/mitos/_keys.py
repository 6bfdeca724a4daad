"""API keys."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from . import _wire_generated as wire
from ._models import parse_time

Scope = Literal["read", "sandboxes", "templates", "keys", "private-network"]


@dataclass(frozen=True)
class ApiKey:
    id: str
    token: str | None = field(repr=False)
    """Only the call that created the key returns its token."""
    org: str
    name: str | None
    email: str | None
    scopes: tuple[Scope, ...]
    max_sandboxes: int | None
    max_memory: str | None
    requests_per_minute: int | None
    created_at: datetime
    revoked_at: datetime | None


def key_id(key: ApiKey | str) -> str:
    return key.id if isinstance(key, ApiKey) else key


def parse_key(body: wire.Key) -> ApiKey:
    return ApiKey(
        id=body["id"],
        token=body.get("token"),
        org=body["org"],
        name=body.get("name"),
        email=body.get("email"),
        scopes=tuple(body["scopes"]),
        max_sandboxes=body.get("max_sandboxes"),
        max_memory=str(body["max_memory"]) if "max_memory" in body else None,
        requests_per_minute=body.get("requests_per_minute"),
        created_at=parse_time(body["created_at"]),
        revoked_at=parse_time(body["revoked_at"]) if "revoked_at" in body else None,
    )


def parse_keys(body: wire.KeyList) -> list[ApiKey]:
    return [parse_key(key) for key in body["keys"]]


def parse_identity(body: wire.Identity) -> ApiKey | None:
    return parse_key(body["key"]) if "key" in body else None
