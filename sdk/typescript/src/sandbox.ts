import { type NetworkStatus, toNetworkStatus } from "./access.js";
import { type CodeContext, type CodeOptions, evaluate, runCode } from "./code.js";
import { type BindOptions, commit, type CommitOptions, terminate, type TerminateOptions } from "./commits.js";
import { createSandbox, sourceAndOptions } from "./create.js";
import { Commands, type CreateOptions, translateCreate } from "./e2b.js";
import { ignoring } from "./errors.js";
import { type Command, exec, type ExecOptions, type LaunchOptions } from "./exec.js";
import type { Execution } from "./code-result.js";
import { Files } from "./files.js";
import { type Checkpoint, checkpointId, type SandboxInfo, toCheckpoint, toSandboxInfo } from "./info.js";
import type { ExecResult } from "./output.js";
import { requestPort } from "./ports.js";
import { findProcess, listProcesses, type Process, startProcess } from "./process.js";
import { type Pty, type PtyOptions, startPty } from "./pty.js";
import type { Commit } from "./revisions.js";
import { LONG_MAX_SILENCE, wholeSeconds } from "./time.js";
import { Resource } from "./transport/resource.js";
import { type Abortable, Server } from "./transport/server.js";
import { toVitals, type Vitals } from "./usage.js";
import type * as wire from "./wire.generated.js";
import { type Workspace, workspaceName } from "./workspace.js";

export interface ForkOptions extends Abortable {
  /** Gives the children this sandbox's secrets. Without it, a sandbox whose guest holds a secret cannot fork. */
  allowSecretInheritance?: boolean;
}

export interface CheckpointOptions extends Abortable {
  /** Your own notes on the checkpoint. They are stored unencrypted. */
  metadata?: Record<string, string>;
}

export interface RestoreOptions extends Abortable {
  /** Boots from the stored disks. Files are kept, and processes are not. */
  discardMemory?: boolean;
}

/** A handle on one microVM. `await using` terminates it at the end of the scope. */
export class Sandbox implements AsyncDisposable {
  readonly id: string;
  /** The sandbox's name, or its id if it was given no name. */
  readonly name: string;
  readonly files: Files;
  /** Runs commands with the same interface as E2B's SDK. */
  readonly commands: Commands;
  readonly #api: Resource;
  readonly #self: Resource;

  /** Makes a sandbox from a pack or a template without an AgentRun, as E2B does. It lasts 5 minutes by default. */
  static create(template?: string, options?: CreateOptions): Promise<Sandbox>;
  static create(options: CreateOptions): Promise<Sandbox>;
  static async create(first?: string | CreateOptions, second?: CreateOptions): Promise<Sandbox> {
    const [template, options] = sourceAndOptions(first, second);
    const api = new Resource(new Server(options));
    return new Sandbox(api, await createSandbox(api, ...translateCreate(template, options)));
  }

  /** Sandboxes come from `AgentRun`, `Sandbox.create` and `fork`. */
  constructor(api: Resource, { id, name = id }: wire.Sandbox) {
    this.id = id;
    this.name = name;
    this.#api = api;
    this.#self = api.child("id", id);
    this.files = new Files(this.#self);
    this.commands = new Commands(this.#self);
  }

  /** E2B's name for `id`. */
  get sandboxId(): string {
    return this.id;
  }

  async info(): Promise<SandboxInfo> {
    return toSandboxInfo(await this.#self.call("getSandbox"));
  }

  /** Changes some keys of the sandbox's metadata, and returns all of the metadata. A null value removes its key. */
  async setMetadata(changes: Record<string, string | null>): Promise<Record<string, string>> {
    return (await this.#self.call("setMetadata", { json: { metadata: changes } })).metadata ?? {};
  }

  /** Returns the CPU, memory and disk use that the guest reports. */
  async vitals(): Promise<Vitals> {
    return toVitals(await this.#self.call("getVitals"));
  }

  /** Returns the last 64 KiB of the sandbox's console, and the connections that were denied. */
  async logs(): Promise<string> {
    return (await (await this.#self.open("sandboxLogs")).bytes()).toString();
  }

  /** Runs a command to its end. A non-zero exit and a timeout are results, not errors. */
  exec(command: Command, options: ExecOptions = {}): Promise<ExecResult> {
    return exec(this.#self, command, options);
  }

  /** Starts a command that outlives this client. Without `stdin`, its input stays open. */
  execBackground(command: Command, options: LaunchOptions = {}): Promise<Process> {
    return startProcess(this.#self, command, options);
  }

  /** Lists the running commands and the ended commands that the guest remembers, oldest first. */
  processes(): Promise<Process[]> {
    return listProcesses(this.#self);
  }

  /** Reattaches to a command. A fork has its parent's commands, under the same ids. */
  process(id: string): Promise<Process> {
    return findProcess(this.#self, id);
  }

  /** Starts a shell, or a command, on a terminal. */
  createPty(options: PtyOptions = {}): Promise<Pty> {
    return startPty(this.#self, options);
  }

  /** Runs a cell in an interpreter that keeps its variables. An exception in the cell is the result's `error`. */
  runCode(code: string, options: CodeOptions = {}): Promise<Execution> {
    return runCode(this.#self, code, options);
  }

  /** Returns the text of an expression's value, or null if it has none. A cell that fails throws `code_failed`. */
  eval(expression: string, options: CodeOptions = {}): Promise<string | null> {
    return evaluate(this.#self, expression, options);
  }

  /** Interrupts the running cell, if there is one. Variables are kept. */
  interrupt({ language, context }: Partial<CodeContext> = {}): Promise<void> {
    return this.#self.do("interruptCode", { json: { language, context } });
  }

  /** Ends an interpreter. The next cell starts a new interpreter. */
  resetContext({ language, context }: Partial<CodeContext> = {}): Promise<void> {
    return this.#self.do("resetCode", { json: { language, context } });
  }

  /** Lists the running interpreters. */
  async contexts(): Promise<CodeContext[]> {
    return (await this.#self.call("listCodeContexts")).contexts as CodeContext[];
  }

  /** Like `fetch`, to a server in the guest. Redirects are not followed. */
  request(port: number, path = "/", init: RequestInit = {}): Promise<Response> {
    return requestPort(this.#self, port, path, init);
  }

  /** Returns a URL at which a browser can reach a port. Anyone who has the URL can use it. */
  async previewUrl(port: number): Promise<string> {
    return (await this.#self.call("createPreview", { json: { port } })).url;
  }

  /** Returns the sandbox's allowlist, and the connections that were denied. */
  async network(): Promise<NetworkStatus> {
    return toNetworkStatus(await this.#self.call("getNetwork"));
  }

  /** Replaces the allowlist, and closes the connections that it no longer allows. */
  async setNetwork(allow: string[]): Promise<NetworkStatus> {
    return toNetworkStatus(await this.#self.call("setNetwork", { json: { allow } }));
  }

  /** Binds a workspace to the sandbox, for the rest of the sandbox's life. */
  async bind(workspace: Workspace | string, { outputs, signal }: BindOptions = {}): Promise<void> {
    const json: wire.BindRequest = { workspace: workspaceName(workspace), outputs };
    await this.#self.call("bind", { json, signal, maxSilence: Infinity });
  }

  /** Makes a revision of the sandbox's workspace. */
  commit(options: CommitOptions = {}): Promise<Commit> {
    return commit(this.#self, options);
  }

  /** Makes live copies, with this sandbox's processes, memory and disk. Either all copies are made, or none is. */
  async fork(replicas = 1, { allowSecretInheritance, signal }: ForkOptions = {}): Promise<Sandbox[]> {
    const json: wire.ForkRequest = { replicas, allow_secret_inheritance: allowSecretInheritance };
    const call = { json, signal, maxSilence: LONG_MAX_SILENCE };
    const { sandboxes } = await this.#self.callIdempotently("forkSandbox", call);
    return sandboxes.map((child) => new Sandbox(this.#api, child));
  }

  /** Stores the sandbox on disk, and ends its VM. */
  pause({ signal }: Abortable = {}): Promise<void> {
    return this.#self.do("pauseSandbox", { signal, maxSilence: LONG_MAX_SILENCE });
  }

  resume({ discardMemory, signal }: RestoreOptions = {}): Promise<void> {
    const json: wire.ResumeRequest = { discard_memory: discardMemory };
    return this.#self.do("resumeSandbox", { json, signal, maxSilence: LONG_MAX_SILENCE });
  }

  /** Stores a snapshot of the sandbox. The sandbox keeps running. */
  async checkpoint({ metadata, signal }: CheckpointOptions = {}): Promise<Checkpoint> {
    const json = metadata && { metadata };
    return toCheckpoint(await this.#self.call("createCheckpoint", { json, signal, maxSilence: LONG_MAX_SILENCE }));
  }

  /** Lists the checkpoints that the sandbox can roll back to, oldest first. */
  async checkpoints(): Promise<Checkpoint[]> {
    const { checkpoints } = await this.#self.call("sandboxCheckpoints");
    return checkpoints.map(toCheckpoint);
  }

  /** Restores the processes, memory and disk of a checkpoint, by default the newest. */
  rollback(checkpoint?: Checkpoint | string, { discardMemory, signal }: RestoreOptions = {}): Promise<void> {
    const json: wire.RollbackRequest = {
      checkpoint: checkpoint && checkpointId(checkpoint),
      discard_memory: discardMemory,
    };
    return this.#self.do("rollback", { json, signal, maxSilence: LONG_MAX_SILENCE });
  }

  /** Makes the sandbox expire this many seconds from now, or never if `seconds` is 0. */
  async setTtl(seconds: number): Promise<void> {
    await this.#self.do("setTTL", { json: { ttl_seconds: wholeSeconds("ttl", seconds) } });
  }

  /**
   * Ends the sandbox, and returns the last commit of its workspace, if it has one.
   * If that commit fails, the sandbox is kept. The sandbox's forks keep running.
   */
  terminate(options: TerminateOptions = {}): Promise<Commit | undefined> {
    return terminate(this.#self, options);
  }

  /** Terminates the sandbox. Returns false if it had already ended. */
  async kill(): Promise<boolean> {
    const killed = this.terminate().then(() => true);
    return (await ignoring("not_found", killed)) ?? false;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.kill();
  }
}
