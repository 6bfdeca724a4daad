import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import type { TestContext } from "node:test";

import { AgentRun } from "@mitos/sdk";

import { eventually, failure } from "../support.js";

export async function fork() {
  await using parent = await new AgentRun().sandbox();
  await parent.runCode("import random; x = 42");
  await parent.files.write("note", "inherited");
  const children = await parent.fork(2);
  await parent.terminate();

  const draws = new Set();
  for (await using child of children) {
    assert.equal((await child.info()).parent, parent.id);
    assert.equal(await child.eval("x"), "42");
    assert.equal(await child.files.read("note"), "inherited");
    draws.add(await child.eval("random.random()"));
  }
  assert.equal(draws.size, 2);
}

export async function pause_resume() {
  await using sandbox = await new AgentRun().sandbox();
  await sandbox.runCode("x = 42");
  await sandbox.pause();
  assert.equal((await sandbox.info()).phase, "Paused");
  await failure("sandbox_paused", sandbox.exec("true"));
  await sandbox.resume();
  assert.equal(await sandbox.eval("x"), "42");
}

export async function checkpoint_rollback() {
  const run = new AgentRun();
  await using sandbox = await run.sandbox();
  await sandbox.runCode("x = 'old'");
  await sandbox.files.write("precious", "kept");
  const checkpoint = await sandbox.checkpoint();
  assert.deepEqual(ids(await sandbox.checkpoints()), [checkpoint.id]);

  await sandbox.runCode("x = 'new'");
  await sandbox.files.remove("precious");
  await sandbox.rollback();
  assert.deepEqual([await sandbox.eval("x"), await sandbox.files.read("precious")], ["'old'", "kept"]);

  await using copy = await run.sandbox({ snapshot: checkpoint });
  assert.equal(await copy.eval("x"), "'old'");

  assert.ok(ids(await run.checkpoints()).includes(checkpoint.id));
  await run.removeCheckpoint(checkpoint.id);
  await failure("not_found", sandbox.rollback(checkpoint));
}

function ids(things: { id: string }[]): string[] {
  return things.map(({ id }) => id);
}

export async function lifetime() {
  const run = new AgentRun();
  await using mortal = await run.sandbox("shell", { ttl: 600 });
  const expiry = async () => Number((await mortal.info()).expiresAt);
  const first = await expiry();
  await mortal.setTtl(3600);
  assert.ok((await expiry()) > first);
  await mortal.setTtl(1);

  await using idler = await run.sandbox("shell", { idleTimeout: 1 });
  await eventually(async () => assert.equal((await idler.info()).phase, "Paused"));
  assert.equal((await idler.exec("echo awake")).stdout, "awake\n");
  await eventually(() => failure("not_found", mortal.exec("true")));
}

export async function by_name() {
  const other = new AgentRun();
  {
    await using named = await new AgentRun().sandbox("shell", { name: "by-name", ready: true });
    await using nameless = await new AgentRun().sandbox("shell");
    for (const sandbox of [named, nameless]) {
      assert.equal((await other.fromName(sandbox.name)).id, sandbox.id);
      assert.ok(ids(await other.list()).includes(sandbox.id));
    }
    assert.deepEqual([named.name, nameless.name], ["by-name", nameless.id]);
  }
  await failure("not_found", other.fromName("by-name"));
}

export async function metadata() {
  const run = new AgentRun();
  await using sandbox = await run.sandbox("shell", { metadata: { task: "42", stage: "plan", draft: "yes" } });
  assert.deepEqual((await sandbox.info()).metadata, { task: "42", stage: "plan", draft: "yes" });
  assert.deepEqual(await sandbox.setMetadata({ stage: "test", draft: null }), { task: "42", stage: "test" });
  assert.deepEqual((await sandbox.info()).metadata, { task: "42", stage: "test" });
  await failure("invalid_input", sandbox.setMetadata({ "": "no key" }));

  const checkpoint = await sandbox.checkpoint({ metadata: { tests: "green" } });
  assert.deepEqual((await run.checkpointInfo(checkpoint.id)).metadata, { tests: "green" });
  await run.removeCheckpoint(checkpoint);
  assert.deepEqual(await sandbox.setMetadata({ task: null, stage: null }), {});
}

export async function usage_and_logs() {
  const run = new AgentRun();
  await using sandbox = await run.sandbox("shell");
  const vitals = await sandbox.vitals();
  assert.ok(0 < vitals.usedMemoryBytes && vitals.usedMemoryBytes < vitals.memoryBytes);
  assert.ok(vitals.usedDiskBytes < vitals.diskBytes);

  const { sandboxes, total } = await run.metering();
  const own = sandboxes[sandbox.id]?.uniqueMemoryBytes ?? 0;
  assert.ok(0 < own && own <= total.uniqueMemoryBytes);

  await sandbox.exec("echo '<2>a line for the console' > /dev/kmsg");
  await eventually(async () => assert.match(await sandbox.logs(), /a line for the console/));
}

export async function pools() {
  const run = new AgentRun();
  const { name, image, replicas, desired } = await run.createPool("ts-spares", {
    image: "shell",
    size: 0,
    memory: "192Mi",
  });
  assert.deepEqual([name, image, replicas, desired], ["ts-spares", "shell", 0, 0]);
  assert.ok((await run.listPools()).some((pool) => pool.name === name));

  const autoscale = { maxWarm: 2, minWarm: 1, targetSpare: 0, cooldown: 5 };
  assert.deepEqual((await run.scalePool(name, autoscale)).autoscale, autoscale);
  assert.equal((await run.scalePool(name, 1)).replicas, 1);
  await eventually(async () => assert.equal((await run.poolInfo(name)).ready, 1));
  assert.equal((await run.refreshPool(name)).error, undefined);

  await using sandbox = await run.sandbox({ pool: name });
  assert.equal((await sandbox.info()).memory, "192Mi");
  await run.removePool(name);
  assert.equal((await sandbox.exec("echo alive")).stdout, "alive\n");
  await failure("not_found", run.poolInfo(name));
}

export async function default_pool(t: TestContext) {
  const run = new AgentRun();
  await using first = await run.sandbox("shell");
  assert.equal((await first.info()).pool, "mitos-default-shell");

  // Default pools are shared by all orgs, and an org can name only its own pools. So the test creates a pool.
  execFileSync("mitos", ["pool", "create", "ts-pool", "--image", "shell"]);
  t.after(() => execFileSync("mitos", ["pool", "rm", "ts-pool"]));
  await using second = await run.sandbox("python", { pool: "ts-pool" });
  assert.equal((await second.info()).image, "shell");

  await failure("not_found", run.sandbox("shell", { pool: "no-such-pool" }));
  // This second try shows that the first did not create the pool.
  await failure("not_found", run.sandbox({ pool: "no-such-pool" }));
}
