import { randomUUID } from "node:crypto";
import { createReadStream } from "node:fs";
import { mkdir, rename, rm, stat, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";

import { ignoring } from "./errors.js";
import { extract } from "./extract.js";
import { type FileInfo, toFileInfo } from "./info.js";
import { pack } from "./pack.js";
import type { Resource } from "./transport/resource.js";
import type { Abortable } from "./transport/server.js";
import { Watch } from "./watch.js";

export interface WriteOptions extends Abortable {
  /** By default the mode of the old file, or 0o644 for a new file. */
  mode?: number;
}

export interface WatchOptions extends Abortable {
  recursive?: boolean;
}

/** A sandbox's files. Relative paths start at the image's WORKDIR, or at /workspace if the image has none. */
export class Files {
  readonly #sandbox: Resource;

  constructor(sandbox: Resource) {
    this.#sandbox = sandbox;
  }

  /** Reads a file as UTF-8. */
  async read(path: string, options?: Abortable): Promise<string> {
    return (await this.readBytes(path, options)).toString();
  }

  async readBytes(path: string, { signal }: Abortable = {}): Promise<Buffer> {
    return (await this.#sandbox.open("readFile", { query: { path }, signal })).bytes();
  }

  /** Replaces a file atomically, and creates its parent folders. */
  async write(
    path: string,
    content: string | ArrayBuffer | Uint8Array | AsyncIterable<Uint8Array>,
    { mode, signal }: WriteOptions = {},
  ): Promise<void> {
    if (typeof content === "string") content = Buffer.from(content);
    if (content instanceof ArrayBuffer) content = new Uint8Array(content);
    await this.#sandbox.do("writeFile", { query: { path, mode: mode?.toString(8) }, body: content, signal });
  }

  /** Describes a file, a folder or a link. A link is not followed. */
  async stat(path: string, { signal }: Abortable = {}): Promise<FileInfo> {
    return toFileInfo(await this.#sandbox.call("stat", { query: { path }, signal }));
  }

  async exists(path: string): Promise<boolean> {
    if (await ignoring("not_found", this.stat(path))) return true;
    // A sandbox that has ended also gives not_found. That must throw, and not look like a missing file.
    await this.#sandbox.do("getSandbox");
    return false;
  }

  /** Lists a folder, by default the working directory, sorted by name. */
  async list(path?: string): Promise<FileInfo[]> {
    const { entries } = await this.#sandbox.call("readDir", { query: { path } });
    return entries.map(toFileInfo);
  }

  /** Makes a folder and its parents, unless it exists. */
  mkdir(path: string): Promise<void> {
    return this.#sandbox.do("makeDir", { query: { path } });
  }

  /** Renames a file or folder. `to` is its whole new path. */
  move(from: string, to: string): Promise<void> {
    return this.#sandbox.do("move", { json: { from, to } });
  }

  /** Deletes a file, or a folder with all its contents. */
  remove(path: string): Promise<void> {
    return this.#sandbox.do("removeFile", { query: { path } });
  }

  /** Copies a local file to the path `remote`, or a local folder's contents into the folder `remote`. */
  async upload(local: string, remote: string, { signal }: Abortable = {}): Promise<void> {
    const source = await stat(local);
    if (!source.isDirectory()) return this.write(remote, readLazily(local), { mode: source.mode & 0o777, signal });
    const headers = { "content-type": "application/x-tar" };
    return this.#sandbox.do("writeArchive", { query: { path: remote }, headers, body: pack(local), signal });
  }

  /** The reverse of `upload`. Whatever the guest sends, nothing is written outside `local`. */
  async download(remote: string, local: string, { signal }: Abortable = {}): Promise<void> {
    const { type, mode } = await this.stat(remote, { signal });
    // To learn whether a symlink points to a folder, try to list it.
    const isFolder = type === "dir" || (type === "symlink" && (await ignoring("invalid_input", this.list(remote))));
    const call = { query: { path: remote }, signal };
    const reply = await (isFolder ? this.#sandbox.open("readArchive", call) : this.#sandbox.open("readFile", call));
    try {
      if (isFolder) await extract(reply.chunks(), local);
      else await replaceFile(local, reply.chunks(), type === "file" ? mode & 0o777 : 0o666);
    } finally {
      reply.close();
    }
  }

  /** Watches a folder. It resolves once the watch is in place, so that no later change is missed. */
  async watch(path: string, { recursive, signal }: WatchOptions = {}): Promise<Watch> {
    return Watch.start(await this.#sandbox.open("watch", { query: { path, recursive }, signal, openEnded: true }));
  }
}

/** Opens the file only once it is read, so that a request which is never sent leaves nothing open. */
async function* readLazily(path: string): AsyncGenerator<Buffer, void> {
  yield* createReadStream(path) as AsyncIterable<Buffer>;
}

/** Writes to a temporary file and renames it, so that an interrupted transfer leaves the old file as it was. */
async function replaceFile(path: string, content: AsyncIterable<Buffer>, mode: number): Promise<void> {
  await mkdir(dirname(path), { recursive: true });
  const staged = join(dirname(path), `.mitos-${randomUUID()}`);
  try {
    await writeFile(staged, content, { mode, flag: "wx" });
    await rename(staged, path);
  } finally {
    await rm(staged, { force: true });
  }
}
