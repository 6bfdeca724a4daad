import { asLineDrawing } from "./characters.js";
import { Parser } from "./parser.js";
import { clamp, Screen } from "./screen.js";
import { CONTROLS, ESCAPES, SEQUENCES } from "./sequences.js";
import { PLAIN } from "./style.js";

const TAB = 8;

const initialModes = () => ({
  wrap: true,
  cursor: true,
  insert: false,
  origin: false,
  lineDrawing: false,
  applicationKeys: false,
  bracketedPaste: false,
});

/** @type {Record<number, keyof ReturnType<typeof initialModes>>} */
const MODES = { 1: "applicationKeys", 6: "origin", 7: "wrap", 25: "cursor", 2004: "bracketedPaste" };

/** Emulates a terminal of the type xterm-256color. It holds only state, and a Painter draws it on the page. */
export class Emulator {
  modes = initialModes();
  #main = new Screen(80, 24, true);
  screen = this.#main;
  /** @type {WeakMap<Screen, Pick<Screen, "x" | "y" | "style">>} */
  #saved = new WeakMap();
  #last = " ";
  #parser = new Parser({
    print: (character) => {
      this.#last = this.modes.lineDrawing ? asLineDrawing(character) : character;
      this.screen.print(this.#last, this.modes);
    },
    control: (code) => CONTROLS[code]?.(this.screen, this),
    escape: (name) => ESCAPES[name]?.(this.screen, this),
    sequence: (name, parameters) => SEQUENCES[name]?.(this.screen, parameters[0]?.[0] || 1, this, parameters),
  });

  /** @param {(text: string) => void} answer Sends the terminal's reply to a program's query. */
  constructor(answer) {
    this.answer = answer;
  }

  /** @param {Uint8Array} bytes */
  write(bytes) {
    this.#parser.write(bytes);
  }

  /**
   * @param {number} cols
   * @param {number} rows
   */
  resize(cols, rows) {
    for (const screen of new Set([this.#main, this.screen])) screen.resize(clamp(cols, 2, 500), clamp(rows, 1, 200));
  }

  /**
   * Moves the cursor to a position that a program gave. In origin mode, rows count from the top margin.
   * @param {number} x
   * @param {number} y
   */
  place(x, y) {
    const { top, bottom } = this.screen;
    this.screen.moveTo(x, this.modes.origin ? Math.min(top + y, bottom) : y);
  }

  /** @param {number} count */
  tab(count) {
    const { x, y } = this.screen;
    this.screen.moveTo(((count > 0 ? Math.floor : Math.ceil)(x / TAB) + count) * TAB, y);
  }

  /** @param {number} count */
  repeat(count) {
    for (let i = Math.min(count, this.screen.cols); i > 0; i--) this.screen.print(this.#last, this.modes);
  }

  saveCursor() {
    const { x, y, style } = this.screen;
    this.#saved.set(this.screen, { x, y, style });
  }

  restoreCursor() {
    const { x, y, style } = this.#saved.get(this.screen) ?? { x: 0, y: 0, style: PLAIN };
    this.screen.moveTo(x, y);
    this.screen.style = style;
  }

  /**
   * @param {number} mode
   * @param {boolean} on
   */
  setMode(mode, on) {
    const name = MODES[mode];
    if (name) this.modes[name] = on;
    if (name === "origin") this.place(0, 0);
    if ([47, 1047, 1049].includes(mode)) {
      // These modes switch to the alternate screen and back. The main screen keeps its own cursor meanwhile.
      const { cols, rows, x, y, style } = this.screen;
      this.screen = on ? Object.assign(new Screen(cols, rows, false), { x, y, style }) : this.#main;
    }
  }

  resetModes() {
    this.modes = initialModes();
    Object.assign(this.screen, { style: PLAIN, top: 0, bottom: this.screen.rows - 1 });
  }

  reset() {
    this.screen = this.#main = new Screen(this.screen.cols, this.screen.rows, true);
    this.resetModes();
  }
}
