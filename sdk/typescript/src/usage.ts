// How much CPU, memory and disk sandboxes use.

import type * as wire from "./wire.generated.js";

/** The CPU, memory and disk use that a guest reports. */
export interface Vitals {
  /** CPU time since the guest's boot, summed over all of its CPUs. */
  busySeconds: number;
  idleSeconds: number;
  memoryBytes: number;
  usedMemoryBytes: number;
  cachedMemoryBytes: number;
  diskBytes: number;
  usedDiskBytes: number;
}

/** The host memory and disk that one or more sandboxes use. */
export interface Usage {
  /** Pages that the guest wrote, plus the VMM's own memory. */
  uniqueMemoryBytes: number;
  /** The part of `uniqueMemoryBytes` that the guest wrote. */
  guestMemoryBytes: number;
  /** The size of the mapped snapshot. A total counts each snapshot once. */
  sharedMemoryBytes: number;
  uniqueDiskBytes: number;
}

/** The usage of every sandbox that the caller can see. */
export interface Metering {
  total: Usage;
  /** The usage of each sandbox, by its id. */
  sandboxes: Record<string, Usage>;
  /** The usage of the pools' spare sandboxes. */
  spares: Usage;
  /** A new sandbox is admitted only if this would stay within `budgetMemoryBytes`. */
  committedMemoryBytes: number;
  budgetMemoryBytes: number;
}

export function toVitals(vitals: wire.Vitals): Vitals {
  return {
    busySeconds: vitals.busy_seconds,
    idleSeconds: vitals.idle_seconds,
    memoryBytes: vitals.memory_bytes,
    usedMemoryBytes: vitals.used_memory_bytes,
    cachedMemoryBytes: vitals.cached_memory_bytes,
    diskBytes: vitals.disk_bytes,
    usedDiskBytes: vitals.used_disk_bytes,
  };
}

export function toMetering(metering: wire.Metering): Metering {
  return {
    total: toUsage(metering.total),
    sandboxes: Object.fromEntries(metering.sandboxes.map((sandbox) => [sandbox.id, toUsage(sandbox)])),
    spares: toUsage(metering.spares),
    committedMemoryBytes: metering.committed_memory_bytes,
    budgetMemoryBytes: metering.budget_memory_bytes,
  };
}

function toUsage(usage: wire.Usage): Usage {
  return {
    uniqueMemoryBytes: usage.unique_memory_bytes,
    guestMemoryBytes: usage.guest_memory_bytes,
    sharedMemoryBytes: usage.shared_memory_bytes,
    uniqueDiskBytes: usage.unique_disk_bytes,
  };
}
