import { opendir, readdir } from "node:fs/promises";

import type { GitOutput } from "./commits.js";
import { invalid, ignoring } from "./errors.js";
import { extract } from "./extract.js";
import { pack } from "./pack.js";
import {
  type Commit,
  type Diff,
  type GitPush,
  type Revision,
  revisionId,
  toCommit,
  toDiff,
  toGitPush,
  toRevision,
  toWorkspaceInfo,
  type WorkspaceInfo,
} from "./revisions.js";
import type { Resource } from "./transport/resource.js";
import type { Abortable } from "./transport/server.js";
import type * as wire from "./wire.generated.js";

export interface ImportOptions extends Abortable {
  message?: string;
}

/** Versioned files that outlive any sandbox. A `rev` is a Revision, its id, a prefix of its id, or "head". */
export class Workspace {
  readonly name: string;
  readonly #api: Resource;
  readonly #self: Resource;

  /** Workspaces come from `AgentRun` and `fork`. */
  constructor(api: Resource, name: string) {
    this.name = name;
    this.#api = api;
    this.#self = api.child("name", name);
  }

  async info(): Promise<WorkspaceInfo> {
    return toWorkspaceInfo(await this.#self.call("getWorkspace"));
  }

  /** Lists the workspace's revisions, newest first. */
  async log(): Promise<Revision[]> {
    const { revisions } = await this.#self.call("listRevisions");
    return revisions.map(toRevision);
  }

  /** Describes a revision, with its diff if the commit recorded that. */
  async revision(rev: Revision | string = "head"): Promise<Revision> {
    return toRevision(await this.#at(rev).call("getRevision"));
  }

  /** Compares a revision with another, by default its parent. */
  async diff(rev: Revision | string = "head", against?: Revision | string): Promise<Diff> {
    return toDiff(await this.#at(rev).call("diffRevision", { query: { against: against && revisionId(against) } }));
  }

  /** Makes a revision's files the head of the workspace `into`, and returns it. It is created if needed. */
  async fork(rev: Revision | string, into: Workspace | string): Promise<Workspace> {
    const json: wire.BranchRequest = { revision: revisionId(rev), into: workspaceName(into) };
    const { workspace } = await this.#self.call("forkWorkspace", { json });
    return new Workspace(this.#api, workspace);
  }

  /** Makes a new head with a revision's files. */
  async revert(rev: Revision | string): Promise<Revision> {
    return toRevision(await this.#self.call("revertWorkspace", { json: { revision: revisionId(rev) } }));
  }

  /** Commits a local folder's files as the new head. */
  async importFolder(path: string, { message, signal }: ImportOptions = {}): Promise<Commit> {
    // A folder that cannot be read fails before anything is sent.
    await (await opendir(path)).close();
    const headers = { "content-type": "application/x-tar" };
    const call = { query: { message }, headers, body: pack(path), signal, maxSilence: Infinity };
    return toCommit(await this.#self.call("importFiles", call));
  }

  /** Writes a revision's files into a new or empty folder. Nothing is written outside it. */
  async exportFolder(path: string, rev: Revision | string = "head", { signal }: Abortable = {}): Promise<void> {
    const present = await ignoring("ENOENT", readdir(path));
    if (present?.length) throw invalid("folder", `${path} is not empty`, "Name a new or empty folder.");
    const reply = await this.#at(rev).open("exportFiles", { signal });
    try {
      await extract(reply.chunks(), path);
    } finally {
      reply.close();
    }
  }

  /** Pushes a revision's files to a git branch. Without `git`, it retries the revision's failed push. */
  async push(rev: Revision | string = "head", git?: GitOutput, { signal }: Abortable = {}): Promise<GitPush> {
    return toGitPush(await this.#at(rev).call("pushRevision", { json: { git }, signal, maxSilence: Infinity }));
  }

  /** Deletes the workspace with its history. No sandbox may be bound to it. */
  remove({ signal }: Abortable = {}): Promise<void> {
    return this.#self.do("removeWorkspace", { signal, maxSilence: Infinity });
  }

  #at(rev: Revision | string): Resource {
    return this.#self.child("revision", revisionId(rev));
  }
}

export function workspaceName(workspace: Workspace | string): string {
  return typeof workspace === "string" ? workspace : workspace.name;
}
