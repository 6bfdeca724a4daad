// The dialogs and toasts that appear over the page.

import { byId, create, h } from "./dom.js";
import { explanation } from "./views/parts.js";

/** @import { Child } from "./dom.js" */
/** @import { Problem } from "./types.js" */

const NOTICE_MS = 8000;
const MAX_TOASTS = 4;

/**
 * Shows a dialog with a form. Resolves to the form's fields, or to nothing if the user cancels.
 * @param {{title: string, confirm: string, dangerous?: boolean}} question
 * @param {Child[]} content
 * @returns {Promise<FormData | undefined>}
 */
export function ask({ title, confirm, dangerous }, ...content) {
  return new Promise((resolve) => {
    /** @param {SubmitEvent & {target: HTMLFormElement}} event */
    const onsubmit = (event) => {
      event.preventDefault();
      resolve(new FormData(event.target));
      dialog.close();
    };
    const buttons = h(
      "footer",
      {},
      h("button", { type: "button", autofocus: dangerous, onclick: () => dialog.close() }, "Cancel"),
      h("button", { class: dangerous ? "destructive" : "primary" }, confirm),
    );
    const form = h("form", { onsubmit }, h("h2", {}, title), ...content, buttons);
    const onclose = () => (dialog.remove(), resolve(undefined));
    const dialog = /** @type {HTMLDialogElement} */ (create(h("dialog", { "aria-label": title, onclose }, form)));
    document.body.append(dialog);
    dialog.showModal();
  });
}

/**
 * Shows a toast. A message goes away by itself, and a problem stays until it is dismissed.
 * @param {string | Problem} news
 */
export function tell(news) {
  const good = typeof news === "string";
  const dismiss = h("button", { class: "quiet", "aria-label": "Dismiss", onclick: () => toast.remove() }, "×");
  const toast = create(
    h("div", { class: "toast", role: good ? "status" : "alert" }, good ? h("p", {}, news) : explanation(news), dismiss),
  );
  const toasts = byId("toasts");
  toasts.append(toast);
  if (toasts.childElementCount > MAX_TOASTS) toasts.firstElementChild?.remove();
  if (good) setTimeout(() => toast.remove(), NOTICE_MS);
}
