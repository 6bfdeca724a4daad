"""The tests need MITOS_URL with a key in MITOS_API_KEY, MITOS_TEST_KUBECONFIG or MITOS_TEST_IN_POD. See test/sdkbed."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest

import mitos
from adapter import Awaiting, background_loop
from environment import WITHOUT
from support import TEST_TIMEOUT, Relay

# Keep the tests from using the developer's own cluster.
if not os.environ.get("MITOS_TEST_IN_POD"):
    os.environ["KUBECONFIG"] = os.environ.get("MITOS_TEST_KUBECONFIG") or os.devnull
    os.environ.pop("KUBERNETES_SERVICE_HOST", None)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.originalname.removeprefix("test_") in WITHOUT:
            item.add_marker(pytest.mark.skip("left out by MITOS_TEST_WITHOUT"))


@pytest.fixture(params=["sync", "async"])
def sdk(request):
    if request.param == "sync":
        yield mitos
        return
    with background_loop() as loop:
        names = ("AgentRun", "Sandbox", "Template")
        yield SimpleNamespace(**{name: Awaiting(getattr(mitos, f"Async{name}"), loop) for name in names})


@pytest.fixture
def run(sdk):
    with sdk.AgentRun() as client:
        yield client


@pytest.fixture
def shell(run):
    with run.sandbox("shell") as sandbox:
        yield sandbox


@pytest.fixture
def python(run):
    with run.sandbox("python", ready=True) as sandbox:
        yield sandbox


@pytest.fixture(scope="session")
def pandas_parent():
    with mitos.AgentRun() as client, client.sandbox() as sandbox:
        assert sandbox.run_code("import pandas as pd, matplotlib.pyplot as plt", timeout=TEST_TIMEOUT).error is None
        yield sandbox


@pytest.fixture
def pandas(run, pandas_parent):
    """A fork of a sandbox that has imported pandas, so that the slow imports happen only once."""
    with run.from_name(pandas_parent.name).fork()[0] as sandbox:
        yield sandbox


@pytest.fixture
def relay():
    with closing(Relay(os.environ["MITOS_URL"])) as relay:
        yield relay


@pytest.fixture
def in_background():
    """Starts a call in another thread, and returns its future."""
    pool = ThreadPoolExecutor()
    yield pool.submit
    pool.shutdown(wait=False)
