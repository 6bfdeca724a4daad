// The view "Workspaces": each workspace's history, and the changes of the selected revision.

import { h } from "../dom.js";
import { bytes, counted } from "../format.js";
import { shownWorkspace } from "../load.js";
import { linkTo, currentLocation, state } from "../state.js";
import { badge, emptyState, explanation, when } from "./parts.js";

/** @import { Revision } from "../types.js" */

const MAX_REVISIONS = 500;
const MAX_PATHS = 200;

/** @param {string} id */
function changes(id) {
  if (state.diff?.of !== id) return h("p", { class: "note" }, "Loading…");
  const diff = state.diff.result;
  if (diff instanceof Error) return explanation(diff);
  const paths = /** @type {const} */ (["added", "changed", "removed"]).flatMap((kind) =>
    diff[kind].map((path) => ({ kind, path })),
  );
  const shown = paths.slice(0, MAX_PATHS).map(({ kind, path }) => h("li", {}, badge(kind), h("code", {}, path)));
  const rest = paths.length - shown.length;
  const note =
    rest > 0 ? `and ${rest} more, which mitos ws diff lists` : paths.length === 0 && "The same files as its parent.";
  return h("ul", { class: "changes" }, shown, note && h("li", { class: "note" }, note));
}

/**
 * @param {string} item The workspace's name.
 * @param {Revision} revision
 * @param {Revision | undefined} below The revision that is listed next.
 */
function entry(item, revision, below) {
  const { id, parent, phase, message, lineage, files, size_bytes, push } = revision;
  const open = currentLocation().part === id;
  const notes = [
    lineage.replace(/^fromClaim:/, "from sandbox ").replace(/^fromWorkspaceRevision:/, "from revision "),
    parent && parent !== below?.id && `builds on ${parent}`,
    `${counted(files, "file")}, ${bytes(size_bytes)}`,
    push && !push.error && `pushed to ${push.branch}`,
    push?.notice,
  ];
  const summary = h(
    "a",
    { href: linkTo({ view: "workspaces", item, ...(!open && { part: id }) }), "aria-expanded": String(open) },
    h(
      "span",
      { class: "title" },
      h("span", { class: message ? "name" : "note" }, message ?? "No message"),
      revision.head && badge("Head"),
      revision.resumable && badge("Resumable", "ready"),
      phase !== "Committed" && badge(phase, "paused"),
    ),
    when(revision.created_at),
    h("span", { class: "note" }, h("code", {}, id), ` · ${notes.filter(Boolean).join(" · ")}`),
  );
  return h(
    "li",
    { key: id, class: revision.head ? "head" : undefined },
    summary,
    push?.error && explanation(push.error),
    open && changes(id),
  );
}

/** @param {string} name */
function history(name) {
  if (state.revisions?.of !== name) return h("p", { class: "empty" }, "Loading…");
  const { list } = state.revisions;
  if (list.length === 0)
    return h(
      "p",
      { class: "empty" },
      "No revisions yet. Make one with ",
      h("code", {}, "mitos ws commit SANDBOX"),
      ".",
    );
  return [
    h(
      "ol",
      { class: "history" },
      list.slice(0, MAX_REVISIONS).map((revision, i) => entry(name, revision, list[i + 1])),
    ),
    list.length > MAX_REVISIONS &&
      h("footer", { class: "note" }, "For older ones: ", h("code", {}, "mitos ws log WORKSPACE")),
  ];
}

export function workspacesView() {
  const [{ workspaces }, shown] = [state, shownWorkspace()];
  if (!workspaces) return undefined;
  if (!shown) {
    const command = "mitos ws create notes\nmitos run --workspace notes 'date > today'";
    return emptyState("No workspaces yet", "A workspace keeps versioned files after its sandbox has ended.", command);
  }
  const links = workspaces.map(({ name, revisions }) =>
    h(
      "a",
      { key: name, href: linkTo({ view: "workspaces", item: name }), "aria-current": name === shown.name && "true" },
      h("span", { class: "name" }, name),
      h("span", { class: "note" }, counted(revisions, "revision")),
    ),
  );
  return [
    h("nav", { class: "card", "aria-label": "Workspaces" }, links),
    h("section", { class: "card" }, h("header", {}, h("h2", {}, `History of ${shown.name}`)), history(shown.name)),
  ];
}
