// The caller's Kubernetes credentials.

import type { Context } from "./config.js";
import { runPlugin } from "./plugin.js";
import type { Section } from "./section.js";

/** How long credentials from a file are used before the file is read again. Such files get rotated. */
const FILE_LIFETIME_MS = 60_000;

export interface Credentials {
  authorization: string;
  cert: string;
  key: string;
  expires: number;
}

export const ANONYMOUS: Credentials = { authorization: "", cert: "", key: "", expires: Infinity };

/** As in kubectl, an exec plugin runs only if the user has no other credentials. */
export async function loadCredentials({ user, cluster }: Context): Promise<Credentials> {
  if (user.section("auth-provider").names.length > 0) {
    const remedy =
      "Use your provider's exec plugin, such as kubelogin or gke-gcloud-auth-plugin, or set MITOS_URL=local.";
    throw user.error("auth-provider is not supported", remedy);
  }
  const authorization = bearer(user, (await user.file("tokenFile")) || user.text("token")) || basic(user);
  const [cert, key] = [await user.pem("client-certificate"), await user.pem("client-key")];
  if (authorization || cert || user.section("exec").names.length === 0) {
    return { authorization, cert, key, expires: Date.now() + FILE_LIFETIME_MS };
  }
  const { token, ...rest } = await runPlugin(user.section("exec"), cluster);
  return { authorization: bearer(user, token), ...rest };
}

export function areSame(a: Credentials, b: Credentials): boolean {
  return a.authorization === b.authorization && a.cert === b.cert && a.key === b.key;
}

export function impersonation(user: Section): Record<string, string[]> {
  const extra = user.section("as-user-extra");
  const wanted: [string, string[]][] = [
    ["user", [user.text("as")]],
    ["uid", [user.text("as-uid")]],
    ["group", user.texts("as-groups")],
    ...extra.names.map((name): [string, string[]] => [`extra-${escapeName(name)}`, extra.texts(name)]),
  ];
  const headers: Record<string, string[]> = {};
  for (const [name, values] of wanted) {
    for (const value of values.filter(Boolean)) {
      if (/\p{Cc}|^\s|\s$/u.test(value)) throw user.error("a name to impersonate cannot be sent in a header");
      // Node writes a header's characters as single bytes.
      (headers[`impersonate-${name}`] ??= []).push(Buffer.from(value).toString("latin1"));
    }
  }
  return headers;
}

function escapeName(name: string): string {
  return encodeURIComponent(name).replaceAll("(", "%28").replaceAll(")", "%29");
}

function bearer(user: Section, text: string): string {
  const token = text.trim();
  if (/[^!-~]/.test(token)) throw user.error("the token is not one word of printable ASCII");
  return token && `Bearer ${token}`;
}

function basic(user: Section): string {
  const pair = `${user.text("username")}:${user.text("password")}`;
  return pair === ":" ? "" : `Basic ${Buffer.from(pair).toString("base64")}`;
}
