import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import http from "node:http";
import { text } from "node:stream/consumers";

import { AgentRun, type Pty } from "@mitos/sdk";

import { WITHOUT } from "../environment.js";
import { eventually, failure } from "../support.js";

export async function exec() {
  await using sandbox = await new AgentRun().sandbox("shell", { env: { FROM_SANDBOX: "a" } });

  const failed = await sandbox.exec("echo out; echo err >&2; exit 3");
  assert.deepEqual([failed.stdout, failed.stderr, failed.exitCode, failed.timedOut], ["out\n", "err\n", 3, false]);
  assert.equal((await sandbox.exec(["echo", "$HOME", "a  b"])).stdout, "$HOME a  b\n");

  const options = { env: { FROM_COMMAND: "b" }, cwd: "/etc", user: "nobody", stdin: "input" };
  const applied = await sandbox.exec("echo $FROM_SANDBOX$FROM_COMMAND $PWD $(id -u); cat", options);
  assert.equal(applied.stdout, "ab /etc 65534\ninput");

  for (const onStdout of [undefined, () => undefined]) {
    assert.equal((await sandbox.exec("sleep 600", { timeout: 0.5, onStdout })).timedOut, true);
    await failure("launch_failed", sandbox.exec(["no-such-program"], { onStdout }));
  }
  assert.equal((await sandbox.exec("true", { timeout: Infinity })).exitCode, 0);
}

export async function exec_streaming() {
  await using sandbox = await new AgentRun().sandbox("shell");

  // The command can end only once the callback has run.
  const onFirst = () => sandbox.files.write("seen", "");
  const waited = await sandbox.exec("echo 1 >&2; until [ -e seen ]; do sleep 0.1; done; echo 2", { onStderr: onFirst });
  assert.deepEqual([waited.stderr, waited.stdout], ["1\n", "2\n"]);

  const euros = "€".repeat(100_000);
  assert.equal((await sandbox.exec("cat", { stdin: euros, onStdout: () => undefined })).stdout, euros);

  const stdin = randomBytes(300_000);
  const chunks: Buffer[] = [];
  const streamed = await sandbox.exec("cat", { stdin, onStdout: (chunk) => chunks.push(chunk) });
  assert.deepEqual(Buffer.concat(chunks), stdin);
  assert.deepEqual(streamed.stdoutBytes, stdin);
  assert.deepEqual((await sandbox.exec("cat", { stdin })).stdoutBytes, stdin);

  const abort = new AbortController();
  const reason = new Error("enough");
  const aborted = sandbox.exec("echo; exec sleep 601", { signal: abort.signal, onStdout: () => abort.abort(reason) });
  await assert.rejects(aborted, reason);
  await eventually(async () => assert.doesNotMatch((await sandbox.exec(["ps"])).stdout, /sleep 601/));
}

export async function background_process() {
  await using sandbox = await new AgentRun().sandbox("shell");
  const script = "trap 'exit 7' TERM; cat; echo closed; while :; do sleep 0.1; done";
  const started = await sandbox.execBackground(script);
  const listed = (await sandbox.processes()).find(({ id }) => id === started.id);
  assert.equal(listed?.pid, started.pid);

  const lines = Array.from({ length: 20 }, (_, i) => `${i}\n`);
  await Promise.all([...lines.map((line) => started.write(line)), started.closeStdin()]);
  await failure("timeout", started.wait({ timeout: 0.2 }));

  const found = await (await new AgentRun().fromName(sandbox.id)).process(started.id);
  const result = await found.wait({ onStdout: (chunk) => chunk.includes("closed") && found.signal("TERM") });
  assert.deepEqual([result.stdout, result.exitCode], [`${lines.join("")}closed\n`, 7]);
  assert.equal((await sandbox.process(started.id)).exitCode, 7);

  const sleeper = await sandbox.execBackground(["sleep", "600"]);
  await sleeper.kill();
  assert.equal((await sleeper.wait()).exitCode, 137);
  await failure("not_found", sandbox.process("p-none"));

  const removed = await sandbox.execBackground(["sleep", "600"]);
  await removed.remove();
  await failure("not_found", sandbox.process(removed.id));
}

export async function terminal() {
  await using sandbox = await new AgentRun().sandbox("shell");
  const pty = await sandbox.createPty({ cols: 80, rows: 24 });

  await Promise.all(Array.from("stty size\n", (key) => pty.write(key)));
  await readUntil(pty, "24 80");
  await pty.resize(120, 40);
  await pty.write("stty size\n");
  assert.doesNotMatch(await readUntil(pty, "40 120"), /24 80/);

  await pty.write("sh -c 'echo $((6 * 7))-asleep; exec sleep 600'\n");
  await readUntil(pty, "42-asleep");
  await pty.write("\x03");
  await readUntil(pty, "^C");
  await pty.write("exit $?\n");
  assert.equal((await pty.wait()).exitCode, 130);

  const counter = await sandbox.createPty({ command: ["wc", "-c"] });
  await Promise.all([counter.write("abc\n"), counter.closeStdin()]);
  assert.match((await counter.wait()).stdout, /^abc\r\n4\r\n$/);
}

async function readUntil(pty: Pty, wanted: string): Promise<string> {
  let screen = "";
  for await (const chunk of pty) {
    screen += chunk.toString();
    if (screen.includes(wanted)) return screen;
  }
  assert.fail(`the terminal ended without ${wanted}: ${screen}`);
}

export async function ports() {
  await using sandbox = await new AgentRun().sandbox("shell");
  await sandbox.files.write("www/a page.txt", "hello");
  const echo = '#!/bin/sh\nprintf "Content-Type: text/plain\\r\\n\\r\\n$REQUEST_METHOD $QUERY_STRING "; cat\n';
  await sandbox.files.write("www/cgi-bin/echo", echo, { mode: 0o755 });
  await sandbox.execBackground("httpd -f -p 8000 -h www");

  const page = await eventually(() => sandbox.request(8000, "/a page.txt"));
  assert.deepEqual([page.status, await page.text()], [200, "hello"]);
  const posted = await sandbox.request(8000, "/cgi-bin/echo?q=1", { method: "POST", body: "sent" });
  assert.equal(await posted.text(), "POST q=1 sent");
  assert.equal((await sandbox.request(8000, "/../../logs")).status, 404);

  await failure("port_closed", sandbox.request(8001));
  if (WITHOUT.includes("preview")) return;
  assert.equal(await browse(new URL("a page.txt", await sandbox.previewUrl(8000))), "hello");
}

/** The preview's host name ends in localhost, which means the server's machine. So connect to the server's address. */
function browse({ host, port, pathname }: URL): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { host: new URL(process.env.MITOS_URL ?? "").hostname, port, path: pathname, headers: { host } };
    http.get(options, (response) => resolve(text(response))).on("error", reject);
  });
}
