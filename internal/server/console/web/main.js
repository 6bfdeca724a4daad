// The console's entry point. It draws the header and the current view, and starts polling.

import { token } from "./api.js";
import { closeTerminals } from "./dock.js";
import { byId, h, patch } from "./dom.js";
import { loadDenials, loadPools, loadSandboxes, loadWorkspaces } from "./load.js";
import { poll } from "./poll.js";
import { change, events, linkTo, currentLocation, refreshNow, state } from "./state.js";
import { denialsView } from "./views/denials.js";
import { brand, explanation } from "./views/parts.js";
import { poolsView } from "./views/pools.js";
import { sandboxesView } from "./views/sandboxes.js";
import { signInView, signOut } from "./views/signin.js";
import { workspacesView } from "./views/workspaces.js";

const SANDBOXES = { view: "sandboxes", title: "Sandboxes", load: loadSandboxes, draw: sandboxesView };
const VIEWS = [
  SANDBOXES,
  { view: "pools", title: "Pools", load: loadPools, draw: poolsView },
  { view: "denials", title: "Denied egress", load: loadDenials, draw: denialsView },
  { view: "workspaces", title: "Workspaces", load: loadWorkspaces, draw: workspacesView },
];

const shownView = () => VIEWS.find(({ view }) => view === currentLocation().view) ?? SANDBOXES;

/** Takes the secret of a link from `mitos console` out of the address bar. Returns whether the link had a secret. */
function takeSecret() {
  const secret = new URLSearchParams(location.hash.slice(1)).get("secret");
  if (!secret) return false;
  history.replaceState(null, "", location.pathname);
  // Only on loopback. On a shared server, a stranger's link could otherwise sign the user in as that stranger.
  if (["127.0.0.1", "localhost"].includes(location.hostname)) token.set(secret);
  return true;
}

function header() {
  const { identity, failure } = state;
  const caller = identity?.key ? [identity.key.org, identity.key.name].filter(Boolean).join(" · ") : "operator";
  const links = VIEWS.map(({ view, title }) =>
    h("a", { href: linkTo({ view }), "aria-current": view === shownView().view && "page" }, title),
  );
  return h(
    "header",
    { class: "top" },
    brand(),
    h("nav", { "aria-label": "Views" }, links),
    identity && h("span", { class: `pulse ${failure ? "away" : ""}` }, failure ? "Not updating" : "Live"),
    identity && h("span", { class: "caller" }, caller),
    token.get() && h("button", { class: "quiet", onclick: signOut }, "Sign out"),
  );
}

function render() {
  const { identity, failure } = state;
  if (failure?.code === "unauthorized") {
    closeTerminals();
    patch(byId("page"), signInView(failure));
    return;
  }
  const { view, title, draw } = shownView();
  document.title = `${title} · mitos`;
  patch(
    byId("page"),
    header(),
    failure && h("div", { class: "banner", role: "alert" }, explanation(failure)),
    h("main", { key: view, class: view }, (identity && draw()) ?? (!failure && h("p", { class: "empty" }, "Loading…"))),
  );
}

events.addEventListener("change", render);
addEventListener("hashchange", () => {
  // A new link to the same port may lead to another server.
  if (takeSecret()) return location.reload();
  change();
  refreshNow();
});
takeSecret();
void poll(() => shownView().load());
