"""Converting an image name that a user typed to the form that a server takes."""

import os


def resolve_image(image: str) -> str:
    """Return the absolute path if the image is a local file. A folder counts only if it is an OCI layout."""
    exists = os.path.exists(os.path.join(image, "index.json") if os.path.isdir(image) else image)
    return os.path.abspath(image) if exists or image.startswith(("./", "../")) else image
