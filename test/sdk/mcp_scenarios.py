"""Drives mitos-mcp with the official MCP client. test/sdkbed runs each scenario by name."""

import asyncio
import base64
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import httpx2
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

from mitos import AgentRun

# Keep the scenarios from using the developer's own cluster.
if not os.environ.get("MITOS_TEST_IN_POD"):
    os.environ["KUBECONFIG"] = os.environ.get("MITOS_TEST_KUBECONFIG") or os.devnull
    os.environ.pop("KUBERNETES_SERVICE_HOST", None)

# When the server is reached through a kubeconfig, this token is used only by the HTTP server of mitos-mcp.
TOKEN = os.environ["MITOS_API_KEY"] = os.environ.get("MITOS_API_KEY") or "the-token-of-this-test"
HOST = os.environ.get("MITOS_TEST_HOST") or "127.0.0.1"
HOST_IN_GUEST = "host.mitos.internal" if HOST == "127.0.0.1" else HOST
SERVER = AgentRun()
TEST_TIMEOUT = 240
TTL = 8


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def on_server(kind):
    """Returns the ids of the sandboxes or snapshots that the server holds."""
    return {item.id for item in {"sandboxes": SERVER.list, "snapshots": SERVER.checkpoints}[kind]()}


async def until(condition):
    while not condition():
        await asyncio.sleep(0.1)


def nothing_left():
    return not on_server("sandboxes") and not on_server("snapshots")


def over_stdio(**env):
    return Client(StdioServerParameters(command="mitos-mcp", env=os.environ | env))


@contextmanager
def http_server(*flags, **env):
    argv = ["mitos-mcp", "--http", "127.0.0.1:0", *flags]
    with subprocess.Popen(argv, env=os.environ | env, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server, re.search(r"url=(\S+)", server.stderr.readline())[1]
        finally:
            server.terminate()
        log = server.stderr.read()
        assert not log, log


@asynccontextmanager
async def over_http(url, **options):
    async with (
        httpx2.AsyncClient(headers=bearer(TOKEN), trust_env=False, timeout=TEST_TIMEOUT) as http,
        Client(streamable_http_client(url, http_client=http, **options)) as client,
    ):
        yield client


class Tools:
    """Calls tools with some arguments filled in, and checks that no result holds a token."""

    def __init__(self, client, **fixed):
        self.client, self.fixed = client, fixed

    async def result(self, tool, **arguments):
        result = await self.client.call_tool(tool, self.fixed | arguments)
        assert not re.search(f"{TOKEN}|mst_", result.model_dump_json()), result
        return result

    async def ok(self, tool, **arguments):
        result = await self.result(tool, **arguments)
        assert not result.is_error, result
        return result

    async def text(self, tool, **arguments):
        return (await self.ok(tool, **arguments)).content[0].text

    async def data(self, tool, **arguments):
        return (await self.ok(tool, **arguments)).structured_content

    async def fails(self, code, tool, /, **arguments):
        result = await self.result(tool, **arguments)
        explained = rf"\({code}\)\n  cause: .+\n  fix: +\S"
        assert result.is_error, result
        assert re.search(explained, result.content[0].text, re.DOTALL), result

    async def create(self, **arguments):
        return self.within((await self.data("create_sandbox", **arguments))["id"])

    def within(self, sandbox):
        return Tools(self.client, sandbox=sandbox)

    @property
    def id(self):
        return self.fixed["sandbox"]


def expect(got, want):
    assert got == want, f"got {got!r}, want {want!r}"


def expect_in(text, *parts):
    assert all(part in text for part in parts), f"{parts} not all in {text!r}"


def expect_png(image):
    expect((image.type, image.mime_type), ("image", "image/png"))
    assert base64.b64decode(image.data).startswith(b"\x89PNG")


async def check_exec(box):
    command = 'cat; echo "$A $B $PWD" >&2; exit 3'
    output = await box.text("exec", command=command, stdin="in", cwd="/tmp", env={"B": "b"})
    expect(output, "exit code: 3\nstdout:\nin\nstderr:\na b /tmp\n")
    expect_in(await box.text("exec", command="sleep 600", timeout_seconds=1), "timed out")

    output = await box.text("exec", command="seq 100000 | tee numbers")
    expect_in(output, "stdout:\n1\n2\n", "of 588895 bytes left out", "read_file", "\n100000\n")
    assert len(output) < 17_000


async def check_code(box):
    expect(await box.text("run_code", code="x = 20; print('set')"), "stdout:\nset\n")
    expect(await box.text("run_code", code="x * 2 + 2"), "result:\n42\n")
    expect_in(await box.text("run_code", code="1 / 0"), "error:", "ZeroDivisionError")
    expect_in(await box.text("run_code", code="echo $A", language="shell"), "stdout:\na\n")
    await box.fails("KernelUnavailable", "run_code", code="1", language="javascript")

    output = await box.text("run_code", code="print('a' + '🙂' * 100_000 + 'z')")
    expect_in(output, "a🙂", "bytes left out", "🙂z")
    assert len(output.encode()) < 17_000
    assert "\ufffd" not in output

    plot = "import matplotlib.pyplot as plt; plt.plot([1, 4, 9]); plt.savefig('plot.png');"
    _, image = (await box.ok("run_code", code=plot, timeout_seconds=TEST_TIMEOUT)).content
    expect_png(image)


async def check_files(box):
    await box.ok("write_file", path="notes/é.txt", content="one\ntwo\n")
    expect(await box.text("read_file", path="notes/é.txt"), "one\ntwo\n")
    expect(await box.text("list_files", path="notes"), 'file 0644 8 "é.txt"\n')
    await box.fails("not_found", "read_file", path="missing")

    page = await box.text("read_file", path="numbers", offset=50_000, limit=2)
    expect_in(page, "50000\n50001\n[", "offset=50002")
    expect_png(*(await box.ok("read_file", path="plot.png")).content)
    await box.ok("exec", command="truncate -s 100G huge")
    expect_in(await box.text("read_file", path="huge"), "binary file", f"{100 << 30} bytes")


async def check_loose_arguments(box: Tools) -> None:
    await box.ok("write_file", path="~/.rc", content="one\ntwo\n")
    output = await box.text(
        "exec", command="pwd; cat .rc; echo $N", cwd="~", env={"N": 7}, stdin=None, timeout_seconds="30"
    )
    expect(output, "exit code: 0\nstdout:\n/root\none\ntwo\n7\n")
    expect(await box.text("read_file", path="$HOME/.rc", offset=0, limit=None), "one\ntwo\n")
    expect_in(await box.text("list_files", path="~root", offset="0"), '".rc"')
    await box.ok("write_file", path="~draft", content="no such user")
    names = await box.text("list_files", path=None)
    assert '"~draft"' in names, names
    assert '"~"' not in names, names
    expect(await box.text("run_code", code="echo hi", language="bash"), "stdout:\nhi\n")

    await box.ok("run_code", code="import PIL.Image; PIL.Image.new('L', (3000, 30)).save('wide.png')")
    note, image = (await box.ok("read_file", path="wide.png")).content
    expect_in(note.text, "from 3000", "to 2000")
    expect_png(image)


async def check_forks_and_checkpoints(tools, box):
    (fork,) = (await box.data("fork"))["sandboxes"]
    expect(fork["parent"], box.id)
    child = tools.within(fork["id"])
    expect(await child.text("run_code", code="x += 1; x"), "result:\n21\n")
    await child.ok("terminate")
    await child.fails("not_found", "exec", command="true")

    saved = (await box.data("checkpoint"))["id"]
    await box.ok("run_code", code="import shutil; shutil.rmtree('notes'); del x")
    await box.ok("rollback", checkpoint=saved)
    expect(await box.text("run_code", code="x"), "result:\n20\n")
    copy = await tools.create(checkpoint=saved)
    expect(await copy.text("read_file", path="notes/é.txt"), "one\ntwo\n")

    listed = await tools.data("list_sandboxes")
    expect([sandbox["id"] for sandbox in listed["sandboxes"]], [box.id, copy.id])
    expect([checkpoint["id"] for checkpoint in listed["checkpoints"]], [saved])
    await tools.ok("delete_checkpoint", checkpoint=saved)
    expect(on_server("snapshots"), set())


async def check_recovery(tools: Tools) -> None:
    box = await tools.create(image="shell")
    await box.ok("exec", command="echo kept > file; sync")
    await box.result("exec", command="reboot -f; sleep 60")
    await until(lambda: any(s.id == box.id and s.info().phase == "Lost" for s in SERVER.list()))
    expect_in((await box.result("read_file", path="file")).content[0].text, "sandbox_lost", "Call resume")
    expect((await box.data("resume"))["phase"], "Ready")
    expect(await box.text("read_file", path="file"), "kept\n")
    await box.ok("terminate")


async def every_tool_over_stdio():
    async with over_stdio() as client:
        listed = (await client.list_tools()).tools
        read_only = {tool.name for tool in listed if tool.annotations.read_only_hint}
        expect(read_only, {"list_files", "list_sandboxes", "list_workspaces", "read_file"})

        tools = Tools(client)
        box = await tools.create(env={"A": "a"})
        await box.fails("invalid_input", "fork", replicas=0)
        await check_exec(box)
        await check_code(box)
        await check_files(box)
        await check_loose_arguments(box)
        await check_forks_and_checkpoints(tools, box)
        await check_recovery(tools)
        await box.ok("checkpoint")
    await until(nothing_left)


async def http_clients_are_apart():
    with http_server() as (_, url):
        async with over_http(url) as first:
            mine = await Tools(first).create(image="shell")
            saved = (await mine.data("checkpoint"))["id"]
            async with over_http(url) as second:
                other = Tools(second)
                expect(await other.data("list_sandboxes"), {"sandboxes": [], "checkpoints": []})
                theirs = await other.create(image="shell")
                await theirs.ok("fork", replicas=2)
                await other.fails("not_found", "exec", sandbox=mine.id, command="true")
                await other.fails("not_found", "terminate", sandbox=mine.id)
                await other.fails("not_found", "create_sandbox", checkpoint=saved)
                await other.fails("not_found", "delete_checkpoint", checkpoint=saved)
                await theirs.fails("not_found", "rollback", checkpoint=saved)
            await until(lambda: on_server("sandboxes") == {mine.id})
            expect(await mine.text("exec", command="echo here"), "exit code: 0\nstdout:\nhere\n")
        await until(nothing_left)


def handshake(url, headers):
    client = {"name": "test", "version": "1"}
    params = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client}
    message = {"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": params}
    return httpx2.post(url, headers=headers, json=message, trust_env=False, timeout=TEST_TIMEOUT)


async def http_guards():
    with http_server() as (_, url):
        expect(handshake(url, bearer(TOKEN)).status_code, 200)
        for headers in ({}, bearer("wrong"), {"Authorization": f"Basic {TOKEN}"}):
            refusal = handshake(url, headers)
            expect((refusal.status_code, refusal.json()["error"]["code"]), (401, "unauthorized"))

    with http_server(MITOS_API_KEY="") as (_, url):
        expect(handshake(url, {}).status_code, 200)
        expect(handshake(url, {"Origin": "https://other.example"}).status_code, 403)
        expect(handshake(url, {"Host": "rebound.example"}).status_code, 403)

    exposed = ["mitos-mcp", "--http", "0.0.0.0:0"]
    refusal = subprocess.run(exposed, env=os.environ | {"MITOS_API_KEY": ""}, capture_output=True, timeout=TEST_TIMEOUT)
    expect_in(refusal.stderr.decode(), "invalid_input", "there is no token")

    Path("credentials.json").write_text(json.dumps({"token": TOKEN}))
    with http_server(MITOS_API_KEY="", MITOS_CONFIG_DIR=os.getcwd()) as (_, url):
        expect(handshake(url, {}).status_code, 401)
        expect(handshake(url, bearer(TOKEN)).status_code, 200)


async def wrong_token():
    async with over_stdio(MITOS_API_KEY=f"{TOKEN}-but-wrong") as client:
        await Tools(client).fails("unauthorized", "create_sandbox")


async def start_a_long_command(box):
    """Returns a call that has reached the guest, and will not end by itself."""
    call = asyncio.create_task(box.ok("exec", command="touch begun; sleep 3000", timeout_seconds=3600))
    while "begun" not in await box.text("list_files"):
        await asyncio.sleep(0.1)
    return call


async def http_session_times_out():
    with http_server("--ttl", f"{TTL}s") as (_, url):
        async with over_http(url) as idle:
            kept = await Tools(idle).create(image="shell")
            async with over_http(url, terminate_on_close=False) as vanishing:
                box = await Tools(vanishing).create(image="shell")
                await box.ok("checkpoint")
                call = await start_a_long_command(box)
            await asyncio.gather(call, return_exceptions=True)
            await until(lambda: not on_server("snapshots"))
            # The idle client has been silent for longer, but has answered pings.
            expect(on_server("sandboxes"), {kept.id})
            await kept.ok("terminate")


async def client_goes_during_a_create():
    building = asyncio.Event()

    async def on_progress(_progress, _total, message):
        assert message
        building.set()

    with http_server() as (server, url):
        async with over_http(url) as client:
            # A new size needs a build, which reports progress.
            arguments = {"image": "shell", "memory": "200Mi"}
            call = asyncio.create_task(client.call_tool("create_sandbox", arguments, progress_callback=on_progress))
            await building.wait()
        await asyncio.gather(call, return_exceptions=True)
        # This create waits for the same build, so by its end the first create would have made its sandbox.
        async with over_http(url) as client:
            box = await Tools(client).create(**arguments)
            await until(lambda: on_server("sandboxes") == {box.id})
    assert server.returncode == 0
    assert nothing_left()


@asynccontextmanager
async def over_stdio_with_pid(*flags):
    script = 'echo $$ > server.pid; exec mitos-mcp "$@"'
    server = StdioServerParameters(command="sh", args=["-c", script, "sh", *flags], env=dict(os.environ))
    async with Client(server) as client:
        yield Tools(client), int(Path("server.pid").read_text())


async def signal_ends_sandboxes():
    async with over_stdio_with_pid() as (tools, pid):
        box = await tools.create(image="shell")
        await box.ok("checkpoint")
        call = await start_a_long_command(box)
        os.kill(pid, signal.SIGTERM)
        await until(nothing_left)
        await asyncio.gather(call, return_exceptions=True)


async def kill_leaves_sandboxes_to_expire():
    async with over_stdio_with_pid("--ttl", f"{TTL}s") as (tools, pid):
        box = await tools.create(image="shell")
        await box.ok("checkpoint")
        await box.ok("fork")
        await asyncio.sleep(TTL + 1)
        expect(len(on_server("sandboxes")), 2)
        os.kill(pid, signal.SIGKILL)
        await until(nothing_left)


@asynccontextmanager
async def greeter():
    """Serves HTTP, and yields the port."""

    async def greet(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.0 200 OK\r\n\r\nhello")
        writer.close()

    async with await asyncio.start_server(greet, HOST, 0) as server:
        yield server.sockets[0].getsockname()[1]


async def operator_allows_hosts():
    async with greeter() as first, greeter() as second, greeter() as denied:
        rules = [f"{HOST}:{port}" for port in (first, second)]
        async with over_stdio_with_pid("--allow", rules[0], "--allow", rules[1]) as (tools, _):
            listed = {tool.name: tool for tool in (await tools.client.list_tools()).tools}
            expect_in(listed["create_sandbox"].description, *rules)
            assert all(listed[name].annotations.open_world_hint for name in ("exec", "run_code"))
            await tools.fails("invalid_input", "create_sandbox", image="shell", allow=[f"{HOST}:{denied}"])

            box, fetch = await tools.create(image="shell"), f"wget -qO- http://{HOST_IN_GUEST}"
            note = f"needs --allow {HOST}:{denied}"
            expect_in(await box.text("exec", command=f"{fetch}:{denied}"), note)
            expect_in(await box.text("run_code", language="shell", code=f"{fetch}:{denied}"), note)
            for port in (first, second):
                expect(await box.text("exec", command=f"{fetch}:{port}"), "exit code: 0\nstdout:\nhello\n")
    await until(nothing_left)


async def workspaces_outlive_sessions():
    async with over_stdio() as client:
        tools = Tools(client)
        expect(await tools.text("list_workspaces"), "There are none.")
        created = await tools.data("create_sandbox", image="shell", workspace="notes")
        expect(created["workspace"], "notes")
        box = tools.within(created["id"])
        await box.ok("write_file", path="plan", content="one")
        first = re.fullmatch(r"Committed (\S+)\.", await box.text("commit_workspace", message="begin"))[1]
        expect_in(await box.text("commit_workspace"), "Nothing has changed")
        await box.ok("exec", command="printf three > plan; touch more")
        second = re.fullmatch(rf"Terminated {box.id}\. Committed (\S+)\.", await box.text("terminate"))[1]
    await until(nothing_left)

    async with over_stdio() as client:
        tools = Tools(client)
        expect(await tools.text("list_workspaces"), "notes: 2 revisions")
        newest, oldest = (await tools.text("list_workspaces", workspace="notes")).splitlines()
        expect_in(newest, f"{second} head=true", f"parent={first}", "files=2")
        expect_in(oldest, f"{first} head=false", "parent=none", '"begin"')
        expect(await tools.text("list_workspaces", workspace="notes", revision="head"), 'added "more"\nchanged "plan"')
        await tools.fails("not_found", "list_workspaces", workspace="absent")

        forked = await tools.text("branch_workspace", workspace="notes", revision=first, into="draft")
        expect_in(forked, "The head of draft is now")
        box = await tools.create(image="shell", workspace="draft")
        expect(await box.text("exec", command="ls; cat plan"), "exit code: 0\nstdout:\nplan\none\n")
        expect_in(await box.text("terminate"), f"Terminated {box.id}.", "Nothing has changed")

        expect_in(await tools.text("branch_workspace", workspace="notes", revision=first), "The head of notes is now")
        expect_in(await tools.text("list_workspaces", workspace="notes", revision="head"), 'removed "more"')
    await until(nothing_left)


async def daemon_starts_on_first_use():
    socket = Path(os.environ["MITOS_HOME"], "forkd.sock")
    async with over_stdio(MITOS_URL="local", MITOS_API_KEY="") as client:
        assert (await client.list_tools()).tools
        assert not socket.exists()
        tools = Tools(client)
        box = await tools.create(image="shell")
        expect(await box.text("exec", command="true"), "exit code: 0\n")

        # The local daemon opens any path for its caller, so mitos-mcp itself must refuse paths.
        Path("root.ext4").touch()
        for path in (os.path.abspath("root.ext4"), "./root.ext4"):
            refusal = await tools.result("create_sandbox", image=path)
            expect_in(refusal.content[0].text, "invalid_input", "files of the host cannot be used")


if __name__ == "__main__":
    asyncio.run(asyncio.wait_for(globals()[sys.argv[1]](), TEST_TIMEOUT))
