"""The fields of a kubeconfig. Errors name a field, and never quote its value."""

from __future__ import annotations

import base64
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from .._errors import AgentRunError, invalid
from .._text import decode_text
from .failures import DEFAULT_REMEDY

T = TypeVar("T")


@dataclass(frozen=True)
class Section:
    """A mapping in a kubeconfig, and the file that it is from. Relative paths start at that file's folder."""

    origin: Path
    fields: dict[str, Any] = field(default_factory=dict, repr=False)

    def error(self, cause: str, remediation: str = DEFAULT_REMEDY) -> AgentRunError:
        return invalid("Kubernetes configuration", f"{self.origin}: {cause}", remediation)

    def text(self, name: str) -> str:
        return self._typed(name, self.fields.get(name), str)

    def flag(self, name: str) -> bool:
        return self._typed(name, self.fields.get(name), bool)

    def section(self, name: str) -> Section:
        return Section(self.origin, self._typed(name, self.fields.get(name), dict))

    def texts(self, name: str) -> list[str]:
        return self._items(name, str)

    def sections(self, name: str) -> list[Section]:
        return [Section(self.origin, fields) for fields in self._items(name, dict)]

    def file(self, name: str) -> str:
        """Read the file that a field names. The result is empty if the field is not set."""
        if not (path := self.text(name)):
            return ""
        try:
            return decode_text((self.origin.parent / path).read_bytes())
        except OSError as error:
            why = error.strerror
        except ValueError:
            why = "it is not text"
        raise self.error(f"the file of {name} cannot be read ({why})")

    def pem(self, name: str) -> str:
        """Read PEM from the field NAME-data, or else from the file that the field NAME names."""
        if not (data := self.text(f"{name}-data")):
            return self.file(name)
        with suppress(ValueError):
            return decode_text(base64.b64decode("".join(data.split()), validate=True))
        raise self.error(f"{name}-data is not PEM in base64")

    def _items(self, name: str, kind: type[T]) -> list[T]:
        return [self._typed(name, item, kind) for item in self._typed(name, self.fields.get(name), list)]

    def _typed(self, name: str, value: object, kind: type[T]) -> T:
        if value is None:
            return kind()
        if not isinstance(value, kind):
            raise self.error(f"{name} has a value of the wrong type")
        return value
