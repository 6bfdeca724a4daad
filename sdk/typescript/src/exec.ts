import { AgentRunError } from "./errors.js";
import { ExecResult, type OutputCallbacks } from "./output.js";
import { DEFAULT_TIMEOUT, MAX_SILENCE, timeoutMs } from "./time.js";
import { OutputCollector } from "./output-collector.js";
import type { Resource } from "./transport/resource.js";
import type { Abortable } from "./transport/server.js";
import type * as wire from "./wire.generated.js";

/** A line for /bin/sh, or an array of a program and its arguments. */
export type Command = string | readonly string[];

export interface LaunchOptions {
  /** The whole of standard input. */
  stdin?: string | Uint8Array;
  env?: Record<string, string>;
  cwd?: string;
  /** A name or number, with an optional `:group`. */
  user?: string;
  /**
   * Seconds after which the command is killed, with every process that it started.
   * The default is 60 for `exec`, and no limit otherwise.
   */
  timeout?: number;
}

/** Aborting, or a callback that throws, kills the command. */
export interface ExecOptions extends LaunchOptions, OutputCallbacks, Abortable {}

export async function exec(sandbox: Resource, command: Command, options: ExecOptions): Promise<ExecResult> {
  const { timeout = DEFAULT_TIMEOUT, signal } = options;
  const call = { json: launchRequest(command, { ...options, timeout }), signal, maxSilence: timeout + MAX_SILENCE };
  if (options.onStdout ?? options.onStderr) {
    return new OutputCollector().finish(await sandbox.open("execStream", call), options);
  }
  const result = await sandbox.call("exec", call);
  if (result.error) throw new AgentRunError(result.error);
  const stdout = exactBytes(result.stdout, result.stdout_base64);
  const stderr = exactBytes(result.stderr, result.stderr_base64);
  return new ExecResult(result, stdout, stderr, result.truncated);
}

export function launchRequest(command: Command | undefined, options: LaunchOptions): wire.ExecRequest {
  const { stdin, env, cwd, user, timeout } = options;
  return {
    ...(typeof command === "string" ? { command } : { argv: command as string[] | undefined }),
    stdin_base64: stdin && Buffer.from(stdin).toString("base64"),
    env,
    cwd,
    user,
    timeout_ms: timeout === undefined ? undefined : timeoutMs(timeout),
  };
}

function exactBytes(text: string, base64: string | undefined): Buffer {
  return base64 === undefined ? Buffer.from(text) : Buffer.from(base64, "base64");
}
