import { create, h } from "../dom.js";
import { Backlog } from "./backlog.js";
import { Emulator } from "./emulator.js";
import { encodeKey, encodePaste } from "./keys.js";
import { Painter } from "./painter.js";

/**
 * @typedef {object} Peer
 * @property {(text: string) => void} send
 * @property {(text: string) => void} answer
 * @property {() => void} resized
 */

const PROBE_COLS = 100;
const FLOOD_BYTES_A_FRAME = 1 << 18;

/** A terminal on the page: its screen, its keyboard and its size. */
export class TerminalView {
  #lines = create(h("div", { class: "lines" }));
  /** An invisible text field at the cursor. Only a text field receives dead keys, input methods and pastes. */
  #input = /** @type {HTMLTextAreaElement} */ (
    create(
      h("textarea", {
        "aria-label": "Terminal input",
        autocapitalize: "off",
        autocomplete: "off",
        spellcheck: "false",
      }),
    )
  );
  #probe = create(h("div", { class: "probe", "aria-hidden": "true" }));
  element = create(h("div", { class: "terminal", tabindex: -1 }));
  #cursor = create(h("div", { class: "cursor" }));
  #painter = new Painter(this.#lines, this.#cursor);
  #backlog = new Backlog((bytes) => {
    this.#emulator.write(bytes);
    // Drawing costs far more than parsing. So in a flood the screen is seldom drawn, which lets parsing catch up.
    if (!this.#backlog.behind) this.#repaint();
    else if (!this.#dirty && (this.#unpainted += bytes.length) > FLOOD_BYTES_A_FRAME) this.#repaint();
  });
  #sizes = new ResizeObserver(() => this.fit());
  #dirty = false;
  #unpainted = 0;
  #following = true;
  #emulator;
  #peer;

  /** @param {Peer} peer */
  constructor(peer) {
    this.#peer = peer;
    this.#emulator = new Emulator(peer.answer);
    const { element } = this;
    this.#cursor.append(this.#input);
    element.append(this.#probe, this.#lines, this.#cursor);
    element.addEventListener("keydown", (event) => this.#press(event));
    element.addEventListener("click", () => getSelection()?.toString() || this.focus());
    element.addEventListener("paste", (event) => {
      event.preventDefault();
      this.#type(encodePaste(event.clipboardData?.getData("text/plain") ?? "", this.#emulator.modes.bracketedPaste));
    });
    element.addEventListener("scroll", () => {
      this.#following = element.scrollHeight - element.scrollTop - element.clientHeight < this.#probe.offsetHeight;
    });
    this.#input.addEventListener(
      "input",
      (event) => /** @type {InputEvent} */ (event).isComposing || this.#takeInput(),
    );
    this.#input.addEventListener("compositionend", () => this.#takeInput());
    this.#sizes.observe(element);
  }

  get size() {
    const { cols, rows } = this.#emulator.screen;
    return { cols, rows };
  }

  /** @param {Uint8Array} bytes */
  write(bytes) {
    this.#backlog.add(bytes);
  }

  focus() {
    this.#input.focus({ preventScroll: true });
  }

  fit() {
    const probe = this.#probe.getBoundingClientRect();
    if (!probe.width) return;
    const { cols, rows } = this.size;
    this.#emulator.resize(
      Math.floor((this.element.clientWidth * PROBE_COLS) / probe.width),
      Math.floor(this.element.clientHeight / probe.height),
    );
    if (cols !== this.size.cols || rows !== this.size.rows) this.#peer.resized();
    this.#repaint();
  }

  remove() {
    this.#sizes.disconnect();
    this.element.remove();
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    const copies = (event.ctrlKey || event.metaKey) && event.key.toLowerCase() === "c" && getSelection()?.toString();
    if (event.isComposing || copies || ["Control", "Shift", "Alt", "Meta"].includes(event.key)) return;
    // Selecting text moves the focus from the text field to the screen, so move it back.
    this.focus();
    const keys = encodeKey(event, this.#emulator.modes.applicationKeys);
    if (keys === undefined) return;
    event.preventDefault();
    this.#type(keys);
  }

  #takeInput() {
    this.#type(this.#input.value);
    this.#input.value = "";
  }

  /** @param {string} text */
  #type(text) {
    this.#following = true;
    this.#repaint();
    this.#peer.send(text);
  }

  #repaint() {
    if (this.#dirty) return;
    this.#dirty = true;
    requestAnimationFrame(() => {
      [this.#dirty, this.#unpainted] = [false, 0];
      this.#painter.paint(this.#emulator);
      if (this.#following) this.element.scrollTop = this.element.scrollHeight;
    });
  }
}
