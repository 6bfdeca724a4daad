// Unpacking an archive from a guest, which is not trusted. No name may leave the target, and no link is followed.

import { lstat, mkdir, symlink, unlink, utimes, writeFile } from "node:fs/promises";
import { isAbsolute, join, normalize, sep } from "node:path";
import { Readable } from "node:stream";

import * as tar from "tar-stream";

import { AgentRunError, invalid, ignoring } from "./errors.js";

type Entry = AsyncIterable<Buffer> & { header: tar.Header };

/** Unpacks a tar archive into a folder, overwriting files of the same name. */
export async function extract(archive: AsyncIterable<Buffer>, target: string): Promise<void> {
  await mkdir(target, { recursive: true });
  const entries = tar.extract();
  const source = Readable.from(archive, { objectMode: false });
  source.on("error", (error) => entries.destroy(error)).pipe(entries);
  try {
    for await (const entry of entries) {
      await place(entry as Entry, target);
      // An entry for a folder or a link may have a body too, and the parser waits until that is read.
      entry.resume();
    }
  } catch (error) {
    throw source.errored ?? explain(error as NodeJS.ErrnoException);
  } finally {
    source.destroy();
  }
}

async function place(entry: Entry, target: string): Promise<void> {
  const { name, type, linkname, mode, mtime } = entry.header;
  const parts = partsOf(name);
  const leaf = parts.pop();
  let parent = target;
  for (const part of parts) await ensureFolder((parent = join(parent, part)), 0o777);

  if (type === "directory") {
    if (leaf) await ensureFolder(join(parent, leaf), (mode & 0o777) | 0o700);
  } else if (leaf && type === "symlink" && linkname) {
    await symlink(linkname, await removeExisting(join(parent, leaf)));
  } else if (leaf && type === "file") {
    const path = await removeExisting(join(parent, leaf));
    await writeFile(path, entry, { mode: mode & 0o777, flag: "wx" });
    await utimes(path, mtime, mtime);
  } else {
    throw badArchive(`${JSON.stringify(name)} is not a file, a folder or a symlink`);
  }
}

/** Splits an entry's name into path segments. The name of the target folder itself has none. */
function partsOf(name: string): string[] {
  const parts = normalize(name).split(sep);
  if (isAbsolute(name) || parts.includes("..")) throw badArchive(`${JSON.stringify(name)} lies outside the folder`);
  return parts.filter((part) => part !== "" && part !== ".");
}

async function ensureFolder(path: string, mode: number): Promise<void> {
  const present = await ignoring("ENOENT", lstat(path));
  if (!present) await mkdir(path, { mode });
  else if (!present.isDirectory())
    throw badArchive(`it needs a folder at ${JSON.stringify(path)}, and something else is there`);
}

/** Removes what is at the path, because writing over a link would change the link's target. */
async function removeExisting(path: string): Promise<string> {
  await ignoring("ENOENT", unlink(path));
  return path;
}

/** Passes on an error of the local disk. Any other error means that the archive is malformed. */
function explain(error: NodeJS.ErrnoException): Error {
  return error instanceof AgentRunError || error.syscall ? error : badArchive(`it is malformed (${error.message})`);
}

function badArchive(cause: string): AgentRunError {
  return invalid("archive", cause, "Download into an empty folder. If that fails too, do not trust this sandbox.");
}
