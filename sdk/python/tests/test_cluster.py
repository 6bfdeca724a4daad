"""Finding a cluster and calling it, against a stand-in for its API server."""

import asyncio
import json
import os
import shutil
import socket
import sys
import tempfile
import traceback

import pytest
import yaml

import mitos
from kube import DISCOVERY, data, gateway, kubeconfig, make_pki, serving, status
from mitos._kube import config, credentials
from support import closed_port, fails_with

SECRET = "do-not-quote"
PLUGIN = f"""#!{sys.executable}
import os, sys
with open(os.environ["RUNS"], "a") as runs:
    print(os.environ["KUBERNETES_EXEC_INFO"], file=runs)
print(open(sys.argv[1]).read())
"""


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    make_pki(folder)
    return folder


@pytest.fixture
def api(pki):
    with serving(pki) as server:
        yield server


@pytest.fixture(autouse=True)
def configure(monkeypatch, tmp_path):
    """Hides any real server, token or kubeconfig. Returns a function that writes ~/.kube/config or another file."""
    for name in ("MITOS_URL", "MITOS_API_KEY", "KUBECONFIG"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "PATH", "MITOS_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("no_proxy", "*")

    def write(fields, name=".kube/config"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(fields if isinstance(fields, bytes) else yaml.safe_dump(fields).encode())
        return tmp_path / name

    return write


@pytest.fixture
def ask(sdk, api):
    """Makes one call with a new client, and returns the request that the API server received."""

    def ask(**options):
        with sdk.AgentRun(**options) as run:
            assert run.list() == []
        return api.seen[-1]

    return ask


def goes_local(ask, **options):
    with fails_with("setup_failed"):  # there is no CLI on PATH
        ask(**options)


def refused(code, ask, **options):
    with fails_with(code) as failure:
        ask(**options)
    assert SECRET not in repr(failure.value) + "".join(traceback.format_exception(failure.value))
    return failure.value


def test_the_gateway_is_found_at_first_use(sdk, api, ask, configure):
    goes_local(ask)
    configure(kubeconfig({**api.cluster, "server": f"{api.url}/prefix/"}))
    with sdk.AgentRun() as run:
        assert api.seen == []
        run.list()
        run.list()
    assert [seen.path for seen in api.seen] == [
        f"/prefix{DISCOVERY}",
        *[f"/prefix{gateway('default')}/v1/sandboxes"] * 2,
    ]
    goes_local(ask, url="local")
    api.discovery = 404
    goes_local(ask)


def test_the_namespace_is_never_ignored(api, ask, configure):
    refused("invalid_input", ask, namespace="mine")
    configure(kubeconfig(api.cluster, namespace="team"))
    assert ask().path.startswith(gateway("team"))
    assert ask(namespace="mine").path.startswith(gateway("mine"))
    for options in (
        {"namespace": "../x"},
        {"namespace": "mine", "url": api.url},
        {"namespace": "mine", "url": "local"},
    ):
        refused("invalid_input", ask, **options)
    api.discovery = 404
    refused("invalid_input", ask, namespace="mine")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_kubeconfig_in_any_encoding(api, ask, configure, encoding):
    fields = kubeconfig(api.cluster, {"token": "mine"})
    for text in (yaml.safe_dump(fields), json.dumps(fields, indent="\t")):
        configure(text.replace("\n", "\r\n").encode(encoding))
        assert ask().headers["Authorization"] == "Bearer mine"


def test_a_list_of_kubeconfigs_is_merged(api, ask, configure, pki, monkeypatch, tmp_path):
    first = configure({"users": [{"name": "here", "user": {"tokenFile": "token"}}], "clusters": None}, "a/config")
    configure(b"\xef\xbb\xbffirst\r\n", "a/token")
    second = configure(kubeconfig({"server": api.url, "certificate-authority": "ca.crt"}, {"token": "x"}), "b/config")
    shutil.copy(pki / "ca.crt", second.parent)
    third = configure(kubeconfig(api.cluster, {"token": "third"}, "other"), "third")
    paths = [tmp_path / "absent", "", configure(b"# empty", "empty"), first, second, third]
    monkeypatch.setenv("KUBECONFIG", os.pathsep.join(map(str, paths)))
    assert ask().headers["Authorization"] == "Bearer first"
    assert ask(kubeconfig=third).headers["Authorization"] == "Bearer third"
    refused("invalid_input", ask, kubeconfig=tmp_path / "absent")


def test_a_bad_kubeconfig_is_refused_unquoted(api, ask, configure, pki):
    clusters = [
        {"server": f"https://me:{SECRET}@127.0.0.1"},
        {"certificate-authority-data": SECRET},
        {"certificate-authority-data": data(pki / "ada.key")},
        {"insecure-skip-tls-verify": True},
        {"insecure-skip-tls-verify": SECRET},
        {"proxy-url": f"ftp://me:{SECRET}@127.0.0.1"},
    ]
    users = [
        {"token": f"{SECRET}\nmore"},
        {"token": [SECRET]},
        {"tokenFile": SECRET},
        {"client-certificate-data": data(pki / "ada.crt"), "client-key-data": data(pki / "bob.key")},
        {"client-certificate-data": data(pki / "ada.crt")},
        {"auth-provider": {"name": "oidc", "config": {"id-token": SECRET}}},
        {"exec": {"apiVersion": SECRET}},
        {"as": f"{SECRET}\n"},
    ]
    for fields in [
        *(text.encode() for text in (f"token: [{SECRET}", SECRET, f"current-context: {SECRET}")),
        b"\x80\x81",
        *(kubeconfig({**api.cluster, **cluster}) for cluster in clusters),
        *(kubeconfig(api.cluster, user) for user in users),
    ]:
        configure(fields)
        assert "MITOS_URL=local" in refused("invalid_input", ask).remediation
    assert api.seen == []


def test_in_a_pod(sdk, api, ask, configure, pki, monkeypatch, tmp_path):
    monkeypatch.setattr(config, "SERVICE_ACCOUNT", tmp_path / "account")
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(api.server_port))
    goes_local(ask)
    for name, content in {"token": b"old", "namespace": b"pods", "ca.crt": (pki / "ca.crt").read_bytes()}.items():
        configure(content, f"account/{name}")
    home = configure(kubeconfig(api.cluster, {"token": "given"}))
    seen = ask(kubeconfig=home)
    assert (seen.headers["Authorization"], seen.path) == ("Bearer given", f"{gateway('pods')}/v1/sandboxes")

    monkeypatch.setattr(credentials, "_FILE_LIFETIME", 0)
    with sdk.AgentRun() as run:
        for token in ("old", "new"):
            configure(token.encode(), "account/token")
            run.list()
            assert api.seen[-1].headers["Authorization"] == f"Bearer {token}"


def test_a_token_that_is_refused_is_read_again(sdk, api, configure):
    configure(kubeconfig(api.cluster, {"tokenFile": "token"}))
    configure(b"old", ".kube/token")
    with sdk.AgentRun() as run:
        run.list()
        api.revoked = ["Bearer old"]
        refused("unauthorized", run.list)
        configure(b"new", ".kube/token")
        run.list()


def test_only_an_explicit_mitos_token_is_sent(api, ask, configure, monkeypatch):
    configure(kubeconfig(api.cluster))
    configure(b"not even JSON", "credentials.json")
    ask()
    monkeypatch.setenv("MITOS_API_KEY", SECRET)
    ask()
    assert not any(SECRET in str(seen.headers) or "Authorization" in seen.headers for seen in api.seen)
    assert ask(api_key="explicit").headers["X-Mitos-Token"] == "explicit"


def test_no_credential_is_sent_in_the_clear(sdk, configure):
    with serving() as plain:
        configure(kubeconfig({"server": plain.url}, {"token": SECRET}))
        with sdk.AgentRun() as run:
            run.list()
    assert [seen.headers["Authorization"] for seen in plain.seen] == [None, None]


@pytest.mark.parametrize("has_memfd", [True, False])
def test_client_certificates(api, ask, configure, pki, monkeypatch, tmp_path, has_memfd):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    if not has_memfd:
        monkeypatch.delattr(os, "memfd_create", raising=False)
    shutil.copytree(pki, tmp_path / ".kube")
    configure(kubeconfig(api.cluster, {"client-certificate": "ada.crt", "client-key": "ada.key"}))
    assert ask().user == "ada"
    for name in ("stranger", "bob"):
        user = {"client-certificate-data": data(pki / f"{name}.crt"), "client-key-data": data(pki / f"{name}.key")}
        configure(kubeconfig(api.cluster, user), name)
    assert ask(kubeconfig=tmp_path / "bob").user == "bob"
    refused("unreachable", ask, kubeconfig=tmp_path / "stranger")
    assert list((tmp_path / "tmp").iterdir()) == []


def test_the_server_is_verified(api, ask, configure, pki):
    for cluster in (
        {**api.cluster, "tls-server-name": "api.test"},
        {"server": api.url, "insecure-skip-tls-verify": True},
    ):
        configure(kubeconfig(cluster))
        ask()
    for cluster in (
        {**api.cluster, "tls-server-name": "other.test"},
        {**api.cluster, "certificate-authority-data": data(pki / "stranger.crt")},
        {"server": api.url},
    ):
        configure(kubeconfig(cluster))
        assert "certificate" in refused("unreachable", ask).cause


def test_a_proxy_is_used(api, ask, configure):
    with serving() as proxy:
        proxy.onward = api.server_port
        through = {"proxy-url": proxy.url.replace("//", "//me:word@"), "tls-server-name": "api.test"}
        configure(kubeconfig({**api.cluster, "server": "https://localhost:1", **through}))
        ask()
    assert {(seen.path, seen.headers["Proxy-Authorization"]) for seen in proxy.seen} == {
        ("localhost:1", "Basic bWU6d29yZA==")
    }


def test_impersonation(api, ask, configure):
    user = {"as": "zoë", "as-uid": "7", "as-groups": ["a", "b"], "as-user-extra": {"a.test/scope": ["view"]}}
    configure(kubeconfig(api.cluster, user))
    ask()
    for seen in api.seen:
        sent = [
            seen.headers.get_all(f"Impersonate-{name}") for name in ("User", "Uid", "Group", "Extra-a.test%2Fscope")
        ]
        assert sent == [["zoë".encode().decode("latin-1")], ["7"], ["a", "b"], ["view"]]


def test_an_exec_plugin(sdk, api, ask, configure, pki, tmp_path):
    def issue(**fields):
        configure(json.dumps({"kind": "ExecCredential", "status": fields}).encode(), "issued")

    def certificate(name):
        return {
            "clientCertificateData": (pki / f"{name}.crt").read_text(),
            "clientKeyData": (pki / f"{name}.key").read_text(),
        }

    runs = tmp_path / "runs"
    plugin = {
        "apiVersion": "client.authentication.k8s.io/v1",
        "command": "./plugin",
        "args": [str(tmp_path / "issued")],
        "env": [{"name": "RUNS", "value": str(runs)}],
        "provideClusterInfo": True,
    }
    configure(kubeconfig(api.cluster, {"exec": plugin}))
    assert "cannot be started" in refused("unauthorized", ask).cause
    configure(PLUGIN.encode(), ".kube/plugin").chmod(0o755)
    assert "exited with 1" in refused("unauthorized", ask).cause
    configure(SECRET.encode(), "issued")
    assert "no ExecCredential" in refused("unauthorized", ask).cause

    runs.unlink()
    issue(token="issued", expirationTimestamp="2999-01-01T00:00:00Z")
    assert ask().headers["Authorization"] == "Bearer issued"
    (request,) = runs.read_text().splitlines()
    assert json.loads(request)["spec"]["cluster"] == api.cluster

    with sdk.AgentRun() as run:
        for name in ("ada", "bob"):
            issue(**certificate(name), expirationTimestamp="2001-01-01T00:00:00Z")
            run.list()
            assert api.seen[-1].user == name


def test_the_failures_of_the_api_server(sdk, api, ask, configure):
    configure(kubeconfig(api.cluster, namespace="team"))
    codes = {401: "unauthorized", 403: "forbidden", 429: "rate_limited"} | dict.fromkeys(
        (404, 502, 503, 504), "unreachable"
    )
    for number, code in codes.items():
        api.replies = [(number, status("as it says")), (number, SECRET)]
        assert "as it says" in refused(code, ask).cause
        remedy = refused(code, ask).remediation
        assert ("`mitos-user` in the namespace team" in remedy) == (number == 403)

    ours = json.dumps({"error": {"code": "not_found", "message": "m", "cause": "c", "remediation": "r", "context": {}}})
    api.replies = [(503, "service unavailable"), (404, ours)]
    with sdk.AgentRun() as run:
        refused("not_found", run.sandbox)

    for api.discovery, code in {401: "unauthorized", 403: "forbidden", 500: "unreachable"}.items():
        remedy = refused(code, ask).remediation
        assert "kubeconfig" in remedy
        assert "MITOS_URL=local" in remedy


def test_a_cluster_that_is_down_is_asked_again(sdk, api, configure):
    with closed_port() as url, sdk.AgentRun() as run:
        configure(kubeconfig({"server": url}))
        assert "MITOS_URL=local" in refused("unreachable", run.sandbox).remediation
        configure(kubeconfig(api.cluster))
        run.list()


def test_a_silent_cluster_is_unreachable_and_does_not_block_the_event_loop(configure):
    async def create_many():
        run = mitos.AsyncAgentRun()
        creates = asyncio.gather(*(run.sandbox() for _ in range(50)), return_exceptions=True)
        await asyncio.sleep(0.1)
        assert not creates.done()
        return {error.code for error in await creates}

    with socket.create_server(("127.0.0.1", 0)) as silent:
        configure(kubeconfig({"server": f"https://127.0.0.1:{silent.getsockname()[1]}"}))
        assert asyncio.run(create_many()) == {"unreachable"}
