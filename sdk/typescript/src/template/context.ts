// Selecting the files of a context folder that a build's copy steps need.

import { readFileSync, type Stats } from "node:fs";
import { lstat, readdir, readlink, stat } from "node:fs/promises";
import { isAbsolute, join, posix, relative, resolve, sep } from "node:path";

import { type AgentRunError, invalid, ignoring } from "../errors.js";
import { decodeText } from "../text.js";
import { compileGlob, IgnoreRules } from "./patterns.js";

const MAX_SYMLINKS = 40;

/** Makes a source relative. The server would misread an absolute or outside path as a path inside the context. */
export function sourceName(folder: string, src: string): string {
  if (!src) throw invalid("copy source", "it is empty", 'Name a file or a folder, or "." for the whole context.');
  const name = relative(folder, resolve(folder, src)).replaceAll(sep, "/") || ".";
  if (!isOutside(name)) return name;
  const remedy = "Give Template a context folder that holds it.";
  throw invalid("copy source", `"${src}" is outside the context ${folder}`, remedy);
}

export function readDockerfile(path: string): string {
  try {
    return decodeText(readFileSync(path), { fatal: true });
  } catch (error) {
    const remedy = "Give the path of a Dockerfile that is saved as UTF-8, relative to the context folder.";
    throw invalid("Dockerfile", `cannot read ${path}: ${String(error)}`, remedy);
  }
}

/** Reports whether a named context is an image. Otherwise it is a folder. */
export function isImageContext(source: string): boolean {
  return source.startsWith("docker-image://");
}

/** Lists the paths that the server needs to resolve each source. A folder comes before its contents. */
export async function select(folder: string, sources: string[]): Promise<string[]> {
  if (!(await ifThere(stat(folder)))?.isDirectory()) {
    throw invalid("context", `${folder} is not a folder`, "Give Template the folder that its steps copy from.");
  }
  const context = new Context(folder, await IgnoreRules.read(folder));
  const names = new Set<string>();
  for (const source of sources) {
    for (const match of await context.matches(source)) {
      for (const name of await context.needs(match)) names.add(name);
    }
  }
  names.delete(".");
  return [...names].sort();
}

class Context {
  readonly #folder: string;
  readonly #rules: IgnoreRules;

  constructor(folder: string, rules: IgnoreRules) {
    this.#folder = folder;
    this.#rules = rules;
  }

  async matches(source: string): Promise<string[]> {
    if (!/[*?[]/.test(source) || (await this.#entry(source))) return [source];
    let found = ["."];
    for (const part of source.split("/").map((text) => compileGlob(text))) {
      const children = await Promise.all(found.map((name) => this.#children(name)));
      found = children.flat().filter((child) => part.test(posix.basename(child)));
    }
    const kept = [];
    for (const name of found) if ((await this.#tree(name)).length > 0) kept.push(name);
    if (kept.length === 0) throw this.#missing(source, "matches nothing that .dockerignore allows");
    return kept;
  }

  /** Lists the folders and symlinks that lead to a match, then the match and everything below it. */
  async needs(match: string): Promise<string[]> {
    const [way, parts] = [[] as string[], match.split("/")];
    let [at, links] = [".", 0];
    for (let part; (part = parts.shift()) !== undefined;) {
      const name = posix.join(at, part);
      if (isOutside(name)) throw this.#badSymlink(match);
      const entry = await this.#entry(name);
      if (!entry) throw this.#missing(match, "does not exist");
      way.push(name);
      if (!entry.isSymbolicLink()) {
        at = name;
        continue;
      }
      if (this.#rules.ignores(name)) throw this.#missing(match, "is left out by .dockerignore");
      const target = await readlink(join(this.#folder, name));
      if (isAbsolute(target) || ++links > MAX_SYMLINKS) throw this.#badSymlink(match);
      parts.unshift(...target.split("/"));
    }
    const tree = await this.#tree(at);
    if (tree.length === 0) throw this.#missing(match, "is left out by .dockerignore, or is not a file or a folder,");
    return way.concat(tree);
  }

  async #tree(name: string): Promise<string[]> {
    const ignored = name !== "." && this.#rules.ignores(name);
    if (ignored && !this.#rules.mayKeepBelow(name)) return [];
    const entry = await this.#entry(name);
    if (!entry?.isDirectory()) return !ignored && (entry?.isFile() || entry?.isSymbolicLink()) ? [name] : [];
    const trees = [];
    for (const child of await this.#children(name)) trees.push(await this.#tree(child));
    const below = trees.flat();
    return ignored && below.length === 0 ? [] : [name].concat(below);
  }

  async #children(name: string): Promise<string[]> {
    if (!(await this.#entry(name))?.isDirectory()) return [];
    return (await readdir(join(this.#folder, name))).map((child) => posix.join(name, child));
  }

  /** Symlinks are not followed, except that the context folder itself may be a symlink. */
  #entry(name: string): Promise<Stats | undefined> {
    return ifThere(name === "." ? stat(this.#folder) : lstat(join(this.#folder, name)));
  }

  #missing(source: string, why: string): AgentRunError {
    const remedy = "Give a path relative to the context folder, and check its .dockerignore.";
    return invalid("copy source", `"${source}" ${why} in ${this.#folder}`, remedy);
  }

  #badSymlink(source: string): AgentRunError {
    const cause = `"${source}" goes through a symlink that is absolute, loops, or leaves ${this.#folder}`;
    return invalid("copy source", cause, "Name the link's target, in a context folder that holds it.");
  }
}

function ifThere(status: Promise<Stats>): Promise<Stats | undefined> {
  return ignoring("ENOENT", ignoring("ENOTDIR", status));
}

function isOutside(name: string): boolean {
  return name.split("/")[0] === ".." || isAbsolute(name);
}
