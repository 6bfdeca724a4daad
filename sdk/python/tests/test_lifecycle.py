import secrets
import subprocess

from mitos import Autoscale
from support import eventually, fails_with


def test_fork(python):
    python.run_code("import random; random.random(); x = 42")
    python.files.write("note", "from the parent")
    children = python.fork(2)
    python.terminate()

    with children[0], children[1]:
        for child in children:
            assert (child.eval("x"), child.files.read("note")) == ("42", "from the parent")
            assert child.info().parent == python.id
        assert children[0].eval("random.random()") != children[1].eval("random.random()")


def test_pause_resume(python):
    python.run_code("x = 42")
    python.pause()
    assert python.info().phase == "Paused"
    with fails_with("sandbox_paused"):
        python.exec("true")
    python.resume()
    assert python.eval("x") == "42"


def test_checkpoint_rollback(run, python):
    python.run_code("x = 'old'")
    python.files.write("precious", "kept")
    checkpoint = python.checkpoint()
    assert [listed.id for listed in python.checkpoints()] == [checkpoint.id]

    python.run_code("x = 'new'")
    python.files.remove("precious")
    python.rollback()
    assert (python.eval("x"), python.files.read("precious")) == ("'old'", "kept")

    with run.sandbox(snapshot=checkpoint) as other:
        assert other.eval("x") == "'old'"

    assert checkpoint.id in [listed.id for listed in run.checkpoints()]
    run.remove_checkpoint(checkpoint.id)
    with fails_with("not_found"):
        python.rollback(checkpoint)


def test_lifetime(run):
    with run.sandbox("shell", ttl=600) as sandbox:
        first_expiry = sandbox.info().expires_at
        sandbox.set_ttl(6000)
        assert sandbox.info().expires_at > first_expiry
        sandbox.set_ttl(0.5)
        eventually(lambda: sandbox.id not in [listed.id for listed in run.list()])
        with fails_with("not_found"):
            sandbox.exec("true")

    with run.sandbox("shell", idle_timeout=1) as sandbox:
        eventually(lambda: sandbox.info().phase == "Paused")
        assert sandbox.exec("echo awake").stdout == "awake\n"


def test_by_name(sdk, run):
    name = f"named-{secrets.token_hex(4)}"
    with run.sandbox("shell", name=name, env={"WORD": "mine"}, ready=True) as sandbox, sdk.AgentRun() as other:
        assert sandbox.name == name
        assert other.from_name(name).exec("echo $WORD").stdout == "mine\n"
        assert other.from_name(sandbox.id).name == name
        assert name in [listed.name for listed in other.list()]
    for gone in (name, "..", "a/b"):
        with fails_with("not_found"):
            run.from_name(gone)


def test_metadata(run):
    with run.sandbox("shell", metadata={"task": "42", "stage": "plan", "draft": "yes"}) as sandbox:
        assert sandbox.info().metadata == {"task": "42", "stage": "plan", "draft": "yes"}
        assert sandbox.set_metadata({"stage": "test", "draft": None}) == {"task": "42", "stage": "test"}
        assert sandbox.info().metadata == {"task": "42", "stage": "test"}
        with fails_with("invalid_input"):
            sandbox.set_metadata({"": "no key"})

        checkpoint = sandbox.checkpoint(metadata={"tests": "green"})
        assert run.checkpoint_info(checkpoint.id).metadata == {"tests": "green"}
        assert len({checkpoint, sandbox.info()}) == 2, "both can still be hashed"
        run.remove_checkpoint(checkpoint)
        assert sandbox.set_metadata({"task": None, "stage": None}) == {}


def test_usage_and_logs(run, shell):
    vitals = shell.vitals()
    assert 0 < vitals.used_memory_bytes < vitals.memory_bytes
    assert vitals.used_disk_bytes < vitals.disk_bytes

    metering = run.metering()
    assert 0 < metering.sandboxes[shell.id].unique_memory_bytes <= metering.total.unique_memory_bytes

    shell.exec("echo '<2>a line for the console' > /dev/kmsg")
    eventually(lambda: "a line for the console" in shell.logs())


def test_pools(run):
    created = run.create_pool("py-spares", 0, image="shell", memory="192Mi")
    assert (created.name, created.image, created.replicas, created.desired) == ("py-spares", "shell", 0, 0)
    assert "py-spares" in [pool.name for pool in run.list_pools()]

    autoscale = Autoscale(max_warm=2, min_warm=1, cooldown=5)
    assert run.scale_pool("py-spares", autoscale).autoscale == autoscale
    assert run.scale_pool("py-spares", 1).replicas == 1
    eventually(lambda: run.pool_info("py-spares").ready == 1)
    assert run.refresh_pool("py-spares").error is None

    with run.sandbox(pool="py-spares") as sandbox:
        assert sandbox.info().memory == "192Mi"
        run.remove_pool("py-spares")
        assert sandbox.exec("echo alive").stdout == "alive\n"
    with fails_with("not_found"):
        run.pool_info("py-spares")


def test_default_pool(run, shell):
    assert shell.info().pool == "mitos-default-shell"

    # Default pools are shared by all orgs, and an org can name only its own pools. So the test creates a pool.
    subprocess.run(["mitos", "pool", "create", "py-pool", "--image", "shell"], check=True)
    try:
        with run.sandbox("python", pool="py-pool") as sandbox:
            assert sandbox.info().image == shell.info().image
    finally:
        subprocess.run(["mitos", "pool", "rm", "py-pool"], check=True)

    for _ in range(2):  # the second try shows that the first did not create the pool
        with fails_with("not_found"):
            run.sandbox("shell", pool="absent")
