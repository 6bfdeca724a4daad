import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import http from "node:http";
import type net from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { AgentRunError, type ErrorCode } from "@mitos/sdk";

import "./environment.js";

/** This is generous, because guests may be emulated on a busy machine. */
export const TEST_TIMEOUT = 180;

export async function failure(code: ErrorCode, work: Promise<unknown>): Promise<AgentRunError> {
  const error = await work.then(
    () => assert.fail(`it succeeded, and should have given ${code}`),
    (reason: unknown) => reason,
  );
  assert.ok(error instanceof AgentRunError, String(error));
  assert.equal(error.code, code, error.message);
  assert.ok(error.cause && error.remediation);
  return error;
}

export async function eventually<T>(attempt: () => Promise<T>): Promise<T> {
  const deadline = Date.now() + TEST_TIMEOUT * 1000;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(200);
  }
}

/** A promise, and the function that fulfils it. */
export function latch(): [Promise<void>, () => void] {
  let open!: () => void;
  return [new Promise((resolve) => (open = resolve)), open];
}

export async function scratch(t: TestContext): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), "mitos-test-"));
  t.after(() => rm(folder, { recursive: true }));
  return folder;
}

/** Changes the environment until the test ends. */
export function setEnv(t: TestContext, variables: Record<string, string>): void {
  const before = Object.keys(variables).map((name) => [name, process.env[name] ?? ""]);
  Object.assign(process.env, variables);
  t.after(() => Object.assign(process.env, Object.fromEntries(before)) as unknown);
}

/** Serves until the test ends, and returns the URL. */
export async function serve(t: TestContext, handle: http.RequestListener, host = "127.0.0.1"): Promise<string> {
  const server = http.createServer(handle).listen(0, host);
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://${host}:${(server.address() as net.AddressInfo).port}`;
}

/** Serves a proxy to the real server. `cuts` sees each piece of a reply, and may drop the connection in its place. */
export function proxy(t: TestContext, cuts: (path: string, piece: Buffer) => boolean): Promise<string> {
  return serve(t, (request, response) => {
    const { url = "", method, headers } = request;
    const onward = http.request(new URL(url, process.env.MITOS_URL), { method, headers, agent: false }, (reply) => {
      response.writeHead(reply.statusCode ?? 502, reply.headers);
      reply.on("data", (piece: Buffer) => (cuts(url, piece) ? response.destroy() : response.write(piece)));
      reply.on("end", () => response.end());
    });
    response.on("close", () => onward.destroy());
    request.pipe(onward).on("error", () => response.destroy());
  });
}

export function displayOf(result: object): Record<string, string> {
  const display = Reflect.get(result, Symbol.for("Jupyter.display")) as () => Record<string, string>;
  return display.call(result);
}
