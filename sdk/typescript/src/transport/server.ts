import { once } from "node:events";
import http from "node:http";
import { Readable } from "node:stream";

import { MAX_SILENCE, timerMs } from "../time.js";
import { choose, type ServerOptions } from "./choice.js";
import { silence } from "./endpoint.js";
import { Reply } from "./reply.js";
import { type Link, type Target, unreachable } from "./target.js";

export interface ClientOptions extends ServerOptions {
  /** Receives reports of slow work, such as building an image on its first use. By default they go to stderr. */
  onProgress?: (line: string) => void;
}

export interface Abortable {
  /** Aborting closes the connection, and the call rejects with the signal's reason. */
  signal?: AbortSignal;
}

export interface Message extends Abortable {
  headers?: Record<string, string>;
  body?: Uint8Array | AsyncIterable<Uint8Array>;
  /** The seconds of silence after which the server counts as unreachable. */
  maxSilence?: number;
  /** Once the reply has begun, it may be silent for any length of time. */
  openEnded?: boolean;
}

/** A body that is a stream can be sent only once. */
export function canResend({ body }: Message): boolean {
  return body === undefined || ArrayBuffer.isView(body);
}

/** Exchanges HTTP messages with one server, and is the only holder of its credentials. */
export class Server {
  readonly report: (line: string) => void;
  readonly #target: () => Promise<Target>;

  constructor({ onProgress = printProgress, ...options }: ClientOptions) {
    this.report = onProgress;
    this.#target = choose(options, onProgress);
  }

  /** Selects the server, unless that has been done. */
  async choose(signal: AbortSignal | undefined): Promise<void> {
    await unlessAborted(this.#target, signal);
  }

  /** Sends a request so that it is served at most once, and returns the reply whatever its status. */
  async send(method: string, path: string, message: Message): Promise<Reply> {
    const linking = (refused?: Link) => unlessAborted(async () => (await this.#target()).link(refused), message.signal);
    const link = await linking();
    const reply = await this.#exchange(link, method, path, message);
    if (reply.status !== 401 || reply.cameFromGuest) return reply;

    // A cluster's credentials may have been rotated before they expired.
    const renewed = await linking(link).catch((error: unknown) => {
      reply.close();
      throw error;
    });
    if (renewed === link || !canResend(message)) return reply;
    reply.close();
    return this.#exchange(renewed, method, path, message);
  }

  async #exchange(link: Link, method: string, path: string, message: Message): Promise<Reply> {
    const { body, signal, maxSilence = MAX_SILENCE } = message;
    await link.connections.dropClosed();
    signal?.throwIfAborted();

    const request = http.request({
      agent: link.connections,
      method,
      path: link.prefix + path,
      headers: { ...message.headers, ...link.headers },
      signal,
    });
    let response: http.IncomingMessage | undefined;
    request.on("error", (error) => {
      // Without this, the reader of the reply would see only the error "aborted".
      if (response && !response.complete) response.destroy(error);
    });
    request.setTimeout(timerMs(maxSilence), () => request.destroy(silence(maxSilence)));
    const source = writeBody(request, body);

    const wrapError = (error: unknown): unknown =>
      signal?.aborted ? signal.reason : (source?.errored ?? unreachable(link, error));
    try {
      [response] = (await once(request, "response", { signal })) as [http.IncomingMessage];
    } catch (error) {
      throw wrapError(error);
    }
    if (message.openEnded) request.setTimeout(0);
    return new Reply(response, wrapError, link.explain);
  }
}

/** Rejects when the signal aborts. The work continues, because other calls may share it. */
function unlessAborted<T>(work: () => Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work();
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const abort = () => reject(signal.reason as Error);
    signal.addEventListener("abort", abort);
    void work()
      .then(resolve, reject)
      .finally(() => signal.removeEventListener("abort", abort));
  });
}

/**
 * Sends the body, and returns its stream if it has one.
 * `pipeline` is not used, because it would mix the body's errors with the connection's.
 */
function writeBody(request: http.ClientRequest, body: Message["body"]): Readable | undefined {
  if (body === undefined || ArrayBuffer.isView(body)) {
    request.end(body);
    return undefined;
  }
  const source = Readable.from(body, { objectMode: false });
  source.on("error", (error) => request.destroy(error)).pipe(request);
  request.on("close", () => source.destroy());
  return source;
}

function printProgress(line: string): void {
  // Some of these lines come from an image's build, so control characters must not reach the terminal.
  console.error("%s", line.replace(/(?![\n\t])\p{Cc}/gu, "\ufffd"));
}
