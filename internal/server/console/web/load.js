// Fetches the data of each view. One refresh makes only a few requests, however many sandboxes there are.

import { asFailure, call, revisionsPath, sandboxPath } from "./api.js";
import { remember } from "./forktree.js";
import { change, currentLocation, state } from "./state.js";

/** @import { Sandbox } from "./types.js" */

/** The time between calls for metering. That is the most expensive call, because the server measures each VM. */
const METERING_MS = 6000;
const NETWORKS_PER_REFRESH = 16;

let meteredAt = -Infinity;

/**
 * Returns nothing for an item that is gone. An item that was listed a moment ago may have ended since.
 * @param {string} path
 */
async function getIfThere(path) {
  try {
    return await call("GET", path);
  } catch (error) {
    if (!["not_found", "sandbox_lost"].includes(asFailure(error).code)) throw error;
  }
}

async function listSandboxes() {
  /** @type {{sandboxes: Sandbox[]}} */
  const { sandboxes } = await call("GET", "sandboxes");
  const ids = new Set(sandboxes.map(({ id }) => id));
  if (ids.size !== state.sandboxes?.length || state.sandboxes.some(({ id }) => !ids.has(id))) meteredAt = -Infinity;
  const networks = new Map([...state.networks].filter(([id]) => ids.has(id)));
  change({ sandboxes, networks, family: remember(state.family, sandboxes) });
  return sandboxes;
}

async function meter() {
  if (performance.now() - meteredAt < METERING_MS) return;
  state.metering = await call("GET", "metering");
  meteredAt = performance.now();
}

/** @param {string} id */
async function loadNetwork(id) {
  const network = await getIfThere(`${sandboxPath(id)}/network`);
  state.networks.delete(id);
  state.networks.set(id, network ?? { allow: [], denials: [] });
}

/** @param {string} id */
async function loadCheckpoints(id) {
  state.checkpoints = { of: id, list: (await getIfThere(`${sandboxPath(id)}/checkpoints`))?.checkpoints ?? [] };
}

/** Unless a sandbox is paused, a `reason` means it is lost or its node is silent. Calls about it would then fail. */
const isReachable = (/** @type {Sandbox} */ { phase, reason }) => phase === "Paused" || !reason;

export async function loadSandboxes() {
  const selected = (await listSandboxes()).filter(isReachable).find(({ id }) => id === currentLocation().item);
  await Promise.all([meter(), selected && loadNetwork(selected.id), selected && loadCheckpoints(selected.id)]);
}

export async function loadPools() {
  state.pools = (await call("GET", "pools")).pools;
  await meter();
}

/** Returns the running sandboxes. Only they can have denials. */
export const running = () => (state.sandboxes ?? []).filter(({ phase, reason }) => phase === "Ready" && !reason);

/** Denials take one request for each sandbox. So each refresh asks about only the few that have waited longest. */
export async function loadDenials() {
  await listSandboxes();
  const ids = new Set(running().map(({ id }) => id));
  const due = [
    ...[...ids].filter((id) => !state.networks.has(id)),
    ...[...state.networks.keys()].filter((id) => ids.has(id)),
  ];
  await Promise.all(due.slice(0, NETWORKS_PER_REFRESH).map(loadNetwork));
}

export const shownWorkspace = () =>
  state.workspaces?.find(({ name }) => name === currentLocation().item) ?? state.workspaces?.[0];

export async function loadWorkspaces() {
  state.workspaces = (await call("GET", "workspaces")).workspaces;
  const [name, { part }] = [shownWorkspace()?.name, currentLocation()];
  if (!name) return;
  change({ revisions: { of: name, list: (await getIfThere(revisionsPath(name)))?.revisions ?? [] } });
  // A revision never changes, so its diff is fetched again only after a failure that may be temporary.
  const { of, result } = state.diff ?? {};
  if (!part || (of === part && !(result instanceof Error && result.code !== "forbidden"))) return;
  state.diff = {
    of: part,
    result: await call("GET", `${revisionsPath(name)}/${encodeURIComponent(part)}/diff`).catch(asFailure),
  };
}
