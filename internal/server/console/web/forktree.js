// Arranges sandboxes into the rows of the fork tree, which views/tree.js draws.

/** @import { Sandbox } from "./types.js" */
/** @typedef {{id: string, name?: string, parent?: string}} TreeNode */
/**
 * @typedef {object} Row
 * @property {TreeNode} node
 * @property {Sandbox} [sandbox] Missing for an ancestor that has ended.
 * @property {boolean[]} rails For each level from below the root to this row: whether a later sibling follows there.
 * @property {boolean} forked Whether the row has children.
 */

/**
 * Returns the sandboxes and all their known ancestors, oldest first. The server forgets a sandbox that has ended,
 * and so also forgets its parent's id. So the console keeps the last result, and passes it in as `known`.
 * @param {TreeNode[]} known
 * @param {Sandbox[]} sandboxes
 * @returns {TreeNode[]}
 */
export function remember(known, sandboxes) {
  const all = new Map([...known, ...sandboxes].map(({ id, name, parent }) => [id, { id, name, parent }]));
  return withAncestors(all, sandboxes);
}

/**
 * Returns the nodes in `some` and all their ancestors.
 * @param {Map<string, TreeNode>} all Any parent that is missing from this map is added to it.
 * @param {TreeNode[]} some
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
 * Returns a row for each sandbox that matches the filter, and for its ancestors. Parents precede their children.
 * @param {TreeNode[]} family The result of `remember`.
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
  /** @type {Map<string | undefined, TreeNode[]>} */
  const children = new Map();
  for (const node of withAncestors(new Map(family.map((node) => [node.id, node])), matching)) {
    children.set(node.parent, [...(children.get(node.parent) ?? []), node]);
  }
  const live = new Map(sandboxes.map((sandbox) => [sandbox.id, sandbox]));
  /** @type {(node: TreeNode, rails: boolean[]) => Row[]} */
  const descend = (node, rails) => {
    const own = children.get(node.id) ?? [];
    const row = { node, sandbox: live.get(node.id), rails, forked: own.length > 0 };
    return [row, ...own.flatMap((child, i) => descend(child, [...rails, i < own.length - 1]))];
  };
  return (children.get(undefined) ?? []).flatMap((root) => descend(root, []));
}
