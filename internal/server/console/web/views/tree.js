// The fork tree. Each row draws its own slice of the branches.

import { h } from "../dom.js";
import { bytes, titleOf } from "../format.js";
import { select } from "../state.js";
import { badge, bar, when } from "./parts.js";

/** @import { Row } from "../forktree.js" */
/** @import { Usage } from "../types.js" */

const HEIGHT = 36;
const MARGIN = 8;
const MAX_STEP = 24;
/** The levels of a deep tree are drawn closer together, so that its branches fit in this many pixels. */
const MAX_WIDTH = 240;

/**
 * @param {Row} row
 * @param {number} step
 */
function branches({ rails, forked, sandbox }, step) {
  const xOf = (/** @type {number} */ level) => MARGIN + level * step;
  const [x, y, from] = [xOf(rails.length), HEIGHT / 2, xOf(rails.length - 1)];
  const strokes = rails.map((goesOn, level) => (goesOn ? `M${xOf(level)} 0V${HEIGHT}` : ""));
  if (rails.length > 0) strokes.push(`M${from} 0V4Q${from} ${y} ${from + step * 0.6} ${y}H${x}`);
  if (forked) strokes.push(`M${x} ${y}V${HEIGHT}`);
  return h(
    "svg",
    { width: x + MARGIN, height: HEIGHT, "aria-hidden": "true" },
    h("path", { d: strokes.join("") }),
    h("circle", { cx: x, cy: y, r: 5, class: sandbox?.phase.toLowerCase() ?? "ended" }),
  );
}

/**
 * @param {Usage | undefined} usage
 * @param {number} scale
 */
function memory(usage, scale) {
  if (!usage?.unique_memory_bytes) return h("span", { class: "memory" });
  const { shared_memory_bytes: shared, unique_memory_bytes: unique } = usage;
  const title = `${bytes(shared)} shared, ${bytes(unique)} unique`;
  return h(
    "span",
    { class: "memory", title },
    bar(scale, { shared, unique }),
    h("span", {}, `${bytes(shared)} + `, h("b", {}, bytes(unique))),
  );
}

/** @param {KeyboardEvent & {currentTarget: HTMLElement, target: HTMLElement}} event */
function onkeydown(event) {
  const items = /** @type {HTMLElement[]} */ ([...event.currentTarget.children]);
  const at = items.indexOf(event.target);
  const level = (/** @type {HTMLElement | undefined} */ item) => Number(item?.ariaLevel);
  const next = {
    ArrowDown: at + 1,
    ArrowUp: at - 1,
    ArrowLeft: items.findLastIndex((item, i) => i < at && level(item) < level(event.target)),
    ArrowRight: level(items[at + 1]) > level(event.target) ? at + 1 : at,
    Home: 0,
    End: items.length - 1,
    Enter: at,
  }[event.key];
  if (next === undefined || event.altKey) return;
  event.preventDefault();
  items[next]?.focus();
  items[next]?.click();
}

/**
 * @param {Row[]} rows
 * @param {Map<string, Usage>} usage
 * @param {string | null} selected
 */
export function tree(rows, usage, selected) {
  const step = Math.min(MAX_STEP, MAX_WIDTH / Math.max(...rows.map(({ rails }) => rails.length)));
  const scale = Math.max(...[...usage.values()].map((one) => one.shared_memory_bytes + one.unique_memory_bytes));
  const entry = rows.find(({ node }) => node.id === selected) ?? rows[0];
  const items = rows.map((row) => {
    const { node, sandbox } = row;
    const props = {
      key: node.id,
      role: "treeitem",
      class: sandbox ? undefined : "ended",
      tabindex: row === entry ? 0 : -1,
      "aria-level": row.rails.length + 1,
      "aria-selected": String(node.id === selected),
      onclick: () => select(node.id),
    };
    return h(
      "div",
      props,
      branches(row, step),
      h(
        "span",
        { class: "title" },
        h("span", { class: node.name ? "name" : "id" }, titleOf(node)),
        sandbox?.phase !== "Ready" && badge(sandbox?.phase ?? "Ended"),
        !node.parent && sandbox && h("span", { class: "note" }, sandbox.image),
      ),
      memory(usage.get(node.id), scale),
      sandbox ? when(sandbox.created_at) : h("time"),
    );
  });
  return h("div", { role: "tree", "aria-label": "Fork tree", onkeydown }, items);
}
