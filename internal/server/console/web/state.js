// All the data that the page shows. Views read it. Code that modifies it must call `change`, which redraws the page.

/** @import { Failure } from "./api.js" */
/** @import { TreeNode } from "./forktree.js" */
/** @import * as api from "./types.js" */

/**
 * @typedef {object} State
 * @property {api.Identity} [identity] Missing until the server has accepted a token.
 * @property {Failure} [failure] Why the last refresh failed.
 * @property {string} filter
 * @property {Set<string>} busy The actions in progress, each as "ROUTE SANDBOX_ID".
 * @property {api.Sandbox[]} [sandboxes]
 * @property {TreeNode[]} family The sandboxes and their ancestors, including ancestors that have ended.
 * @property {api.Metering} [metering]
 * @property {Map<string, api.Network>} networks By sandbox id. The least recently fetched comes first.
 * @property {{of: string, list: api.Checkpoint[], problem?: api.Problem}} [checkpoints]
 * @property {api.Pool[]} [pools]
 * @property {api.Workspace[]} [workspaces]
 * @property {{of: string, list: api.Revision[]}} [revisions]
 * @property {{of: string, result: api.Diff | Failure}} [diff]
 */

/** @type {State} */
export const state = {
  filter: "",
  busy: new Set(),
  family: JSON.parse(sessionStorage.getItem("family") ?? "[]"),
  networks: new Map(),
};

/** Emits `change` after each change of the state, and `stale` to ask for a refresh. */
export const events = new EventTarget();

/** @param {Partial<State>} changes */
export function change(changes = {}) {
  Object.assign(state, changes);
  if (changes.family) sessionStorage.setItem("family", JSON.stringify(changes.family));
  events.dispatchEvent(new Event("change"));
}

export const refreshNow = () => events.dispatchEvent(new Event("stale"));

/** Returns what the URL's fragment says to show: a view, an item in that view, and a part of that item. */
export function currentLocation() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  return { view: fragment.get("view") ?? "sandboxes", item: fragment.get("item"), part: fragment.get("part") };
}

/** @param {{view: string, item?: string, part?: string}} target */
export const linkTo = (target) => `#${new URLSearchParams(target)}`;

/** Selects an item of the current view, without adding an entry to the browser's history. */
export const select = (/** @type {string} */ item) => location.replace(linkTo({ view: currentLocation().view, item }));

/** Returns a sandbox's checkpoints, oldest first. They are loaded only for the selected sandbox. */
export const checkpointsOf = (/** @type {{id: string}} */ { id }) =>
  state.checkpoints?.of === id ? state.checkpoints.list : [];
