// E2B's official JavaScript SDKs, unmodified, against mitos.
import assert from "node:assert/strict";
import { mkdtemp, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";

import { Sandbox as Interpreter } from "@e2b/code-interpreter";
import { CommandExitError, FileNotFoundError, Sandbox, Template } from "e2b";

// This is not a test of speed. The first use builds a template, perhaps under emulation.
const patience = 600_000;
const patient = { timeoutMs: 3_600_000, requestTimeoutMs: patience };
const untimed = { timeoutMs: 0 };

async function create(t, kind, ...args) {
  const sandbox = await kind.create(...args);
  t.after(() => sandbox.kill());
  return sandbox;
}

test("commands, terminals and files", async (t) => {
  const { commands, pty, files } = await create(t, Sandbox, patient);
  assert.equal((await commands.run("echo $(whoami) €", untimed)).stdout, "user €\n");
  await assert.rejects(commands.run("exit 3", untimed), (error) => error instanceof CommandExitError && error.exitCode === 3);

  const cat = await commands.run("cat", { background: true, stdin: true, ...untimed });
  await commands.sendStdin(cat.pid, "hello");
  await commands.closeStdin(cat.pid);
  assert.equal((await cat.wait()).stdout, "hello");

  let shown = "";
  const terminal = await pty.create({ cols: 120, rows: 40, onData: (data) => void (shown += Buffer.from(data)), ...untimed });
  await pty.sendInput(terminal.pid, Buffer.from("stty size; exit\n"));
  await terminal.wait();
  assert.match(shown, /40 120/);

  await files.makeDir("dir");
  const { promise: changed, resolve } = Promise.withResolvers();
  const watch = await files.watchDir("dir", resolve, untimed);
  await files.write([
    { path: "dir/a", data: "€" },
    { path: "dir/empty", data: new Blob([]) },
  ]);
  assert.equal((await changed).name, "a");
  await watch.stop();
  assert.deepEqual([await files.read("dir/a"), await files.read("dir/empty")], ["€", ""]);
  assert.deepEqual((await files.list("dir")).map(({ path, size }) => [path, size]), [
    ["/home/user/dir/a", 3],
    ["/home/user/dir/empty", 0],
  ]);
  await assert.rejects(files.read("missing"), FileNotFoundError);
});

test("a sandbox's lifecycle", async (t) => {
  const metadata = { "run é": `${crypto.randomUUID()} & more` };
  const sandbox = await create(t, Sandbox, { metadata, ...patient });
  await sandbox.files.write("state", "kept");
  assert.equal(await (await fetch(await sandbox.downloadUrl("state"))).text(), "kept");
  assert.ok((await sandbox.getMetrics())[0].memUsed > 0);

  const [child] = await sandbox.fork();
  assert.equal(await child.files.read("state"), "kept");
  await child.kill();
  await sandbox.pause();
  assert.equal(await sandbox.isRunning(), false);
  const listed = await Sandbox.list({ query: { metadata } }).nextItems();
  assert.deepEqual(listed.map((info) => [info.sandboxId, info.state]), [[sandbox.sandboxId, "paused"]]);
  assert.equal(await (await Sandbox.connect(sandbox.sandboxId, patient)).files.read("state"), "kept");
});

test("a template's build", async (t) => {
  const fileContextPath = await mkdtemp(join(tmpdir(), "context-"));
  await Promise.all(["a", "b"].map((name) => writeFile(join(fileContextPath, name), name)));
  const template = Template({ fileContextPath }).fromTemplate("base").copy("a", "/home/user/").copy("b", "c");
  const { templateId } = await Template.build(template, "from-javascript", { requestTimeoutMs: patience });
  const sandbox = await create(t, Sandbox, templateId, patient);
  assert.equal((await sandbox.commands.run("cat a c", untimed)).stdout, "ab");
});

test("the code interpreter", async (t) => {
  const sandbox = await create(t, Interpreter, patient);
  const timed = { timeoutMs: patience };
  await sandbox.runCode("x = 41", timed);
  const done = await sandbox.runCode("from IPython.display import HTML; print('hi'); display(HTML('<b>')); x + 1", timed);
  assert.deepEqual([done.text, done.logs.stdout.join(""), done.results[0].html], ["42", "hi\n", "<b>"]);

  const context = await sandbox.createCodeContext({ cwd: "/tmp" });
  assert.equal((await sandbox.runCode("x", { context, ...timed })).error.name, "NameError");
  assert.ok((await sandbox.listCodeContexts()).some(({ id, cwd }) => id === context.id && cwd === "/tmp"));
});
