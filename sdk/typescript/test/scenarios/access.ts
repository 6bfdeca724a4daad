import assert from "node:assert/strict";
import type { TestContext } from "node:test";
import { inspect } from "node:util";

import { AgentRun } from "@mitos/sdk";

import { HOST, HOST_IN_GUEST } from "../environment.js";
import { failure, serve } from "../support.js";

const HELD = "the-held-value";
const BROKERED = "the-brokered-value";

export async function network(t: TestContext) {
  const { host: rule, port } = new URL(await serve(t, (_, response) => response.end("hello"), HOST));
  const fetch = `wget -qO- http://${HOST_IN_GUEST}:${port}`;
  const run = new AgentRun();
  await using sandbox = await run.sandbox("shell");
  assert.notEqual((await sandbox.exec(fetch)).exitCode, 0);
  const { allow, denials, unavailable } = await sandbox.network();
  assert.deepEqual([allow, unavailable], [[], undefined]);
  assert.ok(
    denials.some((denial) => denial.rule === rule && denial.lastAt.getTime() > 0),
    inspect(denials),
  );

  assert.deepEqual((await sandbox.setNetwork([rule])).allow, [rule]);
  assert.equal((await sandbox.exec(fetch)).stdout, "hello");
  assert.deepEqual((await sandbox.setNetwork([])).allow, []);

  await using allowed = await run.sandbox("shell", { allow: [rule] });
  assert.equal((await allowed.exec(fetch)).stdout, "hello");
}

export async function keys() {
  const run = new AgentRun();
  const key = await run.createKey({ name: "reader", scopes: ["read"], maxSandboxes: 2, maxMemory: "1Gi" });
  assert.deepEqual([key.name, key.org, key.scopes], ["reader", (await run.whoami())?.org, ["read"]]);
  assert.ok(key.token && !(inspect(key) + JSON.stringify(key)).includes(key.token));
  const listed = (await run.listKeys()).filter(({ id }) => id === key.id);
  assert.deepEqual(
    listed.map(({ token }) => token),
    [undefined],
  );

  const reader = new AgentRun({ apiKey: key.token });
  const me = await reader.whoami();
  assert.deepEqual([me?.id, me?.maxSandboxes, me?.maxMemory], [key.id, 2, "1Gi"]);
  await failure("forbidden", reader.sandbox("shell"));
  await run.revokeKey(key);
  await failure("unauthorized", reader.whoami());
}

export async function secrets() {
  const run = new AgentRun();
  await using holder = await run.sandbox("shell", { secrets: { HELD } });
  assert.equal((await holder.exec("echo $HELD")).stdout, `${HELD}\n`);
  const info = await holder.info();
  assert.deepEqual(info.secrets, ["HELD"]);
  const refusal = await failure("SecretInheritanceDenied", holder.fork());
  assert.ok(!inspect([holder, info, refusal], { depth: null, showHidden: true }).includes(HELD));
  for (await using child of await holder.fork(1, { allowSecretInheritance: true })) {
    assert.equal((await child.exec("echo $HELD")).stdout, `${HELD}\n`);
  }

  const snapshot = await holder.checkpoint();
  await failure("SecretInheritanceDenied", run.sandbox({ snapshot }));
  await using restored = await run.sandbox({ snapshot, allowSecretInheritance: true });
  assert.deepEqual((await restored.info()).secrets, ["HELD"]);
  await run.removeCheckpoint(snapshot);

  await using sandbox = await run.sandbox("shell", { secrets: { BROKERED: { value: BROKERED, hosts: ["a.test"] } } });
  assert.match((await sandbox.exec("echo $BROKERED")).stdout, /^mitos-placeholder-/);
}
