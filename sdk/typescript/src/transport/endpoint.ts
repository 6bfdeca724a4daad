import { once } from "node:events";
import { open } from "node:fs/promises";
import net from "node:net";
import { basename, dirname, resolve } from "node:path";
import tls from "node:tls";

import { invalid } from "../errors.js";

const CONNECT_TIMEOUT = 10;

/** The kernel's own limit is 107 bytes. */
const LONGEST_SOCKET_PATH = 100;

/** Where a server listens. */
export interface Endpoint {
  /** The name that errors use for the server. */
  readonly name: string;
  /** The Host header. */
  readonly host: string;
  /** The part of the URL's path that comes before /v1. */
  readonly prefix: string;
  connect(): Promise<net.Socket>;
}

export function parseEndpoint(address: string): Endpoint {
  if (address.startsWith("unix://")) {
    const path = resolve(address.slice("unix://".length));
    return { name: address, host: "localhost", prefix: "", connect: () => connectUnix(path) };
  }
  const url = parseHttpUrl(address);
  if (!url) {
    // The address is not quoted, since it may hold a password.
    const remedy = "Set url or MITOS_URL to http://HOST:PORT, https://HOST, unix://PATH or local.";
    throw invalid("server URL", "it is not in a supported format", remedy);
  }
  const prefix = url.pathname.replace(/\/$/, "");
  return { name: url.origin + prefix, host: url.host, prefix, connect: () => connectTcp(url) };
}

export function silence(seconds: number): Error {
  return Object.assign(new Error(`it was silent for ${seconds} s`), { code: "ETIMEDOUT" });
}

/** Returns undefined unless the address is an HTTP or HTTPS URL with no password and no query. */
export function parseHttpUrl(address: string): URL | undefined {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  return url && ["http:", "https:"].includes(url.protocol) && url.href === url.origin + url.pathname ? url : undefined;
}

export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, "");
}

export function connectTcp(
  url: URL,
  options: tls.ConnectionOptions & { signal?: AbortSignal } = {},
): Promise<net.Socket> {
  const host = hostOf(url);
  if (url.protocol === "http:") {
    return established(net.connect({ host, port: Number(url.port || 80), signal: options.signal }), "connect");
  }
  const servername = net.isIP(host) ? undefined : host;
  return established(tls.connect({ host, port: Number(url.port || 443), servername, ...options }), "secureConnect");
}

async function connectUnix(path: string): Promise<net.Socket> {
  if (Buffer.byteLength(path) <= LONGEST_SOCKET_PATH) return established(net.connect({ path }), "connect");
  const folder = await open(dirname(path));
  try {
    return await established(net.connect({ path: `/proc/self/fd/${folder.fd}/${basename(path)}` }), "connect");
  } finally {
    // Not awaited: the socket must get its error listener before any more I/O happens.
    void folder.close();
  }
}

export async function established(socket: net.Socket, event: "connect" | "secureConnect"): Promise<net.Socket> {
  const deadline = setTimeout(() => socket.destroy(silence(CONNECT_TIMEOUT)), CONNECT_TIMEOUT * 1000);
  try {
    await once(socket, event);
    return socket;
  } finally {
    clearTimeout(deadline);
  }
}
