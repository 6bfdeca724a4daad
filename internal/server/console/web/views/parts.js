// Pieces that several views use.

import { h } from "../dom.js";
import { relative, sentence } from "../format.js";

/** @import { Child } from "../dom.js" */
/** @import { Problem } from "../types.js" */

const EXACT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

export const brand = () => h("span", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "mitos");

/** @param {string} text Any part in backticks is shown as code. */
const withCode = (text) => text.split("`").map((part, i) => (i % 2 ? h("code", {}, part) : part));

/** @param {Problem} problem */
export const explanation = ({ message, cause, remediation }) =>
  h(
    "p",
    { class: "problem" },
    h("strong", {}, sentence(message)),
    " ",
    sentence(cause),
    " ",
    h("span", {}, withCode(remediation)),
  );

/** @type {(title: string, text: string, command: string) => Child} */
export const emptyState = (title, text, command) =>
  h("section", { key: "empty", class: "card empty" }, h("h2", {}, title), h("p", {}, text), h("pre", {}, command));

/** @type {(text: string, tone?: string) => import("../dom.js").View} */
export const badge = (text, tone = text.toLowerCase()) => h("span", { class: `badge ${tone}` }, text);

/** @param {string} time */
export const when = (time) => h("time", { datetime: time, title: EXACT.format(new Date(time)) }, relative(time));

/**
 * @param {number} whole
 * @param {Record<string, number>} parts The size of each part, by the CSS class that colours it.
 */
export function bar(whole, parts) {
  const filled = Object.entries(parts).map(
    ([name, size]) => size > 0 && h("i", { class: name, "--share": size / whole }),
  );
  return h("span", { class: "bar", "aria-hidden": "true" }, filled);
}

/** @type {(label: string, value: string, note: string, ...more: Child[]) => import("../dom.js").View} */
export const figure = (label, value, note, ...more) =>
  h(
    "div",
    { class: "card figure", role: "group", "aria-label": label },
    h("h3", {}, label),
    h("strong", {}, value),
    ...more,
    h("p", {}, note),
  );

/**
 * @param {string[]} headings
 * @param {{key: string, cells: Child[]}[]} rows
 */
export function table(headings, rows) {
  const head = h(
    "tr",
    {},
    headings.map((heading) => h("th", {}, heading)),
  );
  const body = rows.map(({ key, cells }) =>
    h(
      "tr",
      { key },
      cells.map((cell) => h("td", {}, cell)),
    ),
  );
  return h("table", {}, h("thead", {}, head), h("tbody", {}, body));
}
