"""Lets a test that is written for the sync client drive the async one."""

import asyncio
import inspect
import threading
from contextlib import contextmanager


@contextmanager
def background_loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


class Awaiting:
    """Wraps an object of the async client, and runs the coroutines that it returns on a background event loop."""

    def __init__(self, target, loop):
        self._target = target
        self._loop = loop

    def _adapt(self, value):
        if inspect.iscoroutine(value):
            return self._adapt(asyncio.run_coroutine_threadsafe(value, self._loop).result())
        if isinstance(value, list):
            return [self._adapt(item) for item in value]
        if inspect.iscoroutinefunction(value) or inspect.ismethod(value) or type(value).__name__.startswith("Async"):
            return Awaiting(value, self._loop)
        return value

    def __getattr__(self, name):
        return self._adapt(getattr(self._target, name))

    def __call__(self, *args, **kwargs):
        return self._adapt(self._target(*args, **kwargs))

    def __repr__(self):
        return repr(self._target)

    def __enter__(self):
        return self.__aenter__()

    def __exit__(self, *failure):
        return self.__aexit__(*failure)

    def __iter__(self):
        return self._adapt(aiter(self._target))

    def __next__(self):
        try:
            return self.__anext__()
        except StopAsyncIteration:
            raise StopIteration from None
