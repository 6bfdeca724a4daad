import type { Event } from "./transport/events.js";
import type { Reply } from "./transport/reply.js";

export interface FileChange {
  /** `overflow` says that changes were lost. */
  op: "create" | "write" | "remove" | "rename" | "chmod" | "overflow";
  /** Relative to the watched folder. A rename has the old path, and is followed by a create with the new path. */
  path: string;
}

/** The changes in a folder, until the folder is removed or the watch is closed. Leaving a loop over it closes it. */
export class Watch implements AsyncIterableIterator<FileChange>, Disposable {
  readonly #reply: Reply;
  readonly #events: AsyncGenerator<Event, unknown>;
  #closed = false;

  static async start(reply: Reply): Promise<Watch> {
    const watch = new Watch(reply);
    // The first event says that the watch is in place.
    await watch.#events.next();
    return watch;
  }

  private constructor(reply: Reply) {
    this.#reply = reply;
    this.#events = reply.events("result");
  }

  /** Also ends a loop that is waiting for a change. */
  close(): void {
    this.#closed = true;
    this.#reply.close();
  }

  async next(): Promise<IteratorResult<FileChange, undefined>> {
    try {
      while (!this.#closed) {
        const next = await this.#events.next();
        if (next.done) break;
        if (next.value.type === "change") return { done: false, value: next.value.change };
      }
    } catch (error) {
      if (!this.#closed) throw error;
    }
    return this.return();
  }

  return(): Promise<IteratorResult<FileChange, undefined>> {
    this.close();
    return Promise.resolve({ done: true, value: undefined });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
