"""Turning an operation of the API into a call."""

from __future__ import annotations

from collections.abc import Mapping
from urllib.parse import quote

from . import _wire_generated as wire
from ._call import MAX_SILENCE, Call, Content


class Resource:
    """The path parameters that identify one thing in the API, such as a sandbox's `id` or a pool's `name`.

    The SDK names each operation by its id in api/openapi.yaml, as a string literal. test/routes reads those literals
    to check that every operation has a method.
    """

    def __init__(self, **parameters: str) -> None:
        self._parameters = parameters

    def child(self, **parameters: str) -> Resource:
        """Return a resource inside this resource, such as a process of a sandbox."""
        return Resource(**self._parameters, **parameters)

    def path(self, operation: wire.Operation, **unquoted: str) -> str:
        """Return an operation's path. The `unquoted` parameters are inserted as they are, so they may have slashes."""
        quoted = {name: _segment(value) for name, value in self._parameters.items()}
        return wire.ROUTES[operation][1].format(**quoted, **unquoted)

    def call(
        self,
        operation: wire.Operation,
        json: Mapping[str, object] | None = None,
        *,
        query: Mapping[str, str | int] | None = None,
        content: Content | None = None,
        headers: Mapping[str, str] | None = None,
        max_silence: float = MAX_SILENCE,
    ) -> Call:
        """Describe a request for an operation. Nothing is sent."""
        return Call(wire.ROUTES[operation][0], self.path(operation), json, query, content, headers or {}, max_silence)


def _segment(name: str) -> str:
    """Quote a name so that it stays one segment of a path, even if it is `..`."""
    return quote(name, safe="").replace(".", "%2E")
