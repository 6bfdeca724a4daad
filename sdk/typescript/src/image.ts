import { statSync } from "node:fs";
import { isAbsolute, join, resolve } from "node:path";

/** Returns the absolute path if the image begins like a path or is an existing file. Other names are unchanged. */
export function resolveImage(image: string): string {
  if (image === "" || isAbsolute(image)) return image;
  return /^\.\.?\//.test(image) || existsAsImage(image) ? resolve(image) : image;
}

/** A folder counts only if it is an OCI layout, so that a project's own python/ folder does not hide the pack. */
function existsAsImage(path: string): boolean {
  try {
    if (statSync(path).isDirectory()) statSync(join(path, "index.json"));
    return true;
  } catch {
    return false;
  }
}
