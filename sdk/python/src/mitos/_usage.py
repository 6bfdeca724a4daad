"""How much CPU, memory and disk sandboxes use."""

from __future__ import annotations

from dataclasses import dataclass

from . import _wire_generated as wire


@dataclass(frozen=True)
class Vitals:
    """The CPU, memory and disk use that a guest reports."""

    busy_seconds: float
    """CPU time since the guest's boot, summed over all of its CPUs."""
    idle_seconds: float
    memory_bytes: int
    used_memory_bytes: int
    cached_memory_bytes: int
    disk_bytes: int
    used_disk_bytes: int


@dataclass(frozen=True)
class Usage:
    """The host memory and disk that one or more sandboxes use."""

    unique_memory_bytes: int
    """Pages that the guest wrote, plus the VMM's own memory."""
    guest_memory_bytes: int
    """The part of `unique_memory_bytes` that the guest wrote."""
    shared_memory_bytes: int
    """The size of the mapped snapshot. A total counts each snapshot once."""
    unique_disk_bytes: int


@dataclass(frozen=True)
class Metering:
    """The usage of every sandbox that the caller can see."""

    total: Usage
    sandboxes: dict[str, Usage]
    """The usage of each sandbox, by its id."""
    spares: Usage
    """The usage of the pools' spare sandboxes."""
    committed_memory_bytes: int
    """A new sandbox is admitted only if this would stay within `budget_memory_bytes`."""
    budget_memory_bytes: int


def parse_vitals(body: wire.Vitals) -> Vitals:
    return Vitals(
        busy_seconds=body["busy_seconds"],
        idle_seconds=body["idle_seconds"],
        memory_bytes=body["memory_bytes"],
        used_memory_bytes=body["used_memory_bytes"],
        cached_memory_bytes=body["cached_memory_bytes"],
        disk_bytes=body["disk_bytes"],
        used_disk_bytes=body["used_disk_bytes"],
    )


def parse_metering(body: wire.Metering) -> Metering:
    return Metering(
        total=_parse_usage(body["total"]),
        sandboxes={sandbox["id"]: _parse_usage(sandbox) for sandbox in body["sandboxes"]},
        spares=_parse_usage(body["spares"]),
        committed_memory_bytes=body["committed_memory_bytes"],
        budget_memory_bytes=body["budget_memory_bytes"],
    )


def _parse_usage(body: wire.Usage) -> Usage:
    return Usage(
        unique_memory_bytes=body["unique_memory_bytes"],
        guest_memory_bytes=body["guest_memory_bytes"],
        shared_memory_bytes=body["shared_memory_bytes"],
        unique_disk_bytes=body["unique_disk_bytes"],
    )
