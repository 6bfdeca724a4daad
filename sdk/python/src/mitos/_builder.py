"""The builder that Template and AsyncTemplate share."""

from __future__ import annotations

import os
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ._call import Json
from ._context import named_context, read_dockerfile, source_name
from ._image import resolve_image

if TYPE_CHECKING:
    from typing_extensions import Self


class Builder:
    """Describes a template. Each setter changes the template and returns it. Steps copy from the folder `context`."""

    def __init__(self, context: str | os.PathLike[str] = ".") -> None:
        self._folder = Path(os.path.abspath(context))
        self._spec: Json = {"image": "python"}

    def from_image(self, image: str | os.PathLike[str]) -> Self:
        """Build on a pack (by default "python"), a template, an OCI reference or a file."""
        return self._source(image=resolve_image(os.fspath(image)))

    def from_dockerfile(
        self,
        path: str | os.PathLike[str] = "Dockerfile",
        *,
        target: str | None = None,
        build_args: Mapping[str, str] | None = None,
        contexts: Mapping[str, str | os.PathLike[str]] | None = None,
    ) -> Self:
        """Build a Dockerfile, in place of an image and steps.

        `contexts` names further folders, or images as "docker-image://IMAGE". Paths are relative to the context folder.
        """
        named = {name: named_context(self._folder, os.fspath(source)) for name, source in (contexts or {}).items()}
        return self._source(
            dockerfile=read_dockerfile(self._folder / path),
            target=target,
            buildArgs=dict(build_args or {}) or None,
            namedContexts=named or None,
        )

    def workdir(self, path: str) -> Self:
        return self._step(workdir=path)

    def copy(self, src: str | os.PathLike[str], dest: str) -> Self:
        """Copy a file, a folder's contents or a wildcard's matches, as a Dockerfile's COPY does."""
        return self._step(copy={"src": source_name(self._folder, os.fspath(src)), "dest": dest})

    def env(self, name: str, value: str) -> Self:
        """Set a variable for later steps and for sandboxes. The template stores it, so it is not for secrets."""
        return self._step(env={name: value})

    def run(self, command: str) -> Self:
        """Run a shell line during the build."""
        return self._step(run=command)

    def user(self, name: str) -> Self:
        return self._step(user=name)

    def set_start(self, command: str, ready: str | None = None) -> Self:
        """Start a shell line before the snapshot, so that it is running in every sandbox.

        The snapshot waits until the shell line `ready` succeeds.
        """
        self._spec.update(start=command, ready=ready)
        return self

    def volume(
        self,
        name: str,
        *,
        size: int | str | None = None,
        mount_path: str | None = None,
        fork_policy: Literal["Snapshot", "Clone", "Fresh", "Share"] | None = None,
    ) -> Self:
        """Add a folder with a size and a fork policy of its own. `mount_path` defaults to /NAME."""
        volume = {"name": name, "size": size, "mountPath": mount_path, "forkPolicy": fork_policy}
        self._spec.setdefault("volumes", []).append(_without_none(volume))
        return self

    def allow(self, *rules: str) -> Self:
        """Add rules to the allowlist of the template's sandboxes."""
        self._spec.setdefault("network", {"allow": []})["allow"].extend(rules)
        return self

    def cpu(self, count: int | str) -> Self:
        return self._resource(cpu=count)

    def memory(self, size: int | str) -> Self:
        return self._resource(memory=size)

    def disk(self, size: int | str) -> Self:
        return self._resource(disk=size)

    def to_spec(self) -> Json:
        """Return the spec of a SandboxTemplate, which `mitos template build --spec` also takes. Nothing is sent."""
        return deepcopy(_without_none(self._spec))

    def _source(self, **source: object) -> Self:
        """Replace the fields that say what the template is built from."""
        self._spec.update(dict.fromkeys(("image", "dockerfile", "target", "buildArgs", "namedContexts")), **source)
        return self

    def _step(self, **step: object) -> Self:
        self._spec.setdefault("buildSteps", []).append(step)
        return self

    def _resource(self, **resource: int | str) -> Self:
        self._spec.setdefault("resources", {}).update(resource)
        return self


def _without_none(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value is not None}
