// Pushing and pulling templates.

import type { Abortable } from "../transport/server.js";
import type * as wire from "../wire.generated.js";

/** The credentials for an OCI registry. The server uses them for one request only. */
export interface RegistryAuth {
  username?: string;
  password?: string;
  identityToken?: string;
  registryToken?: string;
}

export interface PushOptions extends Abortable {
  credentials?: RegistryAuth;
}

export interface PullOptions extends PushOptions {
  /** By default the last part of the reference, without its tag. */
  name?: string;
}

/** A finished push or pull. */
export interface Transfer {
  template: string;
  /** For a registry, the reference includes the digest. */
  ref: string;
  /** The size of the template's content. */
  totalBytes: number;
  /** The compressed size of the data that had to be sent. */
  movedBytes: number;
}

export function registryAuth({ username, password, identityToken, registryToken }: RegistryAuth): wire.RegistryAuth {
  return { username, password, identity_token: identityToken, registry_token: registryToken };
}

export function toTransfer({ template, ref, total_bytes, moved_bytes }: wire.Transfer): Transfer {
  return { template, ref, totalBytes: total_bytes, movedBytes: moved_bytes };
}
