// API keys.

import type * as wire from "./wire.generated.js";

export type Scope = wire.Key["scopes"][number];

export interface KeyOptions {
  name?: string;
  /** By default this client's org. */
  org?: string;
  email?: string;
  /** By default `sandboxes` and `templates`. */
  scopes?: Scope[];
  /** Gives the token the format that E2B's older SDKs require. */
  format?: "e2b";
  maxSandboxes?: number;
  /** Bytes, or a quantity such as "8Gi". */
  maxMemory?: number | string;
  requestsPerMinute?: number;
}

export interface ApiKey {
  id: string;
  /** Only the call that created the key returns its token. It is not enumerable, so logs and JSON leave it out. */
  readonly token?: string;
  org: string;
  name?: string;
  email?: string;
  scopes: Scope[];
  maxSandboxes?: number;
  maxMemory?: string;
  requestsPerMinute?: number;
  createdAt: Date;
  revokedAt?: Date;
}

export function keyRequest(options: KeyOptions): wire.KeyRequest {
  return {
    name: options.name,
    org: options.org,
    email: options.email,
    scopes: options.scopes,
    format: options.format,
    max_sandboxes: options.maxSandboxes,
    max_memory: options.maxMemory,
    requests_per_minute: options.requestsPerMinute,
  };
}

export function toApiKey(key: wire.Key): ApiKey {
  const described: ApiKey = {
    id: key.id,
    org: key.org,
    name: key.name,
    email: key.email,
    scopes: key.scopes,
    maxSandboxes: key.max_sandboxes,
    maxMemory: key.max_memory?.toString(),
    requestsPerMinute: key.requests_per_minute,
    createdAt: new Date(key.created_at),
    revokedAt: key.revoked_at === undefined ? undefined : new Date(key.revoked_at),
  };
  return Object.defineProperty(described, "token", { value: key.token, enumerable: false });
}

export function keyId(key: ApiKey | string): string {
  return typeof key === "string" ? key : key.id;
}
