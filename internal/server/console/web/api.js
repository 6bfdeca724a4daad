// The console's client of /v1. The token is kept only as long as the tab is open, and is sent only in headers.

/** @import { Problem } from "./types.js" */

const ROOT = new URL("../v1/", import.meta.url);
const READ_TIMEOUT_MS = 20_000;

/** An error with the API's fields: a code, a message, a cause and a remediation. */
export class Failure extends Error {
  /**
   * @param {Problem} problem
   * @param {boolean} proxied Whether the reply came through the proxy of `mitos console`.
   */
  constructor(problem, proxied = false) {
    super(problem.message);
    this.code = problem.code;
    this.cause = problem.cause;
    this.remediation = problem.remediation;
    this.context = problem.context;
    this.proxied = proxied;
  }
}

/** @param {unknown} error */
export function asFailure(error) {
  if (error instanceof Failure) return error;
  return new Failure({
    code: "internal",
    message: "the console failed",
    cause: String(error),
    remediation: "Reload the page.",
  });
}

export const token = {
  get: () => sessionStorage.getItem("token") ?? "",
  /** @param {string} value */
  set: (value) => sessionStorage.setItem("token", value),
};

/** @param {string} id */
export const sandboxPath = (id) => `sandboxes/${encodeURIComponent(id)}`;

/** @param {string} name */
export const revisionsPath = (name) => `workspaces/${encodeURIComponent(name)}/revisions`;

/** @param {string} cause */
function unreachable(cause) {
  const remediation = "Check that the server is running. If you opened a link from `mitos console`, check that too.";
  return new Failure({ code: "unreachable", message: "the server cannot be reached", cause, remediation });
}

/**
 * @param {"GET" | "POST"} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function call(method, path, body) {
  const response = await fetch(new URL(path, ROOT), {
    method,
    headers: {
      ...(token.get() && { Authorization: `Bearer ${token.get()}` }),
      ...(body && { "Content-Type": "application/json" }),
    },
    body: body && JSON.stringify(body),
    cache: "no-store",
    redirect: "error",
    signal: method === "GET" ? AbortSignal.timeout(READ_TIMEOUT_MS) : undefined,
  }).catch(() => {
    throw unreachable("it does not answer");
  });
  const reply = await response.json().catch(() => undefined);
  if (response.ok && reply) return reply;
  throw reply?.error?.code
    ? new Failure(reply.error, response.headers.has("Mitos-Console-Proxy"))
    : unreachable(`a reply with status ${response.status} did not come from mitos`);
}

/** @param {string} path */
export function openSocket(path) {
  const encoded = btoa(token.get()).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  const protocols = encoded ? ["mitos", `mitos.bearer.${encoded}`] : ["mitos"];
  const socket = new WebSocket(new URL(path, ROOT).href.replace(/^http/, "ws"), protocols);
  socket.binaryType = "arraybuffer";
  return socket;
}
