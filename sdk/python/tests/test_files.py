import os
import stat

from mitos import FileChange
from support import TEST_TIMEOUT, fails_with


def test_files(shell, tmp_path):
    files, data = shell.files, os.urandom(600_000)
    files.write("notes/a b&€.txt", "héllo\r\n", mode=0o600)
    files.write("notes/data", data)
    assert files.read("notes/a b&€.txt") == "héllo\r\n"
    assert files.read_bytes("/workspace/notes/data") == data

    entry = files.stat("notes/a b&€.txt")
    assert (entry.type, entry.size, entry.mode) == ("file", 8, 0o600)
    files.mkdir("notes/deep/er")
    files.move("notes/data", "moved")
    assert [(entry.name, entry.type) for entry in files.list("notes")] == [("a b&€.txt", "file"), ("deep", "dir")]
    assert files.exists("notes")
    files.remove("notes")
    assert not files.exists("notes")
    with fails_with("not_found"):
        files.read("notes/data")

    files.download("moved", tmp_path / "copy")
    (tmp_path / "copy").chmod(0o700)
    files.upload(tmp_path / "copy", "back")
    assert (files.read_bytes("back"), files.stat("back").mode) == (data, 0o700)
    assert os.listdir(tmp_path) == ["copy"]

    shell.terminate()
    with fails_with("not_found"):
        files.exists("back")


def contents(folder):
    def describe(path):
        if path.is_symlink():
            return os.readlink(path)
        return stat.filemode(path.stat().st_mode), path.read_bytes() if path.is_file() else None

    return {path.relative_to(folder): describe(path) for path in folder.rglob("*")}


def test_folders(shell, tmp_path):
    source = tmp_path / "source"
    (source / "empty").mkdir(parents=True)
    (source / "bin").mkdir()
    (source / "bin/greet").write_text("#!/bin/sh\necho hello\n")
    (source / "bin/greet").chmod(0o755)
    (source / "link").symlink_to("bin/greet")
    (source / "empty-file").touch()
    (source / ("long€" * 30)).write_bytes(os.urandom(600_001))

    shell.files.upload(source, "project")
    assert shell.exec("project/link && ln -s project alias").stdout == "hello\n"
    for name in ("project", "alias"):
        shell.files.download(name, tmp_path / name)
        assert contents(tmp_path / name) == contents(source)


def test_watch(shell, in_background):
    shell.files.mkdir("watched/inner")
    with shell.files.watch("watched", recursive=True) as watch:
        shell.exec("touch watched/inner/new")
        assert next(watch) == FileChange("create", "inner/new")
        rest = in_background(list, watch)
        shell.exec("sleep 0.5")
    assert all(change.path == "inner/new" for change in rest.result(TEST_TIMEOUT))

    with shell.files.watch("watched/inner") as watch:
        shell.files.remove("watched")
        assert FileChange("remove", "new") in list(watch)
    with fails_with("not_found"):
        shell.files.watch("watched")
