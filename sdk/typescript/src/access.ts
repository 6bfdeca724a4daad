import type * as wire from "./wire.generated.js";

/** The guest gets a placeholder. The proxy replaces it with the value in HTTPS headers sent to these hosts. */
export interface BrokeredSecret {
  value: string;
  hosts: string[];
}

/** A destination that a guest tried to reach and was denied. */
export interface Denial {
  target: string;
  reason: string;
  /** The rule that would allow the target, if any rule can. */
  rule?: string;
  count: number;
  lastAt: Date;
}

export interface NetworkStatus {
  allow: string[];
  /** Oldest first. */
  denials: Denial[];
  /** Set if the sandbox's node gives its sandboxes no network at all. It says why. */
  unavailable?: string;
}

export function toNetworkStatus({ allow, denials, unavailable }: wire.NetworkStatus): NetworkStatus {
  return { allow, denials: denials.map(toDenial), unavailable };
}

function toDenial({ target, reason, rule, count, last_at }: wire.Denial): Denial {
  return { target, reason, rule, count, lastAt: new Date(last_at) };
}
