import assert from "node:assert/strict";
import { test } from "node:test";
import { Backlog, MAX_BACKLOG_BYTES } from "../../../internal/server/console/web/terminal/backlog.js";
import { Emulator } from "../../../internal/server/console/web/terminal/emulator.js";
import { MAX_SCROLLBACK } from "../../../internal/server/console/web/terminal/screen.js";

const textOf = (lines) =>
  lines
    .map(({ cells }) =>
      cells
        .map((cell) => cell.text)
        .join("")
        .trimEnd(),
    )
    .join("|");

/** Returns a terminal of 6 columns and 4 rows, which has been given `output` a byte at a time. ^ stands for ESC. */
function terminal(output) {
  const answers = [];
  const emulator = new Emulator((answer) => answers.push(answer));
  const write = (text) =>
    Buffer.from(text.replaceAll("^", "\x1b")).forEach((byte) => emulator.write(Uint8Array.of(byte)));
  emulator.resize(6, 4);
  write(output);
  return {
    emulator,
    answers,
    write,
    text: () => textOf(emulator.screen.lines),
    past: () => textOf(emulator.screen.scrollback),
  };
}

const FOUR = "a\r\nb\r\nc\r\nd";

for (const [name, output, expected] of [
  ["a full line wraps at the next character", "abcdef\r\nabcdefg", "abcdef|abcdef|g|"],
  ["wrapping can be off", "^[?7labcdefgh", "abcdeh|||"],
  ["backspace and tab", "ab\bc\td", "ac   d|||"],
  ["the cursor moves, and stops at the edges", "^[2;3Hx^[Ay^[9B^[9Dz^[99;99H!", "   y|  x||z    !"],
  ["column and line", "^[3G^[2dx^[Ey^[2Fz", "z|  x|y|"],
  ["the cursor is saved", "a^7^[3;3Hb^8c", "ac||  b|"],
  ["erase in a line", "abcde^[3G^[K\r\nabcde^[3G^[1K\r\nabcde^[2K\r\nabcde^[2G^[2X", "ab|   de||a  de"],
  ["erase below", `${FOUR}^[2;2H^[J`, "a|b||"],
  ["erase above", `${FOUR}^[2;1H^[1J`, "||c|d"],
  ["insert and delete characters", "abcdef^[2G^[2@\r\nabcdef^[2G^[2P\r\nabc\r^[4hx^[4ly", "a  bcd|adef|xybc|"],
  ["insert lines", `${FOUR}^[2H^[2L`, "a|||b"],
  ["delete lines", `${FOUR}^[2H^[M`, "a|c|d|"],
  ["a region scrolls alone", `${FOUR}^[2;3r^[3H\nx`, "a|c|x|d"],
  ["and backwards", `${FOUR}^[2;3r^[2H^Mx`, "a|x|b|d"],
  ["scroll up and down", `${FOUR}^[2S^[T`, "|c|d|"],
  ["origin mode", "^[2;3r^[?6hx^[9;2Hy", "|x| y|"],
  ["the alternate screen is empty", "main^[?1049h^[Halt", "alt|||"],
  ["and leaves the main one as it was", "main^[?1049h^[3Halt^[?1049l!", "main!|||"],
  ["a wide character takes two cells, and wraps whole", "a日本語🙂", "a日本|語🙂||"],
  ["half of one is never left", "日本語^[2Gx^[5Gy", " x本y|||"],
  ["a mark joins its letter", "e\u0301abcde\u0301f", "e\u0301abcde\u0301|f||"],
  ["line drawing", "^(0lqk^(Bq", "┌─┐q|||"],
  ["repeat", "a^[3b", "aaaa|||"],
  ["strings and unknown sequences show nothing", "a^]0;title\x07b^]52;c;eA==^\\c^Pq#0^\\d^[>4;2m^[22;0te", "abcde|||"],
  ["a sequence can be cancelled", "^[3\x18A", "A|||"],
  ["reset", "abc^[2;3r^cx", "x|||"],
]) {
  test(name, () => assert.equal(terminal(output).text(), expected));
}

test("colours and attributes", () => {
  const { emulator } = terminal("^[1;31ma^[22;104mb^[0;38;5;196;4mc^[m^[48;2;1;2;3;7md^[0;38:2::4:5:6me^[0;38;5;232mf");
  const set = ({ style }) => Object.fromEntries(Object.entries(style).filter(([, value]) => value));
  assert.deepEqual(emulator.screen.line.cells.map(set), [
    { bold: true, color: "var(--ansi-1)" },
    { color: "var(--ansi-1)", background: "var(--ansi-12)" },
    { color: "rgb(255 0 0)", underline: true },
    { background: "rgb(1 2 3)", inverse: true },
    { color: "rgb(4 5 6)" },
    { color: "rgb(8 8 8)" },
  ]);
});

test("erased cells keep the background", () => {
  assert.deepEqual(terminal("^[4;42m^[K").emulator.screen.line.cells[5].style, { background: "var(--ansi-2)" });
});

test("only lines that leave the top of the main screen enter the scrollback", () => {
  const { write, past } = terminal(`${FOUR}\r\ne^[2;4r^[4H\n^[r^[?1049h${FOUR}\n\n^[?1049l`);
  assert.equal(past(), "a");
  write("^[3J");
  assert.equal(past(), "");
});

test("a resize keeps the cursor's line", () => {
  const { emulator, write, text, past } = terminal(`${FOUR}efg`);
  emulator.resize(3, 2);
  assert.deepEqual([past(), text()], ["a|b", "c|def"]);
  emulator.resize(6, 5);
  write("\r\nh");
  assert.deepEqual([past(), text()], ["", "a|b|c|def|h"]);
});

test("it reports the cursor's position, and never text that a guest has set", () => {
  assert.deepEqual(terminal("^[2;3H^[6n^]0;typed\x07^[21t^]52;c;?\x07^P$qm^\\\x05").answers, ["\x1b[2;3R"]);
});

test("endless input is held in bounded memory", () => {
  const { emulator, write, text } = terminal(
    `^[${"1;".repeat(5000)}mx${"\u0301".repeat(5000)}^]${"y".repeat(5000)}\x07`,
  );
  assert.ok(text().length < 30);
  assert.deepEqual(emulator.screen.style, {});
  write(`^[${"9".repeat(30)}b^[${"9".repeat(30)}@${"\n".repeat(2 * MAX_SCROLLBACK)}`);
  assert.equal(emulator.screen.scrollback.length, MAX_SCROLLBACK);
});

test("no mix of sequences, bad bytes and resizes breaks the grid", () => {
  let seed = 1;
  const below = (limit) => (seed = (seed * 48271) % 2147483647) % limit;
  const pick = (choices) => choices[below(choices.length)];
  const number = () => pick(["", 0, 1, 2, 3, 4, 5, 6, 7, 38, 42, 1049, 1e9]);
  const { emulator, write } = terminal("");
  for (let i = 0; i < 30_000; i++) {
    write(
      pick([
        `^[${pick(["", "", "?"])}${number()};${number()}${String.fromCharCode(64 + below(63))}`,
        "日",
        "a",
        "\u0301",
        "\n",
        "^M",
        "^7",
        "^8",
      ]),
    );
    if (below(20) === 0) emulator.write(Uint8Array.of(below(256)));
    if (below(200) === 0) emulator.resize(below(9), below(9));
    const { x, y, cols, rows, lines, top, bottom } = emulator.screen;
    assert.ok(x >= 0 && x < cols && y >= 0 && y < rows && top <= bottom && bottom < rows);
    for (const { cells } of lines) {
      assert.ok(cells.length <= cols);
      for (const [at, { text }] of cells.entries()) assert.equal(text === "", cells[at - 1]?.text[0] === "日");
    }
  }
});

test("a flood of output keeps only its newest bytes", async () => {
  let written = 0;
  await new Promise((resolve) => {
    const backlog = new Backlog((bytes) => (bytes[0] ? resolve() : (written += bytes.length)));
    for (let i = 0; i < 40; i++) backlog.add(new Uint8Array(MAX_BACKLOG_BYTES / 4));
    backlog.add(Uint8Array.of(1));
  });
  assert.equal(written, (MAX_BACKLOG_BYTES * 3) / 4);
});
