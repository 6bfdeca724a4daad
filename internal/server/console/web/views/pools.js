// The view "Pools": how full each pool is, and what its spares cost.

import { h } from "../dom.js";
import { bytes, counted } from "../format.js";
import { state } from "../state.js";
import { badge, bar, emptyState, explanation, figure, table } from "./parts.js";

/** @import { Pool } from "../types.js" */

/** @param {Pool} pool */
function health({ ready, desired, error }) {
  if (error) return [badge("Failing", "lost"), explanation(error)];
  if (desired === 0) return badge("Empty", "ended");
  return ready < desired ? badge("Filling", "paused") : badge("Warm", "ready");
}

/** @param {Pool} pool */
function row(pool) {
  const { name, template, image, autoscale, ready, desired, in_use } = pool;
  const cells = [
    h("strong", {}, name),
    template ?? image,
    h("span", { class: "gauge" }, bar(Math.max(ready, desired), { ready }), `${ready} of ${desired}`),
    String(in_use),
    autoscale ? `${autoscale.min_warm} to ${autoscale.max_warm}, by demand` : "Fixed",
    health(pool),
  ];
  return { key: name, cells };
}

export function poolsView() {
  const { pools, metering, identity } = state;
  if (!pools) return undefined;
  if (pools.length === 0) {
    return emptyState(
      "No pools yet",
      "A pool keeps spare sandboxes running, so that a create does not wait for one to start.",
      "mitos pool create warm --image python --replicas 2",
    );
  }
  const sum = (/** @type {"ready" | "desired" | "in_use"} */ field) =>
    String(pools.reduce((total, pool) => total + pool[field], 0));
  // Only the operator is told what spares cost.
  const spares = !identity?.key && metering?.spares;
  return [
    h(
      "div",
      { class: "figures" },
      figure("Spares ready", sum("ready"), `of ${sum("desired")} wanted`),
      figure("In use", sum("in_use"), `from ${counted(pools.length, "pool")}`),
      spares &&
        figure(
          "Memory of spares",
          bytes(spares.unique_memory_bytes + spares.shared_memory_bytes),
          "In addition to what sandboxes use",
        ),
    ),
    h(
      "section",
      { class: "card" },
      table(["Pool", "Template or image", "Spares", "In use", "Size", "State"], pools.map(row)),
    ),
  ];
}
