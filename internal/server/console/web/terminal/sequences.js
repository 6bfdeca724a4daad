// What each control character and escape sequence does. Any that is not listed here is ignored.

import { restyle } from "./style.js";

/** @import { Emulator } from "./emulator.js" */
/** @import { Screen } from "./screen.js" */

/** @type {Record<string, (screen: Screen, terminal: Emulator) => void>} */
export const CONTROLS = {
  "\b": (s) => s.moveTo(s.x - 1, s.y),
  "\t": (_, t) => t.tab(1),
  "\n": (s) => s.feed(1),
  "\v": (s) => s.feed(1),
  "\f": (s) => s.feed(1),
  "\r": (s) => s.moveTo(0, s.y),
};

/** @type {typeof CONTROLS} */
export const ESCAPES = {
  7: (_, t) => t.saveCursor(),
  8: (_, t) => t.restoreCursor(),
  D: (s) => s.feed(1),
  E: (s) => (s.feed(1), s.moveTo(0, s.y)),
  M: (s) => s.feed(-1),
  c: (_, t) => t.reset(),
  "(0": (_, t) => (t.modes.lineDrawing = true),
  "(B": (_, t) => (t.modes.lineDrawing = false),
};

/**
 * @param {Screen} screen
 * @param {number} part 0 erases from the cursor onwards, 1 erases up to the cursor, and 2 erases everything.
 */
function eraseInLine(screen, part) {
  screen.eraseCells(part === 0 ? screen.x : 0, part === 1 ? screen.x + 1 : screen.cols);
}

/** @type {typeof eraseInLine} */
function eraseInScreen(screen, part) {
  if (part === 3) {
    screen.scrollback = [];
  } else {
    eraseInLine(screen, part);
    screen.eraseLines(part === 0 ? screen.y + 1 : 0, part === 1 ? screen.y : screen.rows);
  }
}

/**
 * @param {Emulator} terminal
 * @param {number} first
 * @param {number} last
 */
function setMargins(terminal, first, last) {
  const { screen } = terminal;
  last = Math.min(last || screen.rows, screen.rows);
  if (first >= last) return;
  [screen.top, screen.bottom] = [first - 1, last - 1];
  terminal.place(0, 0);
}

/** @type {(terminal: Emulator, parameters: number[][], on: boolean) => void} */
const setPrivateModes = (terminal, parameters, on) => parameters.forEach(([mode = 0]) => terminal.setMode(mode, on));

/**
 * The CSI sequences. n is the first parameter read as a count, so it is at least 1.
 * @type {Record<string, (screen: Screen, n: number, terminal: Emulator, parameters: number[][]) => void>}
 */
export const SEQUENCES = {
  A: (s, n) => s.moveDown(-n),
  B: (s, n) => s.moveDown(n),
  C: (s, n) => s.moveTo(s.x + n, s.y),
  D: (s, n) => s.moveTo(s.x - n, s.y),
  E: (s, n) => (s.moveDown(n), s.moveTo(0, s.y)),
  F: (s, n) => (s.moveDown(-n), s.moveTo(0, s.y)),
  G: (s, n) => s.moveTo(n - 1, s.y),
  "`": (s, n) => s.moveTo(n - 1, s.y),
  H: (_, n, t, p) => t.place((p[1]?.[0] ?? 1) - 1, n - 1),
  f: (_, n, t, p) => t.place((p[1]?.[0] ?? 1) - 1, n - 1),
  d: (s, n, t) => t.place(s.x, n - 1),
  I: (_, n, t) => t.tab(n),
  Z: (_, n, t) => t.tab(-n),
  s: (_s, _n, t) => t.saveCursor(),
  u: (_s, _n, t) => t.restoreCursor(),

  J: (s, _n, _t, p) => eraseInScreen(s, p[0]?.[0] ?? 0),
  K: (s, _n, _t, p) => eraseInLine(s, p[0]?.[0] ?? 0),
  X: (s, n) => s.eraseCells(s.x, s.x + n),
  "@": (s, n) => s.shift(n),
  P: (s, n) => s.shift(-n),
  L: (s, n) => (s.scroll(s.y, -n), s.moveTo(0, s.y)),
  M: (s, n) => (s.scroll(s.y, n), s.moveTo(0, s.y)),
  S: (s, n) => s.scroll(s.top, n),
  T: (s, n) => s.scroll(s.top, -n),
  b: (_, n, t) => t.repeat(n),

  m: (s, _n, _t, p) => (s.style = restyle(s.style, p)),
  r: (_, n, t, p) => setMargins(t, n, p[1]?.[0] ?? 0),
  h: (_, n, t) => (t.modes.insert ||= n === 4),
  l: (_, n, t) => (t.modes.insert &&= n !== 4),
  "?h": (_s, _n, t, p) => setPrivateModes(t, p, true),
  "?l": (_s, _n, t, p) => setPrivateModes(t, p, false),
  "!p": (_s, _n, t) => t.resetModes(),

  // These replies are typed into the guest's shell, so they must never hold text that a program chose.
  c: (_s, _n, t) => t.answer("\x1b[?1;2c"),
  n: (s, n, t) => {
    if (n === 5) t.answer("\x1b[0n");
    if (n === 6) t.answer(`\x1b[${s.y + 1 - (t.modes.origin ? s.top : 0)};${s.x + 1}R`);
  },
};
