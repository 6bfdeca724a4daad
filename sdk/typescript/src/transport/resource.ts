import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

import { AgentRunError, invalid } from "../errors.js";
import { type Operations, ROUTES } from "../wire.generated.js";
import { EVENT_STREAM, type Reply } from "./reply.js";
import { canResend, type Message, type Server } from "./server.js";

const RETRY_DELAYS_MS = [50, 250, 1000];
const RATE_LIMIT_RETRIES = 3;
const LONGEST_RATE_LIMIT_WAIT = 60;

/** The id of an operation in api/openapi.yaml. */
export type Operation = keyof Operations;

type PathParameters = Partial<Record<"id" | "name" | "process" | "revision" | "port", string>>;

export interface Call<Name extends Operation> extends Message {
  query?: Query;
  json?: Operations[Name]["request"];
}

type Query = Record<string, string | number | boolean | undefined>;

/**
 * Calls operations on one thing in the API, which path parameters identify: a sandbox's `id`, say, or a pool's `name`.
 * The SDK names each operation with a string literal. test/routes reads those literals to check that every operation
 * has a method.
 */
export class Resource {
  readonly #server: Server;
  readonly #parameters: PathParameters;

  constructor(server: Server, parameters: PathParameters = {}) {
    this.#server = server;
    this.#parameters = parameters;
  }

  /** Returns a resource inside this resource, such as a process of a sandbox. */
  child(parameter: keyof PathParameters, value: string): Resource {
    if (/^\.{0,2}$/.test(value)) throw invalid("name", `"${value}" cannot be a name`, "Give an id or a name.");
    return new Resource(this.#server, { ...this.#parameters, [parameter]: encodeURIComponent(value) });
  }

  /** Returns an operation's path. The `unquoted` parameters are inserted as they are, so they may have slashes. */
  path(operation: Operation, unquoted: Record<string, string> = {}): string {
    const values: Partial<Record<string, string>> = { ...this.#parameters, ...unquoted };
    return ROUTES[operation][1].replace(/\{(\w+)\}/g, (_, name: string) => {
      const value = values[name];
      if (value === undefined) throw new TypeError(`the operation ${operation} needs the path parameter ${name}`);
      return value;
    });
  }

  /** Returns the reply, whatever its status. After a rate limit it waits and retries, unless the body is a stream. */
  async send(method: string, path: string, message: Message): Promise<Reply> {
    const { signal } = message;
    const retries = canResend(message) ? RATE_LIMIT_RETRIES : 0;
    for (let retried = 0; ; retried++) {
      const reply = await this.#server.send(method, path, message);
      const seconds = reply.retryAfter;
      if (seconds === undefined || retried === retries) return reply;
      reply.close();
      await wait(Math.min(seconds, LONGEST_RATE_LIMIT_WAIT) * 1000, signal);
    }
  }

  /** Returns the unread reply if it is a success, and throws its error otherwise. */
  async open<Name extends Operation>(operation: Name, { query, json, ...message }: Call<Name> = {}): Promise<Reply> {
    const [method] = ROUTES[operation];
    const headers: Record<string, string> = { accept: `application/json, ${EVENT_STREAM}` };
    const body = json ? Buffer.from(JSON.stringify(json)) : message.body;
    if (body) headers["content-type"] = json ? "application/json" : "application/octet-stream";
    const sent = { ...message, body, headers: { ...headers, ...message.headers } };
    const attempt = async () => {
      const reply = await this.send(method, this.path(operation) + queryString(query), sent);
      return reply.status < 300 ? reply : reply.throwError();
    };
    return method === "GET" ? this.#retrying(attempt, message.signal) : attempt();
  }

  /** Returns the JSON of the reply, and reports any progress events that come before it. */
  async call<Name extends Operation>(
    operation: Name,
    call?: Call<Name>,
    report: (line: string) => unknown = this.#server.report,
  ): Promise<Operations[Name]["reply"]> {
    const reply = await this.open(operation, call);
    if (!reply.isEventStream) return reply.json();
    const { result } = await reply.until("result", (event) => event.type === "progress" && report(event.message));
    return result;
  }

  /** Makes a call, and discards the body of the reply. */
  async do<Name extends Operation>(operation: Name, call?: Call<Name>): Promise<void> {
    await (await this.open(operation, call)).bytes();
  }

  /** Like `call`, but retries if the reply is lost. An idempotency key keeps the server from doing the work twice. */
  callIdempotently<Name extends Operation>(operation: Name, call: Call<Name>): Promise<Operations[Name]["reply"]> {
    const headers = { "idempotency-key": randomUUID() };
    return this.#retrying(() => this.call(operation, { ...call, headers }), call.signal);
  }

  async #retrying<T>(attempt: () => Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    await this.#server.choose(signal); // outside the retry loop, so that an unreachable cluster fails at once
    for (const delay of RETRY_DELAYS_MS) {
      try {
        return await attempt();
      } catch (error) {
        if (!isWorthRetrying(error)) throw error;
      }
      await wait(delay, signal);
    }
    return attempt();
  }
}

function wait(ms: number, signal: AbortSignal | undefined): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => signal?.throwIfAborted());
}

/** A timeout is not retried, because the server has already had all the time that it is allowed. */
function isWorthRetrying(error: unknown): boolean {
  return error instanceof AgentRunError && error.code === "unreachable" && error.context.errno !== "ETIMEDOUT";
}

function queryString(query: Query = {}): string {
  const parameters = new URLSearchParams();
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined) parameters.set(name, String(value));
  }
  return parameters.size > 0 ? `?${parameters.toString()}` : "";
}
