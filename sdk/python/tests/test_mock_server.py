"""Replies that a real server gives only rarely, or never."""

import asyncio
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import mitos
from support import closed_port, fails_with

SANDBOX = {
    "id": "one",
    "phase": "Ready",
    "isolation": "emulated",
    "image": "python",
    "template": "python",
    "cpu": 1,
    "memory": "512Mi",
    "disk": "1Gi",
    "created_at": "2026-01-02T03:04:05.123456789Z",
    "a_field_of_the_future": True,
}
SLOW_CREATE = [{"type": "progress", "message": "Building."}, {"type": "result", "result": SANDBOX}]
TOO_MANY = {"code": "rate_limited", "message": "too many", "cause": "a limit", "remediation": "Wait.", "context": {}}
RATE_LIMITED = (429, "application/json", json.dumps({"error": TOO_MANY}))


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.do_GET()

    def do_PUT(self):
        while self.rfile.readline() not in (b"0\r\n", b""):  # the last chunk
            pass
        self.rfile.readline()
        self.do_GET()

    def do_GET(self):
        limit = self.server.limits.pop() if self.server.limits else {}
        status, media_type, body = RATE_LIMITED if limit else self.server.reply
        self.send_response(status)
        for name, value in limit.items():
            self.send_header(name, value)
        self.send_header("Content-Type", media_type)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.bodies, server.limits = f"http://127.0.0.1:{server.server_port}", [], []
        server.reply = (200, "application/x-ndjson", "".join(f"{json.dumps(event)}\n" for event in SLOW_CREATE))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_progress_goes_to_stderr_or_to_a_callback(sdk, server, capsys):
    lines = []
    assert sdk.AgentRun(server.url).sandbox().name == "one"
    sdk.AgentRun(server.url, on_progress=lines.append).sandbox()
    assert (capsys.readouterr().err, lines) == ("Building.\n", ["Building."])


def test_only_the_async_client_awaits_a_callback(server):
    lines = []

    async def on_progress(line):
        await asyncio.sleep(0)
        lines.append(line)

    asyncio.run(mitos.AsyncAgentRun(server.url, on_progress=on_progress).sandbox())
    assert lines == ["Building."]
    with pytest.raises(TypeError, match="needs the async client"):
        mitos.AgentRun(server.url, on_progress=on_progress).sandbox()


def test_the_sync_client_works_inside_an_event_loop(server):
    async def notebook_cell():
        return mitos.Sandbox(url=server.url)

    assert asyncio.run(notebook_cell()).id == "one"


def test_an_image_that_is_a_file_is_sent_by_its_absolute_path(sdk, server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("root.ext4", "layout/index.json", "python/main.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    for image in ("root.ext4", "layout", "./absent", "python"):
        sdk.AgentRun(server.url).sandbox(image)
    files = [str(tmp_path / name) for name in ("root.ext4", "layout", "absent")]
    assert [body["image"] for body in server.bodies] == [*files, "python"]


def test_loopback_is_never_proxied(sdk, server, monkeypatch):
    with closed_port() as proxy:
        for name, value in {"http_proxy": proxy, "no_proxy": ""}.items():
            monkeypatch.setenv(name, value)
            monkeypatch.setenv(name.upper(), value)
        assert sdk.AgentRun(server.url).sandbox().id == "one"


def test_a_rate_limit_is_waited_out(sdk, server, tmp_path):
    run, limit = sdk.AgentRun(server.url), {"Retry-After": "0"}
    server.limits = [limit] * 3
    sandbox = run.sandbox()
    assert server.bodies == [server.bodies[0]] * 4

    server.limits = [limit] * 4
    with fails_with("rate_limited"):
        run.sandbox()
    assert server.limits == []

    # Neither of these is retried. A stream cannot be sent again, and a guest's own 429 is not the API's rate limit.
    server.limits = [limit]
    with fails_with("rate_limited"):
        sandbox.files.upload(tmp_path, "folder")
    server.limits = [{**limit, "Content-Security-Policy": "sandbox"}]
    assert sandbox.request(8000).status_code == 429


def test_a_failed_commit_is_raised_on_leaving_the_scope(sdk, server):
    with fails_with("commit_failed"), sdk.AgentRun(server.url).sandbox(workspace="notes"):
        server.reply = (500, "application/json", json.dumps({"error": {**TOO_MANY, "code": "commit_failed"}}))
    assert len(server.bodies) == 2


@pytest.mark.parametrize(
    "reply",
    [
        (502, "text/html", "<h1>Bad gateway</h1>"),
        (200, "text/html", "<h1>Welcome</h1>"),
        (200, "application/json", '{"something": "else"}'),
        (200, "application/x-ndjson", '{"type": "progress", "message": "and no more"}\n'),
    ],
)
def test_a_malformed_reply_is_unreachable(sdk, server, reply):
    server.reply = reply
    with fails_with("unreachable"):
        sdk.AgentRun(server.url).list()
