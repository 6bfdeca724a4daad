// Fetches the data of each view. One refresh makes only a few requests, however many sandboxes there are.

import { asFailure, call, revisionsPath, sandboxPath } from "./api.js";
import { remember } from "./forktree.js";
import { change, currentLocation, state } from "./state.js";

/** @import { Sandbox } from "./types.js" */

/** The time between calls for metering. That is the most expensive call, because the server measures each VM. */
const METERING_MS = 6000;
const NETWORKS_PER_REFRESH = 16;

let meteredAt = -Infinity;

/** The errors that concern only one item. It may have ended since it was listed, or its VM or node may be out of reach. */
const ITEM_ERRORS = ["not_found", "sandbox_lost", "unreachable"];

/**
 * Fetches an item. For one of ITEM_ERRORS it returns `{ problem }`, so that the rest of the view still loads.
 * @param {string} path
 */
async function getItem(path) {
  try {
    return await call("GET", path);
  } catch (error) {
    const problem = asFailure(error);
    if (!ITEM_ERRORS.includes(problem.code)) throw error;
    return { problem };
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
  const network = await getItem(`${sandboxPath(id)}/network`);
  state.networks.delete(id);
  state.networks.set(id, network.problem ? { allow: [], denials: [], unavailable: "not known" } : network);
}

/** @param {string} id */
async function loadCheckpoints(id) {
  const { checkpoints, problem } = await getItem(`${sandboxPath(id)}/checkpoints`);
  state.checkpoints = { of: id, list: checkpoints ?? [], problem };
}

export async function loadSandboxes() {
  const selected = (await listSandboxes()).find(({ id }) => id === currentLocation().item);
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
  change({ revisions: { of: name, list: (await getItem(revisionsPath(name))).revisions ?? [] } });
  // A revision never changes, so its diff is fetched again only after a failure that may be temporary.
  const { of, result } = state.diff ?? {};
  if (!part || (of === part && !(result instanceof Error && result.code !== "forbidden"))) return;
  state.diff = {
    of: part,
    result: await call("GET", `${revisionsPath(name)}/${encodeURIComponent(part)}/diff`).catch(asFailure),
  };
}
