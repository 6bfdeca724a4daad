import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs/promises";
import { join } from "node:path";
import type { TestContext } from "node:test";

import { AgentRun } from "@mitos/sdk";

import { failure, scratch } from "../support.js";

export async function files() {
  await using sandbox = await new AgentRun().sandbox("shell");
  const { files } = sandbox;
  const odd = "notes/a b&c+€?.txt";
  await files.write(odd, "héllo\n");
  assert.equal(await files.read(odd), "héllo\n");
  const bytes = randomBytes(200_000);
  await files.write("notes/raw", bytes, { mode: 0o600 });
  assert.deepEqual(await files.readBytes("notes/raw"), bytes);

  const { type, size, mode, modifiedAt } = await files.stat("notes/raw");
  assert.deepEqual([type, size, mode], ["file", bytes.length, 0o600]);
  assert.ok(modifiedAt.getTime() > 0);

  await files.mkdir("notes/deep/er");
  await files.move("notes/raw", "notes/moved");
  const listed = (await files.list("notes")).map((entry) => `${entry.type} ${entry.name}`);
  assert.deepEqual(listed, ["file a b&c+€?.txt", "dir deep", "file moved"]);

  assert.equal(await files.exists("notes"), true);
  await files.remove("notes");
  assert.equal(await files.exists("notes"), false);
  await failure("not_found", files.read(odd));

  await sandbox.terminate();
  await failure("not_found", files.exists("/"));
}

export async function folders(t: TestContext) {
  await using sandbox = await new AgentRun().sandbox("shell");
  const local = await scratch(t);
  const up = join(local, "up");
  await fs.mkdir(join(up, "deep", "empty"), { recursive: true });
  await fs.writeFile(join(up, "run"), "#!/bin/sh\necho ran\n", { mode: 0o755 });
  await fs.writeFile(join(up, "deep", "€".repeat(60)), randomBytes(1 << 20));
  await fs.writeFile(join(up, "deep", "empty-file"), "");
  await fs.symlink("../run", join(up, "deep", "link"));

  await sandbox.files.upload(up, "project");
  assert.equal((await sandbox.exec("project/deep/link && ln -s project alias")).stdout, "ran\n");
  // The second download goes through a symlink, and overwrites the first download.
  for (const remote of ["project", "alias"]) {
    await sandbox.files.download(remote, join(local, "down"));
    assert.deepEqual(await describe(join(local, "down")), await describe(up));
  }

  await sandbox.files.upload(join(up, "run"), "single");
  await sandbox.files.download("single", join(local, "new", "single"));
  assert.deepEqual(await describe(join(local, "new", "single")), await describe(join(up, "run")));
  await failure("invalid_input", sandbox.files.upload(up, "single"));
}

async function describe(path: string): Promise<unknown> {
  const info = await fs.lstat(path);
  if (info.isSymbolicLink()) return fs.readlink(path);
  if (info.isFile()) return [info.mode, await fs.readFile(path)];
  const names = (await fs.readdir(path)).sort();
  return Promise.all(names.map(async (name) => [name, await describe(join(path, name))]));
}

export async function watch() {
  await using sandbox = await new AgentRun().sandbox("shell");
  await sandbox.files.mkdir("watched/inner");
  const changes = await sandbox.files.watch("watched", { recursive: true });
  await sandbox.exec("mkdir watched/inner/made");
  assert.deepEqual((await changes.next()).value, { op: "create", path: "inner/made" });
  await sandbox.exec(": > watched/file");

  const seen = [];
  for await (const change of changes) {
    seen.push(change);
    // Close after a delay, so that the loop is waiting for a change at that moment.
    setTimeout(() => changes.close(), 200);
  }
  assert.deepEqual(seen[0], { op: "create", path: "file" });
  await failure("not_found", sandbox.files.watch("missing"));
}
