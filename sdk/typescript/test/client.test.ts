// What the client does by itself, against mock servers.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { mkdir, open, writeFile } from "node:fs/promises";
import http from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { Readable } from "node:stream";
import { json } from "node:stream/consumers";
import { test } from "node:test";
import { inspect, promisify } from "node:util";

import { AgentRun } from "@mitos/sdk";

import { fakeSandbox } from "./fake.js";
import { failure, latch, scratch, serve, setEnv, TEST_TIMEOUT } from "./support.js";

const NO_SANDBOXES = '{"sandboxes": []}';
const EXIT = '{"type": "exit", "exit_code": 0}\n';

function output(offset: number, data: string | number[]): string {
  return `${JSON.stringify({ type: "stdout", offset, data: Buffer.from(data).toString("base64") })}\n`;
}

test("require gives the same package", { skip: !process.features.require_module }, () => {
  const consumer = createRequire(import.meta.url)("./consumer.cjs") as typeof import("./consumer.cjs");
  assert.ok(consumer.connect("local") instanceof AgentRun);
});

test("an idle client lets the process end", async (t) => {
  const url = await serve(t, (_, response) => response.end(NO_SANDBOXES));
  // The timer fires only if something else keeps the process alive.
  const program = `import { AgentRun } from "@mitos/sdk";
    console.log(await new AgentRun({ url: "${url}" }).list());
    setTimeout(() => console.log("still alive"), 1000).unref();`;
  const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", program], {
    timeout: TEST_TIMEOUT * 1000,
  });
  assert.equal(stdout, "[]\n");
});

test("a socket's path may be longer than the kernel allows", async (t) => {
  const folder = join(await scratch(t), "long".repeat(40));
  await mkdir(folder);
  const handle = await open(folder);
  const server = http.createServer((_, response) => response.end(NO_SANDBOXES));
  await once(server.listen(`/proc/self/fd/${handle.fd}/api.sock`), "listening");
  try {
    assert.deepEqual(await new AgentRun({ url: `unix://${folder}/api.sock` }).list(), []);
  } finally {
    server.close();
    await handle.close();
  }
});

test("a bad URL, token or credentials file is refused without being quoted", async (t) => {
  const folder = await scratch(t);
  await writeFile(join(folder, "credentials.json"), '{"token": secret}');
  setEnv(t, { MITOS_CONFIG_DIR: folder, MITOS_API_KEY: "", MITOS_URL: "local" });
  const urls = ["http://user:secret@127.0.0.1", "http://127.0.0.1/?secret", "ftp://secret", "secret"];
  for (const options of [...urls.map((url) => ({ url, apiKey: "k" })), { apiKey: "secret\nmore" }, {}]) {
    const connect = Promise.resolve().then(() => new AgentRun(options));
    assert.doesNotMatch(inspect(await failure("invalid_input", connect)), /secret/);
  }
  await writeFile(join(folder, "credentials.json"), '{"version": 2, "token": "k"}');
  assert.throws(() => new AgentRun(), /newer mitos/);
});

test("the local daemon's failures say what to do", async (t) => {
  const folder = await scratch(t);
  setEnv(t, { PATH: folder });
  const run = new AgentRun({ url: "local" });
  assert.match((await failure("setup_failed", run.list())).remediation, /on PATH/);

  const complaint = "mitos: no room (disk_full)\n  cause: it is full\n  fix:   Free some.";
  await writeFile(join(folder, "mitos"), `#!/bin/sh\necho '${complaint}' >&2; exit 1`, { mode: 0o755 });
  const { cause, remediation } = await failure("disk_full", run.list());
  assert.deepEqual([cause, remediation], ["it is full", "Free some."]);
});

test("a create reports progress, and resolves an image that is a file", async (t) => {
  const sent: unknown[] = [];
  const url = await serve(t, (request, response) => {
    void json(request).then((body) => {
      sent.push(body);
      response.setHeader("content-type", "application/x-ndjson");
      response.end('{"type": "progress", "message": "Building"}\n{"type": "result", "result": {"id": "made"}}\n');
    });
  });
  const [before, folder] = [process.cwd(), await scratch(t)];
  process.chdir(folder);
  t.after(() => process.chdir(before));
  await Promise.all([mkdir("python"), mkdir("layout"), writeFile("saved.tar", "")]);
  await writeFile("layout/index.json", "");

  const lines: string[] = [];
  const run = new AgentRun({ url, onProgress: (line) => lines.push(line) });
  for (const image of ["python", "layout", "saved.tar", "./absent"])
    assert.equal((await run.sandbox(image)).id, "made");
  const images = ["python", ...["layout", "saved.tar", "absent"].map((name) => join(folder, name))];
  assert.deepEqual(
    sent,
    images.map((image) => ({ image })),
  );
  assert.deepEqual(lines, Array(4).fill("Building"));
});

test("a command is never sent twice", async (t) => {
  let received = 0;
  const sandbox = await fakeSandbox(t, (_, response) => {
    received++;
    response.destroy();
  });
  await failure("unreachable", sandbox.exec("true"));
  assert.equal(received, 1);
});

test("a reply that is not in the API's format is unreachable", async (t) => {
  const sandbox = await fakeSandbox(t, (route, response) => {
    if (route === "stream") response.end('{"type": "start"}\n');
    else response.writeHead(502).end("<h1>Bad Gateway</h1>");
  });
  assert.match((await failure("unreachable", sandbox.pause())).cause, /502/);
  assert.match((await failure("unreachable", sandbox.exec("true", { onStdout: () => 0 }))).cause, /ended early/);
});

test("a signal ends a call that gets no answer, and hangs up", async (t) => {
  const abort = new AbortController();
  const reason = new Error("enough");
  const [hungUp, onClose] = latch();
  const sandbox = await fakeSandbox(t, (_, response) => {
    response.on("close", onClose);
    abort.abort(reason);
  });
  await assert.rejects(sandbox.fork(1, { signal: abort.signal }), reason);
  await hungUp;
});

test("input that the server would never see is refused", async (t) => {
  const sandbox = await fakeSandbox(t, (route) => assert.fail(`${route} was sent`));
  await failure("invalid_input", sandbox.exec("true", { timeout: 0 }));
  await failure("invalid_input", sandbox.runCode("1", { timeout: NaN }));
  await failure("invalid_input", sandbox.setTtl(NaN));
  await failure("invalid_input", sandbox.request(80, "/", { headers: { Authorization: "Basic mine" } }));
});

test("text callbacks get a whole character when it spans two chunks", async (t) => {
  const sandbox = await fakeSandbox(t, (_, response) => {
    response.end(output(0, [0xe2, 0x82]) + output(2, [0xac]) + EXIT);
  });
  const texts: string[] = [];
  await sandbox.commands.run("true", { onStdout: (text) => texts.push(text) });
  assert.deepEqual(texts, ["€"]);
});

test("a wait continues where the last wait stopped, and flags a gap", async (t) => {
  const sandbox = await fakeSandbox(t, (route, response, request) => {
    if (route === "processes") response.end('{"id": "p"}');
    else if (request.url?.includes("stdout_offset=0")) response.write(output(0, "one "));
    else response.end(output(9, "three") + EXIT);
  });
  const process = await sandbox.execBackground("count");
  const enough = new Error("enough");
  await assert.rejects(process.wait({ onStdout: () => Promise.reject(enough) }), enough);

  const chunks: string[] = [];
  const { stdout, truncated } = await process.wait({ onStdout: (chunk) => chunks.push(chunk.toString()) });
  assert.deepEqual([chunks, stdout, truncated], [["three"], "one three", true]);
});

test("a rate limit is waited out", async (t) => {
  const error = { code: "rate_limited", message: "too many", cause: "a limit", remediation: "Wait." };
  let limits = 3;
  let headers: Record<string, string> = { "retry-after": "0" };
  const sandbox = await fakeSandbox(t, (_, response, request) =>
    request.resume().on("end", () => {
      if (limits-- > 0) response.writeHead(429, headers).end(JSON.stringify({ error }));
      else response.end("{}");
    }),
  );
  await sandbox.files.write("note", "text");
  limits = 4;
  await failure("rate_limited", sandbox.pause());
  assert.equal(limits, 0);

  // Neither of these is retried. A stream cannot be sent again, and a guest's own 429 is not the API's rate limit.
  limits = 1;
  await failure("rate_limited", sandbox.files.write("note", Readable.from([Buffer.from("text")])));
  [limits, headers] = [1, { ...headers, "content-security-policy": "sandbox" }];
  assert.equal((await sandbox.request(8000)).status, 429);

  [limits, headers] = [1, { "retry-after": "60" }];
  await assert.rejects(sandbox.pause({ signal: AbortSignal.timeout(200) }), { name: "TimeoutError" });
});

test("a failed commit is thrown at the end of the scope, and is not sent again", async (t) => {
  const error = { code: "commit_failed", message: "no commit", cause: "the disk is full", remediation: "Free some." };
  const routes: string[] = [];
  const sandbox = await fakeSandbox(t, (route, response) => {
    routes.push(route);
    response.writeHead(500).end(JSON.stringify({ error }));
  });
  await failure("commit_failed", sandbox[Symbol.asyncDispose]());
  assert.deepEqual(routes, ["terminate"]);
});
