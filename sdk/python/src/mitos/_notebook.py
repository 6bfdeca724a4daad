"""HTML for notebooks. A notebook's page can run code on the host, so a guest's output is always escaped."""

import base64
from collections.abc import Mapping
from html import escape

# The iframe's sandbox attribute blocks scripts. This policy blocks requests, which would let a guest send data out.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FRAME_HEAD = (
    f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    "<style>body{font:13px sans-serif} table,th,td{border:0;border-collapse:collapse;padding:.3em .6em}</style>"
)
_FRAME_STYLE = "width:100%;height:20em;border:0;background:white;resize:vertical"


def text(content: str) -> str:
    return f"<pre>{escape(content)}</pre>" if content else ""


def warning(content: str) -> str:
    return f'<pre style="color:#d33">{escape(content)}</pre>' if content else ""


def richest(forms: Mapping[str, str]) -> str:
    """Return HTML for the richest representation of one object. `forms` maps each media type to its data."""
    for mime in ("image/png", "image/jpeg", "image/gif"):
        if mime in forms:
            return _image(mime, forms[mime])
    if svg := forms.get("image/svg+xml"):
        return _image("image/svg+xml", base64.b64encode(svg.encode()).decode())  # as an image, it runs no script
    if html := forms.get("text/html"):
        return f'<iframe sandbox="" style="{_FRAME_STYLE}" srcdoc="{escape(_FRAME_HEAD + html)}"></iframe>'
    return text(forms.get("text/plain") or next(iter(forms.values())))


def _image(mime: str, encoded: str) -> str:
    return f'<img src="data:{mime};base64,{escape(encoded)}">'
