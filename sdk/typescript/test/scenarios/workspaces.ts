import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile, readlink, symlink } from "node:fs/promises";
import net from "node:net";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { inspect } from "node:util";

import { AgentRun } from "@mitos/sdk";

import { HOST } from "../environment.js";
import { failure, scratch } from "../support.js";

const PASSWORD = "the-git-password";

export async function workspaces(t: TestContext) {
  const run = new AgentRun();
  const notes = await run.createWorkspace("notes");
  assert.ok((await run.listWorkspaces()).some(({ name }) => name === "notes"));
  assert.equal((await run.workspace("notes").info()).head, undefined);

  await using sandbox = await run.sandbox("shell", { workspace: notes });
  await sandbox.files.write("plan", "one");
  const { revision: first } = await sandbox.commit({ message: "begin" });
  assert.ok(first);
  assert.deepEqual([first.message, first.head, first.files, first.sizeBytes], ["begin", true, 1, 3]);
  const info = await sandbox.info();
  assert.deepEqual([info.workspace, info.revision], ["notes", first.id]);
  assert.ok((await sandbox.commit()).unchanged);

  await using rival = await run.sandbox("shell");
  await rival.bind("notes");
  await rival.files.write("plan", "another");
  await sandbox.exec("echo two > plan; touch kept left");
  const second = (await sandbox.terminate({ outputs: ["plan", "kept", { diff: true }] }))?.revision;
  assert.ok(second);
  assert.deepEqual(second.diff, { added: ["kept"], removed: [], changed: ["plan"], truncated: false });
  const late = await rival.terminate();
  assert.ok(late?.notice);
  assert.deepEqual([late.revision?.head, late.revision?.parent], [false, first.id]);

  const ids = (await notes.log()).map(({ id }) => id);
  assert.deepEqual(ids, [late.revision?.id, second.id, first.id]);
  assert.deepEqual(await notes.revision(), second);
  assert.deepEqual(await notes.diff(), second.diff);
  assert.deepEqual((await notes.diff(first, second)).removed, ["kept"]);

  const draft = await notes.fork(first, "draft");
  await using reader = await run.sandbox("shell", { workspace: draft.name });
  assert.equal(await reader.files.read("plan"), "one");
  await reader.files.write("plan", "discarded");
  await reader.terminate({ force: true });
  assert.equal((await draft.revision()).lineage, `fromWorkspaceRevision:${first.id}`);
  await draft.remove();
  await failure("not_found", draft.info());

  assert.equal((await notes.revert(first)).id, (await notes.info()).head);
  const [old, fresh] = [join(await scratch(t), "old"), await scratch(t)];
  await notes.exportFolder(old, second);
  await failure("invalid_input", notes.exportFolder(old));
  await symlink("plan", join(old, "link"));
  assert.equal((await notes.importFolder(old, { message: "a & b" })).revision?.message, "a & b");
  await assert.rejects(notes.importFolder(join(old, "absent")), { code: "ENOENT" });
  await notes.exportFolder(fresh);
  assert.equal(await readlink(join(fresh, "link")), "plan");
  assert.equal(await readFile(join(fresh, "plan"), "utf8"), "two\n");
  await notes.remove();

  const unbound = await run.sandbox("shell");
  assert.equal(await unbound.terminate(), undefined);
  await failure("not_found", unbound.terminate());
}

export async function workspace_resumable() {
  const run = new AgentRun();
  const workspace = await run.createWorkspace("resumable");
  await using sandbox = await run.sandbox("shell", { workspace, secrets: { WORD: "held" } });
  await sandbox.files.write("plan", "one");
  const { pid } = await sandbox.execBackground(["sleep", "3000"]);
  assert.ok((await sandbox.terminate({ resumable: true }))?.revision?.resumable);

  await using resumed = await run.sandbox({ workspace, allowSecretInheritance: true });
  assert.deepEqual([(await resumed.info()).image, (await resumed.exec(`kill -0 ${pid}`)).exitCode], ["shell", 0]);
  await using fresh = await run.sandbox("shell", { workspace, discardMemory: true });
  assert.deepEqual([await fresh.files.read("plan"), (await fresh.exec("pidof sleep")).stdout], ["one", ""]);
  await Promise.all([resumed.terminate(), fresh.terminate()]);
  await workspace.remove();
}

async function closedPort(): Promise<number> {
  const server = net.createServer().listen(0, HOST);
  await once(server, "listening");
  const { port } = server.address() as net.AddressInfo;
  await once(server.close(), "close");
  return port;
}

export async function workspace_git() {
  const run = new AgentRun();
  const workspace = await run.createWorkspace("pushed");
  const remote = `http://${HOST}:${await closedPort()}/notes.git`;
  const git = { remote, branch: "work", username: "me", password: PASSWORD };
  await using sandbox = await run.sandbox("shell", { workspace, outputs: [{ git }] });
  await sandbox.files.write("plan", "one");
  const info = await sandbox.info();
  const revision = (await sandbox.terminate())?.revision;
  const push = revision?.push;
  assert.equal(push?.error?.code, "push_failed");
  assert.deepEqual([revision?.head, push.remote, push.branch, push.commit], [true, remote, "work", undefined]);

  const repeated = await failure("push_failed", workspace.push());
  const named = await failure("push_failed", workspace.push(revision, git));
  const printed = [sandbox, info, revision, workspace, await workspace.log(), repeated, named];
  assert.ok(!inspect(printed, { depth: null, showHidden: true }).includes(PASSWORD));
  await workspace.remove();
}
