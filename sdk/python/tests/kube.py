"""A stand-in for a Kubernetes API server, and the certificates and kubeconfigs for reaching it."""

import base64
import json
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

DISCOVERY = "/apis/mitos.run/v1alpha1"


def gateway(namespace):
    return f"/apis/gateway.mitos.run/v1/namespaces/{namespace}/gateways/default/proxy"


def status(message):
    return json.dumps({"kind": "Status", "message": message})


def data(path):
    return base64.b64encode(path.read_bytes()).decode()


def make_pki(folder):
    def issue(name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        argv = ["openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.crt", *more]
        subprocess.run(argv, cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.crt", "-CAkey", "ca.key"]
    issue("ca")
    issue("stranger")
    issue("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1,DNS:api.test")
    issue("ada", *signed)
    issue("bob", *signed)


def kubeconfig(cluster, user=None, name="here", **context):
    return {
        "current-context": name,
        "contexts": [{"name": name, "context": {"cluster": name, "user": name, **context}}],
        "clusters": [{"name": name, "cluster": cluster}],
        "users": [{"name": name, "user": user}],
    }


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        certificate = self.connection.getpeercert() if isinstance(self.connection, ssl.SSLSocket) else None
        user = certificate["subject"][0][0][1] if certificate else None
        self.server.seen.append(SimpleNamespace(path=self.path, headers=self.headers, user=user))
        if self.headers["Authorization"] in self.server.revoked:
            code, body = 401, status("Unauthorized")
        elif self.path.endswith(DISCOVERY):
            code, body = self.server.discovery, "{}"
        else:
            code, body = self.server.replies.pop(0) if self.server.replies else (200, '{"sandboxes": []}')
        self.send_response(code)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    do_POST = do_GET

    def do_CONNECT(self):
        """Acts as a proxy, and connects every tunnel to the loopback port `server.onward`."""
        self.server.seen.append(SimpleNamespace(path=self.path, headers=self.headers))
        self.close_connection = True
        with socket.create_connection(("127.0.0.1", self.server.onward)) as onward:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            threading.Thread(target=_pass_on, args=(onward, self.connection), daemon=True).start()
            _pass_on(self.connection, onward)

    def log_message(self, *_):
        pass


def _pass_on(source, target):
    with suppress(OSError):
        while chunk := source.recv(65536):
            target.sendall(chunk)


@contextmanager
def serving(pki=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"{'https' if pki else 'http'}://127.0.0.1:{server.server_port}"
        server.seen, server.replies, server.revoked, server.discovery = [], [], [], 200
        if pki:
            tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki / "ca.crt")
            tls.load_cert_chain(pki / "server.crt", pki / "server.key")
            tls.verify_mode = ssl.CERT_OPTIONAL
            server.socket = tls.wrap_socket(server.socket, server_side=True)
            server.cluster = {"server": server.url, "certificate-authority-data": data(pki / "ca.crt")}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
