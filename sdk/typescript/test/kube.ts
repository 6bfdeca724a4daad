// A stand-in for a Kubernetes API server, and the certificates and kubeconfigs for reaching it.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import type http from "node:http";
import https from "node:https";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import type { TestContext } from "node:test";
import { type PeerCertificate, TLSSocket } from "node:tls";

import { AgentRun, type ClientOptions } from "@mitos/sdk";

import { scratch, setEnv } from "./support.js";

export const DISCOVERY = "/apis/mitos.run/v1alpha1";

const pki = mkdtempSync(join(tmpdir(), "mitos-test-"));
process.on("exit", () => rmSync(pki, { recursive: true }));

function issue(name: string, ...more: string[]): void {
  const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", `${name}.key`];
  const args = ["req", "-x509", ...key, "-subj", `/CN=${name}`, "-out", `${name}.crt`, ...more];
  execFileSync("openssl", args, { cwd: pki, stdio: "pipe" });
}

const signed = ["-CA", "ca.crt", "-CAkey", "ca.key"];
for (const name of ["ca", "stranger"]) issue(name);
for (const name of ["ada", "bob"]) issue(name, ...signed);
issue("server", ...signed, "-addext", "subjectAltName=IP:127.0.0.1,DNS:api.test");

export const pem = (name: string) => readFileSync(join(pki, name), "utf8");
export const data = (name: string) => Buffer.from(pem(name)).toString("base64");
export const status = (message: string) => JSON.stringify({ kind: "Status", message });
export const gateway = (namespace: string) =>
  `/apis/gateway.mitos.run/v1/namespaces/${namespace}/gateways/default/proxy`;

export function kubeconfig(cluster: object, user?: object, namespace?: string, name = "here"): object {
  return {
    "current-context": name,
    contexts: [{ name, context: { cluster: name, user: name, namespace } }],
    clusters: [{ name, cluster }],
    users: [{ name, user }],
  };
}

interface Seen {
  path: string;
  headers: http.IncomingHttpHeaders;
  /** The name in the client's certificate. */
  user: unknown;
}

export class ApiServer {
  readonly seen: Seen[] = [];
  replies: [number, string][] = [];
  revoked = "";
  discovery = 200;

  private constructor(
    readonly port: number,
    readonly home: string,
  ) {}

  /** Starts the server, and hides any real URL, token, kubeconfig and CLI until the test ends. */
  static async start(t: TestContext): Promise<ApiServer> {
    const home = await scratch(t);
    setEnv(t, { MITOS_URL: "", MITOS_API_KEY: "", KUBECONFIG: "", HOME: home, PATH: home, MITOS_CONFIG_DIR: home });
    const tls = { cert: pem("server.crt"), key: pem("server.key"), ca: pem("ca.crt") };
    const server = https.createServer({ ...tls, requestCert: true, rejectUnauthorized: false }).listen(0, "127.0.0.1");
    t.after(() => server.close().closeAllConnections());
    await once(server, "listening");
    const api = new ApiServer((server.address() as AddressInfo).port, home);
    server.on("request", (request, response) => {
      const [code, body] = api.#answer(request);
      response.writeHead(code).end(body);
    });
    return api;
  }

  get url(): string {
    return `https://127.0.0.1:${this.port}`;
  }

  get cluster(): object {
    return { server: this.url, "certificate-authority-data": data("ca.crt") };
  }

  /** Writes ~/.kube/config, or another file. */
  write(content: object | string, name = ".kube/config"): string {
    const path = join(this.home, name);
    mkdirSync(dirname(path), { recursive: true });
    const raw = typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content);
    writeFileSync(path, raw, { mode: 0o700 });
    return path;
  }

  /** Makes one call, by default with a new client, and returns the request that the API server received. */
  async ask(client: ClientOptions | AgentRun = {}): Promise<Seen> {
    await (client instanceof AgentRun ? client : new AgentRun(client)).list();
    const last = this.seen.at(-1);
    if (!last) throw new Error("no request arrived");
    return last;
  }

  #answer({ url: path = "", headers, socket }: http.IncomingMessage): [number, string] {
    const { subject }: Partial<PeerCertificate> = socket instanceof TLSSocket ? socket.getPeerCertificate() : {};
    this.seen.push({ path, headers, user: subject?.CN });
    if (headers.authorization === this.revoked) return [401, status("Unauthorized")];
    if (path.endsWith(DISCOVERY)) return [this.discovery, "{}"];
    return this.replies.shift() ?? [200, '{"sandboxes": []}'];
  }
}
