import { type Commit, toCommit } from "./revisions.js";
import type { Resource } from "./transport/resource.js";
import type { Abortable } from "./transport/server.js";
import type * as wire from "./wire.generated.js";

/** Where the host pushes a revision. */
export interface GitOutput {
  remote: string;
  /** May hold `{sandbox}`, `{workspace}` and `{revision}`. By default `mitos/{sandbox}`. */
  branch?: string;
  /** The branch that a new branch starts from. By default the remote's default branch. */
  base?: string;
  username?: string;
  password?: string;
}

/** An option for a commit. A string is a path, and limits the commit to that path. */
export type Output = string | { path?: string; diff?: boolean; git?: GitOutput };

export interface BindOptions extends Abortable {
  /** These apply to each commit that has no outputs of its own. */
  outputs?: Output[];
}

export interface CommitOptions extends Abortable {
  message?: string;
  /** These replace the sandbox's outputs of the same kind. */
  outputs?: Output[];
  /** Also takes a snapshot. A new sandbox of the workspace then resumes from it. */
  resumable?: boolean;
}

export interface TerminateOptions extends CommitOptions {
  /** Discards what has not been committed. */
  force?: boolean;
}

export async function commit(sandbox: Resource, options: CommitOptions): Promise<Commit> {
  const { message, outputs, resumable, signal } = options;
  const json: wire.CommitRequest = { message, outputs, resumable };
  return toCommit(await sandbox.call("commit", { json, signal, maxSilence: Infinity }));
}

export async function terminate(sandbox: Resource, options: TerminateOptions): Promise<Commit | undefined> {
  const { message, outputs, resumable, force, signal } = options;
  const json: wire.TerminateRequest = { message, outputs, resumable, force };
  const last = toCommit(await sandbox.call("finishSandbox", { json, signal, maxSilence: Infinity }));
  // The server returns an empty commit for a sandbox with no workspace.
  return last.revision || last.unchanged || last.notice ? last : undefined;
}
