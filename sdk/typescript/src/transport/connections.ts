import { Agent } from "node:http";
import type { Duplex } from "node:stream";
import { setImmediate } from "node:timers/promises";

import type { Endpoint } from "./endpoint.js";

/** Shorter than what servers and load balancers allow, so that this side is the one to close. */
const IDLE_MS = 30_000;

/** How long a connection is quiet before TCP asks whether its peer is still there. */
const PROBE_MS = 15_000;

/** The connections to one endpoint. Idle connections do not keep the process alive. */
export class Connections extends Agent {
  readonly #endpoint: Pick<Endpoint, "connect">;

  constructor(endpoint: Pick<Endpoint, "connect">) {
    super({ keepAlive: true, keepAliveMsecs: PROBE_MS, timeout: IDLE_MS });
    this.#endpoint = endpoint;
  }

  override createConnection(_options: unknown, done: (error: Error | null, socket: Duplex) => void): undefined {
    this.#endpoint.connect().then(
      (socket) => {
        // Otherwise Node would reuse a socket that the server has closed, until this side is shut down too.
        socket.once("end", () => socket.destroy());
        done(null, socket.setNoDelay().setKeepAlive(true, PROBE_MS));
      },
      done as (error: unknown) => void,
    );
  }

  /**
   * Lets Node notice connections that the server closed while this process was busy. A request that fails on such a
   * connection cannot always be resent. Two turns of the event loop guarantee that Node has polled its sockets.
   */
  async dropClosed(): Promise<void> {
    await setImmediate();
    await setImmediate();
  }
}
