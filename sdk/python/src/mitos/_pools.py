"""Pools of spare sandboxes."""

from __future__ import annotations

from dataclasses import dataclass

from . import _wire_generated as wire
from ._errors import AgentRunError, parse_error


@dataclass(frozen=True)
class Autoscale:
    """Keeps `target_spare` more spares than there are sandboxes in use, within `min_warm` and `max_warm`."""

    max_warm: int
    min_warm: int = 0
    target_spare: int = 0
    cooldown: int | None = None
    """For how many seconds the pool must have too many spares before it drops them. The default is 30."""


@dataclass(frozen=True)
class PoolInfo:
    name: str
    template: str | None
    image: str | None
    replicas: int | None
    autoscale: Autoscale | None
    ready: int
    """The number of spares that are waiting."""
    desired: int
    """The number of spares that the pool aims for."""
    in_use: int
    error: AgentRunError | None
    """Why the last spare could not be made."""


def size_fields(size: int | Autoscale) -> wire.PoolSize:
    if not isinstance(size, Autoscale):
        return {"replicas": size}
    autoscale = wire.Autoscale(min_warm=size.min_warm, max_warm=size.max_warm, target_spare=size.target_spare)
    if size.cooldown is not None:
        autoscale["cooldown_seconds"] = size.cooldown
    return {"autoscale": autoscale}


def resource_fields(cpu: int | str | None, memory: int | str | None, disk: int | str | None) -> wire.Resources:
    fields = wire.Resources()
    if cpu is not None:
        fields["cpu"] = cpu
    if memory is not None:
        fields["memory"] = memory
    if disk is not None:
        fields["disk"] = disk
    return fields


def parse_pool(body: wire.Pool) -> PoolInfo:
    return PoolInfo(
        name=body["name"],
        template=body.get("template"),
        image=body.get("image"),
        replicas=body.get("replicas"),
        autoscale=_parse_autoscale(body["autoscale"]) if "autoscale" in body else None,
        ready=body["ready"],
        desired=body["desired"],
        in_use=body["in_use"],
        error=parse_error(body["error"]) if "error" in body else None,
    )


def parse_pools(body: wire.PoolList) -> list[PoolInfo]:
    return [parse_pool(pool) for pool in body["pools"]]


def _parse_autoscale(body: wire.Autoscale) -> Autoscale:
    return Autoscale(
        body["max_warm"], body.get("min_warm", 0), body.get("target_spare", 0), body.get("cooldown_seconds")
    )
