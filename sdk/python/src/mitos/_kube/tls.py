"""TLS as a kubeconfig describes it."""

from __future__ import annotations

import os
import re
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .config import Context
from .credentials import Credentials


class _FixedNameContext(ssl.SSLContext):
    """Verifies a fixed server name instead of the URL's. httpx has such a setting, but ignores it behind a proxy."""

    name: str

    def wrap_socket(self, *args: Any, **options: Any) -> ssl.SSLSocket:
        options["server_hostname"] = self.name
        return super().wrap_socket(*args, **options)

    def wrap_bio(self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, *_: Any, **__: Any) -> ssl.SSLObject:
        return super().wrap_bio(incoming, outgoing, server_hostname=self.name)


def tls_for(context: Context, credentials: Credentials) -> ssl.SSLContext:
    cluster, tls = context.cluster, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if name := cluster.text("tls-server-name"):
        if not re.fullmatch(r"[\w:-]{1,63}(\.[\w:-]{1,63})*\.?", name, re.ASCII):
            raise cluster.error("tls-server-name is not a valid host name")
        tls = _FixedNameContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.name = name
    _trust(tls, context)
    if credentials.certificate:
        try:
            with _as_file(f"{credentials.certificate}\n{credentials.key}") as path:
                tls.load_cert_chain(path, password="")  # None would make OpenSSL prompt on the terminal
        except ssl.SSLError:
            raise context.user.error("the client certificate and key are not a pair in unencrypted PEM") from None
    return tls


def _trust(tls: ssl.SSLContext, context: Context) -> None:
    cluster = context.cluster
    authority = cluster.pem("certificate-authority")
    if cluster.flag("insecure-skip-tls-verify"):
        if authority:
            raise cluster.error("insecure-skip-tls-verify and certificate-authority exclude each other")
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    elif authority:
        tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # as in kubectl, the CA need not be a root
        try:
            tls.load_verify_locations(cadata=authority.encode("ascii", "replace").decode())
        except ssl.SSLError:
            raise cluster.error("certificate-authority holds no certificate in PEM") from None
    else:
        tls.load_default_certs()


@contextmanager
def _as_file(pem: str) -> Iterator[str]:
    """Give PEM a path, which the ssl module needs. On Linux it stays in memory, and elsewhere in a temporary file."""
    if hasattr(os, "memfd_create"):
        with open(os.memfd_create("key"), "wb", buffering=0) as memory:
            memory.write(pem.encode())
            yield f"/proc/self/fd/{memory.fileno()}"
        return
    with tempfile.TemporaryDirectory() as folder:
        with open(os.path.join(folder, "key"), "wb") as file:
            file.write(pem.encode())
        yield file.name
