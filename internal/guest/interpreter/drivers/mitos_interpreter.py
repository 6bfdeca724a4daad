"""Runs cells for mitos, inside the guest. It needs only Python 3.8, and uses IPython where that is installed."""

from __future__ import annotations

import atexit
import contextlib
import gc
import json
import os
import select
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

import mitos_notebook

CELLS, STDOUT, STDERR = 3, 4, 5
PAYLOAD_SIZE = 4000
READ_SIZE = 1 << 16
MAX_ERROR_TEXT = 1 << 16
HERE = os.path.dirname(__file__)


class Interpreter:
    def __init__(self) -> None:
        self.pid = os.getpid()
        self.mark = b""
        self.interruptible = False
        self.running_tasks = False
        # A cell may install its own handler of SIGINT. That handler is in force only while cells run.
        self.cell_interrupt: Any = self.interrupt
        self.sandbox_env: dict[str, str] = {}
        self.sending = threading.RLock()
        self.notebook = mitos_notebook.Notebook(self.send)

    def serve(self) -> NoReturn:
        signal.signal(signal.SIGINT, self.interrupt)
        signal.signal(signal.SIGURG, lambda *_: reseed(vars(self.notebook.module)))
        received = bytearray()
        while True:
            self.await_input()
            chunk = os.read(CELLS, READ_SIZE)
            if not chunk:
                sys.exit()
            received += chunk
            if b"\n" in chunk:
                *lines, received = received.split(b"\n")
                for line in lines:
                    if line.endswith(b"}"):
                        with contextlib.suppress(json.JSONDecodeError, UnicodeDecodeError):
                            self.answer(json.loads(line))

    def await_input(self) -> None:
        """Wait for the next request. Meanwhile, run the tasks that cells have left."""
        while not has_input(timeout=0):
            # A task or a signal handler may raise anything, and there is no cell to report it to.
            with contextlib.suppress(BaseException):
                if not self.notebook.loop.has_work():
                    has_input(timeout=None)
                    return
                try:
                    self.running_tasks = True
                    self.notebook.loop.run_until_readable(CELLS)
                finally:
                    self.running_tasks = False

    def interrupt(self, *_: object) -> None:
        # A task is interrupted only if it keeps a cell from starting.
        if self.interruptible or (self.running_tasks and has_input(timeout=0)):
            raise KeyboardInterrupt

    def answer(self, cell: dict[str, Any]) -> None:
        self.mark = b"\0" + cell["mark"].encode()
        self.mark_streams(b"B\n")
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGURG])
        with self.environment(cell):
            try:
                try:
                    self.interruptible = True
                    if self.cell_interrupt != self.interrupt:
                        signal.signal(signal.SIGINT, self.cell_interrupt)
                    self.notebook.run(cell["code"])
                finally:
                    self.interruptible = False
                    self.cell_interrupt = signal.signal(signal.SIGINT, self.interrupt) or self.interrupt
            except BaseException as error:
                self.send({"error": describe(error)})
        if os.getpid() != self.pid:
            os._exit(0)  # the cell forked, and this is its child
        if self.notebook.shell and self.notebook.shell.exit.requested:
            self.exit()
        # If no thread or task can draw random numbers, reseeding can wait for the next cell.
        # Block the signal, so that a restore does not wake this process.
        if threading.active_count() == 1 and not self.notebook.loop.has_work():
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
        self.mark_streams(b"E\n")

    def exit(self) -> NoReturn:
        """End the cell and then the interpreter. Unlike Python's own exit, this does not wait for threads."""
        atexit._run_exitfuncs()
        # Dropping the variables flushes the files that they hold.
        vars(self.notebook.module).clear()
        gc.collect()
        self.send({"exiting": True})
        self.mark_streams(b"E\n")
        os._exit(0)

    @contextlib.contextmanager
    def environment(self, cell: dict[str, Any]) -> Iterator[None]:
        sandbox_env, lent = cell.get("sandbox_env", {}), cell.get("env", {})
        if sandbox_env != self.sandbox_env:
            os.environ.update(sandbox_env.items() - self.sandbox_env.items())
            self.sandbox_env = sandbox_env
        before = {name: os.environ.get(name) for name in lent}
        os.environ.update(lent)
        yield
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    def mark_streams(self, frame: bytes) -> None:
        flush()
        os.write(STDERR, self.mark + frame)
        os.write(STDOUT, self.mark + frame)

    def send(self, message: dict[str, Any]) -> None:
        flush()
        text = json.dumps(message).encode()
        with self.sending:
            for at in range(0, len(text), PAYLOAD_SIZE):
                kind = b"." if at + PAYLOAD_SIZE >= len(text) else b"+"
                try:
                    os.write(STDOUT, self.mark + kind + text[at : at + PAYLOAD_SIZE] + b"\n")
                except KeyboardInterrupt:
                    os.write(STDOUT, self.mark + b".\n")
                    raise


def has_input(timeout: float | None) -> bool:
    return bool(select.select([CELLS], [], [], timeout)[0])


def flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        try:  # noqa: SIM105 - this runs several times in every cell
            stream.flush()
        except Exception:  # a cell may have closed or replaced it
            pass


def describe(error: BaseException) -> dict[str, str]:
    report = traceback.TracebackException.from_exception(error)
    frames = [frame for frame in report.stack if not frame.filename.startswith(HERE)]
    first_cell = next((i for i, frame in enumerate(frames) if frame.filename.startswith("<cell")), 0)
    report.stack[:] = frames[first_cell:]
    try:
        value = str(error)
    except Exception:
        value = "<str() failed>"
    text = "".join(report.format())
    return {"name": type(error).__name__, "value": value[:MAX_ERROR_TEXT], "traceback": text[-MAX_ERROR_TEXT:]}


def reseed(variables: dict[str, Any]) -> None:
    """Reseed the random number generators, so that each copy of the guest draws different numbers."""
    for module in ("random", "numpy.random", "torch"):
        with contextlib.suppress(Exception):  # it may be absent, or half imported
            sys.modules[module].seed()
    generator = getattr(sys.modules.get("numpy.random"), "Generator", None)
    for value in list(variables.values()):
        if type(value) is generator:
            with contextlib.suppress(Exception):
                bits = value.bit_generator
                # Keep a seed that the user chose. A seed that the system chose has 128 bits.
                if bits._seed_seq.entropy >> 96:
                    bits.state = type(bits)().state


def main() -> None:
    for descriptor in (CELLS, STDOUT, STDERR):
        os.set_inheritable(descriptor, False)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
        stream.close = stream.flush  # type: ignore[method-assign]  # later cells need the stream
    driver = sys.modules["__main__"]
    interpreter = Interpreter()
    # From here on, __main__, sys.path and sys.argv are as in an interactive Python.
    sys.modules["mitos_interpreter"], sys.modules["__main__"] = driver, interpreter.notebook.module
    sys.path[0], sys.argv = "", [""]
    interpreter.serve()


main()
