import { writeFile } from "node:fs/promises";

import { joinBundles, type MediaBundle, notebookDisplay, showForms, showText } from "./notebook.js";
import type * as wire from "./wire.generated.js";

export interface CodeError {
  /** The exception's type, TimeoutError, InterpreterDied, or for a shell ExitStatus. */
  name: string;
  value: string;
  traceback: string;
}

/** One representation of an object that a cell displayed, such as a table's HTML. */
export class Result {
  readonly mime: string;
  /** Plain text for text, JSON and SVG. Base64 for other images and for PDF. */
  readonly data: string;
  /** All representations of one object have the same index. */
  readonly index: number;
  /** True if the object is the value of the cell's last expression. */
  readonly main: boolean;

  constructor({ mime, data, index, main = false }: wire.Display) {
    this.mime = mime;
    this.data = data;
    this.index = index;
    this.main = main;
  }

  /** The content, as a file of this type would hold it. */
  bytes(): Buffer {
    const isBinary = this.mime.startsWith("image/") ? this.mime !== "image/svg+xml" : this.mime === "application/pdf";
    return Buffer.from(this.data, isBinary ? "base64" : "utf8");
  }

  json(): unknown {
    return JSON.parse(this.data);
  }

  /** Writes the content to a local file. */
  save(path: string): Promise<void> {
    return writeFile(path, this.bytes());
  }

  [notebookDisplay](): MediaBundle {
    return showForms([this]);
  }
}

/** The outcome of a cell. */
export class Execution {
  /** The value of the last expression, if it has one. */
  readonly text: string | null;
  /** Every representation of every object that the cell displayed, in order. */
  readonly results: readonly Result[];
  readonly stdout: string;
  readonly stderr: string;
  readonly error: CodeError | null;
  readonly timedOut: boolean;
  /** True if some output or results were too large to keep. */
  readonly truncated: boolean;
  /** In seconds. */
  readonly duration: number;

  constructor(outcome: wire.CodeResult) {
    this.text = outcome.text;
    this.results = outcome.results.map((display) => new Result(display));
    this.stdout = outcome.stdout;
    this.stderr = outcome.stderr;
    this.error = outcome.error;
    this.timedOut = outcome.timed_out;
    this.truncated = outcome.truncated;
    this.duration = outcome.duration_ms / 1000;
  }

  [notebookDisplay](): MediaBundle {
    const things = new Map<number, Result[]>();
    for (const result of this.results) things.set(result.index, [...(things.get(result.index) ?? []), result]);
    const failure = this.error ? this.error.traceback || `${this.error.name}: ${this.error.value}` : "";
    return joinBundles([showText(this.stdout, this.stderr), ...[...things.values()].map(showForms), showText(failure)]);
  }
}
