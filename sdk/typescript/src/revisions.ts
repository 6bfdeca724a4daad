import { AgentRunError } from "./errors.js";
import type * as wire from "./wire.generated.js";

export interface WorkspaceInfo {
  name: string;
  /** The revision that a new sandbox begins with. There is none before the first commit. */
  head?: string;
  revisions: number;
  /** Whether the head also has a checkpoint, so that a new sandbox resumes its processes. */
  resumable: boolean;
  createdAt: Date;
}

/** The paths that differ between two revisions. A folder's path ends in a slash. */
export interface Diff {
  added: string[];
  removed: string[];
  changed: string[];
  /** True if a recorded diff had more paths than are listed. */
  truncated: boolean;
}

/** The outcome of a push to git. It has either a `commit` or an `error`. */
export interface GitPush {
  remote: string;
  branch: string;
  commit?: string;
  error?: AgentRunError;
  /** Names what the revision has and the commit lacks, such as changes inside a submodule. */
  notice?: string;
}

export interface Revision {
  id: string;
  workspace: string;
  phase: "Committed" | "Pending";
  parent?: string;
  /** `root`, `fromClaim:SANDBOX` (committed by that sandbox) or `fromWorkspaceRevision:REVISION`. */
  lineage: string;
  message: string;
  head: boolean;
  /** Whether the revision also has a checkpoint, so that its processes can resume. */
  resumable: boolean;
  files: number;
  sizeBytes: number;
  createdAt: Date;
  /** The diff that the commit recorded, if it recorded one. `log()` leaves it out. */
  diff?: Diff;
  push?: GitPush;
}

export interface Commit {
  /** The new revision. If nothing had changed, this is the previous revision, if there is one. */
  revision?: Revision;
  unchanged: boolean;
  /** Set if the revision did not become the head. */
  notice?: string;
}

export function toWorkspaceInfo({ name, head, revisions, resumable, created_at }: wire.Workspace): WorkspaceInfo {
  return { name, head, revisions, resumable, createdAt: new Date(created_at) };
}

export function toDiff({ added, removed, changed, truncated = false }: wire.Diff): Diff {
  return { added, removed, changed, truncated };
}

export function toGitPush({ remote, branch, commit, error, notice }: wire.GitPush): GitPush {
  return { remote, branch, commit, error: error && new AgentRunError(error), notice };
}

export function toRevision(revision: wire.Revision): Revision {
  return {
    id: revision.id,
    workspace: revision.workspace,
    phase: revision.phase,
    parent: revision.parent,
    lineage: revision.lineage,
    message: revision.message ?? "",
    head: revision.head,
    resumable: revision.resumable,
    files: revision.files,
    sizeBytes: revision.size_bytes,
    createdAt: new Date(revision.created_at),
    diff: revision.diff && toDiff(revision.diff),
    push: revision.push && toGitPush(revision.push),
  };
}

export function toCommit({ revision, unchanged = false, notice }: wire.Commit): Commit {
  return { revision: revision && toRevision(revision), unchanged, notice };
}

export function revisionId(revision: Revision | string): string {
  return typeof revision === "string" ? revision : revision.id;
}
