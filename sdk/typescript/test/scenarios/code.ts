import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { TestContext } from "node:test";

import { AgentRun, type Result } from "@mitos/sdk";

import { displayOf, failure, scratch, TEST_TIMEOUT } from "../support.js";

export async function code_state() {
  await using sandbox = await new AgentRun().sandbox("python", { ready: true });
  assert.equal((await sandbox.runCode("x = 20")).text, null);
  assert.equal((await sandbox.runCode("x * 2 + 2")).text, "42");

  const streamed = { stdout: "", stderr: "" };
  const printed = await sandbox.runCode("import os, sys; print(os.environ['SIGN']); print('b', file=sys.stderr)", {
    env: { SIGN: "€" },
    onStdout: (text) => (streamed.stdout += text),
    onStderr: (text) => (streamed.stderr += text),
  });
  assert.deepEqual(streamed, { stdout: "€\n", stderr: "b\n" });
  assert.deepEqual([printed.stdout, printed.stderr], ["€\n", "b\n"]);

  assert.equal((await sandbox.runCode("import asyncio\nawait asyncio.sleep(0, x)")).text, "20");
}

export async function code_errors() {
  await using sandbox = await new AgentRun().sandbox();
  const { error } = await sandbox.runCode("kept = 1\nraise ValueError('bad')");
  assert.deepEqual([error?.name, error?.value], ["ValueError", "bad"]);
  assert.match(error?.traceback ?? "", /raise ValueError/);

  const endless = await sandbox.runCode("while True: pass", { timeout: 2 });
  assert.deepEqual([endless.timedOut, endless.error?.name], [true, "TimeoutError"]);
  assert.equal(await sandbox.eval("kept"), "1");

  const onStdout = (text: string) => text.includes("\n") && sandbox.interrupt();
  const interrupted = await sandbox.runCode("print(flush=True)\nwhile True: pass", { onStdout });
  assert.equal(interrupted.error?.name, "KeyboardInterrupt");
  assert.equal(await sandbox.eval("kept"), "1");
}

export async function code_rich_results(t: TestContext) {
  await using sandbox = await new AgentRun().sandbox();
  const table = await sandbox.runCode("import pandas\npandas.DataFrame({'a': [1.5, float('nan')]})", {
    timeout: TEST_TIMEOUT,
  });
  assert.match(form(table.results, "text/html").data, /<table/);
  assert.deepEqual(form(table.results, "application/json").json(), {
    columns: ["a"],
    index: [0, 1],
    data: [[1.5], [null]],
  });
  assert.match(displayOf(table)["text/html"] ?? "", /^<iframe sandbox="" [^<>]*><\/iframe>$/);

  const streamed: Result[] = [];
  const plot = await sandbox.runCode("import matplotlib.pyplot as plt\nplt.plot([1, 2]);", {
    timeout: TEST_TIMEOUT,
    onResult: (result) => streamed.push(result),
  });
  assert.deepEqual(streamed, plot.results);
  const path = join(await scratch(t), "plot.png");
  await form(plot.results, "image/png").save(path);
  assert.equal((await readFile(path)).toString("latin1", 0, 4), "\x89PNG");
  assert.match(displayOf(plot)["text/html"] ?? "", /<img src="data:image\/png;base64,iVBOR/);
}

function form(results: readonly Result[], mime: string): Result {
  return results.find((result) => result.mime === mime) ?? assert.fail(`no ${mime} in ${JSON.stringify(results)}`);
}

export async function code_contexts() {
  await using sandbox = await new AgentRun().sandbox();
  await sandbox.runCode("x = 1");
  assert.equal((await sandbox.runCode("x", { context: "other", timeout: TEST_TIMEOUT })).error?.name, "NameError");

  await sandbox.runCode("cd /etc", { language: "shell" });
  assert.equal((await sandbox.runCode("pwd", { language: "shell" })).stdout, "/etc\n");
  const running = (await sandbox.contexts()).map(({ language, context }) => `${language}/${context}`);
  assert.deepEqual(running.sort(), ["python/default", "python/other", "shell/default"]);

  await sandbox.resetContext({ language: "shell" });
  assert.notEqual((await sandbox.runCode("pwd", { language: "shell" })).stdout, "/etc\n");
  assert.equal(await sandbox.eval("x"), "1");
  await failure("KernelUnavailable", sandbox.runCode("1", { language: "javascript" }));
}

export async function dead_interpreter() {
  await using sandbox = await new AgentRun().sandbox();
  assert.equal((await sandbox.runCode("import os; os._exit(1)")).error?.name, "InterpreterDied");
  assert.equal((await sandbox.runCode("1 + 1", { timeout: TEST_TIMEOUT })).text, "2");
}
