import { widthOf } from "./characters.js";
import { blankOf, Line } from "./line.js";
import { PLAIN } from "./style.js";

export const MAX_SCROLLBACK = 2000;

/** @type {(value: number, least: number, most: number) => number} */
export const clamp = (value, least, most) => Math.max(least, Math.min(value, most));

/** A grid of cells with its cursor. A terminal has a main screen, and an alternate screen for full-screen programs. */
export class Screen {
  /** @type {Line[]} */
  scrollback = [];
  x = 0;
  y = 0;
  /** Whether the last column was just written, so that the next character goes on the next line. */
  atEdge = false;
  style = PLAIN;
  /** The margins: the first and the last line of the region that scrolls. */
  top = 0;
  bottom;

  /**
   * @param {number} cols
   * @param {number} rows
   * @param {boolean} hasScrollback Whether lines that scroll off the top are kept as scrollback.
   */
  constructor(cols, rows, hasScrollback) {
    this.cols = cols;
    this.hasScrollback = hasScrollback;
    this.lines = Array.from({ length: rows }, () => new Line());
    this.bottom = rows - 1;
  }

  get rows() {
    return this.lines.length;
  }

  get line() {
    return /** @type {Line} */ (this.lines[this.y]);
  }

  /**
   * @param {string} text One character.
   * @param {{wrap: boolean, insert: boolean}} modes
   */
  print(text, modes) {
    const width = widthOf(text);
    if (width === 0) return this.line.mark(this.atEdge ? this.x : this.x - 1, text);
    if (modes.wrap && (this.atEdge || this.x + width > this.cols)) {
      this.x = 0;
      this.feed(1);
    }
    const x = Math.min(this.x, this.cols - width);
    if (modes.insert) this.shift(width);
    this.line.put(x, { text, style: this.style }, width);
    this.moveTo(x + width, this.y);
    this.atEdge = x + width === this.cols;
  }

  /**
   * @param {number} x
   * @param {number} y
   */
  moveTo(x, y) {
    this.x = clamp(x, 0, this.cols - 1);
    this.y = clamp(y, 0, this.rows - 1);
    this.atEdge = false;
  }

  /** @param {number} down How many lines, or up if negative. The cursor stops at a margin. */
  moveDown(down) {
    this.moveTo(
      this.x,
      clamp(this.y + down, this.y < this.top ? 0 : this.top, this.y > this.bottom ? this.rows : this.bottom),
    );
  }

  /** @param {1 | -1} down Moves the cursor one line down or up. At a margin, the lines scroll instead. */
  feed(down) {
    if (this.y === (down > 0 ? this.bottom : this.top)) {
      const left = this.scroll(this.top, down);
      if (down > 0 && this.top === 0) this.#remember(left);
    }
    this.moveDown(down);
  }

  /**
   * Scrolls the lines between `from` and the bottom margin, and returns the lines that scrolled out.
   * @param {number} from
   * @param {number} up
   */
  scroll(from, up) {
    if (from < this.top || from > this.bottom) return [];
    const count = Math.min(Math.abs(up), this.bottom + 1 - from);
    const [leaving, entering] = up > 0 ? [from, this.bottom + 1 - count] : [this.bottom + 1 - count, from];
    const left = this.lines.splice(leaving, count);
    this.lines.splice(entering, 0, ...left.map(() => new Line()));
    this.eraseLines(entering, entering + count);
    return left;
  }

  /** @param {number} count How many cells to insert at the cursor, or to delete if negative. */
  shift(count) {
    this.line.shift(this.x, count, blankOf(this.style), this.cols);
  }

  /**
   * @param {number} from
   * @param {number} to
   */
  eraseCells(from, to) {
    this.line.erase(from, Math.min(to, this.cols), blankOf(this.style));
  }

  /**
   * @param {number} from
   * @param {number} to
   */
  eraseLines(from, to) {
    for (const line of this.lines.slice(from, to)) line.erase(0, this.cols, blankOf(this.style));
  }

  /**
   * Changes the size. Long lines are cut off, and not wrapped again. The cursor stays on its line.
   * @param {number} cols
   * @param {number} rows
   */
  resize(cols, rows) {
    const over = Math.max(0, this.y + 1 - rows);
    this.#remember(this.lines.splice(0, over));
    const back = this.scrollback.splice(Math.max(0, this.scrollback.length - Math.max(0, rows - this.rows)));
    const kept = [...back, ...this.lines];
    this.lines = Array.from({ length: rows }, (_, y) => kept[y] ?? new Line());
    for (const line of this.lines) line.cut(cols);
    [this.cols, this.top, this.bottom] = [cols, 0, rows - 1];
    this.moveTo(this.x, this.y - over + back.length);
  }

  /** @param {Line[]} lines */
  #remember(lines) {
    if (this.hasScrollback) this.scrollback.push(...lines);
    while (this.scrollback.length > MAX_SCROLLBACK) this.scrollback.shift();
  }
}
