/// <reference types="node" preserve="true" />

export { AgentRun } from "./client.js";
export { AgentRunError, type ErrorCode } from "./errors.js";
export { type CheckpointOptions, type ForkOptions, type RestoreOptions, Sandbox } from "./sandbox.js";
export { type BuildOptions, type DockerfileOptions, Template, type UploadOptions } from "./template/template.js";
export { type ImportOptions, Workspace } from "./workspace.js";

export type { BrokeredSecret, Denial, NetworkStatus } from "./access.js";
export type { CodeContext, CodeOptions, Language } from "./code.js";
export type { BindOptions, CommitOptions, GitOutput, Output, TerminateOptions } from "./commits.js";
export type { SandboxOptions } from "./create.js";
export type { CommandHandle, Commands, CreateOptions, RunOptions } from "./e2b.js";
export type { Command, ExecOptions, LaunchOptions } from "./exec.js";
export type { CodeError, Execution, Result } from "./code-result.js";
export type { Files, WatchOptions, WriteOptions } from "./files.js";
export type { Checkpoint, FileInfo, Isolation, SandboxInfo, TemplateInfo } from "./info.js";
export type { ApiKey, KeyOptions, Scope } from "./keys.js";
export type { ExecResult, OutputCallbacks } from "./output.js";
export type { Autoscale, PoolInfo, PoolOptions } from "./pools.js";
export type { Process, WaitOptions } from "./process.js";
export type { Pty, PtyOptions } from "./pty.js";
export type { Commit, Diff, GitPush, Revision, WorkspaceInfo } from "./revisions.js";
export type { PullOptions, PushOptions, RegistryAuth, Transfer } from "./template/distribution.js";
export type { BuildStep, SandboxPool, TemplateSpec, VolumeOptions } from "./template/spec.js";
export type { Abortable, ClientOptions } from "./transport/server.js";
export type { Metering, Usage, Vitals } from "./usage.js";
export type { FileChange, Watch } from "./watch.js";
