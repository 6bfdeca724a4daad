"""Finding the token to send. No error here quotes a token, or the contents of the credentials file."""

import json
import os
import re
from pathlib import Path

from ._errors import invalid


def find_token(explicit: str | None) -> str:
    return checked_token(explicit or os.environ.get("MITOS_API_KEY") or _stored_token())


def checked_token(token: str) -> str:
    token = token.removeprefix("\ufeff").strip()
    if not re.fullmatch("[!-~]*", token):
        raise invalid(
            "token", "it is not one word of printable ASCII", "Copy the token again, into api_key or MITOS_API_KEY."
        )
    return token


def _stored_token() -> str:
    folder = os.environ.get("MITOS_CONFIG_DIR") or os.path.expanduser("~/.config/mitos")
    path = Path(folder, "credentials.json")
    try:
        # Given bytes, json tells UTF-8 from UTF-16 by itself, with or without a byte-order mark.
        credentials = json.loads(path.read_bytes())
    except FileNotFoundError:
        return ""
    except OSError as error:
        cause = str(error)
    except ValueError:
        cause = f"{path} is not valid JSON"
    else:
        if isinstance(credentials, dict) and isinstance(version := credentials.get("version"), int) and version > 1:
            raise invalid("credentials file", f"{path} was written by a newer mitos", "Upgrade this SDK.")
        if isinstance(credentials, dict) and isinstance(token := credentials.get("token") or "", str):
            return token
        cause = f"{path} is not a JSON object whose token is a string"
    raise invalid("credentials file", cause, 'Make it read {"token": "…"}, or delete it.')
