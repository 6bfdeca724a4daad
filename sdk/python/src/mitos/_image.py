"""An image, as a user typed it."""

import os


def resolve_image(image: str) -> str:
    """Make the path of an image that is a file absolute. A folder counts only if it is an OCI layout."""
    exists = os.path.exists(os.path.join(image, "index.json") if os.path.isdir(image) else image)
    return os.path.abspath(image) if exists or image.startswith(("./", "../")) else image
