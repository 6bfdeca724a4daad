"""Finding the configured cluster, in a kubeconfig or from the pod that this program runs in."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .._text import decode_text
from .section import Section

SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")


@dataclass(frozen=True)
class Context:
    cluster: Section
    user: Section
    namespace: str


def find_context(kubeconfig: str | None) -> Context | None:
    """The order is a kubeconfig from the option or KUBECONFIG, then the pod's service account, then ~/.kube/config."""
    if kubeconfig:
        return _current([_read(kubeconfig, required=True)]) or _pod()
    if listed := os.environ.get("KUBECONFIG"):
        return _current([_read(path) for path in listed.split(os.pathsep) if path]) or _pod()
    return _pod() or _current([_read(os.path.expanduser("~/.kube/config"))])


def _current(files: list[Section]) -> Context | None:
    """As in kubectl, the first file that sets the current context or defines a name wins."""
    chooser = next((file for file in files if file.text("current-context")), None)
    if chooser is None:
        return None

    def named(kind: str, referrer: Section, field: str) -> Section:
        for file in files:
            for entry in file.sections(f"{kind}s"):
                if entry.text("name") == referrer.text(field):
                    return entry.section(kind)
        raise referrer.error(f"the {kind} in use is not defined")

    context = named("context", chooser, "current-context")
    user = named("user", context, "user") if context.text("user") else Section(context.origin)
    return Context(named("cluster", context, "cluster"), user, context.text("namespace") or _pod_namespace())


def _read(path: str, required: bool = False) -> Section:
    empty = Section(Path(os.path.abspath(path)))
    try:
        raw = empty.origin.read_bytes()
    except OSError as error:
        if isinstance(error, FileNotFoundError | NotADirectoryError) and not required:
            return empty
        raise empty.error(f"it cannot be read ({error.strerror})") from None
    fields = _parse(raw)
    if not isinstance(fields, dict):
        raise empty.error("it is not a mapping in YAML or JSON")
    return Section(empty.origin, fields)


def _parse(raw: bytes) -> object:
    """Return None if the text cannot be parsed. The parsers' own errors would quote it, and it holds secrets."""
    with suppress(ValueError, RecursionError):
        text = decode_text(raw).strip("\r\n")
        with suppress(ValueError):
            return json.loads(text or "{}")  # PyYAML refuses the tabs that JSON may have

        import yaml

        with suppress(yaml.YAMLError):
            fields = yaml.safe_load(text)
            return {} if fields is None else fields
    return None


def _in_pod() -> bool:
    return bool(os.environ.get("KUBERNETES_SERVICE_HOST")) and os.path.exists(SERVICE_ACCOUNT / "token")


def _pod() -> Context | None:
    if not _in_pod():
        return None
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ.get("KUBERNETES_SERVICE_PORT") or "443"
    server = f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"
    return Context(
        Section(SERVICE_ACCOUNT / "ca.crt", {"server": server, "certificate-authority": "ca.crt"}),
        Section(SERVICE_ACCOUNT / "token", {"tokenFile": "token"}),
        _pod_namespace(),
    )


def _pod_namespace() -> str:
    with suppress(OSError, ValueError):
        if _in_pod():
            return (SERVICE_ACCOUNT / "namespace").read_text().strip()
    return ""
