"""Runs cells for mitos, inside the guest. It needs only Python 3.8, and uses IPython where that is installed."""

from __future__ import annotations

import ast
import contextlib
import json
import linecache
import os
import signal
import sys
import threading
import traceback
import types
from collections.abc import Iterator
from typing import Any

import mitos_display

CELLS, STDOUT, STDERR = 3, 4, 5
PAYLOAD_SIZE = 4000
MAX_ERROR_TEXT = 1 << 16
CO_COROUTINE = 0x80
HERE = os.path.dirname(__file__)


class Interpreter:
    def __init__(self) -> None:
        self.module = types.ModuleType("__main__")
        self.pid = os.getpid()
        self.count = 0
        self.mark = b""
        self.interruptible = False
        self.sandbox_env: dict[str, str] = {}
        self.loop: Any = None
        self.sending = threading.RLock()
        self.display = mitos_display.Display(self.module, self.send)

    def serve(self) -> None:
        signal.signal(signal.SIGINT, self.interrupt)
        signal.signal(signal.SIGURG, lambda *_: reseed(vars(self.module)))
        with open(CELLS, "rb") as cells:
            for line in cells:
                if line.endswith(b"}\n"):
                    with contextlib.suppress(json.JSONDecodeError, UnicodeDecodeError):
                        self.answer(json.loads(line))

    def interrupt(self, *_: object) -> None:
        if self.interruptible:
            raise KeyboardInterrupt

    def answer(self, cell: dict[str, Any]) -> None:
        self.mark = b"\0" + cell["mark"].encode()
        self.mark_streams(b"B\n")
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGURG])
        with self.environment(cell):
            try:
                try:
                    self.interruptible = True
                    self.run(cell["code"])
                finally:
                    self.interruptible = False
            except BaseException as error:
                self.send({"error": describe(error)})
        if os.getpid() != self.pid:
            os._exit(0)  # the cell forked, and this is its child
        # If no other thread can draw random numbers, reseeding can wait for the next cell.
        # Block the signal, so that a restore does not wake this process.
        if threading.active_count() == 1:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
        self.mark_streams(b"E\n")

    def run(self, source: str) -> None:
        self.count += bool(source)
        name = f"<cell {self.count}>"
        tree = self.parse(source, name)
        last = tree.body[-1] if tree.body and not source.rstrip().endswith(";") else None
        expression = ast.Expression(last.value) if isinstance(last, ast.Expr) else None
        statements = ast.Module(tree.body[:-1] if expression else tree.body, [])
        try:
            if statements.body:
                self.evaluate(statements, name, "exec")
            value = self.evaluate(expression, name, "eval") if expression else None
            if value is not None:
                vars(self.module)["_"] = value
                self.display.show(value, main=True)
        finally:
            self.display.show_figures()

    def parse(self, source: str, name: str) -> ast.Module:
        source = source.lstrip("\ufeff")
        try:
            tree = compile(source, name, "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
        except SyntaxError:
            tree = None
        if tree is None:
            source = self.display.translate_magics(source)
            tree = compile(source, name, "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
        linecache.cache[name] = (len(source), None, (source + "\n").splitlines(keepends=True), name)
        assert isinstance(tree, ast.Module)
        return tree

    def evaluate(self, tree: ast.Module | ast.Expression, name: str, mode: str) -> Any:
        code = compile(tree, name, mode, ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
        value = eval(code, vars(self.module))
        return self.wait_for(value) if code.co_flags & CO_COROUTINE else value

    def wait_for(self, coroutine: Any) -> Any:
        import asyncio

        if self.loop is None or self.loop.is_closed():
            self.loop = asyncio.new_event_loop()
        asyncio.set_event_loop(self.loop)
        task = self.loop.create_task(coroutine)
        try:
            return self.loop.run_until_complete(task)
        finally:
            if not task.cancel() and not task.cancelled():
                task.exception()  # or asyncio would report it a second time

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
    driver = sys.modules["__main__"]
    interpreter = Interpreter()
    # From here on, __main__, sys.path and sys.argv are as in an interactive Python.
    sys.modules["mitos_interpreter"], sys.modules["__main__"] = driver, interpreter.module
    sys.path[0], sys.argv = "", [""]
    interpreter.serve()


main()
