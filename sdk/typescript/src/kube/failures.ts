// Converting the Kubernetes API server's own failures to AgentRunError.

import { AgentRunError, type Failure } from "../errors.js";

const LOCAL = "or set MITOS_URL=local to use a daemon on this machine.";
export const DEFAULT_REMEDY = `Fix the kubeconfig or the cluster, ${LOCAL}`;

const LONGEST_MESSAGE = 500;

export function noAnswer(server: string): Omit<Failure, "cause"> {
  return {
    code: "unreachable",
    message: `no complete reply from the cluster at ${server}`,
    remediation: DEFAULT_REMEDY,
  };
}

export function discoveryError(server: string, status: number, body: Buffer): AgentRunError {
  const cause = causeOf(status, body);
  if (status === 429) {
    const message = `the cluster at ${server} is busy`;
    return new AgentRunError({ code: "rate_limited", message, cause, remediation: "Wait, and try again." });
  }
  if (status !== 401 && status !== 403) return new AgentRunError({ ...noAnswer(server), cause });
  const message = `the cluster at ${server} refused your credentials`;
  return new AgentRunError({
    code: status === 401 ? "unauthorized" : "forbidden",
    message,
    cause,
    remediation: DEFAULT_REMEDY,
  });
}

export function gatewayError(server: string, namespace: string, status: number, body: Buffer): AgentRunError {
  if (status === 403) {
    return new AgentRunError({
      code: "forbidden",
      message: `you may not use mitos in the namespace ${namespace}`,
      cause: causeOf(status, body),
      remediation: `Ask the cluster's administrator for the ClusterRole \`mitos-user\` in the namespace ${namespace}.`,
    });
  }
  if (![404, 502, 503, 504].includes(status)) return discoveryError(server, status, body);
  return new AgentRunError({
    code: "unreachable",
    message: `the mitos controller is not serving at ${server}`,
    cause: causeOf(status, body),
    remediation: `Check that mitos-controller runs in the cluster, ${LOCAL}`,
  });
}

/** Only a Kubernetes Status is quoted. Other text may come from a proxy that echoes the request's headers. */
function causeOf(status: number, body: Buffer): string {
  const cause = `the API server answered ${status}`;
  try {
    const { kind, message } = JSON.parse(body.toString()) as { kind?: string; message?: string };
    return kind === "Status" && message ? `${cause}: ${message.slice(0, LONGEST_MESSAGE)}` : cause;
  } catch {
    return cause;
  }
}
