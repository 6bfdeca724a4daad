// E2B's names and defaults, so that simple E2B programs work after a change of import.

import type { SandboxOptions } from "./create.js";
import { exec, type LaunchOptions } from "./exec.js";
import { decoding, type ExecResult, type OutputCallbacks } from "./output.js";
import { type Process, startProcess } from "./process.js";
import type { Resource } from "./transport/resource.js";
import type { ClientOptions } from "./transport/server.js";

/** Programs written for E2B often rely on this default lifetime to end their sandboxes. */
const DEFAULT_LIFETIME_MS = 300_000;

const PACKS = new Map([
  ["base", "python"],
  ["code-interpreter-v1", "python"],
  ["python", "python"],
  ["shell", "shell"],
]);

export interface CreateOptions extends ClientOptions, SandboxOptions {
  /** The same as `env`. */
  envs?: Record<string, string>;
  /** The same as `ttl`, but in milliseconds. The default is 5 minutes, and 0 means no limit. */
  timeoutMs?: number;
}

export interface RunOptions extends OutputCallbacks<string> {
  /** Returns a handle at once, instead of waiting for the result. */
  background?: boolean;
  envs?: Record<string, string>;
  cwd?: string;
  user?: string;
  /** Kills the command after this long. The default is a minute, or no limit in the background. 0 means no limit. */
  timeoutMs?: number;
}

export function translateCreate(
  template: string | undefined,
  options: CreateOptions,
): [image: string | undefined, SandboxOptions] {
  const { envs, timeoutMs = DEFAULT_LIFETIME_MS } = options;
  const pack = template && PACKS.get(template);
  return [pack, { template: pack ? undefined : template, env: envs, ttl: timeoutMs / 1000, ...options }];
}

export class Commands {
  readonly #sandbox: Resource;

  constructor(sandbox: Resource) {
    this.#sandbox = sandbox;
  }

  /** Runs a shell line. Its callbacks get text. */
  run(command: string, options?: RunOptions & { background?: false }): Promise<ExecResult>;
  run(command: string, options: RunOptions & { background: true }): Promise<CommandHandle>;
  run(command: string, options?: RunOptions): Promise<ExecResult | CommandHandle>;
  async run(command: string, options: RunOptions = {}): Promise<ExecResult | CommandHandle> {
    const { envs, cwd, user, timeoutMs } = options;
    const timeout = timeoutMs === 0 ? Infinity : timeoutMs && timeoutMs / 1000;
    const launch: LaunchOptions = { env: envs, cwd, user, timeout, stdin: "" };
    const callbacks = decoding(options);
    if (!options.background) return exec(this.#sandbox, command, { ...launch, ...callbacks });
    return new CommandHandle(await startProcess(this.#sandbox, command, launch), callbacks);
  }
}

/** A background command. Its callbacks are called whether or not anything waits for it. */
export class CommandHandle {
  readonly pid: number;
  readonly #process: Process;
  readonly #followed?: Promise<ExecResult>;

  constructor(process: Process, callbacks: OutputCallbacks) {
    this.pid = process.pid;
    this.#process = process;
    if (callbacks.onStdout ?? callbacks.onStderr) this.#followed = process.wait(callbacks);
    // `wait` reports any failure. Programs often end the sandbox without calling `wait`, and that must not crash them.
    this.#followed?.catch(() => undefined);
  }

  wait(): Promise<ExecResult> {
    return this.#followed ?? this.#process.wait();
  }

  kill(): Promise<void> {
    return this.#process.kill();
  }
}
