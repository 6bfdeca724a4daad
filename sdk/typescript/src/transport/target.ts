import type { OutgoingHttpHeaders } from "node:http";

import { AgentRunError, codeOf, type Failure } from "../errors.js";
import { Connections } from "./connections.js";
import type { Endpoint } from "./endpoint.js";

/** Everything that a request needs to reach a server. */
export interface Link {
  connections: Connections;
  /** The part of the URL's path that comes before /v1. */
  prefix: string;
  /** The host, and the credentials. */
  headers: OutgoingHttpHeaders;
  noAnswer: Omit<Failure, "cause">;
  /** Explains an error reply from something in front of mitos, such as a Kubernetes API server. */
  explain?: (status: number, body: Buffer) => AgentRunError;
}

export interface Target {
  /** Returns the same link as long as the credentials are the same. Passing it as `refused` reloads them. */
  link(refused?: Link): Promise<Link>;
}

/** A server that is reached directly with a mitos token, not through a cluster. */
export function direct(endpoint: Endpoint, token: string): Target {
  const link: Link = {
    connections: new Connections(endpoint),
    prefix: endpoint.prefix,
    headers: { host: endpoint.host, ...(token && { authorization: `Bearer ${token}` }) },
    noAnswer: {
      code: "unreachable",
      message: `no complete reply from ${endpoint.name}`,
      remediation: "Check that forkd runs there, or set MITOS_URL=local to use a daemon on this machine.",
    },
  };
  return { link: () => Promise.resolve(link) };
}

export function unreachable({ noAnswer }: Link, error: unknown): AgentRunError {
  if (error instanceof AgentRunError) return error;
  const errno = codeOf(error);
  // When a host name has several addresses, Node's error has no message.
  const cause = (error as Error).message || String(errno);
  return new AgentRunError({ ...noAnswer, cause, context: errno ? { errno } : {} });
}
