// The actions behind a sandbox's buttons: fork, checkpoint, terminate, and the two ways back for a lost sandbox.

import { asFailure, call, sandboxPath } from "./api.js";
import { h } from "./dom.js";
import { counted, relative, titleOf } from "./format.js";
import { ask, tell } from "./overlays.js";
import { change, checkpointsOf, refreshNow, state } from "./state.js";

/** @import { Sandbox } from "./types.js" */

/**
 * Posts a request to one of a sandbox's routes, and shows the outcome. The button looks busy meanwhile.
 * @param {string} route
 * @param {Sandbox} sandbox
 * @param {object} request
 * @param {(reply: any) => string} describe
 */
async function act(route, { id }, request, describe) {
  state.busy.add(`${route} ${id}`);
  change();
  tell(
    await call("POST", `${sandboxPath(id)}/${route}`, request)
      .then(describe)
      .catch(asFailure),
  );
  state.busy.delete(`${route} ${id}`);
  change();
  refreshNow();
}

/** @type {(name: string, label: string) => import("./dom.js").View} */
const checkbox = (name, label) => h("label", { class: "check" }, h("input", { type: "checkbox", name }), label);

/** @param {Sandbox} sandbox */
export async function fork(sandbox) {
  const form = await ask(
    { title: `Fork ${titleOf(sandbox)}`, confirm: "Fork" },
    h("p", {}, "Each child starts with this sandbox's processes, memory and disk, and shares data until it writes."),
    h(
      "label",
      {},
      "Children",
      h("input", { type: "number", name: "replicas", value: 1, min: 1, required: true, autofocus: true }),
    ),
    sandbox.secrets && checkbox("secrets", `Give each child its secrets: ${sandbox.secrets.join(", ")}`),
  );
  if (!form) return;
  const request = { replicas: Number(form.get("replicas")), allow_secret_inheritance: form.has("secrets") };
  await act("fork", sandbox, request, ({ sandboxes, pause_ms }) => {
    return `Forked ${titleOf(sandbox)} into ${counted(sandboxes.length, "child", "children")}. It was frozen for ${Math.round(pause_ms)} ms.`;
  });
}

/** @param {Sandbox} sandbox */
export const checkpoint = (sandbox) =>
  act("checkpoints", sandbox, {}, ({ id }) => `Saved ${titleOf(sandbox)} as checkpoint ${id}.`);

/** @param {Sandbox} sandbox */
export const boot = (sandbox) =>
  act("resume", sandbox, { discard_memory: true }, () => `Booted ${titleOf(sandbox)} from its disks.`);

/** @param {Sandbox} sandbox */
export async function rollBack(sandbox) {
  const choices = checkpointsOf(sandbox)
    .map(({ id, created_at }) => h("option", { value: id }, `${id}, ${relative(created_at)}`))
    .reverse();
  const form = await ask(
    { title: `Roll ${titleOf(sandbox)} back?`, confirm: "Roll back", dangerous: true },
    h("p", {}, "It gets the checkpoint's processes and files. Whatever it wrote after the checkpoint is discarded."),
    h("label", {}, "Checkpoint", h("select", { name: "checkpoint" }, choices)),
  );
  if (!form) return;
  const checkpoint = form.get("checkpoint");
  await act("rollback", sandbox, { checkpoint }, () => `Rolled ${titleOf(sandbox)} back to ${checkpoint}.`);
}

/** @param {Sandbox} sandbox */
export async function terminate(sandbox) {
  const { id, phase, workspace } = sandbox;
  const discarded = phase === "Lost" ? "Its disks are" : "Its processes, memory and disk are";
  const fromDisk = phase === "Lost" ? " The commit has only what the guest had flushed to its disk." : "";
  const form = await ask(
    { title: `Terminate ${titleOf(sandbox)}?`, confirm: "Terminate", dangerous: true },
    h("p", {}, `${discarded} discarded. This cannot be undone.`),
    state.sandboxes?.some(({ parent }) => parent === id) && h("p", {}, "Its forks keep running."),
    workspace && [
      h("p", {}, `Its workspace, ${workspace}, is committed first.${fromDisk}`),
      checkbox("force", "Discard the workspace's changes instead"),
    ],
  );
  if (!form) return;
  await act("terminate", sandbox, { force: form.has("force") }, ({ revision, unchanged, notice }) =>
    [`Terminated ${titleOf(sandbox)}.`, revision && !unchanged && `Committed ${revision.id}.`, notice]
      .filter(Boolean)
      .join(" "),
  );
}
