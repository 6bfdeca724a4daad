// The view "Denied egress": the connections that the allowlists of running sandboxes have refused.

import { h } from "../dom.js";
import { counted, titleOf } from "../format.js";
import { running } from "../load.js";
import { linkTo, state } from "../state.js";
import { emptyState, table, when } from "./parts.js";

const MAX_ROWS = 300;

export function denialsView() {
  const all = running();
  const asked = all.filter(({ id }) => state.networks.has(id));
  const denials = asked
    .flatMap((sandbox) => (state.networks.get(sandbox.id)?.denials ?? []).map((denial) => ({ sandbox, ...denial })))
    .sort((a, b) => Date.parse(b.last_at) - Date.parse(a.last_at));
  if (denials.length === 0) {
    if (!state.sandboxes || asked.length < all.length) return undefined;
    const text = "A sandbox reaches only the hosts that you allow. Its attempts to reach others are listed here.";
    return emptyState("Nothing has been denied", text, "mitos sandbox create --allow pypi");
  }
  const rows = denials.slice(0, MAX_ROWS).map(({ sandbox, target, reason, rule, count, last_at }) => ({
    key: `${sandbox.id} ${target} ${reason}`,
    cells: [
      h("code", {}, target),
      h("a", { href: linkTo({ view: "sandboxes", item: sandbox.id }) }, titleOf(sandbox)),
      reason,
      rule ? h("code", {}, rule) : h("span", { class: "note" }, "No rule can"),
      String(count),
      when(last_at),
    ],
  }));
  const notes = [
    `${rows.length < denials.length ? `The latest ${rows.length} of ` : ""}${counted(denials.length, "denial")}`,
    `${asked.length < all.length ? `${asked.length} of ` : ""}${counted(all.length, "running sandbox", "running sandboxes")}`,
  ];
  return h(
    "section",
    { class: "card" },
    h("header", {}, h("h2", {}, "Denied egress"), h("span", { class: "note" }, notes.join(", from "))),
    table(["Target", "Sandbox", "Why", "Rule that would allow it", "Tries", "Last"], rows),
    h("footer", { class: "note" }, "To add a rule: ", h("code", {}, "mitos sandbox network ID --allow RULE")),
  );
}
