import { createReadStream } from "node:fs";
import { lstat, readdir, readlink } from "node:fs/promises";
import { join, posix } from "node:path";
import { pipeline } from "node:stream/promises";

import * as tar from "tar-stream";

type Names = Iterable<string> | AsyncIterable<string>;

/** Streams a folder's contents, or only `names`, as a tar archive. Only files, folders and symlinks are included. */
export async function* pack(folder: string, names: Names = walk(folder, "")): AsyncGenerator<Buffer, void> {
  const archive = tar.pack();
  addEntries(archive, folder, names).then(
    () => archive.finalize(),
    (error: unknown) => archive.destroy(error as Error),
  );
  yield* archive as AsyncIterable<Buffer>;
}

async function* walk(root: string, folder: string): AsyncGenerator<string, void> {
  for (const child of await readdir(join(root, folder), { withFileTypes: true })) {
    const name = posix.join(folder, child.name);
    yield name;
    if (child.isDirectory()) yield* walk(root, name);
  }
}

async function addEntries(archive: tar.Pack, root: string, names: Names): Promise<void> {
  for await (const name of names) {
    const path = join(root, name);
    const info = await lstat(path);
    const header = { name, mode: info.mode & 0o777, mtime: info.mtime };
    if (info.isFile()) {
      await pipeline(createReadStream(path), archive.entry({ ...header, size: info.size }));
    } else if (info.isSymbolicLink()) {
      await addEmpty(archive, { ...header, type: "symlink", linkname: await readlink(path) });
    } else if (info.isDirectory()) {
      await addEmpty(archive, { ...header, type: "directory" });
    }
  }
}

function addEmpty(archive: tar.Pack, header: Partial<tar.Header> & { name: string }): Promise<void> {
  return new Promise((resolve, reject) => {
    archive.entry(header, (error) => (error ? reject(error) : resolve())).on("error", reject);
  });
}
