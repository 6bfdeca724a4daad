import { readFile } from "node:fs/promises";
import { dirname, resolve } from "node:path";

import { type AgentRunError, codeOf, invalid } from "../errors.js";
import { decodeText } from "../text.js";
import { DEFAULT_REMEDY } from "./failures.js";

type Fields = Record<string, unknown>;

export function isMapping(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

const isText = (value: unknown) => typeof value === "string";

/** A mapping of a kubeconfig, and the file that it is from. Errors name a field, and never quote its value. */
export class Section {
  readonly origin: string;
  readonly #fields: Fields;

  constructor(origin: string, fields: Fields = {}) {
    this.origin = origin;
    this.#fields = fields;
  }

  get names(): string[] {
    return Object.keys(this.#fields);
  }

  error(cause: string, remediation = DEFAULT_REMEDY): AgentRunError {
    return invalid("Kubernetes configuration", `${this.origin}: ${cause}`, remediation);
  }

  raw(name: string): unknown {
    return this.#fields[name];
  }

  text(name: string): string {
    return this.#typed(name, this.raw(name) ?? "", isText);
  }

  flag(name: string): boolean {
    return this.#typed(name, this.raw(name) ?? false, (value) => typeof value === "boolean");
  }

  section(name: string): Section {
    return new Section(this.origin, this.#typed(name, this.raw(name) ?? {}, isMapping));
  }

  texts(name: string): string[] {
    return this.#items(name, isText);
  }

  sections(name: string): Section[] {
    return this.#items(name, isMapping).map((fields) => new Section(this.origin, fields));
  }

  /** A relative path starts at the folder of the kubeconfig that holds it. */
  path(name: string): string {
    return resolve(dirname(this.origin), this.text(name));
  }

  /** Reads the file that a field names. The result is empty if the field is not set. */
  async file(name: string): Promise<string> {
    if (!this.text(name)) return "";
    try {
      return decodeText(await readFile(this.path(name)));
    } catch (error) {
      throw this.error(`the file of ${name} cannot be read (${String(codeOf(error))})`);
    }
  }

  /** Reads PEM from the field NAME-data, or else from the file that the field NAME names. */
  async pem(name: string): Promise<string> {
    const data = this.text(`${name}-data`);
    if (!data) return this.file(name);
    if (/[^A-Za-z0-9+/=\s]/.test(data)) throw this.error(`${name}-data is not PEM in base64`);
    return decodeText(Buffer.from(data, "base64"));
  }

  #items<T>(name: string, is: (value: unknown) => value is T): T[] {
    return this.#typed(name, this.raw(name) ?? [], Array.isArray).map((item) => this.#typed(name, item, is));
  }

  #typed<T>(name: string, value: unknown, is: (value: unknown) => value is T): T {
    if (!is(value)) throw this.error(`${name} has a value of the wrong type`);
    return value;
  }
}
