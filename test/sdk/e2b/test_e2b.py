"""E2B's official Python SDKs, unmodified, against mitos."""

import asyncio
import base64
import http.client
import io
import os
import time
import urllib.error
import urllib.request
import uuid

import e2b_code_interpreter
import pytest
from e2b import (
    AsyncSandbox,
    AuthenticationException,
    BuildException,
    CommandExitException,
    FileNotFoundException,
    FilesystemEventType,
    FileType,
    NotFoundException,
    PtySize,
    Sandbox,
    SandboxException,
    SandboxQuery,
    SandboxState,
    Template,
    TimeoutException,
    Volume,
    wait_for_file,
)

# This is not a test of speed. The first use builds a template, perhaps under emulation.
TEST_TIMEOUT = 600
PATIENT = {"timeout": 3600, "request_timeout": TEST_TIMEOUT}


def eventually(check):
    deadline = time.monotonic() + TEST_TIMEOUT
    while not check():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def out(sandbox, line, **options):
    return sandbox.commands.run(line, timeout=TEST_TIMEOUT, **options).stdout


def by_host_name(sandbox, port, headers=()):
    """Sends a request with the Host header that it would have if wildcard DNS pointed at the server."""
    connection = http.client.HTTPConnection(os.environ["E2B_SANDBOX_URL"].removeprefix("http://"))
    connection.request("GET", "/page", headers={"Host": sandbox.get_host(port), **dict(headers)})
    reply = connection.getresponse()
    return reply.status, reply.read()


@pytest.fixture(scope="module")
def shared():
    with Sandbox.create(envs={"GREETING": "hello"}, **PATIENT) as made:
        yield made


@pytest.fixture
def own():
    with Sandbox.create(**PATIENT) as made:
        yield made


def test_the_default_user(shared):
    assert out(shared, "echo $(whoami) $PWD $GREETING $(sudo whoami)") == "user /home/user hello root\n"
    assert out(shared, "echo $(whoami) $PWD $X", user="root", cwd="/tmp", envs={"X": "€"}) == "root /tmp €\n"
    out(shared, "touch /usr/local/bin/tool")


def test_commands(shared):
    with pytest.raises(CommandExitException) as failure:
        out(shared, "echo no >&2; exit 3")
    assert (failure.value.exit_code, failure.value.stderr) == (3, "no\n")
    assert len(out(shared, "head -c 12000000 /dev/zero")) == 12_000_000, "more than a guest keeps"

    with pytest.raises(TimeoutException):
        shared.commands.run("sleep 12345", timeout=1)
    eventually(lambda: not any("sleep 12345" in p.args for p in shared.commands.list()))

    cat = shared.commands.run("cat", background=True, stdin=True, timeout=0)
    cat.disconnect()
    assert [p.cwd for p in shared.commands.list() if p.pid == cat.pid] == ["/home/user"]
    again = shared.commands.connect(cat.pid, timeout=0)
    again.send_stdin("one ")
    shared.commands.stream_input(cat.pid, ["two ", b"three"])
    again.close_stdin()
    assert again.wait().stdout == "one two three"
    assert not shared.commands.kill(cat.pid)


def test_two_readers_each_get_all_output(shared):
    first = shared.commands.run("read; seq 20000", background=True, stdin=True, timeout=0)
    second = shared.commands.connect(first.pid, timeout=0)
    first.send_stdin("\n")
    assert first.wait().stdout == second.wait().stdout == "".join(f"{n}\n" for n in range(1, 20001))


def test_terminal(shared):
    terminal = shared.pty.create(PtySize(rows=24, cols=80), timeout=0)
    shared.pty.resize(terminal.pid, PtySize(rows=40, cols=120))
    shared.pty.send_stdin(terminal.pid, b"stty size; exit\n")
    shown = []
    terminal.wait(on_pty=shown.append)
    assert b"40 120" in b"".join(shown)


def test_files(shared):
    files, content = shared.files, os.urandom(1 << 20)
    assert files.write("dir/a b€.bin", io.BytesIO(content), gzip=True).path == "/home/user/dir/a b€.bin"
    assert files.read("~/dir/a b€.bin", format="bytes") == content
    files.write_files([{"path": "dir/sub/x", "data": "1"}, {"path": "dir/y", "data": ""}], metadata={"kind": "test"})
    assert [(e.name, e.owner, e.metadata) for e in files.list("dir", depth=2)][1:] == [
        ("sub", "user", None),
        ("x", "user", {"kind": "test"}),
        ("y", "user", {"kind": "test"}),
    ]
    assert files.write("mine", "", user="root").path == "/root/mine"
    assert files.get_info("/root/mine").owner == "root"

    out(shared, "ln -s dir/sub link")
    link = files.get_info("link")
    assert (link.type, link.symlink_target_type) == (FileType.SYMLINK, FileType.DIR)
    assert (files.make_dir("new"), files.make_dir("new")) == (True, False)
    assert files.rename("dir/y", "new/y").path == "/home/user/new/y"
    files.remove("dir")
    files.remove("dir")
    assert not files.exists("dir")
    with pytest.raises(FileNotFoundException):
        files.read("dir/y")


def test_watch(shared):
    shared.files.make_dir("watched")
    watch, seen = shared.files.watch_dir("watched"), []
    shared.files.write("watched/a", "1")
    eventually(lambda: seen.extend(watch.get_new_events()) or FilesystemEventType.WRITE in [e.type for e in seen])
    assert {event.name for event in seen} == {"a"}
    watch.stop()


def test_signed_urls(shared):
    headers = {"Content-Type": "application/octet-stream"}
    urllib.request.urlopen(urllib.request.Request(shared.upload_url("signed"), b"text", headers)).close()
    url = shared.download_url("signed", use_signature_expiration=TEST_TIMEOUT)
    assert urllib.request.urlopen(url).read() == b"text"
    for refused in (
        url.replace("signed", "other"),
        url + "&username=root",
        urllib.request.Request(url, b"a write", headers),
        shared.download_url("signed", use_signature_expiration=-5),
    ):
        with pytest.raises(urllib.error.HTTPError, match="401"):
            urllib.request.urlopen(refused)


def test_async(shared):
    async def watch_a_command():
        sandbox, events = await AsyncSandbox.connect(shared.sandbox_id, request_timeout=TEST_TIMEOUT), asyncio.Queue()
        watch = await sandbox.files.watch_dir("/tmp", events.put_nowait, include_entry=True, timeout=0)
        await sandbox.commands.run("touch /tmp/made", timeout=TEST_TIMEOUT)
        event = await asyncio.wait_for(events.get(), TEST_TIMEOUT)
        await watch.stop()
        return event.type, event.entry.path

    assert asyncio.run(watch_a_command()) == (FilesystemEventType.CREATE, "/tmp/made")


def test_metrics(shared):
    (sample,) = shared.get_metrics()
    assert 0 < sample.mem_used < sample.mem_total <= 512 << 20
    assert 0 < sample.disk_used < sample.disk_total
    assert 0 <= sample.cpu_used_pct <= 100


def test_fork_list_and_kill():
    label = {"run é": f"{uuid.uuid4()} & more"}
    with Sandbox.create(metadata=label, **PATIENT) as parent:
        parent.files.write("state", "before")
        (child,) = parent.fork(timeout=1000)
        assert child.files.read("state") == "before"
        assert child.get_info().end_at < parent.get_info().end_at

        pages = Sandbox.list(SandboxQuery(metadata=label), limit=1)
        assert [(s.sandbox_id, s.metadata) for s in pages.next_items()] == [(child.sandbox_id, label)]
        sleeper = child.commands.run("sleep 1000", background=True, timeout=0)
        assert (child.kill(), child.kill(), child.is_running()) == (True, False, False)
        assert [s.sandbox_id for s in pages.next_items()] == [parent.sandbox_id]
        assert not pages.has_next
        with pytest.raises(TimeoutException, match="killed"):
            sleeper.wait()


def test_pause_and_connect(own):
    out(own, "touch /dev/shm/memory disk")
    own.set_timeout(30)
    assert (own.pause(), own.pause(), own.is_running()) == (True, False, False)
    assert own.get_info().end_at.year == 9999, "a paused sandbox does not expire"
    with pytest.raises(NotFoundException):
        own.set_timeout(1)
    assert Sandbox.connect(own.sandbox_id, **PATIENT).files.exists("/dev/shm/memory")

    own.pause(keep_memory=False)
    own.connect(**PATIENT)
    assert (own.files.exists("/dev/shm/memory"), own.files.exists("disk")) == (False, True)
    own.set_timeout(0)
    eventually(lambda: not own.is_running())


def test_traffic_resumes_a_sandbox_that_has_timed_out():
    options = {"lifecycle": {"on_timeout": "pause", "auto_resume": True}, "network": {"allow_public_traffic": False}}
    with Sandbox.create(**options, **PATIENT) as sandbox:
        token = {"e2b-traffic-access-token": sandbox.traffic_access_token}
        sandbox.files.write("page", "served")
        assert by_host_name(sandbox, 8000, token)[0] == 502
        sandbox.commands.run("python3 -m http.server 8000", background=True, timeout=0).disconnect()
        eventually(lambda: by_host_name(sandbox, 8000, token)[0] == 200)

        sandbox.set_timeout(0)
        eventually(lambda: sandbox.get_info().state == SandboxState.PAUSED)
        assert by_host_name(sandbox, 8000)[0] == 403
        assert sandbox.get_info().state == SandboxState.PAUSED
        assert by_host_name(sandbox, 8000, token) == (200, b"served")


def test_snapshots(own):
    own.files.write("state", "kept")
    name = f"My_Snapshot_{uuid.uuid4()}"
    made = own.create_snapshot(name=name)
    assert [s.snapshot_id for s in own.list_snapshots(name=name).next_items()] == [made.snapshot_id]
    with Sandbox.create(name, allow_internet_access=False, **PATIENT) as copy:
        assert copy.files.read("state") == "kept"
        assert not copy.get_info().allow_internet_access, "its source's rules are not its own"
        rules = {"allow_out": ["a.test"], "deny_out": ["203.0.113.0/24"]}
        copy.update_network(rules)
        assert rules.items() <= copy.get_info().network.items()
    assert (Sandbox.delete_snapshot(made.snapshot_id), Sandbox.delete_snapshot(made.snapshot_id)) == (True, False)


def test_template_builds(tmp_path):
    (tmp_path / "site").mkdir()
    for name in ("site/index.html", "a.txt", "b.txt", "c.md", "my tool"):
        (tmp_path / name).write_text(name)
    template = (
        Template(file_context_path=tmp_path)
        .from_template("base")
        .set_envs({"ODD": 'a "b" \\ c', "PATH": "/opt/bin:$PATH"})
        .make_dir("/srv/app", user="root")
        .copy("site", "/srv/app/site")
        .copy("*.txt", "texts/")
        .copy("my tool", "/opt/bin/tool", mode=0o755, user="root")
        .run_cmd('[[ -n $ODD ]] &&\n  echo "built by $(whoami)" | tee log')
        .set_workdir("/srv/app")
        .set_start_cmd("touch /tmp/ready; sleep infinity", wait_for_file("/tmp/ready"))
    )
    log = []
    built = Template.build(template, "My_App:v1", memory_mb=384, on_build_logs=log.append, request_timeout=TEST_TIMEOUT)
    assert any("built by user" in entry.message for entry in log)
    assert Template.exists("My_App:v1")
    assert not Template.exists("My_App")
    with Sandbox.create("My_App:v1", **PATIENT) as sandbox:
        assert (sandbox.get_info().template_id, sandbox.get_info().memory_mb) == (built.template_id, 384)
        assert out(
            sandbox, 'echo "$ODD"; cat site/*; echo; ls ~/texts; stat -c "%U %a" $(which tool)'
        ).splitlines() == [
            'a "b" \\ c',
            "site/index.html",
            "a.txt",
            "b.txt",
            "root 755",
        ]
        assert any("sleep infinity" in " ".join(p.args) for p in sandbox.commands.list())

    with pytest.raises(BuildException, match="it broke"):
        Template.build(Template().from_template("base").run_cmd("echo it' 'broke; false"), "broken")
    assert Sandbox.delete_snapshot(built.template_id)


def test_errors():
    with pytest.raises(AuthenticationException):
        Sandbox.create(api_key="e2b_" + "0" * 40)
    with pytest.raises(SandboxException, match=r"404: template .nothing. not found"):
        Sandbox.create("nothing")
    with pytest.raises(SandboxException, match=r"501: mitos does not support the field .maskRequestHost."):
        Sandbox.create(network={"mask_request_host": "example.test"})
    with pytest.raises(Exception, match="501: mitos does not support POST /volumes"):
        Volume.create("data")


def test_code_interpreter():
    with e2b_code_interpreter.Sandbox.create(**PATIENT) as sandbox:
        run = sandbox.run_code
        run("x = 'forty' + 'two'")
        done = run("import os, sys; print('€' * 99999); print(os.environ['A'], file=sys.stderr); x", envs={"A": "b"})
        assert (done.text, "".join(done.logs.stdout), "".join(done.logs.stderr)) == (
            "fortytwo",
            "€" * 99999 + "\n",
            "b\n",
        )
        assert run("1 / 0").error.name == "ZeroDivisionError"
        assert run("{'a': [1]}").results[0].json == {"a": [1]}
        assert run("echo $(whoami) $PWD", language="bash").logs.stdout == ["user /home/user\n"]

        (table,) = run("import pandas; pandas.DataFrame({'a': [1, None]})").results
        assert (table.data, "<table" in table.html, table.is_main_result) == ({"a": [1, None]}, True, True)
        (plot,) = run("import matplotlib.pyplot as p; p.plot([1, 2]); p.show()").results
        assert base64.b64decode(plot.png).startswith(b"\x89PNG")

        with pytest.raises(TimeoutException):
            run("while True: pass", timeout=2)
        assert run("x").text == "fortytwo"
        with pytest.raises(SandboxException, match=r"does not support the language .*r"):
            run("1", language="r")

        context = sandbox.create_code_context(cwd="/tmp/work")
        assert run("x", context=context).error.name == "NameError"
        run("x = 1", context=context)
        sandbox.restart_code_context(context)
        assert run("import os; os.getcwd(), 'x' in dir()", context=context).text == "('/tmp/work', False)"
        assert context in sandbox.list_code_contexts()
        sandbox.remove_code_context(context)
        with pytest.raises(NotFoundException):
            run("1", context=context)
