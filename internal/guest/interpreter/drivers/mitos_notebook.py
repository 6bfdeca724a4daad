"""Evaluates cells in one namespace, as a notebook does."""

from __future__ import annotations
import __future__

import ast
import contextlib
import io
import linecache
import re
import sys
import tokenize
import types
from typing import Any, Callable

import mitos_display
import mitos_loop

CO_COROUTINE = 0x80
MAYBE_SEMICOLON = re.compile(r";\s*(#|\Z)")


class Notebook:
    def __init__(self, send: Callable[[dict[str, Any]], None]) -> None:
        self.module = types.ModuleType("__main__")
        self.count = 0
        self.future_flags = 0
        self.loop = mitos_loop.EventLoop()
        self.display = mitos_display.Display(self.module, send)
        self.shell = self.display.shell

    def run(self, source: str) -> None:
        self.count += bool(source)
        self.loop.prepare()
        try:
            with self.shell.cell(source) if self.shell else contextlib.nullcontext():
                self.run_statements(source.lstrip("\ufeff"), f"<cell {self.count}>")
        except BaseException:
            sys.last_type, sys.last_value, sys.last_traceback = sys.exc_info()  # for %tb and pdb.pm()
            raise
        finally:
            self.display.show_figures()

    def run_statements(self, source: str, name: str) -> None:
        tree, source = self.parse(source, name)
        linecache.cache[name] = (len(source), None, (source + "\n").splitlines(keepends=True), name)
        show_all = self.shell and self.shell.shows_every_expression()
        statements: list[ast.stmt] = []
        for statement in tree.body:
            last = statement is tree.body[-1]
            if isinstance(statement, ast.Expr) and (not ends_with_semicolon(source) if last else show_all):
                self.execute(statements, name)
                statements = []
                self.show(self.evaluate(ast.Expression(statement.value), name, "eval"), main=last)
            else:
                statements.append(statement)
        self.execute(statements, name)

    def parse(self, source: str, name: str) -> tuple[ast.Module, str]:
        """Return a cell's tree, and its source once any magics have been turned into Python."""
        if self.shell:
            with contextlib.suppress(SyntaxError):
                tree = parse_python(source, name)
                if not self.shell.is_bare_command(tree):
                    return tree, source
            source = self.shell.translate_magics(source)
        return parse_python(source, name), source

    def execute(self, statements: list[ast.stmt], name: str) -> None:
        if statements:
            self.evaluate(ast.Module(statements, []), name, "exec")

    def evaluate(self, tree: ast.Module | ast.Expression, name: str, mode: str) -> Any:
        code = compile(tree, name, mode, ast.PyCF_ALLOW_TOP_LEVEL_AWAIT | self.future_flags, dont_inherit=True)
        self.future_flags |= code.co_flags & __future__.annotations.compiler_flag
        value = eval(code, vars(self.module))
        return self.loop.wait_for(value) if code.co_flags & CO_COROUTINE else value

    def show(self, value: object, main: bool) -> None:
        if value is None:
            return
        variables = vars(self.module)
        variables.update(_=value, __=variables.get("_", ""), ___=variables.get("__", ""))
        self.display.show(value, main)


def parse_python(source: str, name: str) -> ast.Module:
    """Like ast.parse, which would add its own frame to the traceback of a syntax error."""
    tree = compile(source, name, "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
    assert isinstance(tree, ast.Module)
    return tree


def ends_with_semicolon(source: str) -> bool:
    """Report whether the last token before any closing comment is a semicolon."""
    if not MAYBE_SEMICOLON.search(source):  # tokenizing is slow
        return False
    tokens = tokenize.generate_tokens(io.StringIO(source, newline=None).readline)
    words = [token.string for token in tokens if token.string.strip() and token.type != tokenize.COMMENT]
    return words[-1] == ";"
