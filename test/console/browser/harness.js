// Drives Chromium, and the `mitos` CLI that is on PATH. The CLI picks its server in its usual way.

import assert from "node:assert/strict";
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

/** The time limit for every wait. It is generous, because no test measures speed. */
const PATIENCE_MS = 90_000;

export const mitos = async (...args) => (await promisify(execFile)("mitos", args)).stdout.trim();

export async function startConsole(flags = ["--no-browser"], env = {}) {
  const child = spawn("mitos", ["console", ...flags], {
    stdio: ["ignore", "pipe", "inherit"],
    env: { ...process.env, ...env },
  });
  const ended = once(child, "exit");
  const [link] = await Promise.race([once(createInterface(child.stdout), "line"), ended]);
  assert.match(String(link), /^http:/);
  return { link, stop: () => (child.kill(), ended) };
}

export function launch() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic", "--disable-sync"] });
}

/**
 * Opens a page. The result's `faults` lists each time that the page throws, breaks its content security policy,
 * opens a browser dialog or calls another origin.
 */
export async function open(browser, address, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 860 }, ...options });
  context.setDefaultTimeout(PATIENCE_MS);
  const page = await context.newPage();
  const [faults, requests] = [[], []];
  const note = (url) => {
    requests.push(url);
    if (new URL(url).host !== new URL(address).host) faults.push(`a request to ${url}`);
  };
  page.on("request", (request) => note(request.url()));
  page.on("websocket", (socket) => note(socket.url()));
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => (dialog.type() === "beforeunload" || faults.push(dialog.message()), dialog.accept()));
  await page.exposeFunction("noteFault", (fault) => faults.push(fault));
  await page.addInitScript(() =>
    addEventListener("securitypolicyviolation", (event) => window.noteFault(event.violatedDirective)),
  );
  const response = await page.goto(address);
  return { page, faults, requests, response, ...partsOf(page) };
}

function partsOf(page) {
  const screen = page.locator(".terminal:visible .lines");
  const views = page.getByRole("navigation", { name: "Views" });
  return {
    screen,
    row: (title) => page.getByRole("treeitem").filter({ has: page.getByText(title, { exact: true }) }),
    /** Goes to a view, and waits for it, because the view changes only after the click has returned. */
    go: async (name) => {
      await views.getByRole("link", { name }).click();
      await views.locator("[aria-current]", { hasText: name }).waitFor();
    },
    press: (name) => page.getByRole("complementary").getByRole("button", { name }).click(),
    answer: (name) => page.getByRole("dialog").getByRole("button", { name }).click(),
    see: (text) => page.getByText(text).first().waitFor(),
    enter: async (line) => (await page.keyboard.insertText(line), page.keyboard.press("Enter")),
    /** Waits for a line of the terminal. */
    shows: (hasText) => screen.locator("> div", { hasText }).first().waitFor(),
    /** Returns each row of the fork tree as its level and its title. */
    tree: () =>
      page
        .getByRole("treeitem")
        .evaluateAll((rows) => rows.map((row) => `${row.ariaLevel} ${row.querySelector(".name, .id").textContent}`)),
  };
}

export async function eventually(actual, expected) {
  for (const end = Date.now() + PATIENCE_MS; ; await sleep(100)) {
    try {
      return assert.deepEqual(await actual(), expected);
    } catch (error) {
      if (Date.now() > end) throw error;
    }
  }
}

/** Returns a function that runs one step of a test. Steps build on each other, so a failed step ends the test. */
export const stepsOf = (t) => async (name, body) => {
  let passed = false;
  await t.test(name, async () => (await body(), (passed = true)));
  assert.ok(passed, name);
};
