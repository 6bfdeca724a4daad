import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from environment import HOST, HOST_IN_GUEST
from mitos import Secret
from support import fails_with

HELD, BROKERED = "the-held-value", "the-brokered-value"


class Greeter(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"hello")

    def log_message(self, *_):
        pass


@pytest.fixture
def port():
    with HTTPServer((HOST, 0), Greeter) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.server_port
        server.shutdown()


def test_network(run, shell, port):
    rule, fetch = f"{HOST}:{port}", f"wget -qO- http://{HOST_IN_GUEST}:{port}"
    assert shell.exec(fetch).exit_code != 0
    network = shell.network()
    assert (network.allow, network.unavailable) == ([], None)
    assert rule in [denial.rule for denial in network.denials]

    assert shell.set_network([rule]).allow == [rule]
    assert shell.exec(fetch).stdout == "hello"
    assert shell.set_network(rule).allow == [rule]
    assert shell.set_network([]).allow == []

    with run.sandbox("shell", allow=[rule]) as allowed:
        assert allowed.exec(fetch).stdout == "hello"


def test_secrets(run):
    with run.sandbox("shell", secrets={"HELD": HELD}) as holder:
        assert holder.exec("echo $HELD").stdout == f"{HELD}\n"
        assert holder.info().secrets == ("HELD",)
        with fails_with("SecretInheritanceDenied") as failure:
            holder.fork()
        assert HELD not in repr((holder, holder.info(), failure.value))
        with holder.fork(allow_secret_inheritance=True)[0] as child:
            assert child.exec("echo $HELD").stdout == f"{HELD}\n"

        checkpoint = holder.checkpoint()
        with fails_with("SecretInheritanceDenied"):
            run.sandbox(snapshot=checkpoint)
        with run.sandbox(snapshot=checkpoint, allow_secret_inheritance=True) as restored:
            assert restored.info().secrets == ("HELD",)
        run.remove_checkpoint(checkpoint)

    secret = Secret(BROKERED, hosts=["a.test"])
    assert BROKERED not in repr(secret)
    with run.sandbox("shell", secrets={"BROKERED": secret}) as sandbox:
        assert sandbox.exec("echo $BROKERED").stdout.startswith("mitos-placeholder-")

    # A secret with an empty list of hosts must not be treated as a secret that the guest may hold.
    with fails_with("invalid_input") as failure:
        run.sandbox("shell", secrets={"BROKERED": Secret(BROKERED, hosts=[])})
    assert BROKERED not in repr(failure.value)


def test_keys(sdk, run):
    key = run.create_key("reader", scopes=["read"], max_sandboxes=2, max_memory="1Gi")
    assert (key.name, key.org, key.scopes) == ("reader", run.whoami().org, ("read",))
    assert key.token not in repr(key)
    assert [listed.token for listed in run.list_keys() if listed.id == key.id] == [None]

    with sdk.AgentRun(api_key=key.token) as reader:
        me = reader.whoami()
        assert (me.id, me.max_sandboxes, me.max_memory) == (key.id, 2, "1Gi")
        with fails_with("forbidden"):
            reader.sandbox("shell")
        run.revoke_key(key)
        with fails_with("unauthorized"):
            reader.whoami()


def test_a_sandbox_with_no_client_takes_rules_and_secrets(sdk):
    with sdk.Sandbox.create("shell", allow=["a.test"], secrets={"WORD": "held"}) as sandbox:
        assert sandbox.network().allow == ["a.test"]
        assert sandbox.exec("echo $WORD").stdout == "held\n"
