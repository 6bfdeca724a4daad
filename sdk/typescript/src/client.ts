import { createSandbox, sourceAndOptions, type SandboxOptions } from "./create.js";
import { type Checkpoint, checkpointId, type TemplateInfo, toCheckpoint, toTemplateInfo } from "./info.js";
import { type ApiKey, keyId, type KeyOptions, keyRequest, toApiKey } from "./keys.js";
import { type Autoscale, type PoolInfo, type PoolOptions, poolRequest, poolSize, toPoolInfo } from "./pools.js";
import { Sandbox } from "./sandbox.js";
import {
  type PullOptions,
  type PushOptions,
  registryAuth,
  toTransfer,
  type Transfer,
} from "./template/distribution.js";
import { Resource } from "./transport/resource.js";
import { type Abortable, type ClientOptions, Server } from "./transport/server.js";
import { type Metering, toMetering } from "./usage.js";
import type * as wire from "./wire.generated.js";
import { Workspace } from "./workspace.js";

/** Lets the rest of this package make calls through a client. */
export let apiOf: (client: AgentRun) => Resource;

/** A client of one mitos server. It connects on first use, and does not need to be closed. */
export class AgentRun {
  readonly #api: Resource;

  static {
    apiOf = (client) => client.#api;
  }

  constructor(options: ClientOptions = {}) {
    this.#api = new Resource(new Server(options));
  }

  /** Makes a sandbox, ready for use. An image is `python` (the default), `dev`, `shell`, an OCI reference or a file. */
  sandbox(image?: string, options?: SandboxOptions): Promise<Sandbox>;
  sandbox(options: SandboxOptions): Promise<Sandbox>;
  async sandbox(first?: string | SandboxOptions, second?: SandboxOptions): Promise<Sandbox> {
    return new Sandbox(this.#api, await createSandbox(this.#api, ...sourceAndOptions(first, second)));
  }

  /** Finds a sandbox by its name or its id. */
  async fromName(name: string): Promise<Sandbox> {
    return new Sandbox(this.#api, await this.#api.child("id", name).call("getSandbox"));
  }

  /** Lists every sandbox, oldest first. */
  async list(): Promise<Sandbox[]> {
    const { sandboxes } = await this.#api.call("listSandboxes");
    return sandboxes.map((sandbox) => new Sandbox(this.#api, sandbox));
  }

  /** Reports the host memory and disk that sandboxes use. */
  async metering(): Promise<Metering> {
    return toMetering(await this.#api.call("metering"));
  }

  /** Lists every checkpoint, oldest first. */
  async checkpoints(): Promise<Checkpoint[]> {
    const { checkpoints } = await this.#api.call("listCheckpoints");
    return checkpoints.map(toCheckpoint);
  }

  async checkpointInfo(checkpoint: Checkpoint | string): Promise<Checkpoint> {
    return toCheckpoint(await this.#api.child("name", checkpointId(checkpoint)).call("getCheckpoint"));
  }

  /** Deletes a checkpoint. Sandboxes that were created from it keep running. */
  async removeCheckpoint(checkpoint: Checkpoint | string): Promise<void> {
    await this.#api.child("name", checkpointId(checkpoint)).do("removeCheckpoint");
  }

  /** Makes an empty workspace. */
  async createWorkspace(name: string): Promise<Workspace> {
    const created = await this.#api.call("createWorkspace", { json: { name } });
    return this.workspace(created.name);
  }

  /** Returns a handle on a workspace. This makes no request. */
  workspace(name: string): Workspace {
    return new Workspace(this.#api, name);
  }

  /** Lists every workspace, sorted by name. */
  async listWorkspaces(): Promise<Workspace[]> {
    const { workspaces } = await this.#api.call("listWorkspaces");
    return workspaces.map(({ name }) => this.workspace(name));
  }

  /** Lists templates, sorted by name. The `Template` class builds them. */
  async listTemplates(): Promise<TemplateInfo[]> {
    return (await this.#api.call("listTemplates")).templates.map(toTemplateInfo);
  }

  async templateInfo(name: string): Promise<TemplateInfo> {
    return toTemplateInfo(await this.#api.child("name", name).call("getTemplate"));
  }

  /** Deletes a template and the pool with the same name. Sandboxes of the template keep running. */
  async removeTemplate(name: string): Promise<void> {
    await this.#api.child("name", name).do("removeTemplate");
  }

  /** Copies a template to a registry, to another node or, by default, to the server's store. */
  async pushTemplate(name: string, ref?: string, { credentials, signal }: PushOptions = {}): Promise<Transfer> {
    const json: wire.PushRequest = { ref, credentials: credentials && registryAuth(credentials) };
    return toTransfer(await this.#api.child("name", name).call("pushTemplate", { json, signal, maxSilence: Infinity }));
  }

  /** Copies a template to this server from a registry, another node or the server's store. */
  async pullTemplate(ref: string, { name, credentials, signal }: PullOptions = {}): Promise<Transfer> {
    const json: wire.PullRequest = { ref, name, credentials: credentials && registryAuth(credentials) };
    return toTransfer(await this.#api.call("pullTemplate", { json, signal, maxSilence: Infinity }));
  }

  /** Deletes a template from the server's store. */
  async unpublishTemplate(name: string): Promise<void> {
    await this.#api.child("name", name).do("unpublishTemplate");
  }

  /** Creates a pool of spare sandboxes. It fills in the background. */
  async createPool(name: string, options: PoolOptions): Promise<PoolInfo> {
    const call = { json: poolRequest(name, options), signal: options.signal, maxSilence: Infinity };
    return toPoolInfo(await this.#api.call("createPool", call));
  }

  /** Lists pools, sorted by name. */
  async listPools(): Promise<PoolInfo[]> {
    return (await this.#api.call("listPools")).pools.map(toPoolInfo);
  }

  async poolInfo(name: string): Promise<PoolInfo> {
    return toPoolInfo(await this.#api.child("name", name).call("getPool"));
  }

  /** Sets how many spares a pool keeps. */
  async scalePool(name: string, size: number | Autoscale): Promise<PoolInfo> {
    return toPoolInfo(await this.#api.child("name", name).call("scalePool", { json: poolSize(size) }));
  }

  /** Pulls the pool's image tag again, and replaces the pool's spares. */
  async refreshPool(name: string, { signal }: Abortable = {}): Promise<PoolInfo> {
    return toPoolInfo(await this.#api.child("name", name).call("refreshPool", { signal, maxSilence: Infinity }));
  }

  /** Deletes a pool and its spares. Sandboxes that were taken from the pool keep running. */
  async removePool(name: string): Promise<void> {
    await this.#api.child("name", name).do("removePool");
  }

  /** Describes this client's key. The server's operator has no key, and gets undefined. */
  async whoami(): Promise<ApiKey | undefined> {
    const { key } = await this.#api.call("whoami");
    return key && toApiKey(key);
  }

  /** Issues an API key. Only this call returns the key's token. */
  async createKey(options: KeyOptions = {}): Promise<ApiKey> {
    return toApiKey(await this.#api.call("createKey", { json: keyRequest(options) }));
  }

  /** Lists API keys, oldest first. */
  async listKeys(): Promise<ApiKey[]> {
    return (await this.#api.call("listKeys")).keys.map(toApiKey);
  }

  /** Revokes a key, and the tokens of the sandboxes that it created. Those sandboxes keep running. */
  async revokeKey(key: ApiKey | string): Promise<void> {
    await this.#api.child("name", keyId(key)).do("revokeKey");
  }
}
