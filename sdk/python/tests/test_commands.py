import os
import threading

import pytest

from support import TEST_TIMEOUT, fails_with


def test_exec(shell):
    result = shell.exec("echo out; echo err >&2; exit 3")
    assert (result.stdout, result.stderr, result.exit_code) == ("out\n", "err\n", 3)
    assert not result.timed_out
    assert not result.truncated

    assert shell.exec(["echo", "$HOME; a  b"]).stdout == "$HOME; a  b\n"
    assert shell.exec("echo $WORD $PWD; cat", env={"WORD": "in"}, cwd="/tmp", stdin="€").stdout == "in /tmp\n€"
    assert shell.exec("id -u", user="1234").stdout == "1234\n"
    assert shell.exec("cat", stdin=b"\xff\x00", timeout=None).stdout_bytes == b"\xff\x00"

    for callback in (None, print):
        assert shell.exec("sleep 600", timeout=0.5, on_stdout=callback).timed_out
        with fails_with("launch_failed") as failure:
            shell.exec(["no-such-program"], on_stdout=callback)
        assert failure.value.context["exit_code"] == 127
    with fails_with("invalid_input"):
        shell.exec("true", timeout=0)


def test_exec_streaming(shell, in_background):
    chunks, heard = [], threading.Event()
    running = in_background(
        shell.exec,
        "echo first; until [ -e go ]; do sleep 0.1; done; echo second >&2",
        on_stdout=lambda _: heard.set(),
        on_stderr=chunks.append,
    )
    assert heard.wait(TEST_TIMEOUT)
    shell.files.write("go", "")
    assert (running.result().stdout, running.result().stderr, chunks) == ("first\n", "second\n", [b"second\n"])

    for data in (("€" * 100_000).encode(), os.urandom(300_000)):
        chunks.clear()
        result = shell.exec("cat", stdin=data, on_stdout=chunks.append)
        assert b"".join(chunks) == result.stdout_bytes == data
        assert result.stdout == data.decode(errors="replace")


def test_a_callback_that_raises_ends_the_call(shell):
    with pytest.raises(ZeroDivisionError):
        shell.exec("echo; sleep 600", on_stdout=lambda _: 1 / 0)


def test_background_process(sdk, shell):
    process = shell.exec_background("trap 'exit 7' TERM; read line; echo got $line; while :; do sleep 0.1; done")
    assert [(listed.pid, listed.exit_code) for listed in shell.processes() if listed.id == process.id] == [
        (process.pid, None)
    ]
    process.write("input\n")
    chunks = []
    while not chunks:
        with fails_with("timeout"):
            process.wait(on_stdout=chunks.append, timeout=1)
    process.signal("TERM")
    result = process.wait()
    assert (result.stdout, result.exit_code, chunks) == ("got input\n", 7, [b"got input\n"])

    with sdk.AgentRun() as other:
        again = other.from_name(shell.name).process(process.id)
        assert again.exit_code == 7
        assert again.wait() == result

    cat = shell.exec_background(["cat"])
    cat.write(b"\xff")
    cat.close_stdin()
    assert cat.wait().stdout_bytes == b"\xff"

    chatty = shell.exec_background("while :; do echo; sleep 0.05; done")
    with fails_with("timeout"):
        chatty.wait(timeout=1.5)
    chatty.kill()
    assert chatty.wait().exit_code == 137
    with fails_with("not_found"):
        shell.process("unknown")

    sleeper = shell.exec_background("sleep 600")
    sleeper.remove()
    assert sleeper.id not in [listed.id for listed in shell.processes()]


def read_until(pty, expected):
    seen = b""
    while expected not in seen:
        data = pty.read(timeout=TEST_TIMEOUT)
        assert data, f"it ended after {seen!r}"
        seen += data


def test_terminal(shell, in_background):
    with shell.create_pty(cols=80, rows=24) as pty:
        pty.write("stty size\n")
        read_until(pty, b"24 80")
        pty.resize(120, 40)
        pty.write("stty size\n")
        read_until(pty, b"40 120")
        pty.write("echo bye-$((1 + 1)); exit 5\n")
        assert b"bye-2" in b"".join(pty)
        assert pty.wait().exit_code == pty.exit_code == 5

    with shell.create_pty("echo ready; exec sleep 600") as pty:
        read_until(pty, b"ready\r\n")
        with fails_with("timeout"):
            pty.read(timeout=0.2)
        rest = in_background(b"".join, pty)
        pty.write(b"\x03")
        assert pty.wait(timeout=TEST_TIMEOUT).exit_code == 130
        assert b"ready" not in rest.result(TEST_TIMEOUT)

    with shell.create_pty("echo ready; sleep 600") as pty:
        read_until(pty, b"ready\r\n")
        rest = in_background(list, pty)
        shell.exec("sleep 0.5")
    assert rest.result(TEST_TIMEOUT) == []
    assert pty.id not in [process.id for process in shell.processes()]


def test_e2b_shape(sdk):
    sandbox = sdk.Sandbox.create(timeout=600, envs={"WORD": "€"})
    assert sandbox.info().expires_at is not None
    chunks = []
    assert sandbox.commands.run("echo $WORD $N", envs={"N": "1"}, on_stdout=chunks.append).stdout == "€ 1\n"
    assert "".join(chunks) == "€ 1\n"

    chunks.clear()
    half_a_sign_at_a_time = r"printf '\342\202'; sleep 0.5; printf '\254'"
    handle = sandbox.commands.run(half_a_sign_at_a_time, background=True, on_stdout=chunks.append)
    assert (handle.wait().exit_code, chunks) == (0, ["€"])

    assert sandbox.eval("6 * 7") == "42"
    with fails_with("code_failed") as failure:
        sandbox.eval("1 / 0")
    assert failure.value.context["name"] == "ZeroDivisionError"
    assert (sandbox.kill(), sandbox.kill()) == (True, False)
