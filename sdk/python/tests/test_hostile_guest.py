import io
import tarfile
from html.parser import HTMLParser

import pytest

from mitos import CodeError, CodeResult, ExecResult, Result
from mitos._archive import unpack
from support import fails_with


def member(name, kind=tarfile.REGTYPE, target="", mode=0o644):
    info = tarfile.TarInfo(name)
    info.type, info.linkname, info.mode = kind, target, mode
    return info


def archive_of(*members):
    return io.BytesIO(b"".join(info.tobuf() for info in members) + bytes(1024))


@pytest.fixture
def outside(tmp_path):
    """A folder beside the target, which must be the same after the test."""
    folder = tmp_path / "outside"
    folder.mkdir(mode=0o700)
    (folder / "file").write_text("untouched")
    yield folder
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("file", "untouched")]
    assert folder.stat().st_mode & 0o777 == 0o700


def test_an_archive_that_reaches_outside_is_refused(tmp_path, outside):
    for members in [
        [member("../outside/file")],
        [member(f"{outside}/file")],
        [member("link", tarfile.SYMTYPE, "../outside"), member("link/file")],
        [member("link", tarfile.SYMTYPE, "../outside"), member("link/new/file")],
        [member(".", tarfile.SYMTYPE, "outside")],
        [member("hard", tarfile.LNKTYPE, "../outside/file")],
        [member("pipe", tarfile.FIFOTYPE)],
    ]:
        with fails_with("invalid_input"):
            unpack(archive_of(*members), tmp_path / "target")


@pytest.mark.usefixtures("outside")
def test_a_link_is_replaced_and_not_written_through(tmp_path):
    target = tmp_path / "target"
    links = member("file", tarfile.SYMTYPE, "../outside/file"), member("dir", tarfile.SYMTYPE, "../outside")
    unpack(archive_of(*links, member("file", mode=0o4755), member("dir", tarfile.DIRTYPE, mode=0o777)), target)
    assert [(target / name).lstat().st_mode for name in ("file", "dir")] == [0o100755, 0o40777]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))


def test_no_guest_output_becomes_markup_in_a_notebook():
    markup = '"\'></pre></iframe><script onload="x">'
    mimes = ["text/plain", "text/html", "image/png", "image/svg+xml", f"image/{markup}"]
    results = [Result(mime, markup, index, False) for index, mime in enumerate(mimes)]
    cell = CodeResult(markup, results, markup, markup, CodeError(markup, markup, markup), False, False, 0)
    command = ExecResult(markup.encode(), markup.encode(), 1, False, False, 0)

    elements = Page("".join(shown._repr_html_() for shown in [cell, command, *results])).elements
    assert {tag for tag, _ in elements} == {"pre", "img", "iframe"}
    assert {name for _, attributes in elements for name in attributes} == {"style", "src", "srcdoc", "sandbox"}
    assert {attributes["sandbox"] for tag, attributes in elements if tag == "iframe"} == {""}
