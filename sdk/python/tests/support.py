"""Helpers that several test files share."""

import socket
import threading
import time
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import pytest

from mitos import AgentRunError

# This is generous, because guests may be emulated on a busy machine.
TEST_TIMEOUT = 120


@contextmanager
def fails_with(code):
    with pytest.raises(AgentRunError) as failure:
        yield failure
    assert failure.value.code == code, failure.value
    assert failure.value.cause
    assert failure.value.remediation


def eventually(condition):
    deadline = time.monotonic() + TEST_TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.1)


@contextmanager
def closed_port(host="127.0.0.1"):
    """Yields the URL of a port that is bound but not listening, so that connections to it are refused."""
    with socket.socket() as reserved:
        reserved.bind((host, 0))
        yield f"http://{host}:{reserved.getsockname()[1]}"


class Relay:
    """A TCP proxy that can lose a reply, or cut its connections."""

    def __init__(self, server_url):
        server = urlsplit(server_url)
        self._server = (server.hostname, server.port or 80)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.replies_to_lose = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        while self._sockets:
            _hang_up(self._sockets.pop())

    def close(self):
        _hang_up(self._listener)
        self.cut()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.create_connection(self._server)
                self._sockets += [client, server]
                threading.Thread(target=self._pass_on, args=(client, server, False), daemon=True).start()
                threading.Thread(target=self._pass_on, args=(server, client, True), daemon=True).start()

    def _pass_on(self, source, target, is_reply):
        with suppress(OSError):
            while data := source.recv(65536):
                if is_reply and self.replies_to_lose:
                    self.replies_to_lose -= 1
                    break
                target.sendall(data)
        _hang_up(target)


def _hang_up(connection):
    with connection, suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
