import { invalid } from "./errors.js";

// Times are in seconds.

/** The default timeout of a command or a cell. */
export const DEFAULT_TIMEOUT = 60;

/** How long the server may be silent. It waits up to a minute for a guest, and may have to resume the guest first. */
export const MAX_SILENCE = 120;

/** How long the server may be silent while it builds an image, or stores or restores a guest's memory. */
export const LONG_MAX_SILENCE = 30 * 60;

const LONGEST_TIMEOUT = 365 * 24 * 60 * 60;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Converts a timeout for the server. Infinity becomes the longest timeout that the server allows. */
export function timeoutMs(seconds: number): number {
  if (!(seconds > 0)) throw invalid("timeout", `it is ${seconds}`, "Give seconds above zero, or Infinity.");
  return Math.ceil(Math.min(seconds, LONGEST_TIMEOUT) * 1000);
}

/** Converts a delay for Node's timers, which would fire at once on a delay above their limit. */
export function timerMs(seconds: number): number {
  return Math.min(timeoutMs(seconds), LONGEST_TIMER_MS);
}

/** Converts a lifetime for the server. NaN and Infinity are refused: JSON would make them null, meaning no limit. */
export function wholeSeconds(name: string, seconds: number): number;
export function wholeSeconds(name: string, seconds: number | undefined): number | undefined;
export function wholeSeconds(name: string, seconds: number | undefined): number | undefined {
  if (seconds === undefined) return undefined;
  if (seconds >= 0 && Number.isFinite(seconds)) return Math.ceil(seconds);
  throw invalid(name, `it is ${seconds}`, "Give seconds, or 0 for never.");
}
