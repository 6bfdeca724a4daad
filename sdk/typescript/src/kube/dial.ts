// Connecting to an API server as a kubeconfig describes it.

import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import tls from "node:tls";

import { connectTcp, established, hostOf, parseHttpUrl } from "../transport/endpoint.js";
import type { Context } from "./config.js";
import type { Credentials } from "./credentials.js";
import type { Section } from "./section.js";

const TUNNEL_TIMEOUT_MS = 10_000;

/** Opens a connection. The signal also closes the connection after it has been made. */
export type Dial = (signal?: AbortSignal) => Promise<net.Socket>;

export function serverUrl(cluster: Section): URL {
  const server = cluster.text("server").trim();
  const url = parseHttpUrl(server.includes("://") ? server : `https://${server}`);
  if (!url) throw cluster.error("server is not of the form https://HOST:PORT");
  return url;
}

export async function dialer(context: Context, credentials: Credentials): Promise<Dial> {
  const [server, proxy] = [serverUrl(context.cluster), proxyUrl(context.cluster)];
  const options = await tlsOptions(context, credentials, context.cluster.text("tls-server-name") || hostOf(server));
  return async (signal) => {
    if (!proxy) return connectTcp(server, { ...options, signal });
    const socket = await tunnel(proxy, server, signal);
    if (server.protocol === "http:") return socket;
    return established(tls.connect({ ...options, socket }), "secureConnect");
  };
}

async function tlsOptions(context: Context, { cert, key }: Credentials, name: string): Promise<tls.ConnectionOptions> {
  const { cluster, user } = context;
  const [ca, insecure] = [await cluster.pem("certificate-authority"), cluster.flag("insecure-skip-tls-verify")];
  if (ca && insecure) throw cluster.error("insecure-skip-tls-verify and certificate-authority exclude each other");
  // Node would silently ignore a CA certificate that it cannot parse.
  if (ca && !attempt(() => new X509Certificate(ca)))
    throw cluster.error("certificate-authority holds no certificate in PEM");
  // As in kubectl, the CA need not be a root.
  const trust = ca ? { ca, allowPartialTrustChain: true } : {};
  const secureContext = attempt(() => tls.createSecureContext(cert ? { ...trust, cert, key } : trust));
  if (!secureContext || (cert && !key))
    throw user.error("the client certificate and key are not a pair in unencrypted PEM");
  return {
    secureContext,
    rejectUnauthorized: !insecure,
    servername: net.isIP(name) ? undefined : name,
    checkServerIdentity: (_, certificate) => tls.checkServerIdentity(name, certificate),
  };
}

function proxyUrl(cluster: Section): URL | undefined {
  const text = cluster.text("proxy-url");
  if (!text) return undefined;
  const url = attempt(() => new URL(text));
  if (url && ["http:", "https:"].includes(url.protocol) && attempt(() => loginOf(url))) return url;
  throw cluster.error("proxy-url is not of an HTTP or HTTPS proxy", "Use such a proxy, or set MITOS_URL=local.");
}

function loginOf({ username, password }: URL): string {
  return Buffer.from(decodeURIComponent(`${username}:${password}`)).toString("base64");
}

async function tunnel(proxy: URL, server: URL, signal: AbortSignal | undefined): Promise<net.Socket> {
  const socket = await connectTcp(proxy, { signal });
  const path = `${server.hostname}:${server.port || (server.protocol === "http:" ? "80" : "443")}`;
  const headers = { host: path, ...(proxy.username && { "proxy-authorization": `Basic ${loginOf(proxy)}` }) };
  const request = http.request({ createConnection: () => socket, method: "CONNECT", path, headers }).end();
  const deadline = setTimeout(() => request.destroy(new Error("the proxy did not answer")), TUNNEL_TIMEOUT_MS);
  try {
    const [{ statusCode }] = (await once(request, "connect")) as [http.IncomingMessage];
    if (statusCode === 200) return socket;
    socket.destroy();
    throw new Error(`the proxy answered ${String(statusCode)}`);
  } finally {
    clearTimeout(deadline);
  }
}

/** Returns undefined if the work throws, because the error might quote a credential. */
function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
