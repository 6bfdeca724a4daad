"""Sharing one run of slow work among concurrent callers."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Generic, TypeVar

from ._runtime import Runtime

T = TypeVar("T")


class SingleFlight(Generic[T]):
    """Callers that overlap get the outcome of one run, whether that is a result or an error."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._lock = threading.Lock()
        self._outcome: Future[T] = Future()

    async def run(self, runtime: Runtime) -> T:
        return await runtime.offload(partial(self._run, self._outcome))

    def _run(self, seen: Future[T]) -> T:
        with self._lock:
            if self._outcome is seen:
                outcome: Future[T] = Future()
                try:
                    outcome.set_result(self._work())
                except Exception as error:
                    outcome.set_exception(error)
                self._outcome = outcome
            return self._outcome.result()
