import { AgentRunError } from "./errors.js";
import { type Command, type LaunchOptions, launchRequest } from "./exec.js";
import type { ExecResult, OutputCallbacks } from "./output.js";
import { timerMs } from "./time.js";
import { OutputCollector } from "./output-collector.js";
import type { Reply } from "./transport/reply.js";
import type { Call, Operation, Resource } from "./transport/resource.js";
import type { Abortable } from "./transport/server.js";
import type * as wire from "./wire.generated.js";

/** A timeout or an abort signal ends the wait, and leaves the command running. */
export interface WaitOptions extends OutputCallbacks, Abortable {
  /** Seconds after which the wait throws `timeout`. */
  timeout?: number;
}

/** A command that runs in the background. */
export class Process {
  readonly id: string;
  readonly pid: number;
  readonly argv: readonly string[];
  readonly startedAt: Date;
  /** Set if the command had ended when this handle was made. */
  readonly exitCode?: number;
  readonly #self: Resource;
  readonly #collector = new OutputCollector();
  #lastInput: Promise<unknown> = Promise.resolve();

  constructor(sandbox: Resource, process: wire.Process) {
    this.id = process.id;
    this.pid = process.pid;
    this.argv = process.argv;
    this.startedAt = new Date(process.started_at);
    this.exitCode = process.exit?.exit_code;
    this.#self = sandbox.child("process", process.id);
  }

  /** Writes to standard input, and waits while the command is not reading. Writes keep their order, awaited or not. */
  write(data: string | Uint8Array, { signal }: Abortable = {}): Promise<void> {
    return this.doInOrder("writeStdin", { body: Buffer.from(data), signal, maxSilence: Infinity });
  }

  /** Ends standard input, after the writes that are under way. */
  closeStdin(): Promise<void> {
    return this.doInOrder("writeStdin", { query: { close: true } });
  }

  /** Sends a signal, such as "TERM" or "SIGINT", to the command's process group. */
  signal(signal: string): Promise<void> {
    return this.#self.do("signalProcess", { json: { signal } });
  }

  kill(): Promise<void> {
    return this.signal("KILL");
  }

  /** Removes the command from `processes()`. If it is still running, kills it and every process that it started. */
  remove(): Promise<void> {
    return this.#self.do("removeProcess");
  }

  /** Waits for the command to end. Callbacks continue where an earlier wait stopped, and the result has all output. */
  async wait(options: WaitOptions = {}): Promise<ExecResult> {
    const { timeout = Infinity } = options;
    const deadline = new AbortController();
    const timer = Number.isFinite(timeout) && setTimeout(() => deadline.abort(stillRuns(timeout)), timerMs(timeout));
    const signal = options.signal ? AbortSignal.any([options.signal, deadline.signal]) : deadline.signal;
    try {
      const reply = await this.follow({ query: this.#collector.offsets, signal });
      return await this.#collector.finish(reply, options);
    } finally {
      if (timer) clearTimeout(timer);
    }
  }

  protected follow(call: Call<"followProcess">): Promise<Reply> {
    return this.#self.open("followProcess", { ...call, maxSilence: Infinity });
  }

  /** Sends a request after the previous one has finished. Concurrent requests could arrive out of order. */
  protected async doInOrder<Name extends Operation>(operation: Name, call: Call<Name>): Promise<void> {
    const sent = this.#lastInput.then(() => this.#self.do(operation, call));
    this.#lastInput = sent.catch(() => undefined);
    await sent;
  }
}

export async function startProcess(sandbox: Resource, command: Command, options: LaunchOptions): Promise<Process> {
  const json: wire.ProcessRequest = { ...launchRequest(command, options), open_stdin: options.stdin === undefined };
  return new Process(sandbox, await sandbox.call("startProcess", { json }));
}

export async function listProcesses(sandbox: Resource): Promise<Process[]> {
  const { processes } = await sandbox.call("listProcesses");
  return processes.map((process) => new Process(sandbox, process));
}

export async function findProcess(sandbox: Resource, id: string): Promise<Process> {
  const found = (await listProcesses(sandbox)).find((process) => process.id === id);
  if (found) return found;
  throw new AgentRunError({
    code: "not_found",
    message: "no such process",
    cause: `the sandbox has no process with the id "${id}"`,
    remediation: "Take an id from processes().",
  });
}

function stillRuns(seconds: number): AgentRunError {
  return new AgentRunError({
    code: "timeout",
    message: "the wait timed out",
    cause: `the command is still running after ${seconds} s`,
    remediation: "Wait again, or kill it.",
  });
}
