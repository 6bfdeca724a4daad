"""Gives cells what IPython gives a notebook: magics, display(), extensions and exit(). It needs IPython."""

from __future__ import annotations

import ast
import contextlib
import tempfile
import types
from collections.abc import Iterator
from typing import Any, Callable

from IPython.core import page
from IPython.core.autocall import ExitAutocall
from IPython.core.interactiveshell import ExecutionInfo, ExecutionResult, InteractiveShell
from traitlets.config import Config


class Exit(ExitAutocall):  # type: ignore[misc]
    """exit() ends the interpreter after the cell, as in Jupyter. exit(1) raises SystemExit, so that a failure shows."""

    requested = False

    def __call__(self, code: object = None, *, keep_kernel: bool = False) -> None:
        if code:
            raise SystemExit(code)
        self.requested = not keep_kernel


class Shell:
    """An IPython shell. Cells bypass its run_cell(), which would be far slower."""

    def __init__(
        self,
        module: types.ModuleType,
        publish: Callable[[dict[str, Any]], None],
        further_forms: Callable[[object], dict[str, Any]],
        backend: str,
    ) -> None:
        config = Config({"HistoryManager": {"enabled": False}})
        profile = tempfile.mkdtemp(prefix=".ipython-", dir="/dev/shm")
        self.exit = Exit()
        self.ipython = shell = InteractiveShell.instance(
            config=config, user_module=module, ipython_dir=profile, colors="nocolor", exiter=self.exit
        )
        find_forms = shell.display_formatter.format

        def format_value(value: object, *args: object, **options: object) -> tuple[dict[str, Any], object]:
            forms, metadata = find_forms(value, *args, **options)
            return {**further_forms(value), **forms}, metadata

        shell.display_formatter.format = format_value
        shell.display_pub.publish = lambda data, *_, **__: publish(data)
        shell.display_pub.clear_output = lambda *_, **__: None
        # These two show the values of cells that a magic runs.
        shell.displayhook.write_output_prompt = lambda: None
        shell.displayhook.write_format_data = lambda data, *_, **__: publish(data)
        shell.enable_matplotlib = lambda gui=None: (gui, backend)
        shell.system = shell.system_raw
        shell.set_hook("show_in_pager", page.as_hook(print_page))

    def forms_of(self, value: object) -> dict[str, Any]:
        forms: dict[str, Any] = self.ipython.display_formatter.format(value)[0]
        return forms

    def is_bare_command(self, tree: ast.Module) -> bool:
        """Report whether a cell that parses as Python may be a magic without its %, such as `pwd` or `ls -l`."""
        if len(tree.body) != 1 or not isinstance(tree.body[0], ast.Expr):
            return False
        first = tree.body[0].value
        while isinstance(first, ast.BinOp):
            first = first.left
        if not isinstance(first, ast.Name):
            return False
        variables = self.ipython.user_ns
        return (
            variables[first.id] is self.exit if first.id in variables else bool(self.ipython.find_line_magic(first.id))
        )

    def translate_magics(self, source: str) -> str:
        return str(self.ipython.transform_cell(source))

    def shows_every_expression(self) -> bool:
        return bool(self.ipython.ast_node_interactivity == "all")

    @contextlib.contextmanager
    def cell(self, source: str) -> Iterator[None]:
        """Tell extensions such as autoreload when a cell begins and ends."""
        shell = self.ipython
        info = ExecutionInfo.__new__(ExecutionInfo)  # its parameters differ between releases
        info.raw_cell = info.transformed_cell = source
        result = ExecutionResult(info)
        shell.events.trigger("pre_execute")
        shell.events.trigger("pre_run_cell", info)
        try:
            with shell.display_trap:
                yield
        except BaseException as error:
            result.error_in_exec = error
            raise
        finally:
            shell.events.trigger("post_execute")
            shell.events.trigger("post_run_cell", result)


def print_page(text: dict[str, str] | str, *_: object, **__: object) -> None:
    print(text["text/plain"] if isinstance(text, dict) else text)
