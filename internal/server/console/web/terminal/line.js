import { PLAIN } from "./style.js";

/** @import { Style } from "./style.js" */
/** @typedef {Readonly<{text: string, style: Style}>} Cell The second half of a wide character has no text. */

const MAX_CELL_LENGTH = 16;

/** @type {Cell} */
const EMPTY = { text: " ", style: PLAIN };

/**
 * Returns an erased cell. It keeps the style's background colour, and no other attribute.
 * @param {Style} style
 * @returns {Cell}
 */
export const blankOf = ({ background }) => (background ? { text: " ", style: { background } } : EMPTY);

/** One row of a terminal's cells. It ends at the last cell that was written. */
export class Line {
  /** @type {Cell[]} */
  cells = [];
  /** Whether the line must be drawn again. The Painter resets this. */
  changed = true;

  /**
   * @param {number} x
   * @param {Cell} cell
   * @param {number} width
   */
  put(x, cell, width) {
    this.#open(x, x + width);
    this.cells[x] = cell;
    if (width === 2) this.cells[x + 1] = { text: "", style: cell.style };
  }

  /**
   * Adds a combining mark to the character at x.
   * @param {number} x
   * @param {string} mark
   */
  mark(x, mark) {
    if (this.cells[x]?.text === "") x--;
    const cell = this.cells[x];
    if (!cell || cell.text.length >= MAX_CELL_LENGTH) return;
    this.cells[x] = { ...cell, text: cell.text + mark };
    this.changed = true;
  }

  /**
   * @param {number} from
   * @param {number} to
   * @param {Cell} blank
   */
  erase(from, to, blank) {
    if (blank === EMPTY && to >= this.cells.length) return this.cut(from);
    this.#open(from, to);
    this.cells.fill(blank, from, to);
  }

  /**
   * Shifts the cells from x onwards to the right by count, or to the left if count is negative.
   * @param {number} x
   * @param {number} count
   * @param {Cell} blank
   * @param {number} cols
   */
  shift(x, count, blank, cols) {
    const blanks = Array(Math.min(Math.abs(count), cols - x)).fill(blank);
    if (count > 0) {
      this.#open(x, x);
      this.cells.splice(x, 0, ...blanks);
      this.cut(cols);
    } else {
      this.#open(x, x + blanks.length);
      this.cells.splice(x, blanks.length);
      this.erase(cols - blanks.length, cols, blank);
    }
  }

  /** @param {number} length */
  cut(length) {
    if (length >= this.cells.length) return;
    this.#open(length, length);
    this.cells.length = length;
  }

  /**
   * Prepares a range for writing. It creates missing cells, and erases a wide character that straddles either end.
   * @param {number} from
   * @param {number} to
   */
  #open(from, to) {
    this.changed = true;
    while (this.cells.length < to) this.cells.push(EMPTY);
    if (this.cells[from]?.text === "") this.cells.fill(EMPTY, from - 1, from + 1);
    if (this.cells[to]?.text === "") this.cells.fill(EMPTY, to - 1, to + 1);
  }
}
