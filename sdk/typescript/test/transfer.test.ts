// Uploads and downloads that go wrong, against a mock server.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs/promises";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { test, type TestContext } from "node:test";

import * as tar from "tar-stream";

import { fakeSandbox } from "./fake.js";
import { failure, scratch } from "./support.js";

type Header = Partial<tar.Header> & { name: string };

function archiveOf(...headers: Header[]): Promise<Buffer> {
  const archive = tar.pack();
  for (const header of headers) {
    if (header.type) archive.entry(header);
    else archive.entry(header, "from the guest");
  }
  archive.finalize();
  return buffer(archive);
}

async function download(t: TestContext, archive: Buffer, target: string): Promise<void> {
  const sandbox = await fakeSandbox(t, (route, response) =>
    response.end(route === "stat" ? '{"type": "dir"}' : archive),
  );
  await sandbox.files.download("folder", target);
}

test("a download writes nothing outside its target", async (t) => {
  const root = await scratch(t);
  const outside = join(root, "outside");
  const kept = join(outside, "kept");
  await fs.mkdir(outside);
  await fs.writeFile(kept, "mine");
  const link = (name: string, linkname: string): Header => ({ name, linkname, type: "symlink" });

  const refused: Header[][] = [
    [{ name: "../outside/kept" }],
    [{ name: "a/../../outside/kept" }],
    [{ name: kept }],
    [link("a", outside), { name: "a/kept" }],
    [link("a", "../outside"), { name: "a/new", type: "directory" }],
    [link(".", outside), { name: "kept" }],
    [{ name: "a", linkname: kept, type: "link" }, { name: "a" }],
    [{ name: "a", type: "fifo" }],
  ];
  for (const [i, headers] of refused.entries()) {
    await failure("invalid_input", download(t, await archiveOf(...headers), join(root, String(i))));
  }

  await download(t, await archiveOf(link("a", kept), { name: "a", mode: 0o4700 }), join(root, "replaced"));
  assert.equal((await fs.lstat(join(root, "replaced", "a"))).mode, fs.constants.S_IFREG | 0o700);
  assert.deepEqual(await fs.readdir(outside), ["kept"]);
  assert.equal(await fs.readFile(kept, "utf8"), "mine");
});

test("an archive that is malformed or short is refused", async (t) => {
  const whole = await archiveOf({ name: "a" });
  for (const archive of [Buffer.alloc(1024, "x"), whole.subarray(0, 515)]) {
    await failure("invalid_input", download(t, archive, await scratch(t)));
  }
});

test("a download that is cut is unreachable, and keeps the old file", async (t) => {
  const begun = (await archiveOf({ name: "a" })).subarray(0, 515);
  const { files } = await fakeSandbox(t, (route, response, request) => {
    if (route === "stat") response.end(JSON.stringify({ type: request.url?.endsWith("=folder") ? "dir" : "file" }));
    else response.write(begun, () => setTimeout(() => response.destroy(), 100));
  });
  await failure("unreachable", files.download("folder", await scratch(t)));

  const folder = await scratch(t);
  await fs.writeFile(join(folder, "old"), "mine");
  await failure("unreachable", files.download("file", join(folder, "old")));
  assert.deepEqual(await fs.readdir(folder), ["old"]);
  assert.equal(await fs.readFile(join(folder, "old"), "utf8"), "mine");
});

test("an upload that is cut is unreachable", async (t) => {
  const folder = await scratch(t);
  await fs.writeFile(join(folder, "large"), randomBytes(16 << 20));
  const { files } = await fakeSandbox(t, (_, response, request) => request.once("data", () => response.destroy()));
  await failure("unreachable", files.upload(folder, "folder"));
  await failure("unreachable", files.upload(join(folder, "large"), "file"));
});

test("a source that fails gives its own error", async (t) => {
  const { files } = await fakeSandbox(t, (_, __, request) => request.resume());
  const broken = new Error("the disk broke");
  const source = new ReadableStream<Uint8Array>({ pull: (stream) => stream.error(broken) });
  await assert.rejects(files.write("file", source), broken);
  await assert.rejects(files.upload(join(await scratch(t), "absent"), "file"), { code: "ENOENT" });
});
