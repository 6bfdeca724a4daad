"""Pushing and pulling templates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypedDict

from . import _wire_generated as wire


class RegistryAuth(TypedDict, total=False):
    """The credentials for an OCI registry. The server uses them for one request only."""

    username: str
    password: str
    identity_token: str
    registry_token: str


@dataclass(frozen=True)
class Transfer:
    """A finished push or pull."""

    template: str
    ref: str
    """For a registry, the reference includes the digest."""
    total_bytes: int
    """The size of the template's content."""
    moved_bytes: int
    """The compressed size of the data that had to be sent."""


def parse_transfer(body: wire.Transfer) -> Transfer:
    return Transfer(body["template"], body["ref"], body["total_bytes"], body["moved_bytes"])
