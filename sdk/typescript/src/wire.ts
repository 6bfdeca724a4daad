// The JSON of api/openapi.yaml, as far as this package reads it.

import type { Failure } from "./errors.js";

export interface Sandbox {
  id: string;
  name?: string;
  phase: "Ready" | "Paused" | "Lost";
  reason?: string;
  isolation: "hardware" | "emulated";
  image: string;
  template: string;
  pool?: string;
  parent?: string;
  cpu: number;
  memory: string;
  disk: string;
  created_at: string;
  expires_at?: string;
  idle_timeout_seconds?: number;
  on_idle?: "pause" | "terminate";
  secrets?: string[];
  org?: string;
  workspace?: string;
  revision?: string;
  notice?: string;
}

export interface Workspace {
  name: string;
  head?: string;
  revisions: number;
  resumable: boolean;
  created_at: string;
}

export interface Diff {
  added: string[];
  removed: string[];
  changed: string[];
  truncated?: boolean;
}

export interface GitPush {
  remote: string;
  branch: string;
  commit?: string;
  error?: Failure;
  notice?: string;
}

export interface Revision {
  id: string;
  workspace: string;
  phase: "Committed" | "Pending";
  parent?: string;
  lineage: string;
  message?: string;
  head: boolean;
  resumable: boolean;
  files: number;
  size_bytes: number;
  created_at: string;
  diff?: Diff;
  push?: GitPush;
}

export interface Commit {
  revision?: Revision;
  unchanged?: boolean;
  notice?: string;
}

export interface Denial {
  target: string;
  reason: string;
  rule?: string;
  count: number;
  last_at: string;
}

export interface NetworkStatus {
  allow: string[];
  denials: Denial[];
  unavailable?: string;
}

export interface Checkpoint {
  id: string;
  sandbox: string;
  image: string;
  created_at: string;
  size_bytes: number;
}

export interface Template {
  name: string;
  base: string;
  created_at: string;
  size_bytes: number;
}

export interface Exit {
  exit_code: number;
  duration_ms: number;
  timed_out: boolean;
}

export interface ExecResult extends Exit {
  stdout: string;
  stderr: string;
  stdout_base64?: string;
  stderr_base64?: string;
  truncated: boolean;
  error?: Failure;
}

export interface Process {
  id: string;
  pid: number;
  argv: string[];
  started_at: string;
  exit?: Exit;
}

export interface Display {
  mime: string;
  data: string;
  index: number;
  main?: boolean;
}

export interface CodeResult {
  text: string | null;
  results: Display[];
  stdout: string;
  stderr: string;
  error: { name: string; value: string; traceback: string } | null;
  duration_ms: number;
  timed_out: boolean;
  truncated: boolean;
}

export interface DirEntry {
  name: string;
  type: "file" | "dir" | "symlink" | "other";
  size: number;
  mode: number;
  modified_at: string;
  target?: string;
}

export interface FileChange {
  op: "create" | "write" | "remove" | "rename" | "chmod" | "overflow";
  path: string;
}

export type Event =
  | { type: "start" }
  | { type: "stdout" | "stderr"; data?: string; offset?: number }
  | { type: "display"; display: Display }
  | { type: "change"; change: FileChange }
  | { type: "progress"; message: string }
  | ({ type: "exit" } & Exit)
  | { type: "result"; result: unknown }
  | { type: "error"; error: Failure };
