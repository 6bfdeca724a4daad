"""The public types for sandboxes, checkpoints, templates and files, and their parsers."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from . import _wire_generated as wire


@dataclass(frozen=True)
class SandboxInfo:
    id: str
    name: str
    """The sandbox's name, or its id if it was given no name."""
    phase: Literal["Ready", "Paused", "Lost"]
    reason: str | None
    """Why the sandbox was lost, is suspended, or was kept after it should have ended."""
    isolation: Literal["hardware", "emulated"]
    image: str
    template: str
    pool: str | None
    parent: str | None
    cpu: int
    memory: str
    disk: str
    created_at: datetime
    expires_at: datetime | None
    idle_timeout: int | None
    on_idle: Literal["pause", "terminate"] | None
    secrets: tuple[str, ...]
    """The names of the secrets that the sandbox can use."""
    org: str | None
    workspace: str | None
    revision: str | None
    """The revision that the sandbox's next commit builds on."""
    notice: str | None
    """Why the sandbox did not resume from its workspace's resumable head."""
    # A dict has no hash, so it is left out of this object's hash.
    metadata: dict[str, str] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Checkpoint:
    id: str
    sandbox: str
    image: str
    created_at: datetime
    size_bytes: int
    metadata: dict[str, str] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class TemplateInfo:
    name: str
    base: str
    """The image that the template is built on."""
    created_at: datetime
    size_bytes: int


@dataclass(frozen=True)
class CodeContext:
    """One interpreter, with variables of its own."""

    language: str
    context: str


@dataclass(frozen=True)
class FileInfo:
    name: str
    type: Literal["file", "dir", "symlink", "other"]
    size: int
    mode: int
    modified_at: datetime
    target: str | None
    """Where a symlink points."""


@dataclass(frozen=True)
class FileChange:
    op: Literal["create", "write", "remove", "rename", "chmod", "overflow"]
    """`overflow` says that changes were lost."""
    path: str
    """Relative to the watched folder."""


def parse_sandbox(body: wire.Sandbox) -> SandboxInfo:
    return SandboxInfo(
        id=body["id"],
        name=body.get("name") or body["id"],
        phase=body["phase"],
        reason=body.get("reason"),
        isolation=body["isolation"],
        image=body["image"],
        template=body["template"],
        pool=body.get("pool"),
        parent=body.get("parent"),
        cpu=body["cpu"],
        memory=str(body["memory"]),
        disk=str(body["disk"]),
        created_at=parse_time(body["created_at"]),
        expires_at=parse_time(body["expires_at"]) if "expires_at" in body else None,
        idle_timeout=body.get("idle_timeout_seconds"),
        on_idle=body.get("on_idle"),
        secrets=tuple(body.get("secrets", ())),
        org=body.get("org"),
        workspace=body.get("workspace"),
        revision=body.get("revision"),
        notice=body.get("notice"),
        metadata=body.get("metadata", {}),
    )


def parse_sandboxes(body: wire.SandboxList) -> list[SandboxInfo]:
    return [parse_sandbox(sandbox) for sandbox in body["sandboxes"]]


def parse_checkpoint(body: wire.Checkpoint) -> Checkpoint:
    return Checkpoint(
        id=body["id"],
        sandbox=body["sandbox"],
        image=body["image"],
        created_at=parse_time(body["created_at"]),
        size_bytes=body["size_bytes"],
        metadata=body.get("metadata", {}),
    )


def parse_checkpoints(body: wire.CheckpointList) -> list[Checkpoint]:
    return [parse_checkpoint(checkpoint) for checkpoint in body["checkpoints"]]


def checkpoint_id(checkpoint: Checkpoint | str) -> str:
    return checkpoint.id if isinstance(checkpoint, Checkpoint) else checkpoint


def parse_template(body: wire.Template) -> TemplateInfo:
    return TemplateInfo(body["name"], body["base"], parse_time(body["created_at"]), body["size_bytes"])


def parse_templates(body: wire.TemplateList) -> list[TemplateInfo]:
    return [parse_template(template) for template in body["templates"]]


def parse_contexts(body: wire.CodeContextList) -> list[CodeContext]:
    return [CodeContext(context["language"], context["context"]) for context in body["contexts"]]


def parse_file(body: wire.DirEntry) -> FileInfo:
    modified_at = parse_time(body["modified_at"])
    return FileInfo(body["name"], body["type"], body["size"], body["mode"], modified_at, body.get("target"))


def parse_time(text: str) -> datetime:
    # Python 3.10 cannot parse a trailing Z, or a fraction that does not have exactly 3 or 6 digits.
    text = re.sub(r"\.(\d+)", lambda fraction: f".{fraction[1]:0<6.6}", text)
    return datetime.fromisoformat(text.replace("Z", "+00:00"))
