// The dock: a panel of terminals, one in each tab. It stays open below whichever view is shown.

import { byId, create, h, patch } from "./dom.js";
import { titleOf } from "./format.js";
import { Session } from "./terminal/session.js";
import { explanation } from "./views/parts.js";

/** @import { Sandbox } from "./types.js" */

/** @type {Map<number, Session>} */
const sessions = new Map();
/** @type {Session | undefined} */
let shown;
let opened = 0;

const [dock, bar] = [byId("dock"), create(h("div"))];
dock.append(bar);

// Ask before the page closes, because that ends its shells. Ctrl-W is easily typed into a terminal by habit.
addEventListener("beforeunload", (event) => {
  if ([...sessions.values()].some(({ outcome }) => !outcome)) event.preventDefault();
});

/** @param {Sandbox} sandbox */
export function openTerminal(sandbox) {
  const session = new Session(sandbox.id, titleOf(sandbox), render);
  sessions.set(opened++, session);
  dock.append(session.view.element);
  show(session);
  session.connect();
}

export const closeTerminals = () => [...sessions.keys()].forEach(close);

/** @param {Session | undefined} session */
function show(session) {
  shown = session;
  render();
  session?.view.focus();
}

/** @param {number} key */
function close(key) {
  const session = sessions.get(key);
  sessions.delete(key);
  session?.close();
  show(session === shown ? [...sessions.values()].at(-1) : shown);
}

/** @param {[number, Session]} entry */
function tab([key, session]) {
  const { title, outcome } = session;
  return h(
    "div",
    { key, class: `tab ${outcome ? "ended" : ""}`, "aria-current": session === shown && "true" },
    h("button", { class: "quiet", onclick: () => show(session) }, title),
    h("button", { class: "quiet", "aria-label": `Close the terminal of ${title}`, onclick: () => close(key) }, "×"),
  );
}

function render() {
  dock.hidden = !shown;
  for (const session of sessions.values()) session.view.element.hidden = session !== shown;
  const outcome = shown?.outcome;
  const onclick = () => (dock.classList.toggle("large"), show(shown));
  patch(
    bar,
    h(
      "header",
      {},
      [...sessions].map(tab),
      h("span", { class: "hint" }, "Shift-Tab leaves the terminal"),
      h("button", { class: "quiet", onclick }, dock.classList.contains("large") ? "Shrink" : "Enlarge"),
    ),
    outcome &&
      h("div", { class: "outcome", role: "status" }, typeof outcome === "string" ? outcome : explanation(outcome)),
  );
}
