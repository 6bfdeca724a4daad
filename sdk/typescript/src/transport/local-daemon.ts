import { execFile } from "node:child_process";
import type { Socket } from "node:net";

import { AgentRunError, codeOf, type Failure } from "../errors.js";
import { type Endpoint, parseEndpoint } from "./endpoint.js";

/** Longer than the CLI's own limit of two minutes, so that the user gets the CLI's error. */
const START_TIMEOUT_MS = 150_000;

const EXPLAINED = /^mitos: (?<message>.*) \((?<code>\w+)\)\n {2}cause: (?<cause>[^]*)\n {2}fix: +(?<remediation>.*)/m;

/** The daemon of MITOS_HOME. It is started on first use, and again if it has stopped. */
export class LocalDaemon implements Endpoint {
  readonly name = "the local daemon";
  readonly host = "localhost";
  readonly prefix = "";
  readonly #report: (line: string) => void;
  #known?: Endpoint;
  #starting?: Promise<Endpoint>;

  constructor(report: (line: string) => void) {
    this.#report = report;
  }

  async connect(): Promise<Socket> {
    const socket = await this.#known?.connect().catch(() => undefined);
    if (socket) return socket;
    this.#starting ??= this.#start().finally(() => (this.#starting = undefined));
    this.#known = await this.#starting;
    return this.#known.connect();
  }

  async #start(): Promise<Endpoint> {
    const { error, stdout, stderr } = await startDaemon();
    const url = /^url: +(.+)$/m.exec(stdout)?.[1];
    if (error || !url) throw new AgentRunError(explain(error, stderr));
    for (const note of stderr.split("\n")) if (note) this.#report(note);
    return parseEndpoint(url);
  }
}

function startDaemon(): Promise<{ error: Error | null; stdout: string; stderr: string }> {
  return new Promise((resolve) => {
    execFile("mitos", ["daemon", "start"], { timeout: START_TIMEOUT_MS }, (error, stdout, stderr) =>
      resolve({ error, stdout, stderr }),
    );
  });
}

function explain(error: Error | null, stderr: string): Failure {
  const failure = { code: "setup_failed", message: "the local daemon did not start" };
  if (codeOf(error) === "ENOENT") {
    const remediation = "Install mitos and put it on PATH, or set MITOS_URL to a server that runs.";
    return { ...failure, cause: "there is no `mitos` on PATH", remediation };
  }
  const cause = stderr.trim() || error?.message || "`mitos daemon start` printed no URL";
  return { ...failure, cause, remediation: "Run `mitos doctor`.", ...EXPLAINED.exec(stderr)?.groups };
}
