// Displaying results in a notebook.
// A notebook's page can run code on the user's machine, so a guest's output is always escaped.

import { stripVTControlCharacters } from "node:util";

export const notebookDisplay = Symbol.for("Jupyter.display");

export type MediaBundle = Record<"text/plain" | "text/html", string>;

interface Form {
  mime: string;
  data: string;
  bytes(): Buffer;
}

/** Inside an img, an SVG runs no script. */
const IMAGE_TYPES = ["image/png", "image/jpeg", "image/gif", "image/svg+xml"];

/** The iframe's sandbox attribute blocks scripts, and this policy blocks requests. */
const FRAME_HEAD =
  `<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">` +
  "<style>body{font:13px sans-serif}table{border-collapse:collapse}td,th{padding:2px 8px}</style>";

const FRAME_STYLE = "width:100%;height:20em;border:0;background:white;resize:vertical";

export function showText(...texts: string[]): MediaBundle {
  const shown = texts.map((text) => stripVTControlCharacters(text).trimEnd()).filter(Boolean);
  return joinBundles(shown.map((text) => ({ "text/plain": text, "text/html": `<pre>${escapeHtml(text)}</pre>` })));
}

/** Shows one object, in the richest of its representations. */
export function showForms(forms: readonly Form[]): MediaBundle {
  const find = (...types: string[]) => forms.find((form) => types.includes(form.mime));
  const text = find("text/plain") ?? find("text/markdown", "text/latex", "application/json");
  const bundle = showText(text?.data ?? `<${forms.map((form) => form.mime).join(", ")}>`);

  const image = find(...IMAGE_TYPES);
  const html = find("text/html");
  if (image) {
    bundle["text/html"] = `<img src="data:${image.mime};base64,${image.bytes().toString("base64")}">`;
  } else if (html) {
    const page = escapeHtml(FRAME_HEAD + html.data);
    bundle["text/html"] = `<iframe sandbox="" style="${FRAME_STYLE}" srcdoc="${page}"></iframe>`;
  }
  return bundle;
}

export function joinBundles(bundles: readonly MediaBundle[]): MediaBundle {
  const join = (type: keyof MediaBundle) => bundles.flatMap((bundle) => bundle[type] || []).join("\n");
  return { "text/plain": join("text/plain"), "text/html": join("text/html") };
}

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
