"""Packing a folder into a tar archive, and unpacking an archive safely."""

import os
import shutil
import stat
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from ._errors import AgentRunError, invalid

CHUNK_SIZE = 256 * 1024


def pack(folder: Path) -> Iterator[bytes]:
    """Archive a folder's files, folders and symlinks, without ever holding a whole file in memory."""
    return pack_entries(folder, _walk(folder, folder))


def pack_entries(folder: Path, names: Iterable[str]) -> Iterator[bytes]:
    """Like `pack`, but only for the given names. Naming a folder does not include its contents."""
    for name in names:
        path = folder / name
        status = path.lstat()
        member = tarfile.TarInfo(name)
        member.mode, member.mtime = status.st_mode & 0o777, int(status.st_mtime)
        if stat.S_ISDIR(status.st_mode):
            member.type = tarfile.DIRTYPE
            yield member.tobuf()
        elif stat.S_ISLNK(status.st_mode):
            member.type, member.linkname = tarfile.SYMTYPE, os.readlink(path)
            yield member.tobuf()
        elif stat.S_ISREG(status.st_mode):
            member.size = status.st_size
            yield member.tobuf()
            yield from _pack_content(path, member.size)
    yield bytes(2 * tarfile.BLOCKSIZE)


def _walk(root: Path, folder: Path) -> Iterator[str]:
    for path in sorted(folder.iterdir()):
        yield path.relative_to(root).as_posix()
        if stat.S_ISDIR(path.lstat().st_mode):
            yield from _walk(root, path)


def _pack_content(path: Path, size: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        left = size
        while left:
            chunk = file.read(min(left, CHUNK_SIZE))
            if not chunk:
                raise OSError(f"{path} shrank while it was being read")
            left -= len(chunk)
            yield chunk if left else chunk + bytes(-size % tarfile.BLOCKSIZE)


def unpack(archive: IO[bytes], folder: Path) -> None:
    """Extract an archive that a hostile guest may have made. Symlinks are made, but never followed."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tarfile.open(fileobj=archive, mode="r:") as tar:
            for member in tar:
                _extract(tar, member, folder)
    except (tarfile.TarError, ValueError, OverflowError) as error:
        raise _bad_archive(str(error)) from error


def _extract(tar: tarfile.TarFile, member: tarfile.TarInfo, folder: Path) -> None:
    name = Path(member.name)
    if name.anchor or ".." in name.parts or not (name.parts or member.isdir()):
        raise _bad_archive(f"{member.name!r} is not inside the folder")
    if not name.parts:
        return
    if any((folder / parent).is_symlink() for parent in name.parents[:-1]):
        raise _bad_archive(f"{member.name!r} lies behind a symlink")

    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)  # writing over it could change a file elsewhere, through a link
    if member.isdir():
        path.mkdir(exist_ok=True)
        path.chmod(member.mode & 0o777 | stat.S_IRWXU)
    elif member.issym():
        path.symlink_to(member.linkname)
    elif member.isreg() and (content := tar.extractfile(member)):
        with path.open("xb") as file:
            shutil.copyfileobj(content, file)
        path.chmod(member.mode & 0o777)
        os.utime(path, (member.mtime, member.mtime))
    else:
        raise _bad_archive(f"{member.name!r} is not a file, a folder or a symlink")


def _bad_archive(cause: str) -> AgentRunError:
    return invalid("archive from the sandbox", cause, "Distrust this sandbox, or download its files one by one.")
