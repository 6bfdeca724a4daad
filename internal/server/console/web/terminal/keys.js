// What a terminal sends for a key, and for pasted text.

/** @type {Record<string, string>} */
const CURSOR = { ArrowUp: "A", ArrowDown: "B", ArrowRight: "C", ArrowLeft: "D", Home: "H", End: "F" };
/** @type {Record<string, string>} */
const FUNCTION = { F1: "P", F2: "Q", F3: "R", F4: "S" };
/** @type {Record<string, number>} */
const NUMBERED = {
  Insert: 2,
  Delete: 3,
  PageUp: 5,
  PageDown: 6,
  F5: 15,
  F6: 17,
  F7: 18,
  F8: 19,
  F9: 20,
  F10: 21,
  F11: 23,
  F12: 24,
};
/** @type {Record<string, string>} */
const SIMPLE = { Enter: "\r", Tab: "\t", Backspace: "\x7f", Escape: "\x1b" };

/** @param {string} key */
function withControl(key) {
  if (key === " ") return "\0";
  if (key === "/") return "\x1f";
  return /^[@-_a-z]$/.test(key) ? String.fromCharCode(key.charCodeAt(0) & 0x1f) : undefined;
}

/**
 * Returns the bytes to send for a key. Returns nothing for a shortcut of the browser, and for a key that types text.
 * That text arrives as an input event instead.
 * @param {Pick<KeyboardEvent, "key" | "shiftKey" | "altKey" | "ctrlKey" | "metaKey">} event
 * @param {boolean} applicationKeys
 * @returns {string | undefined}
 */
export function encodeKey({ key, shiftKey, altKey, ctrlKey, metaKey }, applicationKeys) {
  const pastes = shiftKey && (key === "Insert" || (ctrlKey && key.toLowerCase() === "v"));
  // Shift-Tab is left to the browser, so that the keyboard alone can move the focus out of the terminal.
  if (metaKey || pastes || (shiftKey && key === "Tab")) return undefined;
  const modifiers = 1 + Number(shiftKey) + 2 * Number(altKey) + 4 * Number(ctrlKey);
  const letter = CURSOR[key] ?? FUNCTION[key];
  if (letter && modifiers > 1) return `\x1b[1;${modifiers}${letter}`;
  if (letter) return (applicationKeys || key in FUNCTION ? "\x1bO" : "\x1b[") + letter;
  if (key in NUMBERED) return `\x1b[${NUMBERED[key]}${modifiers > 1 ? `;${modifiers}` : ""}~`;
  if (key in SIMPLE) return (altKey ? "\x1b" : "") + SIMPLE[key];
  // Ctrl with Alt is AltGr, which types text. On a Mac, Alt alone types punctuation and the letters of other scripts.
  if (ctrlKey) return altKey ? undefined : withControl(key);
  return altKey && /^[a-z\d.]$/i.test(key) ? `\x1b${key}` : undefined;
}

/**
 * Removes control characters, so that pasted text cannot end a bracketed paste early, or act as keys.
 * @param {string} text
 * @param {boolean} bracketed
 */
export function encodePaste(text, bracketed) {
  const clean = text.replace(/\r?\n/g, "\r").replace(/(?![\t\r])\p{Cc}/gu, "");
  return bracketed ? `\x1b[200~${clean}\x1b[201~` : clean;
}
