import type { IncomingMessage } from "node:http";

import { AgentRunError, type Failure } from "../errors.js";
import type { Event } from "./events.js";
import type { Link } from "./target.js";

export const EVENT_STREAM = "application/x-ndjson";

/** The types of event with which a successful stream ends. */
type Ending = "exit" | "result";

/** A reply whose body is still to be read. Stopping part way closes the connection. */
export class Reply {
  readonly #response: IncomingMessage;
  readonly #wrapError: (error: unknown) => unknown;
  readonly #explain: Link["explain"];

  /** `wrapError` turns a failure to read into the error that the caller sees. */
  constructor(response: IncomingMessage, wrapError: (error: unknown) => unknown, explain: Link["explain"]) {
    this.#response = response;
    this.#wrapError = wrapError;
    this.#explain = explain;
  }

  get status(): number {
    return this.#response.statusCode ?? 0;
  }

  get headers(): Headers {
    const lists = Object.entries(this.#response.headersDistinct);
    return new Headers(lists.flatMap(([name, values = []]) => values.map((value) => [name, value])));
  }

  get isEventStream(): boolean {
    return this.#response.headers["content-type"] === EVENT_STREAM;
  }

  /** The API adds this header to every reply from a guest, so a reply without it is the API's own. */
  get cameFromGuest(): boolean {
    return this.headers.get("content-security-policy")?.split(/, */).includes("sandbox") ?? false;
  }

  /** The seconds to wait, if a rate limit kept the request from being served. */
  get retryAfter(): number | undefined {
    const seconds = this.#response.headers["retry-after"] ?? "";
    return this.status === 429 && !this.cameFromGuest && /^\d+$/.test(seconds) ? Number(seconds) : undefined;
  }

  close(): void {
    this.#response.destroy();
  }

  async *chunks(): AsyncGenerator<Buffer, void> {
    try {
      for await (const chunk of this.#response) yield chunk as Buffer;
    } catch (error) {
      throw this.#wrapError(error);
    }
  }

  async bytes(): Promise<Buffer> {
    const chunks = [];
    for await (const chunk of this.chunks()) chunks.push(chunk);
    return Buffer.concat(chunks);
  }

  async json(): Promise<unknown> {
    return this.#parse(await this.bytes());
  }

  /** Reads a reply that is not a success, and throws its error. */
  async throwError(): Promise<never> {
    const body = await this.bytes();
    const { error } = (parseObject(body) ?? {}) as { error?: Failure };
    throw error?.code ? new AgentRunError(error) : (this.#explain?.(this.status, body) ?? this.#unexpectedReply());
  }

  /** Yields each event before the final event, and returns the final event. An error event is thrown. */
  async *events<E extends Ending>(ending: E): AsyncGenerator<Event, Extract<Event, { type: E }>> {
    let last: Event | undefined;
    // The loop reads past the final event to the end of the body, so that the connection can be reused.
    for await (const line of lines(this.chunks())) {
      const event = this.#parse(line) as Event;
      if (event.type === "error") throw new AgentRunError(event.error);
      if (event.type === ending) last = event;
      else yield event;
    }
    if (!last) throw this.#wrapError(new Error("the stream ended early"));
    return last as Extract<Event, { type: E }>;
  }

  /** Calls `handle` with each event before the final event, and returns the final event. */
  async until<E extends Ending>(ending: E, handle: (event: Event) => unknown): Promise<Extract<Event, { type: E }>> {
    const events = this.events(ending);
    try {
      for (;;) {
        const next = await events.next();
        if (next.done) return next.value;
        await handle(next.value);
      }
    } finally {
      this.close();
    }
  }

  #parse(text: Buffer): object {
    const value = parseObject(text);
    if (!value) throw this.#unexpectedReply();
    return value;
  }

  #unexpectedReply(): unknown {
    return this.#wrapError(new Error(`it answered ${this.status}, but not in the format of the mitos API`));
  }
}

function parseObject(text: Buffer): object | undefined {
  try {
    const value: unknown = JSON.parse(text.toString());
    return typeof value === "object" && value !== null ? value : undefined;
  } catch {
    // The parser's message quotes the text, which may hold a token.
    return undefined;
  }
}

async function* lines(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
  let begun: Buffer[] = [];
  for await (let chunk of chunks) {
    for (let end; (end = chunk.indexOf("\n")) >= 0; chunk = chunk.subarray(end + 1)) {
      yield Buffer.concat([...begun, chunk.subarray(0, end)]);
      begun = [];
    }
    begun.push(chunk);
  }
}
