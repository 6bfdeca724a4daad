import secrets

import pytest

from environment import HOST
from support import closed_port, fails_with

PASSWORD = "the-git-password"


@pytest.fixture
def notes(run):
    workspace = run.create_workspace(f"notes-{secrets.token_hex(4)}")
    yield workspace
    workspace.remove()


def test_workspaces(run, notes, tmp_path):
    assert notes.name in [workspace.name for workspace in run.list_workspaces()]
    assert run.workspace(notes.name).info().head is None
    with run.sandbox("shell", workspace=notes) as sandbox:
        sandbox.files.write("plan", "one")
        first = sandbox.commit(message="begin").revision
        assert (first.message, first.head, first.parent, first.files, first.size_bytes) == ("begin", True, None, 1, 3)
        assert (sandbox.info().workspace, sandbox.info().revision) == (notes.name, first.id)
        assert sandbox.commit().unchanged

        with run.sandbox("shell") as rival:
            rival.bind(notes.name)
            rival.files.write("plan", "another")
            sandbox.exec("echo two > plan; touch kept left")
            second = sandbox.terminate(outputs=["plan", "kept", {"diff": True}]).revision
            assert (second.parent, second.diff.added, second.diff.changed) == (first.id, ["kept"], ["plan"])
            late = rival.commit(outputs="plan")
            assert (late.revision.head, late.revision.parent, bool(late.notice)) == (False, first.id, True)

    assert [revision.id for revision in notes.log()] == [late.revision.id, second.id, first.id]
    assert notes.revision() == second
    assert notes.diff() == second.diff
    assert notes.diff(first, against=second).removed == ["kept"]

    draft = notes.fork(first, f"{notes.name}-draft")
    with run.sandbox("shell", workspace=draft.name) as reader:
        assert reader.files.read("plan") == "one"
        reader.files.write("plan", "discarded")
        reader.terminate(force=True)
    assert [revision.lineage for revision in draft.log()] == [f"fromWorkspaceRevision:{first.id}"]
    draft.remove()
    with fails_with("not_found"):
        draft.info()

    assert notes.revert(first).id == notes.info().head
    notes.export_folder(tmp_path / "old", second)
    assert (tmp_path / "old/plan").read_text() == "two\n"
    with fails_with("invalid_input"):
        notes.export_folder(tmp_path / "old")

    (tmp_path / "old/link").symlink_to("plan")
    assert notes.import_folder(tmp_path / "old", message="a & b").revision.message == "a & b"
    with pytest.raises(FileNotFoundError):
        notes.import_folder(tmp_path / "absent")
    notes.export_folder(tmp_path / "new")
    assert (tmp_path / "new/link").is_symlink()
    assert (tmp_path / "new/link").read_text() == "two\n"


def test_a_sandbox_with_no_workspace_has_no_last_commit(shell):
    assert shell.terminate() is None
    with fails_with("not_found"):
        shell.terminate()


def test_workspace_resumable(run, notes):
    with run.sandbox("shell", workspace=notes, secrets={"WORD": "held"}) as sandbox:
        sandbox.files.write("plan", "one")
        alive = f"kill -0 {sandbox.exec_background(['sleep', '3000']).pid}"
        assert sandbox.terminate(resumable=True).revision.resumable
    with run.sandbox(workspace=notes, allow_secret_inheritance=True) as resumed:
        assert (resumed.info().image, resumed.exec(alive).exit_code) == ("shell", 0)
    with run.sandbox("shell", workspace=notes, discard_memory=True) as fresh:
        assert (fresh.files.read("plan"), fresh.exec("pidof sleep").stdout) == ("one", "")


def test_workspace_git(run, notes):
    with closed_port(HOST) as url:
        git = {"remote": f"{url}/notes.git", "branch": "work", "username": "me", "password": PASSWORD}
        with run.sandbox("shell", workspace=notes, outputs=[{"git": git}]) as sandbox:
            sandbox.files.write("plan", "one")
            info, last = sandbox.info(), sandbox.terminate()
        push = last.revision.push
        assert (last.revision.head, push.remote, push.branch, push.commit) == (True, git["remote"], "work", None)
        assert push.error.code == "push_failed"
        with fails_with("push_failed") as repeated:
            notes.push()
        with fails_with("push_failed") as named:
            notes.push(last.revision, git)
    assert PASSWORD not in repr((sandbox, info, last, notes, notes.log(), repeated.value, named.value))
