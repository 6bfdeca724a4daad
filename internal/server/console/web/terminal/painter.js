import { arrange } from "../dom.js";
import { PLAIN } from "./style.js";

/** @import { Emulator } from "./emulator.js" */
/** @import { Line } from "./line.js" */
/** @import { Style } from "./style.js" */

const ATTRIBUTES = /** @type {const} */ (["bold", "faint", "italic", "underline", "concealed", "struck"]);

/** After this many spans in one frame, new scrollback is drawn without colours, so a flood cannot freeze the page. */
const MAX_SPANS_A_FRAME = 4000;

/**
 * @param {Style} style
 * @param {string} text
 */
function span(style, text) {
  const element = document.createElement("span");
  element.textContent = text;
  element.className = ATTRIBUTES.filter((name) => style[name]).join(" ");
  element.style.color = (style.inverse ? (style.background ?? "var(--screen)") : style.color) ?? "";
  element.style.background = (style.inverse ? (style.color ?? "var(--ink)") : style.background) ?? "";
  return element;
}

/** @param {Line} line */
function spansOf({ cells }) {
  const spans = [];
  let [style, run] = [PLAIN, ""];
  for (const [x, cell] of cells.entries()) {
    const ascii = cell.text.length <= 1 && cell.text < "\x7f";
    if (run && (!ascii || cell.style !== style)) {
      spans.push(span(style, run));
      run = "";
    }
    style = cell.style;
    if (ascii) {
      run += cell.text;
    } else {
      // The character gets a box of fixed width, because its glyph may come from a fallback font of another width.
      const boxed = span(style, cell.text);
      boxed.classList.add(cells[x + 1]?.text === "" ? "wide" : "narrow");
      spans.push(boxed);
    }
  }
  return run ? [...spans, span(style, run)] : spans;
}

/** Draws a terminal as text, which the browser can scroll, search and select. Only changed lines are redrawn. */
export class Painter {
  /** @type {WeakMap<Line, HTMLElement>} */
  #rows = new WeakMap();
  #target;
  #cursor;

  /**
   * @param {HTMLElement} target
   * @param {HTMLElement} cursor
   */
  constructor(target, cursor) {
    this.#target = target;
    this.#cursor = cursor;
  }

  /** @param {Emulator} terminal */
  paint({ screen, modes }) {
    let budget = MAX_SPANS_A_FRAME;
    const newestFirst = [...screen.scrollback, ...screen.lines].reverse().map((line, age) => {
      const row = this.#rows.get(line) ?? document.createElement("div");
      if (line.changed) {
        const spans = budget > 0 || age < screen.rows ? spansOf(line) : [line.cells.map((cell) => cell.text).join("")];
        budget -= spans.length;
        row.replaceChildren(...spans);
        this.#rows.set(line, row);
        line.changed = false;
      }
      return row;
    });
    arrange(this.#target, newestFirst.reverse());
    const { style } = this.#cursor;
    style.setProperty("--x", String(screen.x));
    style.setProperty("--y", String(screen.scrollback.length + screen.y));
    style.opacity = modes.cursor ? "1" : "0";
  }
}
