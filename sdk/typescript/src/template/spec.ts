// Template specs with the field names of the Kubernetes objects. A size is bytes, or a quantity such as "512Mi".

import type * as wire from "../wire.generated.js";

export type BuildStep =
  | { run: string }
  | { copy: { src: string; dest: string } }
  | { env: Record<string, string> }
  | { workdir: string }
  | { user: string };

export interface VolumeOptions {
  size?: number | string;
  /** By default /NAME. */
  mountPath?: string;
  /** What a fork finds in the volume. By default `Snapshot`. */
  forkPolicy?: "Snapshot" | "Clone" | "Fresh" | "Share";
}

export interface TemplateSpec {
  /** Empty if `dockerfile` is set. */
  image: string;
  /** The text of a Dockerfile. */
  dockerfile?: string;
  target?: string;
  buildArgs?: Record<string, string>;
  /** Each is `docker-image://IMAGE`, a folder, or the digest of that folder's upload. */
  namedContexts?: Record<string, string>;
  /** Says that the uploads hold their whole folders. */
  wholeContext?: boolean;
  buildSteps?: BuildStep[];
  /** The digest of the uploaded files that steps copy from. */
  context?: string;
  start?: string;
  ready?: string;
  volumes?: ({ name: string } & VolumeOptions)[];
  resources?: { cpu?: number | string; memory?: number | string; disk?: number | string };
  network?: { allow: string[] };
}

export interface SandboxPool {
  apiVersion: "mitos.run/v1alpha1";
  kind: "SandboxPool";
  metadata: { name: string };
  spec: { template: TemplateSpec; replicas: number };
}

/** Converts a spec to the field names of the HTTP API. */
export function toWire(spec: TemplateSpec): wire.TemplateSpec {
  const { buildArgs, buildSteps, namedContexts, volumes, wholeContext, ...rest } = spec;
  return {
    ...rest,
    build_args: buildArgs,
    build_steps: buildSteps,
    named_contexts: namedContexts,
    whole_context: wholeContext,
    volumes: volumes?.map(({ mountPath, forkPolicy, ...volume }) => ({
      ...volume,
      mount_path: mountPath,
      fork_policy: forkPolicy,
    })),
  };
}
