import assert from "node:assert/strict";
import { test } from "node:test";
import { encodeKey, encodePaste } from "../../../internal/server/console/web/terminal/keys.js";

function press(chord, application = false) {
  const held = chord.split("+");
  const flags = ["shift", "alt", "ctrl", "meta"].map((name) => [`${name}Key`, held.includes(name)]);
  return encodeKey({ key: held.at(-1), ...Object.fromEntries(flags) }, application);
}

test("keys are sent as xterm sends them", () => {
  const expected = {
    ArrowUp: "\x1b[A",
    "ctrl+ArrowLeft": "\x1b[1;5D",
    F1: "\x1bOP",
    F5: "\x1b[15~",
    "shift+Delete": "\x1b[3;2~",
    Backspace: "\x7f",
    "ctrl+c": "\x03",
    "ctrl+[": "\x1b",
    "ctrl+ ": "\0",
    "alt+b": "\x1bb",
  };
  for (const [chord, sent] of Object.entries(expected)) assert.equal(press(chord), sent, chord);
  assert.equal(press("ArrowUp", true), "\x1bOA");
});

test("text, pastes and Shift-Tab are left to the browser", () => {
  for (const chord of ["a", "Dead", "ctrl+alt+@", "alt+|", "meta+v", "ctrl+shift+V", "shift+Insert", "shift+Tab"]) {
    assert.equal(press(chord), undefined, chord);
  }
});

test("pasted text cannot end a bracketed paste early", () => {
  assert.equal(encodePaste("a\x1b[201~\x03\r\n\tb\n", true), "\x1b[200~a[201~\r\tb\r\x1b[201~");
  assert.equal(encodePaste("a\n", false), "a\r");
});
