// Splits a terminal's output into characters, controls and escape sequences. It buffers little, whatever the input.

/**
 * @typedef {object} Handler
 * @property {(character: string) => void} print
 * @property {(code: string) => void} control
 * @property {(name: string) => void} escape The name is what follows ESC.
 * @property {(name: string, parameters: number[][]) => void} sequence The name is a CSI sequence without its numbers.
 */

const MAX_SEQUENCE = 256;
const MAX_PARAMETER = 9999;

export class Parser {
  #decoder = new TextDecoder();
  /** @type {"text" | "escape" | "sequence" | "string"} */
  #state = "text";
  #held = "";
  #handler;

  /** @param {Handler} handler */
  constructor(handler) {
    this.#handler = handler;
  }

  /** @param {Uint8Array} bytes The bytes may begin or end inside a character or a sequence. */
  write(bytes) {
    for (const character of this.#decoder.decode(bytes, { stream: true })) this.#take(character);
  }

  /** @param {string} character */
  #take(character) {
    if (character === "\x1b") {
      this.#state = "escape";
      this.#held = "";
    } else if (character === "\x18" || character === "\x1a") {
      this.#state = "text";
    } else if (this.#state === "string") {
      // A guest must not set titles, links or the clipboard, so control strings are skipped.
      if (character === "\x07") this.#state = "text";
    } else if (character < " ") {
      this.#handler.control(character);
    } else if (character >= "\x7f" && character <= "\x9f") {
      return;
    } else if (this.#state === "text") {
      this.#handler.print(character);
    } else if (character < (this.#state === "escape" ? "0" : "@")) {
      if (this.#held.length < MAX_SEQUENCE) this.#held += character;
    } else if (this.#state === "escape") {
      this.#endEscape(this.#held + character);
    } else {
      this.#endSequence(character);
    }
  }

  /** @param {string} name */
  #endEscape(name) {
    if (name === "[") this.#state = "sequence";
    else if (["]", "P", "X", "^", "_"].includes(name)) this.#state = "string";
    else {
      this.#state = "text";
      this.#handler.escape(name);
    }
  }

  /** @param {string} final */
  #endSequence(final) {
    this.#state = "text";
    const parts = this.#held.length < MAX_SEQUENCE && /^([<=>?]?)([\d:;]*)([ -/]*)$/.exec(this.#held);
    if (!parts) return;
    const [, prefix, numbers = "", suffix] = parts;
    const parameters = numbers.split(";").map((group) => group.split(":").map((n) => Math.min(+n, MAX_PARAMETER)));
    this.#handler.sequence(`${prefix}${suffix}${final}`, parameters);
  }
}
