// The form that asks for a token.

import { token } from "../api.js";
import { h } from "../dom.js";
import { sentence } from "../format.js";
import { brand, explanation } from "./parts.js";

/** @import { Failure } from "../api.js" */

/** Reloads the page, so that nothing that was fetched with the old token remains. */
export function signOut() {
  sessionStorage.clear();
  location.reload();
}

/** @param {SubmitEvent & {target: HTMLFormElement}} event */
function signIn(event) {
  event.preventDefault();
  const typed = event.target.querySelector("input")?.value ?? "";
  sessionStorage.clear();
  token.set(typed.trim());
  location.reload();
}

/** @param {Failure} failure */
export function signInView(failure) {
  // The field has no name, so a form can never put the token in a URL. The pattern allows only what a header can carry.
  const field = {
    type: "password",
    required: true,
    autofocus: true,
    autocomplete: "off",
    pattern: "\\s*[ -~]+\\s*",
    title: "A token is plain ASCII.",
  };
  const form = [
    h("p", {}, "Give an API key, or the server's token. It is kept in this tab only."),
    h("label", {}, "Token", h("input", field)),
    token.get() &&
      h("p", { class: "refusal", role: "alert" }, `${sentence(failure.cause)} Check the token, or ask for a new key.`),
    h("button", { class: "primary" }, "Sign in"),
    h("p", { class: "note" }, "Or run ", h("code", {}, "mitos console"), ", which signs in as the CLI does."),
  ];
  return h(
    "main",
    { class: "signin" },
    h(
      "form",
      { class: "card", onsubmit: signIn },
      brand(),
      failure.proxied ? h("div", { role: "alert" }, explanation(failure)) : form,
    ),
  );
}
