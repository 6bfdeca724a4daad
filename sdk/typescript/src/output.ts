import { type MediaBundle, notebookDisplay, showText } from "./notebook.js";
import type * as wire from "./wire.generated.js";

/** Each callback is awaited, so a slow callback slows the stream down. */
export interface OutputCallbacks<Chunk = Buffer> {
  onStdout?: (chunk: Chunk) => unknown;
  onStderr?: (chunk: Chunk) => unknown;
}

/** How a command ended, and what it printed. */
export class ExecResult {
  readonly stdout: string;
  readonly stderr: string;
  /** If a signal ended the command, this is 128 plus the signal's number. */
  readonly exitCode: number;
  readonly timedOut: boolean;
  /** True if the command, or a process that it started, was killed because the sandbox ran out of memory. */
  readonly outOfMemory: boolean;
  /** True if some output was too long to keep. */
  readonly truncated: boolean;
  /** In seconds. */
  readonly duration: number;
  readonly #stdout: Buffer;
  readonly #stderr: Buffer;

  constructor(exit: wire.Exit, stdout: Buffer, stderr: Buffer, truncated: boolean) {
    this.stdout = stdout.toString();
    this.stderr = stderr.toString();
    this.exitCode = exit.exit_code;
    this.timedOut = exit.timed_out;
    this.outOfMemory = exit.out_of_memory ?? false;
    this.truncated = truncated;
    this.duration = exit.duration_ms / 1000;
    this.#stdout = stdout;
    this.#stderr = stderr;
  }

  /** The exact bytes, which need not be UTF-8. */
  get stdoutBytes(): Buffer {
    return this.#stdout;
  }

  get stderrBytes(): Buffer {
    return this.#stderr;
  }

  [notebookDisplay](): MediaBundle {
    const cause = this.outOfMemory ? ": out of memory" : "";
    const ending = this.timedOut ? "Timed out" : `Exit code ${this.exitCode}${cause}`;
    return showText(this.stdout, this.stderr, this.exitCode === 0 ? "" : ending);
  }
}

export function bytesOf(event: { data?: string }): Buffer {
  return Buffer.from(event.data ?? "", "base64");
}

/** Wraps text callbacks so that they take bytes. A character that spans two chunks arrives in one piece. */
export function decoding({ onStdout, onStderr }: OutputCallbacks<string>): OutputCallbacks {
  const decode = (callback: (text: string) => unknown) => {
    const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
    return (chunk: Buffer) => {
      const text = decoder.decode(chunk, { stream: true });
      return text && callback(text);
    };
  };
  return { onStdout: onStdout && decode(onStdout), onStderr: onStderr && decode(onStderr) };
}
