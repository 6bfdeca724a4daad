// Lays sandboxes out as the trees that their forks make.

/** @import { Sandbox } from "./types.js" */
/** @typedef {{id: string, name?: string, parent?: string}} Kin */
/**
 * @typedef {object} Row
 * @property {Kin} kin
 * @property {Sandbox} [sandbox] There is none for an ancestor that has ended.
 * @property {boolean[]} rails For each level below the root, down to its own: whether a later sibling follows there.
 * @property {boolean} forked
 */

/**
 * Returns the sandboxes and all their known ancestors, oldest first. The server forgets one that has ended, and with it
 * whose child that was, so each list builds on the last.
 * @param {Kin[]} known
 * @param {Sandbox[]} sandboxes
 * @returns {Kin[]}
 */
export function remember(known, sandboxes) {
  const all = new Map([...known, ...sandboxes].map(({ id, name, parent }) => [id, { id, name, parent }]));
  return withAncestors(all, sandboxes);
}

/**
 * @param {Map<string, Kin>} all It gains the parents that it lacks.
 * @param {Kin[]} some
 */
function withAncestors(all, some) {
  const wanted = new Set(some.map(({ id }) => id));
  for (const id of wanted) {
    if (!all.has(id)) all.set(id, { id });
    const parent = all.get(id)?.parent;
    if (parent) wanted.add(parent);
  }
  return [...all.values()].filter(({ id }) => wanted.has(id));
}

/**
 * Returns the sandboxes that match and their ancestors, each before its children.
 * @param {Kin[]} family As remember gives it.
 * @param {Sandbox[]} sandboxes
 * @param {string} filter
 * @returns {Row[]}
 */
export function layOut(family, sandboxes, filter = "") {
  const sought = filter.trim().toLowerCase();
  const matching = sandboxes.filter(({ id, name, phase, image, org, workspace, metadata = {} }) =>
    [id, name, phase, image, org, workspace, ...Object.values(metadata)].some((text) =>
      text?.toLowerCase().includes(sought),
    ),
  );
  /** @type {Map<string | undefined, Kin[]>} */
  const children = new Map();
  for (const kin of withAncestors(new Map(family.map((kin) => [kin.id, kin])), matching)) {
    children.set(kin.parent, [...(children.get(kin.parent) ?? []), kin]);
  }
  const live = new Map(sandboxes.map((sandbox) => [sandbox.id, sandbox]));
  /** @type {(kin: Kin, rails: boolean[]) => Row[]} */
  const descend = (kin, rails) => {
    const own = children.get(kin.id) ?? [];
    const row = { kin, sandbox: live.get(kin.id), rails, forked: own.length > 0 };
    return [row, ...own.flatMap((child, i) => descend(child, [...rails, i < own.length - 1]))];
  };
  return (children.get(undefined) ?? []).flatMap((root) => descend(root, []));
}
