"""Decoding text files that may be UTF-8 or UTF-16, as editors on Windows save them."""


def decode_text(raw: bytes) -> str:
    """Detect UTF-16 by its byte-order mark, or by the zero byte in an ASCII first character."""
    encoding = "utf-8"
    if raw[:1] == b"\xff" or raw[1:2] == b"\0":
        encoding = "utf-16-le"
    elif raw[:1] in (b"\xfe", b"\0"):
        encoding = "utf-16-be"
    return raw.decode(encoding).removeprefix("\ufeff")
