"""Selecting the files of a context folder that a build's copy steps need."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterable
from pathlib import Path

from ._errors import AgentRunError, invalid
from ._patterns import IgnoreRules, compile_glob
from ._text import decode_text

IMAGE_CONTEXT = "docker-image://"
_MAX_SYMLINKS = 40


def source_name(folder: Path, src: str) -> str:
    """Make a source relative. The server would misread an absolute or outside path as a path inside the context."""
    if not src:
        raise invalid("copy source", "it is empty", 'Name a file or a folder, or "." for the whole context.')
    name = Path(os.path.relpath(folder / src, folder)).as_posix()
    if _is_outside(name):
        remedy = "Give Template a context folder that holds it."
        raise invalid("copy source", f"{src!r} is outside the context {folder}", remedy)
    return name


def read_dockerfile(path: Path) -> str:
    try:
        return decode_text(path.read_bytes())
    except (OSError, UnicodeError) as error:
        remedy = "Give the path of a Dockerfile that is saved as UTF-8, relative to the context folder."
        raise invalid("Dockerfile", f"cannot read {path}: {error}", remedy) from None


def named_context(folder: Path, source: str) -> str:
    """Make a named context's folder absolute. An image stays as it is."""
    return source if source.startswith(IMAGE_CONTEXT) else os.path.abspath(folder / source)


def select(folder: Path, sources: Iterable[str]) -> list[str]:
    """List the paths that the server needs to resolve each source. A folder comes before its contents."""
    if not folder.is_dir():
        raise invalid("context", f"{folder} is not a folder", "Give Template the folder that its steps copy from.")
    context = _Context(folder)
    names = {name for source in sources for match in context.matches(source) for name in context.needs(match)}
    return sorted(names - {"."}, key=lambda name: name.split("/"))


class _Context:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._rules = IgnoreRules(folder)

    def matches(self, source: str) -> list[str]:
        if not re.search(r"[*?[]", source) or os.path.lexists(self._folder / source):
            return [source]
        found = ["."]
        for part in map(compile_glob, source.split("/")):
            found = [child for name in found for child in self._children(name) if part.fullmatch(Path(child).name)]
        if not (found := [name for name in found if self._tree(name)]):
            raise self._missing(source, "matches nothing that .dockerignore allows")
        return found

    def needs(self, match: str) -> list[str]:
        """List the folders and symlinks that lead to a match, then the match and everything below it."""
        way, at, parts, links = [], ".", match.split("/"), 0
        while parts:
            name = posixpath.normpath(posixpath.join(at, parts.pop(0)))
            path = self._folder / name
            if _is_outside(name):
                raise self._bad_symlink(match)
            if not os.path.lexists(path):
                raise self._missing(match, "does not exist")
            way.append(name)
            if name == "." or not path.is_symlink():
                at = name
                continue
            if self._rules.ignores(name):
                raise self._missing(match, "is left out by .dockerignore")
            target, links = os.readlink(path), links + 1
            if os.path.isabs(target) or links > _MAX_SYMLINKS:
                raise self._bad_symlink(match)
            parts = target.split("/") + parts
        if not (tree := self._tree(at)):
            raise self._missing(match, "is left out by .dockerignore, or is not a file or a folder,")
        return way + tree

    def _tree(self, name: str) -> list[str]:
        ignored = name != "." and self._rules.ignores(name)
        children = self._children(name) if not ignored or self._rules.may_keep_below(name) else []
        below = [entry for child in children for entry in self._tree(child)]
        path = self._folder / name
        return (
            [name, *below] if below or (not ignored and (path.is_symlink() or path.is_file() or path.is_dir())) else []
        )

    def _children(self, name: str) -> list[str]:
        path = self._folder / name
        if (name != "." and path.is_symlink()) or not path.is_dir():
            return []
        return [posixpath.normpath(f"{name}/{child}") for child in os.listdir(path)]

    def _missing(self, source: str, why: str) -> AgentRunError:
        remedy = "Give a path relative to the context folder, and check its .dockerignore."
        return invalid("copy source", f"{source!r} {why} in {self._folder}", remedy)

    def _bad_symlink(self, source: str) -> AgentRunError:
        cause = f"{source!r} goes through a symlink that is absolute, loops, or leaves {self._folder}"
        return invalid("copy source", cause, "Name the link's target, in a context folder that holds it.")


def _is_outside(name: str) -> bool:
    return name.split("/")[0] == ".."
