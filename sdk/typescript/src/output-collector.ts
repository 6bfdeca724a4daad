import { bytesOf, ExecResult, type OutputCallbacks } from "./output.js";
import type { Reply } from "./transport/reply.js";

/** This limit keeps an endless stream from using all memory, and keeps the output within one string's capacity. */
const MAX_KEPT_BYTES = 256 << 20;

/** Collects a command's output, which may arrive in several replies. */
export class OutputCollector {
  readonly #stdout = new StreamBuffer();
  readonly #stderr = new StreamBuffer();

  /** The query parameters that ask for the output that has not been collected yet. */
  get offsets(): Record<string, number> {
    return { stdout_offset: this.#stdout.end, stderr_offset: this.#stderr.end };
  }

  /** Reads a reply until the command exits. */
  async finish(reply: Reply, { onStdout, onStderr }: OutputCallbacks): Promise<ExecResult> {
    const [stdout, stderr] = [this.#stdout, this.#stderr];
    const exit = await reply.until("exit", (event) => {
      if (event.type !== "stdout" && event.type !== "stderr") return;
      const [buffer, callback] = event.type === "stdout" ? [stdout, onStdout] : [stderr, onStderr];
      const chunk = bytesOf(event);
      buffer.add(chunk, event.offset ?? 0);
      return callback?.(chunk);
    });
    return new ExecResult(exit, stdout.bytes(), stderr.bytes(), stdout.truncated || stderr.truncated);
  }
}

class StreamBuffer {
  end = 0;
  readonly #chunks: Buffer[] = [];
  #kept = 0;

  get truncated(): boolean {
    return this.#kept < this.end;
  }

  /** Concurrent waits receive overlapping output, so only the new bytes are kept. */
  add(chunk: Buffer, offset: number): void {
    const fresh = chunk.subarray(Math.max(this.end - offset, 0)).subarray(0, MAX_KEPT_BYTES - this.#kept);
    if (fresh.length > 0) this.#chunks.push(fresh);
    this.#kept += fresh.length;
    this.end = Math.max(this.end, offset + chunk.length);
  }

  bytes(): Buffer {
    return Buffer.concat(this.#chunks);
  }
}
