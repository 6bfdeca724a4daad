"""The test environment, which test/sdkbed describes in environment variables."""

import os

HOST = os.environ.get("MITOS_TEST_HOST") or "127.0.0.1"
"""The address on which a test's mock servers listen. The mitos server must be able to reach it."""

HOST_IN_GUEST = "host.mitos.internal" if HOST == "127.0.0.1" else HOST

WITHOUT = set(filter(None, os.environ.get("MITOS_TEST_WITHOUT", "").split(",")))
"""The scenarios to skip. `preview` stands for the part of `ports` that uses a preview URL."""
