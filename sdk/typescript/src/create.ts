import type { BrokeredSecret } from "./access.js";
import { runCode } from "./code.js";
import { type Output, terminate } from "./commits.js";
import { ignoring } from "./errors.js";
import { resolveImage } from "./image.js";
import { type Checkpoint, checkpointId, type Isolation } from "./info.js";
import { LONG_MAX_SILENCE, wholeSeconds } from "./time.js";
import type { Resource } from "./transport/resource.js";
import type { Abortable } from "./transport/server.js";
import type * as wire from "./wire.generated.js";
import { type Workspace, workspaceName } from "./workspace.js";

/** Give at most one of `pool`, `template` and `snapshot`. It replaces the image. Times are in seconds. */
export interface SandboxOptions extends Abortable {
  pool?: string;
  template?: string;
  snapshot?: Checkpoint | string;
  /** Takes only the files of the snapshot, or of the workspace's resumable head, and not its processes. */
  discardMemory?: boolean;
  /** A DNS label, unique among sandboxes. */
  name?: string;
  env?: Record<string, string>;
  /** Your own notes on the sandbox. They are stored unencrypted, and never reach the guest. */
  metadata?: Record<string, string>;
  /** Adds to the allowlist of the template or snapshot: names, wildcards, addresses, CIDRs and presets. */
  allow?: string[];
  /** Each secret becomes an environment variable. */
  secrets?: Record<string, string | BrokeredSecret>;
  /** Takes the secrets of the snapshot, or of the workspace's resumable head. */
  allowSecretInheritance?: boolean;
  /** The workspace whose files are copied to /workspace. Changes are committed when the sandbox ends. */
  workspace?: Workspace | string;
  /** Options for the workspace's commits. */
  outputs?: Output[];
  cpu?: number | string;
  /** Bytes, or a quantity such as "512Mi". */
  memory?: number | string;
  disk?: number | string;
  /** The weakest isolation that is acceptable. */
  isolation?: Isolation;
  /** Terminates the sandbox after this long. */
  ttl?: number;
  /** Applies `onIdle` once nothing has used the sandbox for this long. */
  idleTimeout?: number;
  /** By default `pause`. The next use then resumes the sandbox. */
  onIdle?: "pause" | "terminate";
  /** Also waits until the Python interpreter answers, if the image has one. */
  ready?: boolean;
}

/** Separates the arguments of a call whose first argument, the image or template, is optional. */
export function sourceAndOptions<T extends object>(first?: string | T, second?: T): [string | undefined, Partial<T>] {
  return typeof first === "string" ? [first, second ?? {}] : [undefined, first ?? second ?? {}];
}

export async function createSandbox(
  api: Resource,
  image: string | undefined,
  options: SandboxOptions,
): Promise<wire.Sandbox> {
  const { signal } = options;
  const json = createRequest(image, options);
  const maxSilence = options.workspace ? Infinity : LONG_MAX_SILENCE;
  const created = await api.callIdempotently("createSandbox", { json, signal, maxSilence });
  if (options.ready) await awaitInterpreter(api.child("id", created.id), signal);
  return created;
}

function createRequest(image: string | undefined, options: SandboxOptions): wire.CreateRequest {
  const { pool, template, snapshot, name, env, allow, secrets, cpu, memory, disk, isolation, workspace } = options;
  // With a workspace, the server picks the default, because a resumable head has an image of its own.
  if (!workspace) image ??= "python";
  return {
    image: pool || template || snapshot ? undefined : image && resolveImage(image),
    pool,
    template,
    snapshot: snapshot && checkpointId(snapshot),
    discard_memory: options.discardMemory,
    name,
    env,
    network: allow && { allow },
    secrets,
    allow_secret_inheritance: options.allowSecretInheritance,
    workspace: workspace && workspaceName(workspace),
    outputs: options.outputs,
    cpu,
    memory,
    disk,
    isolation,
    ttl_seconds: wholeSeconds("ttl", options.ttl),
    idle_timeout_seconds: wholeSeconds("idleTimeout", options.idleTimeout),
    on_idle: options.onIdle,
    metadata: options.metadata,
  };
}

async function awaitInterpreter(sandbox: Resource, signal: AbortSignal | undefined): Promise<void> {
  try {
    await ignoring("KernelUnavailable", runCode(sandbox, "", { signal }));
  } catch (error) {
    // The caller never gets a handle with which to end the sandbox.
    await terminate(sandbox, { force: true }).catch(() => undefined);
    throw error;
  }
}
