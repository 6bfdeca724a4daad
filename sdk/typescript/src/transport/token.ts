import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";

import { codeOf, invalid } from "../errors.js";
import { decodeText } from "../text.js";

/** Returns the token to send, or "" if there is none. No error quotes a token or the credentials file's text. */
export function findToken(explicit: string | undefined): string {
  return checkedToken(explicit || process.env.MITOS_API_KEY || storedToken());
}

export function checkedToken(text: string): string {
  const token = text.trim();
  if (/[^!-~]/.test(token)) {
    const remedy = "Copy the token again, into apiKey or MITOS_API_KEY.";
    throw invalid("token", "it is not one word of printable ASCII", remedy);
  }
  return token;
}

function storedToken(): string {
  const path = join(process.env.MITOS_CONFIG_DIR || join(homedir(), ".config", "mitos"), "credentials.json");
  const unusable = (why: string) =>
    invalid("credentials file", `${path} ${why}`, 'Make it read {"token": "…"}, or delete it.');

  let token: unknown, version: unknown;
  try {
    ({ token, version } = JSON.parse(decodeText(readFileSync(path))) as { token?: unknown; version?: unknown });
  } catch (error) {
    if (codeOf(error) === "ENOENT") return "";
    throw unusable(codeOf(error) ? `cannot be read (${String(codeOf(error))})` : "is not a JSON object");
  }
  if (typeof version === "number" && version > 1) {
    throw invalid("credentials file", `${path} was written by a newer mitos`, "Upgrade this SDK.");
  }
  token ??= "";
  if (typeof token !== "string") throw unusable("has a token that is not a string");
  return token;
}
