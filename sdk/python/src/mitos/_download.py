"""Downloading a reply's body to the local disk."""

import tempfile
from functools import partial
from pathlib import Path
from typing import IO

from . import _archive
from ._api import Api
from ._call import Call


async def save(api: Api, call: Call, file: IO[bytes]) -> None:
    async with await api.open(call) as reply:
        while chunk := await reply.chunk():
            await api.runtime.offload(partial(file.write, chunk))


async def save_folder(api: Api, call: Call, folder: Path) -> None:
    # Download to a temporary file first, so that an interrupted transfer changes nothing in the folder.
    with tempfile.TemporaryFile() as archive:
        await save(api, call, archive)
        archive.seek(0)
        await api.runtime.offload(partial(_archive.unpack, archive, folder))
