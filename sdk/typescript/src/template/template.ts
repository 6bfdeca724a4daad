import { resolve } from "node:path";

import { AgentRun, apiOf } from "../client.js";
import { resolveImage } from "../image.js";
import { type TemplateInfo, toTemplateInfo } from "../info.js";
import { pack } from "../pack.js";
import { LONG_MAX_SILENCE } from "../time.js";
import type { Abortable } from "../transport/server.js";
import type * as wire from "../wire.generated.js";
import { isImageContext, readDockerfile, select, sourceName } from "./context.js";
import { type BuildStep, type SandboxPool, type TemplateSpec, toWire, type VolumeOptions } from "./spec.js";

export interface UploadOptions extends Abortable {
  /** By default `new AgentRun()`. */
  client?: AgentRun;
}

export interface BuildOptions extends UploadOptions {
  /** Runs every step again. */
  noCache?: boolean;
  /** Gets each line of the build's log, and is awaited. By default the lines go to the client's `onProgress`. */
  onLog?: (line: string) => unknown;
  /** The values for a Dockerfile's secret mounts, by ID. They are never stored. */
  secrets?: Record<string, string | Uint8Array>;
  /** The private keys for a Dockerfile's ssh mounts, by ID. They are never stored. */
  sshKeys?: Record<string, string | Uint8Array>;
}

export interface DockerfileOptions {
  /** The stage to build. By default the last. */
  target?: string;
  buildArgs?: Record<string, string>;
  /** Further folders, or images as `docker-image://IMAGE`, by the names that the Dockerfile uses. */
  contexts?: Record<string, string>;
}

function mapValues<From, To>(record: Record<string, From> | undefined, convert: (value: From) => To) {
  return record && Object.fromEntries(Object.entries(record).map(([name, value]) => [name, convert(value)]));
}

function inBase64(secret: string | Uint8Array): string {
  return Buffer.from(secret).toString("base64");
}

/** Describes a template. Each setter changes the template and returns it. */
export class Template {
  readonly #folder: string;
  readonly #spec: TemplateSpec = { image: "python" };

  /** Steps copy from the folder `context`. */
  constructor(context = ".") {
    this.#folder = resolve(context);
  }

  /** Builds on a pack (by default `python`), a template, an OCI reference or a file. */
  fromImage(image: string): this {
    return this.#source({ image: resolveImage(image) });
  }

  /** Builds a Dockerfile, in place of an image and steps. Paths are relative to the context folder. */
  fromDockerfile(path = "Dockerfile", { target, buildArgs, contexts }: DockerfileOptions = {}): this {
    const namedContexts = mapValues(contexts, (from) => (isImageContext(from) ? from : resolve(this.#folder, from)));
    const dockerfile = readDockerfile(resolve(this.#folder, path));
    return this.#source({ image: "", dockerfile, target, buildArgs, namedContexts });
  }

  workdir(path: string): this {
    return this.#step({ workdir: path });
  }

  /** Copies a file, a folder's contents or a wildcard's matches, as a Dockerfile's COPY does. */
  copy(src: string, dest: string): this {
    return this.#step({ copy: { src: sourceName(this.#folder, src), dest } });
  }

  /** Sets a variable for later steps and for sandboxes. The template stores it, so it is not for secrets. */
  env(name: string, value: string): this {
    return this.#step({ env: { [name]: value } });
  }

  /** Runs a shell line during the build. */
  run(command: string): this {
    return this.#step({ run: command });
  }

  user(name: string): this {
    return this.#step({ user: name });
  }

  /**
   * Starts a shell line before the snapshot, so that it is running in every sandbox.
   * The snapshot waits until the shell line `ready` succeeds.
   */
  setStart(command: string, ready?: string): this {
    return this.#set({ start: command, ready });
  }

  /** Adds a folder with a size and a fork policy of its own. */
  volume(name: string, options: VolumeOptions = {}): this {
    (this.#spec.volumes ??= []).push({ name, ...options });
    return this;
  }

  /** Adds rules to the allowlist of the template's sandboxes. */
  allow(...rules: string[]): this {
    (this.#spec.network ??= { allow: [] }).allow.push(...rules);
    return this;
  }

  cpu(count: number | string): this {
    return this.#set({ resources: { ...this.#spec.resources, cpu: count } });
  }

  memory(size: number | string): this {
    return this.#set({ resources: { ...this.#spec.resources, memory: size } });
  }

  disk(size: number | string): this {
    return this.#set({ resources: { ...this.#spec.resources, disk: size } });
  }

  /** Returns the spec of a SandboxTemplate, which `mitos template build --spec` also takes. Nothing is sent. */
  toSpec(): TemplateSpec {
    // A copy, without the fields that are undefined.
    return JSON.parse(JSON.stringify(this.#spec)) as TemplateSpec;
  }

  /** Returns a SandboxPool object. The server is called only to upload the files that copy steps need. */
  async toPool(name: string, replicas = 1, options: UploadOptions = {}): Promise<SandboxPool> {
    const template = await this.#withContext(options);
    return { apiVersion: "mitos.run/v1alpha1", kind: "SandboxPool", metadata: { name }, spec: { template, replicas } };
  }

  /** Builds the template. There is no timeout. */
  async build(name: string, options: BuildOptions = {}): Promise<TemplateInfo> {
    const { client = new AgentRun(), noCache, onLog, signal } = options;
    const json: wire.TemplateRequest = {
      ...toWire(await this.#withContext({ client, signal })),
      name,
      no_cache: noCache,
      secrets: mapValues(options.secrets, inBase64),
      ssh_keys: mapValues(options.sshKeys, inBase64),
    };
    const call = { json, signal, maxSilence: Infinity };
    return toTemplateInfo(await apiOf(client).call("buildTemplate", call, onLog));
  }

  async #withContext({ client, signal }: UploadOptions): Promise<TemplateSpec> {
    const spec = this.toSpec();
    const upload = async (folder: string, sources: string[]) => {
      const body = pack(folder, await select(folder, sources));
      const call = { body, headers: { "content-type": "application/x-tar" }, signal, maxSilence: LONG_MAX_SILENCE };
      return (await apiOf((client ??= new AgentRun())).call("addContext", call)).digest;
    };
    if (spec.dockerfile === undefined) {
      const sources = (spec.buildSteps ?? []).flatMap((step) => ("copy" in step ? [step.copy.src] : []));
      return sources.length === 0 ? spec : { ...spec, context: await upload(this.#folder, sources) };
    }
    const named = spec.namedContexts ?? {};
    for (const [name, source] of Object.entries(named)) {
      if (!isImageContext(source)) named[name] = await upload(source, ["."]);
    }
    return { ...spec, context: await upload(this.#folder, ["."]), wholeContext: true };
  }

  /** Replaces the fields that say what the template is built from. */
  #source({ image, dockerfile, target, buildArgs, namedContexts }: TemplateSpec): this {
    return this.#set({ image, dockerfile, target, buildArgs, namedContexts });
  }

  #set(fields: Partial<TemplateSpec>): this {
    Object.assign(this.#spec, fields);
    return this;
  }

  #step(step: BuildStep): this {
    (this.#spec.buildSteps ??= []).push(step);
    return this;
  }
}
