"""The user's callbacks. With the async client, any of them may be a coroutine function."""

import codecs
import inspect
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

OnBytes = Callable[[bytes], object]
OnText = Callable[[str], object]


async def notify(callback: Callable[[T], object] | None, value: T) -> None:
    if callback and inspect.iscoroutine(outcome := callback(value)):
        await outcome


def decoding(callback: OnText | None) -> OnBytes | None:
    """Wrap a text callback so that it takes bytes. One decoder sees all chunks, as a character may span two."""
    if callback is None:
        return None
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    return lambda data: callback(text) if (text := decoder.decode(data)) else None
