import json
import os
import pickle
import re
import subprocess
import traceback

import pytest

from support import closed_port, fails_with


def test_token_order(sdk, monkeypatch, tmp_path):
    right, wrong = os.environ["MITOS_API_KEY"], "a-wrong-secret"
    monkeypatch.setenv("MITOS_CONFIG_DIR", str(tmp_path))

    def ask(argument=None, variable="", stored=wrong, encoding="utf-8"):
        monkeypatch.setenv("MITOS_API_KEY", variable)
        (tmp_path / "credentials.json").write_bytes(f"{json.dumps({'token': stored})}\r\n".encode(encoding))
        with sdk.AgentRun(api_key=argument) as run:
            assert right not in repr(run)
            run.list()

    ask(argument=right, variable=wrong)
    ask(variable=f"{right}\n")
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"):
        ask(stored=right, encoding=encoding)

    (tmp_path / "credentials.json").write_text(json.dumps({"version": 2, "token": right}))
    with fails_with("invalid_input") as failure:
        sdk.AgentRun().list()
    assert "newer mitos" in failure.value.cause

    for code, tokens in [
        ("unauthorized", {"argument": wrong, "variable": right}),
        ("unauthorized", {"variable": wrong, "stored": right}),
        ("invalid_input", {"argument": f"{wrong}\nand more"}),
        ("invalid_input", {"stored": [wrong]}),
    ]:
        with fails_with(code) as failure:
            ask(**tokens)
        assert wrong not in repr(failure.value) + "".join(traceback.format_exception(failure.value))
        assert pickle.loads(pickle.dumps(failure.value)).code == code


def test_retry(sdk, run, relay):
    before = {sandbox.id for sandbox in run.list()}
    with sdk.AgentRun(relay.url) as unlucky:
        relay.replies_to_lose = 1
        with unlucky.sandbox("shell") as parent:
            assert relay.replies_to_lose == 0
            relay.replies_to_lose = 1
            with parent.fork()[0] as child:
                assert relay.replies_to_lose == 0
                assert {sandbox.id for sandbox in run.list()} - before == {parent.id, child.id}

            relay.replies_to_lose = 1
            with fails_with("unreachable"):
                parent.exec("echo once >> log")
            assert parent.files.read("log") == "once\n"


def test_lost_connection(sdk, shell, relay, tmp_path):
    with closed_port() as nowhere:
        for url in (nowhere, f"unix://{tmp_path}/absent", f"unix://{tmp_path}/{'long' * 30}/absent"):
            with sdk.AgentRun(url) as run, fails_with("unreachable"):
                run.list()

    with sdk.AgentRun(relay.url) as run, fails_with("unreachable"):
        run.from_name(shell.name).exec("echo; sleep 600", on_stdout=lambda _: relay.cut())


def daemon(*arguments):
    return subprocess.run(["mitos", "daemon", *arguments], capture_output=True, text=True).stdout


@pytest.fixture
def no_server(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delenv("MITOS_URL", raising=False)
        patch.delenv("MITOS_API_KEY", raising=False)
        patch.setenv("KUBECONFIG", os.devnull)
        yield
        daemon("stop")


@pytest.mark.usefixtures("no_server")
def test_local_daemon(sdk, tmp_path):
    with sdk.AgentRun() as run:
        assert daemon("status") == "stopped\n"
        with run.sandbox("shell") as sandbox:
            daemon("stop")
            assert sandbox.exec("echo again").stdout == "again\n"

            folder, name = os.path.split(re.search("unix://(.*)", daemon("status"))[1])
            long_way = tmp_path / ("long" * 30)
            long_way.symlink_to(folder)
            with sdk.AgentRun(f"unix://{long_way}/{name}") as other:
                assert [listed.id for listed in other.list()] == [sandbox.id]


def test_the_local_daemon_needs_the_cli(sdk, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with fails_with("setup_failed") as failure:
        sdk.AgentRun("local").list()
    assert "PATH" in failure.value.remediation


@pytest.mark.parametrize(
    "url", ["127.0.0.1:1", "ftp://127.0.0.1", "http://", "http://me:secret@127.0.0.1", "http://127.0.0.1:x"]
)
def test_a_bad_url_is_refused_unquoted(sdk, url):
    with fails_with("invalid_input") as failure:
        sdk.AgentRun(url)
    assert "secret" not in str(failure.value)
