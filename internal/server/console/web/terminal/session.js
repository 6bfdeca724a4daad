import { call, Failure, openSocket, sandboxPath } from "../api.js";
import { TerminalView } from "./view.js";

/** Long input is sent in pieces of this size, because the server refuses a message over 1 MiB. */
const MESSAGE_BYTES = 1 << 16;

/** A shell in a sandbox, joined to a terminal by a WebSocket. Closing the session ends the shell. */
export class Session {
  /** @type {string | Failure | undefined} Why the session has ended. */
  outcome;
  view = new TerminalView({
    send: (text) => this.#send(text),
    // Drop replies while the socket is backed up. A guest that keeps querying and never reads would fill its buffer.
    answer: (text) => this.#socket?.bufferedAmount || this.#send(text),
    resized: () => this.#sendSize(),
  });
  /** @type {WebSocket | undefined} */
  #socket;
  #opened = false;
  #typedAhead = "";
  #path;
  #changed;

  /**
   * @param {string} sandbox
   * @param {string} title
   * @param {() => void} changed
   */
  constructor(sandbox, title, changed) {
    this.#path = `${sandboxPath(sandbox)}/pty`;
    this.title = title;
    this.#changed = changed;
  }

  /** Starts the shell. The view must already be on the page, so that the shell starts at its size. */
  connect() {
    this.view.fit();
    const { cols, rows } = this.view.size;
    const socket = (this.#socket = openSocket(`${this.#path}?cols=${cols}&rows=${rows}`));
    socket.onopen = () => {
      this.#opened = true;
      this.#sendSize();
      this.#send(this.#typedAhead);
    };
    socket.onmessage = ({ data }) => {
      if (typeof data !== "string") return this.view.write(new Uint8Array(data));
      const event = JSON.parse(data);
      if (event.type === "exit") this.#end(`The shell has ended, with code ${event.exit_code}.`);
      if (event.type === "error") this.#end(new Failure(event.error));
    };
    socket.onclose = async () => {
      const refusal = this.#opened ? undefined : await this.#whyRefused();
      this.#end(refusal ?? "The connection was lost, which ends the shell. Open a new terminal.");
    };
  }

  close() {
    if (this.#socket) this.#socket.onclose = null;
    this.#socket?.close();
    this.view.remove();
  }

  /**
   * Finds out why the handshake failed, which a browser does not tell. A plain request to the same route is refused for
   * the same reason. If it is refused only for not being a WebSocket, the reason stays unknown.
   */
  async #whyRefused() {
    const failure = await call("GET", this.#path).catch((error) => error);
    return failure instanceof Failure && failure.code !== "invalid_input" ? failure : undefined;
  }

  /** @param {string | Failure} outcome */
  #end(outcome) {
    this.outcome ??= outcome;
    this.#changed();
  }

  /** @param {string} text */
  #send(text) {
    if (!this.#opened) this.#typedAhead += text;
    if (this.#socket?.readyState !== WebSocket.OPEN) return;
    const bytes = new TextEncoder().encode(text);
    for (let at = 0; at < bytes.length; at += MESSAGE_BYTES) this.#socket.send(bytes.subarray(at, at + MESSAGE_BYTES));
  }

  #sendSize() {
    if (this.#socket?.readyState === WebSocket.OPEN)
      this.#socket.send(JSON.stringify({ type: "resize", ...this.view.size }));
  }
}
