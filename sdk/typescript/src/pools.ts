// Pools of spare sandboxes.

import { AgentRunError } from "./errors.js";
import { resolveImage } from "./image.js";
import type { Isolation } from "./info.js";
import type { Abortable } from "./transport/server.js";
import type * as wire from "./wire.generated.js";

/** Keeps `targetSpare` more spares than there are sandboxes in use, within `minWarm` and `maxWarm`. */
export interface Autoscale {
  maxWarm: number;
  minWarm?: number;
  targetSpare?: number;
  /** For how many seconds the pool must have too many spares before it drops them. The default is 30. */
  cooldown?: number;
}

/** Give exactly one of `image` and `template`. */
export interface PoolOptions extends Abortable {
  image?: string;
  template?: string;
  /** How many spares the pool keeps. The default is 1. */
  size?: number | Autoscale;
  cpu?: number | string;
  /** Bytes, or a quantity such as "512Mi". */
  memory?: number | string;
  disk?: number | string;
  /** The weakest isolation that is acceptable. */
  isolation?: Isolation;
}

export interface PoolInfo {
  name: string;
  template?: string;
  image?: string;
  replicas?: number;
  autoscale?: Autoscale;
  /** The number of spares that are waiting. */
  ready: number;
  /** The number of spares that the pool aims for. */
  desired: number;
  inUse: number;
  /** Why the last spare could not be made. */
  error?: AgentRunError;
}

export function poolRequest(name: string, options: PoolOptions): wire.PoolRequest {
  const { image, template, size = 1, cpu, memory, disk, isolation } = options;
  const resources = { cpu, memory, disk };
  return { name, image: image && resolveImage(image), template, resources, isolation, ...poolSize(size) };
}

export function poolSize(size: number | Autoscale): wire.PoolSize {
  if (typeof size === "number") return { replicas: size };
  const { minWarm, maxWarm, targetSpare, cooldown } = size;
  return { autoscale: { min_warm: minWarm, max_warm: maxWarm, target_spare: targetSpare, cooldown_seconds: cooldown } };
}

export function toPoolInfo(pool: wire.Pool): PoolInfo {
  return {
    name: pool.name,
    template: pool.template,
    image: pool.image,
    replicas: pool.replicas,
    autoscale: pool.autoscale && toAutoscale(pool.autoscale),
    ready: pool.ready,
    desired: pool.desired,
    inUse: pool.in_use,
    error: pool.error && new AgentRunError(pool.error),
  };
}

function toAutoscale({ min_warm, max_warm, target_spare, cooldown_seconds }: wire.Autoscale): Autoscale {
  return { minWarm: min_warm, maxWarm: max_warm, targetSpare: target_spare, cooldown: cooldown_seconds };
}
