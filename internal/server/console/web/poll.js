// Keeps the state fresh while the tab is visible.

import { asFailure, call } from "./api.js";
import { change, events, state } from "./state.js";

const INTERVAL_MS = 2000;
/** A slow server is asked less often: the wait after a refresh is this many times as long as the refresh took. */
const REST = 4;
const MAX_REST_MS = 15_000;

/**
 * @param {() => Promise<unknown>} refresh Fetches the data of the current view.
 * @returns {Promise<number>} How many milliseconds to wait before the next refresh.
 */
async function turn(refresh) {
  const began = performance.now();
  try {
    if (!state.identity) change({ identity: await call("GET", "whoami"), failure: undefined });
    await refresh();
    change({ failure: undefined });
    return Math.max(INTERVAL_MS, Math.min(REST * (performance.now() - began), MAX_REST_MS));
  } catch (error) {
    const failure = asFailure(error);
    change({ failure });
    if (failure.code === "unauthorized") return Infinity;
    return INTERVAL_MS + 1000 * Number(failure.context?.retry_after_seconds ?? 0);
  }
}

/** @param {() => Promise<unknown>} refresh */
export async function poll(refresh) {
  let wake = () => {};
  const hurry = () => wake();
  events.addEventListener("stale", hurry);
  document.addEventListener("visibilitychange", hurry);
  for (;;) {
    // This is set up before the refresh, so that a request for another refresh is not missed while this one runs.
    const woken = new Promise((resolve) => (wake = () => resolve(undefined)));
    const rest = document.hidden ? Infinity : await turn(refresh);
    const timer = rest < Infinity ? setTimeout(wake, rest) : undefined;
    await woken;
    clearTimeout(timer);
  }
}
