// All that the page shows. Views read it, and whoever changes it calls change.

/** @import { Failure } from "./api.js" */
/** @import { Kin } from "./forest.js" */
/** @import * as api from "./types.js" */

/**
 * @typedef {object} State
 * @property {api.Identity} [identity] There is none until the server has accepted a token.
 * @property {Failure} [failure] Why the last refresh failed.
 * @property {string} filter
 * @property {Set<string>} busy The actions under way, each as its name and a sandbox's id.
 * @property {api.Sandbox[]} [sandboxes]
 * @property {Kin[]} family
 * @property {api.Metering} [metering]
 * @property {Map<string, api.Network>} networks By sandbox, the longest unasked first.
 * @property {{of: string, list: api.Checkpoint[]}} [checkpoints]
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

/** `change` follows each change of the state, and `stale` asks for a refresh. */
export const events = new EventTarget();

/** @param {Partial<State>} changes */
export function change(changes = {}) {
  Object.assign(state, changes);
  if (changes.family) sessionStorage.setItem("family", JSON.stringify(changes.family));
  events.dispatchEvent(new Event("change"));
}

export const refreshNow = () => events.dispatchEvent(new Event("stale"));

/** The fragment says what is shown: a view, an item of that, and a part of the item. */
export function place() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  return { view: fragment.get("view") ?? "sandboxes", item: fragment.get("item"), part: fragment.get("part") };
}

/** @param {{view: string, item?: string, part?: string}} target */
export const linkTo = (target) => `#${new URLSearchParams(target)}`;

/** A selection is no step of the browser's history. */
export const select = (/** @type {string} */ item) => location.replace(linkTo({ view: place().view, item }));
