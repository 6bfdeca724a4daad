"""Wildcards, as a Dockerfile's COPY and a .dockerignore read them."""

from __future__ import annotations

import posixpath
import re
from pathlib import Path

from ._errors import invalid
from ._text import decode_text

_TOKEN = re.compile(r"\*\*/?|\[(?:\\.|[^\]\\])+\]|\\.|.", re.DOTALL)
_WILDCARDS = {"*": "[^/]*", "?": "[^/]"}


def compile_glob(pattern: str, *, deep: bool = False) -> re.Pattern[str]:
    """Translates a wildcard to a regular expression. `**` crosses folders only if `deep` is set."""
    tokens = _TOKEN.findall(pattern if deep else re.sub(r"(?<!\\)\*+", "*", pattern))
    parts = [_translate(token) for token in tokens]
    if tokens[-1] == "**":
        parts[-1] = ".*"
    if deep and re.fullmatch(r"\*\*[^/*?[\\][^*?[\\]*", pattern):
        parts[0] = ".*"  # to Docker, `**.log` is a suffix
    try:
        return re.compile("".join(parts), re.DOTALL)
    except re.error:
        raise invalid("pattern", f"{pattern!r} is malformed", "Close each [, or write \\[ for the character.") from None


def _translate(token: str) -> str:
    if token.startswith("**"):
        return "(?:.*/)?"
    if token in ("[", "\\"):
        return "("  # an unbalanced "(" makes the malformed pattern fail to compile
    if token.startswith("["):
        return "[" + re.sub(r"\\(.)|([^-^])", lambda found: re.escape(found[1] or found[2]), token[1:-1]) + "]"
    return _WILDCARDS.get(token) or re.escape(token[-1])


class IgnoreRules:
    """The .dockerignore of a folder. The last rule that matches a name, or one of its parent folders, decides."""

    def __init__(self, folder: Path) -> None:
        self._rules: list[tuple[re.Pattern[str], bool]] = []
        self._exceptions: list[str] = []
        for line in _read_lines(folder / ".dockerignore"):
            keeps, pattern = line.strip().startswith("!"), line.strip().removeprefix("!").strip()
            if line.startswith("#") or not (pattern and (pattern := posixpath.normpath(pattern).lstrip("/"))):
                continue
            self._rules.append((compile_glob(pattern, deep=True), keeps))
            if keeps:
                self._exceptions.append(pattern)

    def ignores(self, name: str) -> bool:
        parts = name.split("/")
        names = ["/".join(parts[: i + 1]) for i in range(len(parts))]
        return next((not keeps for rule, keeps in reversed(self._rules) if any(map(rule.fullmatch, names))), False)

    def may_keep_below(self, folder: str) -> bool:
        """Whether a rule that begins with ! could include something inside an ignored folder."""
        return any(
            "**" in pattern
            or all(
                compile_glob(wanted).fullmatch(part)
                for wanted, part in zip(pattern.split("/"), folder.split("/"), strict=False)
            )
            for pattern in self._exceptions
        )


def _read_lines(path: Path) -> list[str]:
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        return []
    try:
        return re.split("[\r\n]", decode_text(raw))
    except UnicodeError:
        raise invalid(path.name, f"{path} is neither UTF-8 nor UTF-16", "Save it as UTF-8.") from None
