"""The caller's Kubernetes credentials."""

from __future__ import annotations

import base64
import re
import time
from dataclasses import dataclass, field
from urllib.parse import quote

from .config import Context
from .plugin import run_plugin
from .section import Section

# For how many seconds credentials from a file are used before the file is read again. Such files get rotated.
_FILE_LIFETIME = 60


@dataclass(frozen=True, repr=False)
class Credentials:
    authorization: str = ""
    certificate: str = ""
    key: str = ""
    expires: float = field(default=float("inf"), compare=False)


def load_credentials(context: Context) -> Credentials:
    """As in kubectl, an exec plugin runs only if the user has no other credentials."""
    user = context.user
    if user.section("auth-provider").fields:
        remedy = "Use your provider's exec plugin, such as kubelogin or gke-gcloud-auth-plugin, or set MITOS_URL=local."
        raise user.error("auth-provider is not supported", remedy)
    authorization = _bearer(user, user.file("tokenFile") or user.text("token")) or _basic(user)
    certificate, key = user.pem("client-certificate"), user.pem("client-key")
    if authorization or certificate or not user.section("exec").fields:
        return Credentials(authorization, certificate, key, time.time() + _FILE_LIFETIME)

    status, expires = run_plugin(user.section("exec"), context.cluster)
    authorization = _bearer(user, status.text("token"))
    return Credentials(authorization, status.text("clientCertificateData"), status.text("clientKeyData"), expires)


def impersonation(user: Section) -> list[tuple[str, str]]:
    headers = [("Impersonate-User", user.text("as")), ("Impersonate-Uid", user.text("as-uid"))]
    headers += [("Impersonate-Group", group) for group in user.texts("as-groups")]
    extra = user.section("as-user-extra")
    for name in extra.fields:
        headers += [(f"Impersonate-Extra-{quote(str(name), safe='')}", value) for value in extra.texts(name)]
    if not all(value.isprintable() and value == value.strip() for _, value in headers):
        raise user.error("a name to impersonate cannot be sent in a header")
    return [(name, value) for name, value in headers if value]


def _bearer(user: Section, token: str) -> str:
    token = token.strip()
    if not re.fullmatch("[!-~]*", token):
        raise user.error("the token is not one word of printable ASCII")
    return token and f"Bearer {token}"


def _basic(user: Section) -> str:
    pair = f"{user.text('username')}:{user.text('password')}"
    return "" if pair == ":" else f"Basic {base64.b64encode(pair.encode()).decode()}"
