"""Turns the values that cells show into text, tables, pictures and JSON."""

from __future__ import annotations

import base64
import contextlib
import importlib
import io
import json
import sys
import types
from typing import TYPE_CHECKING, Any, Callable

if TYPE_CHECKING:
    import mitos_ipython

MAX_JSON = 1 << 20
MAX_ROWS = 1000
BACKEND = "mitos_backend"
SIMPLE = (bool, int, float, complex, str, bytes)
METHODS = {
    "text/html": "_repr_html_",
    "text/markdown": "_repr_markdown_",
    "text/latex": "_repr_latex_",
    "image/svg+xml": "_repr_svg_",
    "image/png": "_repr_png_",
    "image/jpeg": "_repr_jpeg_",
    "application/json": "_repr_json_",
}


class Display:
    def __init__(self, module: types.ModuleType, send: Callable[[dict[str, Any]], None]) -> None:
        self.send = send
        self.shell: mitos_ipython.Shell | None = None
        with contextlib.suppress(Exception):  # cells also run without a working IPython
            import mitos_ipython

            self.shell = mitos_ipython.Shell(module, self.publish, further_forms, BACKEND)
        sys.meta_path.insert(0, BackendChooser(self.show_figures))

    def show(self, value: object, main: bool = False) -> None:
        if type(value) in SIMPLE:
            forms = {"text/plain": repr(value)}
        elif self.shell:
            forms = self.shell.forms_of(value)
        else:
            forms = {**own_forms(value), **further_forms(value)}
        self.publish(forms, main)

    def publish(self, forms: dict[str, Any], main: bool = False) -> None:
        encoded = {mime: encode(mime, data) for mime, data in forms.items()}
        self.send({"forms": {mime: data for mime, data in encoded.items() if data is not None}, "main": main})

    def show_figures(self, *_: object, **__: object) -> None:
        pyplot = sys.modules.get("matplotlib.pyplot")
        if pyplot and hasattr(pyplot, "get_fignums"):
            try:
                for number in pyplot.get_fignums():
                    self.show(pyplot.figure(number))
            finally:
                pyplot.close("all")


def own_forms(value: object) -> dict[str, Any]:
    """Return the forms that IPython would find for a value. This is for images without IPython."""
    forms: dict[str, Any] = {"text/plain": repr(value)}
    for mime, method in METHODS.items():
        with contextlib.suppress(Exception):
            data = getattr(value, method)()
            forms[mime] = data[0] if isinstance(data, tuple) else data
    return forms


def further_forms(value: Any) -> dict[str, Any]:
    if is_instance(value, "matplotlib.figure", "Figure"):
        return draw(value)
    if is_instance(value, "pandas", "DataFrame") or is_instance(value, "pandas", "Series"):
        with contextlib.suppress(Exception):
            rows = value.head(MAX_ROWS).to_json(orient="split", date_format="iso", default_handler=str)
            return {"application/json": json.loads(rows)}
    return {"application/json": value} if type(value) in (dict, list) else {}


def is_instance(value: object, module: str, name: str) -> bool:
    """Like isinstance, without importing anything."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def draw(figure: Any) -> dict[str, Any]:
    as_svg = sys.modules["matplotlib"].rcParams["savefig.format"] == "svg"
    picture = io.BytesIO()
    figure.savefig(picture, format="svg" if as_svg else "png", bbox_inches="tight")
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close(figure)
    return {"image/svg+xml": picture.getvalue().decode()} if as_svg else {"image/png": picture.getvalue()}


def encode(mime: str, data: object) -> str | None:
    if data is None:
        return None
    if mime.endswith("json"):
        return to_json(data)
    return base64.b64encode(data).decode() if isinstance(data, bytes) else str(data)


def to_json(data: object) -> str | None:
    def plain(value: Any) -> object:
        return value.isoformat() if hasattr(value, "isoformat") else value.tolist()

    with contextlib.suppress(Exception):  # the value cannot be written as JSON
        text = json.dumps(data, default=plain)
        if len(text) <= MAX_JSON:
            return json.dumps(json.loads(text, parse_constant=lambda _: None))
    return None


class BackendChooser:
    """An import hook that gives pyplot a backend whose show() displays the figures.

    Setting MPLBACKEND instead would also affect every child process.
    """

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "matplotlib.pyplot":
            backend = types.ModuleType(BACKEND)
            canvas = importlib.import_module("matplotlib.backends.backend_agg")
            vars(backend).update(FigureCanvas=canvas.FigureCanvasAgg, show=self.show)
            sys.modules[BACKEND] = backend
            sys.modules["matplotlib"].rcParams["backend"] = "module://" + BACKEND
