// The panel that describes the selected sandbox, and has its buttons.

import { boot, checkpoint, fork, rollBack, terminate } from "../actions.js";
import { openTerminal } from "../dock.js";
import { h } from "../dom.js";
import { bytes, sentence, titleOf } from "../format.js";
import { checkpointsOf, linkTo, state } from "../state.js";
import { badge, explanation, when } from "./parts.js";

/** @import { Child } from "../dom.js" */
/** @import { Sandbox, Usage } from "../types.js" */

const LATEST = 5;

/** @typedef {{label: string, route: string, act: (sandbox: Sandbox) => unknown, tone?: string}} Button */

/** @type {Button[]} */
const LIVE_BUTTONS = [
  { label: "Terminal", route: "pty", act: openTerminal },
  { label: "Fork", route: "fork", act: fork, tone: "primary" },
  { label: "Checkpoint", route: "checkpoints", act: checkpoint },
];
const BOOT = { label: "Boot from disks", route: "resume", act: boot, tone: "primary" };
const ROLL_BACK = { label: "Roll back", route: "rollback", act: rollBack };
const TERMINATE = { label: "Terminate", route: "terminate", act: terminate, tone: "danger" };

/** Returns why the server cannot reach a sandbox's files, as when its node is gone. Returns nothing if it can. */
const problemOf = (/** @type {Sandbox} */ { id }) =>
  state.checkpoints?.of === id ? state.checkpoints.problem : undefined;

/** Reports whether a sandbox is lost, and the server is known to have its disks. */
const isRecoverable = (/** @type {Sandbox} */ sandbox) =>
  sandbox.phase === "Lost" && state.checkpoints?.of === sandbox.id && !problemOf(sandbox);

/**
 * @param {Sandbox} sandbox
 * @returns {Button[]}
 */
function buttonsFor(sandbox) {
  if (sandbox.phase !== "Lost") return [...LIVE_BUTTONS, TERMINATE];
  if (!isRecoverable(sandbox)) return [TERMINATE];
  return checkpointsOf(sandbox).length > 0 ? [BOOT, ROLL_BACK, TERMINATE] : [BOOT, TERMINATE];
}

/**
 * Says what is wrong with a sandbox, and what is left of it.
 * @param {Sandbox} sandbox
 */
function trouble(sandbox) {
  const problem = problemOf(sandbox);
  if (problem && sandbox.reason) return h("div", { class: "refusal" }, explanation(problem));
  const kept = "Its disks are kept for a limited time. A boot brings back its files, but not its processes.";
  return [
    sandbox.reason && h("p", { class: "refusal" }, sentence(sandbox.reason)),
    isRecoverable(sandbox) && h("p", { class: "note" }, kept),
  ];
}

/** @param {Sandbox} sandbox */
function buttons(sandbox) {
  const key = state.identity?.key;
  const refused = key && !key.scopes?.includes("sandboxes");
  const all = buttonsFor(sandbox).map(({ label, route, act, tone }) => {
    const busy = state.busy.has(`${route} ${sandbox.id}`);
    // This uses aria-disabled, because a button that is really disabled would lose the focus.
    const off = (refused || busy) && "true";
    const onclick = () => off || act(sandbox);
    return h("button", { key: route, class: tone, "aria-disabled": off, "aria-busy": busy && "true", onclick }, label);
  });
  return [
    h("div", { class: "buttons" }, all),
    refused &&
      h(
        "p",
        { class: "refusal" },
        "This key can only read. The buttons need a key with the scope ",
        h("code", {}, "sandboxes"),
        ".",
      ),
  ];
}

/** @param {[string, Child][]} pairs */
const facts = (pairs) =>
  h(
    "dl",
    {},
    pairs.map(([name, value]) => value && h("div", { key: name }, h("dt", {}, name), h("dd", {}, value))),
  );

/**
 * Returns a section that lists the newest few items, or nothing if there are none.
 * @param {string} title
 * @param {import("../dom.js").View[] | undefined} items Oldest first.
 */
function latest(title, items) {
  if (!items?.length) return undefined;
  const more = items.length > LATEST && h("li", { class: "note" }, `and ${items.length - LATEST} more`);
  return h(
    "section",
    { key: title, "aria-label": title },
    h("h3", {}, title),
    h("ul", {}, items.slice(-LATEST).reverse(), more),
  );
}

/**
 * @param {Sandbox} sandbox
 * @param {Usage} [usage]
 */
function about(sandbox, usage) {
  const { id, name, phase, workspace, expires_at, metadata } = sandbox;
  const network = state.networks.get(id);
  return [
    h("header", {}, h("h2", {}, titleOf(sandbox)), badge(phase)),
    h("div", { key: "buttons" }, buttons(sandbox), trouble(sandbox)),
    facts([
      ["Id", name && h("code", {}, id)],
      ["Org", !state.identity?.key && sandbox.org],
      ["Image", sandbox.image],
      ["Size", sandbox.cpu > 0 && `${sandbox.cpu} vCPU · ${sandbox.memory} · ${sandbox.isolation}`],
      ["Unique", usage && `${bytes(usage.unique_memory_bytes)} memory · ${bytes(usage.unique_disk_bytes)} disk`],
      ["Expires", expires_at && when(expires_at)],
      ["Workspace", workspace && h("a", { href: linkTo({ view: "workspaces", item: workspace }) }, workspace)],
      ["Secrets", sandbox.secrets?.join(", ")],
      ["May reach", network && (network.unavailable ?? (network.allow?.join(", ") || "nothing"))],
    ]),
    latest(
      "Denied egress",
      network?.denials.map(({ target, reason, count }) =>
        h("li", { title: reason }, h("code", {}, target), h("span", { class: "note" }, `${count}×`)),
      ),
    ),
    latest(
      "Checkpoints",
      checkpointsOf(sandbox).map(({ id, created_at }) => h("li", { key: id }, h("code", {}, id), when(created_at))),
    ),
    metadata && h("section", {}, h("h3", {}, "Metadata"), facts(Object.entries(metadata))),
  ];
}

/**
 * @param {string | null} id
 * @param {Map<string, Usage>} usage
 */
export function details(id, usage) {
  const sandbox = state.sandboxes?.find((one) => one.id === id);
  const hint = id
    ? "This sandbox has ended."
    : "Select a sandbox to open a terminal, fork, checkpoint or terminate it.";
  return h(
    "aside",
    { class: "card details", "aria-label": "Selected sandbox" },
    sandbox ? about(sandbox, usage.get(sandbox.id)) : h("p", { class: "empty" }, hint),
  );
}
