"""A sandbox's allowlist and its secrets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from . import _wire_generated as wire
from ._models import parse_time


@dataclass(frozen=True)
class Secret:
    """A secret for a sandbox.

    With `hosts` it is brokered, and the guest gets only a placeholder.
    The proxy replaces the placeholder with the value in HTTPS headers sent to those hosts.
    """

    value: str = field(repr=False)
    hosts: Sequence[str] | None = None


@dataclass(frozen=True)
class Denial:
    """A destination that a guest tried to reach and was denied."""

    target: str
    reason: str
    rule: str | None
    """The rule that would allow the target, if any rule can."""
    count: int
    last_at: datetime


@dataclass(frozen=True)
class NetworkStatus:
    allow: list[str]
    denials: list[Denial]
    """Oldest first."""
    unavailable: str | None
    """Set if the sandbox's node gives its sandboxes no network at all. It says why."""


def network_fields(allow: Sequence[str]) -> wire.Network:
    return {"allow": _as_list(allow)}


def secret_fields(secrets: Mapping[str, str | Secret]) -> dict[str, wire.Secret]:
    return {name: _secret_field(secret) for name, secret in secrets.items()}


def parse_network(body: wire.NetworkStatus) -> NetworkStatus:
    return NetworkStatus(body["allow"], [_parse_denial(denial) for denial in body["denials"]], body.get("unavailable"))


def _parse_denial(body: wire.Denial) -> Denial:
    return Denial(body["target"], body["reason"], body.get("rule"), body["count"], parse_time(body["last_at"]))


def _secret_field(secret: str | Secret) -> wire.Secret:
    if not isinstance(secret, Secret):
        return secret
    return secret.value if secret.hosts is None else {"value": secret.value, "hosts": _as_list(secret.hosts)}


def _as_list(rules: Sequence[str]) -> list[str]:
    """Treat a string as one rule. Split into letters, a wildcard's `*` would become a rule that allows everything."""
    return [rules] if isinstance(rules, str) else list(rules)
