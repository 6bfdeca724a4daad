// The view "Sandboxes": the totals, the fork tree, and the selected sandbox's details.

import { h } from "../dom.js";
import { layOut } from "../forktree.js";
import { bytes, counted } from "../format.js";
import { change, currentLocation, state } from "../state.js";
import { details } from "./details.js";
import { bar, emptyState, figure } from "./parts.js";
import { tree } from "./tree.js";

/** @import { Metering, Sandbox } from "../types.js" */

/** @param {Sandbox[]} sandboxes */
function sandboxCount(sandboxes) {
  const count = (/** @type {string} */ wanted) => sandboxes.filter(({ phase }) => phase === wanted).length;
  const notes = [
    counted(sandboxes.filter(({ parent }) => parent).length, "fork"),
    ...["Paused", "Lost"].filter(count).map((phase) => `${count(phase)} ${phase.toLowerCase()}`),
  ];
  return figure("Sandboxes", String(sandboxes.length), notes.join(" · "));
}

/** @param {Metering} metering */
function memory({ total, sandboxes, committed_memory_bytes: committed, budget_memory_bytes: budget }) {
  const { unique_memory_bytes: unique, shared_memory_bytes: shared } = total;
  const unshared = sandboxes.reduce((sum, usage) => sum + usage.shared_memory_bytes, unique);
  return [
    figure(
      "Memory in use",
      bytes(unique + shared),
      `${bytes(shared)} shared · ${bytes(unique)} unique`,
      bar(unique + shared, { shared, unique }),
    ),
    figure(
      "Saved by sharing",
      bytes(Math.max(0, unshared - unique - shared)),
      `Separate copies would take ${bytes(unshared)}`,
    ),
    // Only the operator is told the host's memory budget.
    budget > 0 && figure("Committed", bytes(committed), `of a budget of ${bytes(budget)}`, bar(budget, { committed })),
  ];
}

export function sandboxesView() {
  const { sandboxes, family, metering, filter } = state;
  if (!sandboxes) return undefined;
  if (sandboxes.length === 0) {
    const command = "id=$(mitos sandbox create)\nmitos sandbox fork $id --replicas 3";
    return emptyState("No sandboxes yet", "Create a sandbox and fork it. The fork tree appears here.", command);
  }
  const usage = new Map(metering?.sandboxes.map((one) => [one.id, one]));
  const rows = layOut(family, sandboxes, filter);
  const { item } = currentLocation();
  const oninput = (/** @type {{target: HTMLInputElement}} */ { target }) => change({ filter: target.value });
  const heading = h(
    "header",
    {},
    h("h2", {}, "Fork tree"),
    h("span", { class: "legend shared" }, "Shared memory"),
    h("span", { class: "legend unique" }, "Unique memory"),
    h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter sandboxes", value: filter, oninput }),
  );
  return [
    h("div", { class: "figures" }, sandboxCount(sandboxes), metering && memory(metering)),
    h(
      "section",
      { class: "card forest" },
      heading,
      rows.length > 0 ? tree(rows, usage, item) : h("p", { class: "empty" }, "No sandbox matches."),
    ),
    details(item, usage),
  ];
}
