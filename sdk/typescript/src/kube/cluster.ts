import { once } from "node:events";
import http from "node:http";
import { buffer } from "node:stream/consumers";

import { invalid } from "../errors.js";
import { Connections } from "../transport/connections.js";
import { silence } from "../transport/endpoint.js";
import { type Link, type Target, unreachable } from "../transport/target.js";
import { type Context, findContext } from "./config.js";
import { ANONYMOUS, areSame, type Credentials, impersonation, loadCredentials } from "./credentials.js";
import { type Dial, dialer, serverUrl } from "./dial.js";
import { discoveryError, gatewayError, noAnswer } from "./failures.js";

const DISCOVERY_TIMEOUT = 3;

/** The link to one namespace's gateway, for one set of credentials. */
interface Gateway extends Link {
  credentials: Credentials;
  dial: Dial;
}

/** Returns the configured cluster, or undefined if there is none or it does not serve mitos. */
export async function findCluster(
  kubeconfig: string | undefined,
  wanted: string | undefined,
  apiKey: string,
): Promise<Target | undefined> {
  const context = await findContext(kubeconfig);
  if (!context) return undefined;
  const namespace = wanted || context.namespace || "default";
  if (!/^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$/.test(namespace)) {
    throw invalid("namespace", "it is not a DNS label", "Correct the namespace option, or the context's.");
  }
  const cluster = new Cluster({ ...context, namespace }, apiKey);
  return (await cluster.servesMitos()) ? cluster : undefined;
}

/** A cluster, with credentials that are reloaded when they expire. */
class Cluster implements Target {
  readonly #context: Context;
  readonly #apiKey: string;
  readonly #url: URL;
  readonly #prefix: string;
  readonly #name: string;
  #gateway?: Gateway;
  #renewing?: Promise<Gateway>;

  constructor(context: Context, apiKey: string) {
    this.#context = context;
    this.#apiKey = apiKey;
    this.#url = serverUrl(context.cluster);
    this.#prefix = this.#url.pathname.replace(/\/+$/, "");
    this.#name = this.#url.origin + this.#prefix;
  }

  async link(refused?: Link): Promise<Gateway> {
    const gateway = this.#gateway;
    if (gateway && gateway !== refused && Date.now() < gateway.credentials.expires) return gateway;
    return (this.#renewing ??= this.#renew().finally(() => (this.#renewing = undefined)));
  }

  async servesMitos(): Promise<boolean> {
    const gateway = await this.link();
    const signal = AbortSignal.timeout(DISCOVERY_TIMEOUT * 1000);
    const [status, body] = await this.#discover(gateway, signal).catch((error: unknown) => {
      throw unreachable(gateway, signal.aborted ? silence(DISCOVERY_TIMEOUT) : error);
    });
    if (status !== 200 && status !== 404) throw discoveryError(this.#name, status, body);
    return status === 200;
  }

  async #discover({ dial, headers }: Gateway, signal: AbortSignal): Promise<[number, Buffer]> {
    const socket = await dial(signal);
    const path = `${this.#prefix}/apis/mitos.run/v1alpha1`;
    const request = http.get({ createConnection: () => socket, path, headers, signal });
    request.on("error", () => undefined); // a later error also fails the read of the reply, below
    const [response] = (await once(request, "response")) as [http.IncomingMessage];
    return [response.statusCode ?? 0, await buffer(response)];
  }

  async #renew(): Promise<Gateway> {
    // Like kubectl, send no credentials over plain HTTP.
    // Such a server is usually `kubectl proxy`, which adds its own credentials.
    const credentials = this.#url.protocol === "https:" ? await loadCredentials(this.#context) : ANONYMOUS;
    if (this.#gateway && areSame(this.#gateway.credentials, credentials)) this.#gateway.credentials = credentials;
    else this.#gateway = await this.#open(credentials);
    return this.#gateway;
  }

  async #open(credentials: Credentials): Promise<Gateway> {
    const { namespace, user } = this.#context;
    const dial = await dialer(this.#context, credentials);
    return {
      credentials,
      dial,
      connections: new Connections({ connect: dial }),
      prefix: `${this.#prefix}/apis/gateway.mitos.run/v1/namespaces/${namespace}/gateways/default/proxy`,
      headers: {
        host: this.#url.host,
        ...impersonation(user),
        ...(credentials.authorization && { authorization: credentials.authorization }),
        ...(this.#apiKey && { "x-mitos-token": this.#apiKey }),
      },
      noAnswer: noAnswer(this.#name),
      explain: (status, body) => gatewayError(this.#name, namespace, status, body),
    };
  }
}
