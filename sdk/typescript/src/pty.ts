import { type Command, type LaunchOptions, launchRequest } from "./exec.js";
import { bytesOf } from "./output.js";
import { Process } from "./process.js";
import type { Resource } from "./transport/resource.js";
import type * as wire from "./wire.generated.js";

export interface PtyOptions extends Omit<LaunchOptions, "stdin"> {
  /** By default bash, or sh if there is no bash. */
  command?: Command;
  /** By default 80. */
  cols?: number;
  /** By default 24. */
  rows?: number;
}

/** A command on a terminal. Iterating yields its output until it ends. A new loop continues where the last stopped. */
export class Pty extends Process implements AsyncIterable<Buffer> {
  #offset = 0;

  resize(cols: number, rows: number): Promise<void> {
    return this.doInOrder("resizeTerminal", { json: { cols, rows } });
  }

  /** Types Ctrl-D, which is how a terminal ends its input. */
  override closeStdin(): Promise<void> {
    return this.write("\x04");
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer, void> {
    const reply = await this.follow({ query: { stdout_offset: this.#offset } });
    for await (const event of reply.events("exit")) {
      if (event.type !== "stdout") continue;
      const chunk = bytesOf(event);
      this.#offset = (event.offset ?? 0) + chunk.length;
      yield chunk;
    }
  }
}

export async function startPty(sandbox: Resource, options: PtyOptions): Promise<Pty> {
  const { command, cols = 80, rows = 24 } = options;
  const json: wire.ProcessRequest = { ...launchRequest(command, options), terminal: { cols, rows } };
  return new Pty(sandbox, await sandbox.call("startProcess", { json }));
}
