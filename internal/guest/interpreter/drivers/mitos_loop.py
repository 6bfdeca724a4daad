"""Keeps one asyncio event loop, which runs while a cell awaits and between cells."""

from __future__ import annotations

import asyncio
import contextvars
import functools
import os
import selectors
import threading
from collections.abc import Coroutine
from typing import Any


class EventLoop:
    """The loop is stopped during a cell that has no top-level await, so that such a cell may call asyncio.run()."""

    def __init__(self) -> None:
        self.replace_loop()
        self.make_current()
        self.allow_create_task()
        # A child must not use the selector that it shares with its parent.
        os.register_at_fork(after_in_child=lambda: asyncio.set_event_loop(asyncio.new_event_loop()))

    def replace_loop(self) -> None:
        self.selector = selectors.DefaultSelector()
        self.loop = asyncio.SelectorEventLoop(self.selector)
        self.awaited = False

    def allow_create_task(self) -> None:
        """Let asyncio.create_task() work while the loop is stopped. The task starts when the cell ends."""
        original = asyncio.create_task

        @functools.wraps(original)
        def create_task(coro: Any, **options: Any) -> Any:
            if asyncio._get_running_loop() or threading.current_thread() is not threading.main_thread():
                return original(coro, **options)
            self.prepare()
            return asyncio.get_event_loop().create_task(coro, **options)

        asyncio.create_task = create_task

    def is_usable(self) -> bool:
        """A cell may have closed the loop, or left it running in a thread."""
        return not self.loop.is_closed() and not self.loop.is_running()

    def make_current(self) -> None:
        if not self.is_usable():
            self.replace_loop()
        asyncio.set_event_loop(self.loop)

    def prepare(self) -> None:
        """Make sure that a cell has a current loop. asyncio.run() leaves none."""
        try:
            usable = not asyncio.get_event_loop().is_closed()
        except RuntimeError:
            usable = False
        if not usable:
            self.make_current()

    def wait_for(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        """Run a cell that has a top-level await."""
        context = contextvars.Context()

        async def run_cell() -> Any:
            nonlocal context
            try:
                return await coroutine
            finally:
                context = contextvars.copy_context()

        self.make_current()
        self.awaited = True
        task = self.loop.create_task(run_cell())
        try:
            return self.loop.run_until_complete(task)
        finally:
            if not task.cancel() and not task.cancelled():
                task.exception()  # or asyncio would report it a second time
            # A task has its own context variables, which hold settings such as decimal's precision.
            for variable, value in context.items():
                variable.set(value)

    def has_work(self) -> bool:
        """Report whether the loop needs to run between cells. After an await, a thread may hand it work at any time."""
        if not self.is_usable():
            return False
        callbacks = getattr(self.loop, "_ready", None) or getattr(self.loop, "_scheduled", None)
        has_sockets = len(self.selector.get_map()) > 1  # the loop itself has one
        return bool(self.awaited or callbacks or has_sockets or asyncio.all_tasks(self.loop))

    def run_until_readable(self, descriptor: int) -> None:
        """Run the loop until the descriptor has input, or a task stops the loop."""
        self.loop.add_reader(descriptor, self.loop.stop)
        try:
            self.loop.run_forever()
        finally:
            self.loop.remove_reader(descriptor)
