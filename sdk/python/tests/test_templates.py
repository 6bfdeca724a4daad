import io
import json
import subprocess
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from support import closed_port, fails_with

CONTEXTS = json.loads((Path(__file__).parents[2] / "contexts.json").read_text())


def test_template_build(sdk, run, tmp_path):
    (tmp_path / "app").mkdir()
    (tmp_path / "app/greet").write_text('#!/bin/sh\necho "$WORD"\n')
    (tmp_path / "app/greet").chmod(0o755)
    (tmp_path / "app/link").symlink_to("greet")
    (tmp_path / "alias").symlink_to("app")
    template = sdk.Template(tmp_path).from_image("shell").workdir("/srv").copy("alias", ".").env("WORD", "hello")
    template.run("./link | tee index.html").volume("data", size="16Mi", mount_path="/d", fork_policy="Fresh")
    template.set_start("httpd -f -p 8000", ready="wget -qO- 127.0.0.1:8000").memory("192Mi").allow("a.test")
    log = []
    built = template.build("py-app", client=run, no_cache=True, on_log=log.append)
    assert built.name == "py-app"
    assert built.size_bytes > 0
    assert any("hello" in line for line in log), log

    with run.sandbox(template=built.name) as sandbox:
        assert sandbox.request(8000).text == "hello\n"
        assert (
            sandbox.exec("pwd; readlink link; ./greet; grep -o ' /d ' /proc/mounts").stdout
            == "/srv\ngreet\nhello\n /d \n"
        )
        assert (sandbox.info().memory, sandbox.network().allow) == ("192Mi", ["a.test"])

    with fails_with("build_failed") as failure:
        sdk.Template().from_image("shell").env("A", "1").run("exit 3").build("py-broken")
    assert (failure.value.context["index"], failure.value.context["kind"]) == (1, "run")


DOCKERFILE = """FROM base AS app
ARG WORD
COPY main /seen
COPY --from=lib named /
RUN --mount=type=secret,id=key echo $WORD $(cat /named) $(od -An -tx1 /run/secrets/key) >> /seen
FROM absent.invalid/never
"""


def test_template_dockerfile(sdk, run, tmp_path):
    for name, text in {"app/Dockerfile": DOCKERFILE, "app/main": "main ", "lib/named": "named"}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    contexts = {"lib": "../lib", "base": "docker-image://shell"}
    template = sdk.Template(tmp_path / "app")
    template.from_dockerfile(target="app", build_args={"WORD": "argument"}, contexts=contexts)
    template.build("py-dockerfile", secrets={"key": b"\xff\x00"})
    with run.sandbox(template="py-dockerfile") as sandbox:
        assert sandbox.exec("cat /seen").stdout == "main argument named ff 00\n"
    pooled = template.to_pool("warm")["spec"]["template"]
    assert sorted(pooled) == ["buildArgs", "context", "dockerfile", "namedContexts", "target", "wholeContext"]

    with fails_with("invalid_input") as failure:
        template.build("py-dockerfile", ssh_keys={"default": "no key"})
    assert "not a private key" in failure.value.cause
    with fails_with("invalid_input"):
        template.from_dockerfile("absent")


def test_template_spec(sdk, run, tmp_path, monkeypatch):
    template = (
        sdk.Template(tmp_path).from_image("shell").env("mountPath", "€").user("root").set_start("sleep 999", "true")
    )
    template.volume("data", mount_path="/d", fork_policy="Fresh").allow("a.test").cpu("1").memory("192Mi").disk("1Gi")
    spec = {
        "image": "shell",
        "buildSteps": [{"env": {"mountPath": "€"}}, {"user": "root"}],
        "start": "sleep 999",
        "ready": "true",
        "volumes": [{"name": "data", "mountPath": "/d", "forkPolicy": "Fresh"}],
        "network": {"allow": ["a.test"]},
        "resources": {"cpu": "1", "memory": "192Mi", "disk": "1Gi"},
    }
    template.to_spec()["buildSteps"].clear()
    assert template.to_spec() == spec
    assert sdk.Template().to_spec() == {"image": "python"}
    with closed_port() as url, monkeypatch.context() as patch:
        patch.setenv("MITOS_URL", url)
        assert template.to_pool("warm", replicas=3) == {
            "apiVersion": "mitos.run/v1alpha1",
            "kind": "SandboxPool",
            "metadata": {"name": "warm"},
            "spec": {"template": spec, "replicas": 3},
        }

    (tmp_path / "note").write_text("copied ")
    pool = template.copy(tmp_path / "note", "/note").to_pool("warm")["spec"]
    assert pool["replicas"] == 1
    assert pool["template"]["context"].startswith("sha256:")

    (tmp_path / "spec.json").write_text(json.dumps(template.to_spec()))
    subprocess.run(["mitos", "template", "build", "--name", "py-spec", "--spec", tmp_path / "spec.json"], check=True)
    with run.sandbox(template="py-spec") as sandbox:
        assert sandbox.exec("cat /note; echo $mountPath").stdout == "copied €\n"


def test_template_catalog(sdk, run):
    built = sdk.Template().from_image("shell").env("A", "1").build("py-listed")
    assert "py-listed" in [template.name for template in run.list_templates()]
    assert run.template_info("py-listed").created_at == built.created_at
    run.remove_template("py-listed")
    with fails_with("not_found"):
        run.template_info("py-listed")


def test_template_store(sdk, run):
    sdk.Template().from_image("shell").env("WORD", "stored").build("py-pushed")
    pushed = run.push_template("py-pushed", "py-stored", credentials={"identity_token": "unused"})
    assert (pushed.template, pushed.total_bytes > 0) == ("py-pushed", True)

    assert run.pull_template("py-stored", name="py-pulled").template == "py-pulled"
    with run.sandbox(template="py-pulled") as sandbox:
        assert sandbox.exec("echo $WORD").stdout == "stored\n"

    run.unpublish_template("py-stored")
    with fails_with("not_found"):
        run.pull_template("py-stored")
    for name in ("py-pushed", "py-pulled"):
        run.remove_template(name)


@pytest.fixture
def uploads(monkeypatch):
    """Starts a mock server, and yields a list with the names in each archive that is uploaded to it."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            archive = b""
            while size := int(self.rfile.readline(), 16):
                archive += self.rfile.read(size + 2)[:-2]
            self.rfile.readline()
            with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
                received.append(tar.getnames())
            self.send_response(201)
            self.end_headers()
            self.wfile.write(b'{"digest": "sha256:0"}')

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MITOS_URL", f"http://127.0.0.1:{server.server_port}")
        yield received
        server.shutdown()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_template_context(sdk, uploads, tmp_path, encoding):
    for name in CONTEXTS["files"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    for name, target in CONTEXTS["links"].items():
        (tmp_path / name).symlink_to(target)

    for case in CONTEXTS["cases"]:
        (tmp_path / ".dockerignore").write_bytes(case.get("ignore", "").encode(encoding))
        uploads.clear()
        if "sent" in case:
            sdk.Template(tmp_path).copy(case["src"], "/to/").to_pool("warm")
            assert uploads == [case["sent"]], case
            continue
        with fails_with("invalid_input") as failure:
            sdk.Template(tmp_path).copy(case["src"], "/to/").build("app")
        assert case["refused"] in failure.value.cause, case
        assert uploads == []
