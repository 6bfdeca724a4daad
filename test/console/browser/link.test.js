// Tests each feature of the console, through the link of `mitos console`. The server, org or namespace must be empty.

import assert from "node:assert/strict";
import { mkdtemp, readFile, rm, stat, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { eventually, launch, mitos, open, startConsole, stepsOf } from "./harness.js";

test("the console, by its link", async (t) => {
  const [step, browser, served] = [stepsOf(t), await launch(), await startConsole()];
  t.after(() => Promise.all([browser.close(), served.stop()]));
  const { page, faults, requests, row, tree, go, press, answer, see, enter, shows, screen } = await open(
    browser,
    served.link,
    {
      permissions: ["clipboard-read", "clipboard-write"],
    },
  );
  const listed = async () => JSON.parse(await mitos("sandbox", "ls", "-o", "json"));
  let first, second, grandchild;

  await step("empty views say what to type", async () => {
    await see("mitos sandbox create");
    assert.doesNotMatch(page.url(), /secret/);
    for (const [view, text] of [
      ["Pools", "mitos pool create"],
      ["Denied", "Nothing has been denied"],
      ["Workspaces", "mitos ws create"],
    ]) {
      await go(view);
      await see(text);
    }
    await go("Sandboxes");
  });

  await step("the tree shows forks from the CLI and from the button", async () => {
    await mitos("ws", "create", "notes");
    await mitos("sandbox", "create", "--image", "shell", "--name", "origin", "--workspace", "notes");
    await row("origin").click();
    await press("Fork");
    await page.getByLabel("Children").fill("2");
    await answer("Fork");
    await see("into 2 children");
    [first, second] = (await listed()).filter(({ parent }) => parent).map(({ id }) => id);
    grandchild = await mitos("sandbox", "fork", first);
    await eventually(tree, ["1 origin", `2 ${first}`, `3 ${grandchild}`, `2 ${second}`]);
    for (const part of ["shared", "unique"]) await row(grandchild).locator(`.bar .${part}`).waitFor();
    assert.match(await page.getByRole("group", { name: "Saved by sharing" }).locator("strong").textContent(), /[MG]iB/);
  });

  await step("keys move through the tree, and the filter keeps ancestors", async () => {
    await row("origin").focus();
    for (const [key, title] of [
      ["End", second],
      ["ArrowUp", grandchild],
      ["ArrowLeft", first],
      ["Home", "origin"],
    ]) {
      await page.keyboard.press(key);
      await page.getByRole("heading", { name: title }).waitFor();
    }
    await page.getByRole("searchbox").fill(grandchild);
    await eventually(tree, ["1 origin", `2 ${first}`, `3 ${grandchild}`]);
    await page.getByRole("searchbox").fill("");
  });

  await step("checkpoint", async () => {
    await press("Checkpoint");
    await see("Saved origin as checkpoint");
    const [{ id }] = JSON.parse(await mitos("snapshot", "ls", "-o", "json"));
    await page.getByRole("region", { name: "Checkpoints" }).getByText(id).waitFor();
  });

  await step("a terminal takes keys and pastes, and shows colour and wide characters", async () => {
    await press("Terminal");
    await shows("#");
    await page.keyboard.type("echo $((6 * 7))x");
    await page.keyboard.press("Backspace");
    await page.keyboard.press("Enter");
    await shows(/^42$/);
    await page.evaluate(() => navigator.clipboard.writeText("printf '\\033[38;2;1;2;3mtinted\\033[m 日本\\n'\n"));
    await page.keyboard.press("Control+Shift+V");
    await shows(/^tinted 日本$/);
    assert.equal(
      await screen.getByText("tinted", { exact: true }).evaluate((span) => getComputedStyle(span).color),
      "rgb(1, 2, 3)",
    );
    await enter("echo waiting | cat - /dev/tty");
    await shows(/^waiting$/);
    await page.keyboard.press("Control+C");
    await shows("^C");
  });

  await step("a terminal runs vi, less and top, and reports its size", async () => {
    await enter("vi poem");
    await shows(/^~$/);
    await page.keyboard.type("ione\nthree");
    await page.keyboard.press("ArrowUp");
    await page.keyboard.type("\ntwo");
    await page.keyboard.press("Escape");
    await shows(/^- poem \[Modified\]/);
    await enter(":wq");
    await shows(/^tinted/);
    assert.equal(await mitos("sandbox", "exec", "origin", "cat poem"), "one\ntwo\nthree");
    await enter("seq 500 | less; top; echo back");
    await shows(/^5$/);
    await page.keyboard.press("G");
    await shows(/^500$/);
    await page.keyboard.press("q");
    await shows(/PID +PPID/);
    await page.keyboard.press("q");
    await shows(/^back$/);

    const rows = () => page.locator(".terminal").evaluate((element) => Math.floor(element.clientHeight / 17));
    const before = await rows();
    await enter(`while [ $(stty size | cut -d' ' -f1) = ${before} ]; do sleep 0.2; done; echo size $(stty size)`);
    await page.getByRole("button", { name: "Enlarge" }).click();
    assert.ok((await rows()) > before);
    await shows(new RegExp(`^size ${await rows()} \\d+$`));
    await page.getByRole("button", { name: "Shrink" }).click();
  });

  await step("a refresh keeps the focus, the selection and the terminal", async () => {
    await page.getByRole("searchbox").focus();
    await mitos("sandbox", "terminate", "--force", second);
    await row(second).waitFor({ state: "detached" });
    assert.equal(await page.evaluate(() => document.activeElement.type), "search");
    await page.getByRole("heading", { name: "origin" }).selectText();
    await mitos("sandbox", "pause", grandchild);
    await row(grandchild).getByText("Paused").waitFor();
    assert.equal(await page.evaluate(() => String(getSelection())), "origin");
    await shows(/^size/);
  });

  await step("a terminal that is refused says why", async () => {
    await row(grandchild).click();
    await page.getByRole("heading", { name: grandchild }).waitFor();
    await press("Terminal");
    await page.locator(".outcome", { hasText: /paused/ }).waitFor();
    await page.getByRole("button", { name: `Close the terminal of ${grandchild}` }).click();
  });

  await step("denied egress", async () => {
    await go("Denied");
    await screen.click();
    await enter("nslookup denied.example");
    const denial = page.getByRole("row").filter({ hasText: "denied.example" }).first();
    assert.match(await denial.textContent(), /origin.*the name is not allowed/);
  });

  await step("pools", async () => {
    await mitos("pool", "create", "warm", "--image", "shell", "--replicas", "1");
    await go("Pools");
    await page
      .getByRole("row")
      .filter({ hasText: /^warm.*1 of 1.*Warm$/ })
      .waitFor();
    await mitos("pool", "rm", "warm");
  });

  await step("terminate asks first, and the tree keeps its shape", async () => {
    await go("Sandboxes");
    await row(first).click();
    await page.getByRole("heading", { name: first }).waitFor();
    await press("Terminate");
    await page.keyboard.press("Enter");
    await page.getByRole("dialog").waitFor({ state: "detached" });
    assert.ok(!requests.some((url) => url.endsWith("/terminate")));
    await press("Terminate");
    await answer("Terminate");
    await row(first).getByText("Ended").waitFor();
    assert.deepEqual(
      (await listed()).map(({ id, name }) => name ?? id),
      ["origin", grandchild],
    );

    await row("origin").click();
    await page.getByRole("heading", { name: "origin" }).waitFor();
    await press("Terminate");
    await answer("Terminate");
    await see("Terminated origin. Committed");
    await page.locator(".outcome").waitFor();
    await page.reload();
    await row("origin").getByText("Ended").waitFor();
    assert.deepEqual(await tree(), ["1 origin", `2 ${first}`, `3 ${grandchild}`]);
  });

  await step("workspace history", async () => {
    await go("Workspaces");
    await page.getByRole("link", { name: /Head.*from sandbox origin/ }).click();
    assert.equal(await page.locator(".changes li").textContent(), "addedpoem");
  });

  await step("a hidden tab asks for nothing", async () => {
    const hide = (value) =>
      page.evaluate((value) => {
        Object.defineProperty(document, "hidden", { value, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
      }, value);
    await go("Denied");
    await see("Nothing has been denied");
    await page.waitForResponse(/sandboxes$/);
    await hide(true);
    const before = requests.length;
    await sleep(3000);
    assert.deepEqual(requests.slice(before), []);
    await Promise.all([page.waitForRequest(/sandboxes$/), hide(false)]);
  });

  await step("a tab without the secret sees nothing, and is asked for no token", async () => {
    const stranger = await open(browser, new URL(served.link).origin);
    await stranger.see("Open the whole link");
    assert.equal(await stranger.page.locator("input").count(), 0);
    await stranger.page.close();
  });

  await step("a browser gets the link through a private file", async () => {
    const folder = await mkdtemp(`${tmpdir()}/opener-`);
    t.after(() => rm(folder, { recursive: true }));
    await writeFile(`${folder}/browser`, `#!/bin/sh\nprintf %s "$*" > "$0.part" && mv "$0.part" "$0.args"`, {
      mode: 0o700,
    });
    const other = await startConsole([], { BROWSER: `${folder}/browser` });
    t.after(other.stop);
    await eventually(async () => (await stat(`${folder}/browser.args`)).isFile(), true);
    const file = await readFile(`${folder}/browser.args`, "utf8");
    assert.equal((await stat(file)).mode & 0o777, 0o600);
    const opened = await open(browser, `file://${file}`);
    await opened.row(grandchild).waitFor();
    await opened.page.close();
    await other.stop();
    await assert.rejects(stat(file));
  });

  await step("a banner shows while the server is unreachable", async () => {
    const banner = page.locator(".banner");
    if (process.env.MITOS_URL === "local") {
      await mitos("daemon", "stop");
      await banner.getByText("Check that forkd runs").waitFor();
      await mitos("daemon", "start");
      await banner.waitFor({ state: "detached" });
    }
    await mitos("sandbox", "terminate", "--force", grandchild);
    await served.stop();
    await banner.getByText("The server cannot be reached").waitFor();
  });

  assert.deepEqual(faults, []);
  const secret = served.link.split("=")[1];
  assert.deepEqual(
    requests.filter((url) => url.split("#")[0].includes(secret)),
    [],
  );
});
