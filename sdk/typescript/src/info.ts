import type * as wire from "./wire.generated.js";

/** What separates a guest from its host. Emulation is weaker than hardware virtualisation. */
export type Isolation = "hardware" | "emulated";

export interface SandboxInfo {
  id: string;
  /** The sandbox's name, or its id if it was given no name. */
  name: string;
  phase: wire.Sandbox["phase"];
  /** Why the sandbox was lost, is suspended, or was kept after it should have ended. */
  reason?: string;
  isolation: Isolation;
  image: string;
  template: string;
  pool?: string;
  /** The id of the sandbox that it was forked from. */
  parent?: string;
  cpu: number;
  memory: string;
  disk: string;
  createdAt: Date;
  expiresAt?: Date;
  idleTimeout?: number;
  onIdle?: "pause" | "terminate";
  /** The names of the secrets that the sandbox can use. */
  secrets: string[];
  org?: string;
  workspace?: string;
  /** The revision that the sandbox's next commit builds on. */
  revision?: string;
  /** Why the sandbox did not resume from its workspace's resumable head. */
  notice?: string;
  metadata?: Record<string, string>;
}

/** A stored snapshot. It stays until it is removed, also after its sandbox has ended. */
export interface Checkpoint {
  id: string;
  sandbox: string;
  image: string;
  createdAt: Date;
  /** Counts only the data that the checkpoint shares with nothing else. */
  sizeBytes: number;
  metadata?: Record<string, string>;
}

export interface TemplateInfo {
  name: string;
  /** The image that the template is built on. */
  base: string;
  createdAt: Date;
  sizeBytes: number;
}

export interface FileInfo {
  name: string;
  type: "file" | "dir" | "symlink" | "other";
  size: number;
  mode: number;
  modifiedAt: Date;
  /** Where a symlink points. */
  target?: string;
}

/** Copies the fields one by one, so that the token in a reply is not exposed. */
export function toSandboxInfo(sandbox: wire.Sandbox): SandboxInfo {
  return {
    id: sandbox.id,
    name: sandbox.name ?? sandbox.id,
    phase: sandbox.phase,
    reason: sandbox.reason,
    isolation: sandbox.isolation,
    image: sandbox.image,
    template: sandbox.template,
    pool: sandbox.pool,
    parent: sandbox.parent,
    cpu: sandbox.cpu,
    memory: String(sandbox.memory),
    disk: String(sandbox.disk),
    createdAt: new Date(sandbox.created_at),
    expiresAt: sandbox.expires_at === undefined ? undefined : new Date(sandbox.expires_at),
    idleTimeout: sandbox.idle_timeout_seconds,
    onIdle: sandbox.on_idle,
    secrets: sandbox.secrets ?? [],
    org: sandbox.org,
    workspace: sandbox.workspace,
    revision: sandbox.revision,
    notice: sandbox.notice,
    metadata: sandbox.metadata,
  };
}

export function toCheckpoint({ id, sandbox, image, created_at, size_bytes, metadata }: wire.Checkpoint): Checkpoint {
  return { id, sandbox, image, createdAt: new Date(created_at), sizeBytes: size_bytes, metadata };
}

export function toTemplateInfo({ name, base, created_at, size_bytes }: wire.Template): TemplateInfo {
  return { name, base, createdAt: new Date(created_at), sizeBytes: size_bytes };
}

export function toFileInfo({ name, type, size, mode, modified_at, target }: wire.DirEntry): FileInfo {
  return { name, type, size, mode, modifiedAt: new Date(modified_at), target };
}

export function checkpointId(checkpoint: Checkpoint | string): string {
  return typeof checkpoint === "string" ? checkpoint : checkpoint.id;
}
