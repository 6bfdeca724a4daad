// Wildcards, as a Dockerfile's COPY and a .dockerignore read them.

import { readFile } from "node:fs/promises";
import { join, posix } from "node:path";

import { invalid, ignoring } from "../errors.js";
import { decodeText } from "../text.js";

const TOKEN = /\*\*\/?|\[(?:\\.|[^\]\\])+\]|\\.|./gsu;

/** Translates a wildcard to a regular expression. `**` crosses folders only if `deep` is set. */
export function compileGlob(pattern: string, { deep = false } = {}): RegExp {
  const tokens = (deep ? pattern : pattern.replace(/(?<!\\)\*+/g, "*")).match(TOKEN) ?? [];
  const parts = tokens.map(translate);
  if (tokens.at(-1) === "**") parts[parts.length - 1] = ".*";
  // To Docker, `**.log` is a suffix.
  if (deep && /^\*\*[^/*?[\\][^*?[\\]*$/.test(pattern)) parts[0] = ".*";
  try {
    return new RegExp(`^${parts.join("")}$`, "su");
  } catch {
    throw invalid("pattern", `"${pattern}" is malformed`, "Close each [, or write \\[ for the character.");
  }
}

function translate(token: string): string {
  if (token.startsWith("**")) return "(?:.*/)?";
  if (token === "*") return "[^/]*";
  if (token === "?") return "[^/]";
  if (token === "[" || token === "\\") return "("; // an unbalanced "(" makes the malformed pattern fail to compile
  return token.startsWith("[") ? `[${token.slice(1, -1).replace(/\\.|[^-^]/gsu, literal)}]` : literal(token);
}

/** Matches one character, which may have a backslash before it. */
function literal(token: string): string {
  return `\\u{${(token.codePointAt(token.startsWith("\\") ? 1 : 0) ?? 0).toString(16)}}`;
}

/** The .dockerignore of a folder. The last rule that matches a name, or one of its parent folders, decides. */
export class IgnoreRules {
  readonly #rules: { pattern: string; regexp: RegExp; keeps: boolean }[] = [];

  static async read(folder: string): Promise<IgnoreRules> {
    const path = join(folder, ".dockerignore");
    const raw = await ignoring("ENOENT", readFile(path));
    let text;
    try {
      text = raw ? decodeText(raw, { fatal: true }) : "";
    } catch {
      throw invalid(".dockerignore", `${path} is neither UTF-8 nor UTF-16`, "Save it as UTF-8.");
    }
    return new IgnoreRules(text.split(/[\r\n]/));
  }

  private constructor(lines: string[]) {
    for (const line of lines) {
      const given = line.trim().replace(/^!\s*/, "");
      const pattern = given && posix.normalize(given).replace(/^\/|\/$/g, "");
      if (line.startsWith("#") || !pattern) continue;
      this.#rules.push({ pattern, regexp: compileGlob(pattern, { deep: true }), keeps: line.trim().startsWith("!") });
    }
  }

  ignores(name: string): boolean {
    const names = name.split("/").map((_, i, parts) => parts.slice(0, i + 1).join("/"));
    return this.#rules.findLast(({ regexp }) => names.some((above) => regexp.test(above)))?.keeps === false;
  }

  /** Whether a rule that begins with ! could include something inside an ignored folder. */
  mayKeepBelow(folder: string): boolean {
    const parts = folder.split("/");
    const overlaps = (pattern: string) =>
      pattern.split("/", parts.length).every((wanted, i) => compileGlob(wanted).test(parts[i] ?? ""));
    return this.#rules.some(({ pattern, keeps }) => keeps && (pattern.includes("**") || overlaps(pattern)));
  }
}
