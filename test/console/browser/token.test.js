// Tests the console that a server serves at /console. MITOS_URL is a forkd's or a gateway's URL. MITOS_API_KEY is the
// operator's token, or a key with the scopes sandboxes and keys.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually, launch, mitos, open, stepsOf } from "./harness.js";

const { MITOS_URL, MITOS_API_KEY } = process.env;
const MARKUP = `<img src=none onerror=alert(1)><b>"bold'`;

async function api(token, path, body) {
  const request = {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${token}` },
    body: JSON.stringify(body),
  };
  const reply = await (await fetch(`${MITOS_URL}/v1/${path}`, request)).json();
  assert.equal(reply.error, undefined);
  return reply;
}

test("the console, with a token", async (t) => {
  const [step, browser] = [stepsOf(t), await launch()];
  t.after(() => browser.close());
  const own = (await api(MITOS_API_KEY, "whoami")).key;
  const issue = (scope, org = own?.org ?? "acme") => api(MITOS_API_KEY, "keys", { org, scopes: [scope] });
  const [user, reader] = [await issue("sandboxes"), await issue("read")];
  await api(user.token, "workspaces", { name: "marked" });
  const { id } = await api(user.token, "sandboxes", {
    image: "shell",
    name: "ours",
    workspace: "marked",
    secrets: { PASSWORD: "a-held-secret" },
    metadata: { [MARKUP]: MARKUP },
  });
  t.after(() => mitos("sandbox", "terminate", "--force", id));

  const { page, faults, requests, response, row, tree, go, press, answer, see, enter, shows } = await open(
    browser,
    `${MITOS_URL}/console`,
  );
  const signIn = async (token) => {
    await page.getByLabel("Token").fill(token);
    await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
  };
  const signOut = () => page.getByRole("button", { name: "Sign out" }).click();

  await step("a missing or wrong token shows nothing", async () => {
    assert.match(response.headers()["content-security-policy"], /default-src 'none'.*frame-ancestors 'none'/);
    await signIn("a-wrong-token");
    await see("The token is missing or wrong");
    assert.deepEqual(await tree(), []);
  });

  await step("markup stays text", async () => {
    await signIn(` ${user.token} `);
    await row("ours").click();
    await eventually(() => page.getByText(MARKUP, { exact: true }).count(), 2);
    await press("Terminal");
    await shows("#");
    await enter(`touch '<i>file'; printf '\\033]0;<i>title\\007<i>%s\\n' output`);
    await shows(/^<i>output$/);
    assert.equal(await page.title(), "Sandboxes · mitos");
    await api(user.token, `sandboxes/${id}/commit`, { message: MARKUP });
    await go("Workspaces");
    await page.getByText(MARKUP).click();
    await page.locator(".changes").getByText("<i>file").waitFor();
  });

  await step("a flood of output leaves a terminal bounded and usable", async () => {
    await page.locator(".terminal").click();
    await enter("seq 6000; printf '\\033[999999999L\\033[999999999b\\033[99999;99999H\\n'; echo $((40 + 2)) done");
    await shows(/^42 done$/);
    assert.ok((await page.locator(".lines > div").count()) < 2100);
    await enter("exit 3");
    await see("The shell has ended, with code 3");
  });

  await step("a fork gets secrets only by choice, and a refusal comes with its remedy", async () => {
    await go("Sandboxes");
    await row("ours").click();
    await press("Fork");
    await answer("Fork");
    await page
      .getByRole("alert")
      .getByText(/allow.secret.inheritance/)
      .waitFor();
    await press("Fork");
    await page.getByLabel("Give each child its secrets: PASSWORD").check();
    await answer("Fork");
    await see("into 1 child");
  });

  await step("terminate can discard a workspace's changes", async () => {
    const child = (await api(user.token, "sandboxes")).sandboxes.find(({ parent }) => parent === id).id;
    await api(user.token, `sandboxes/${child}/exec`, { command: "touch unwanted" });
    await row(child).click();
    await page.getByRole("heading", { name: child }).waitFor();
    await press("Terminate");
    await page.getByLabel("Discard").check();
    await answer("Terminate");
    await eventually(tree, ["1 ours"]);
    assert.equal((await api(user.token, "workspaces/marked")).revisions, 1);
  });

  await step("a lost sandbox comes back from its disks, or from a checkpoint", async () => {
    const run = async (command) => (await api(user.token, `sandboxes/${id}/exec`, { command })).stdout.trim();
    const lose = async () => {
      await assert.rejects(run("sync; reboot -f; sleep 60"));
      await see("Its disks are kept");
    };
    const panel = page.getByRole("complementary");
    const phase = () => panel.locator(".badge").textContent();
    await run("echo before > file");
    const saved = await api(user.token, `sandboxes/${id}/checkpoints`, {});
    await run("echo after > file");
    await row("ours").click();
    await lose();
    await panel.getByText(saved.id).waitFor();
    assert.deepEqual(await panel.getByRole("button").allTextContents(), ["Boot from disks", "Roll back", "Terminate"]);
    await press("Terminate");
    await see("only what the guest had flushed");
    await answer("Cancel");
    await press("Boot from disks");
    await eventually(phase, "Ready");
    assert.equal(await run("cat file"), "after");

    await lose();
    await press("Roll back");
    await answer("Roll back");
    await eventually(phase, "Ready");
    assert.equal(await run("cat file"), "before");
  });

  await step("a sandbox that is out of reach is explained, and the page goes on", async () => {
    const error = { code: "unreachable", message: "no answer", cause: "its node is silent", remediation: "Mend it." };
    const refuse = (route) => route.fulfill({ status: 503, json: { error } });
    await page.route("**/v1/sandboxes/*/{network,checkpoints}", refuse);
    await page.route("**/v1/sandboxes", async (route) => {
      const { sandboxes } = await api(user.token, "sandboxes");
      await route.fulfill({ json: { sandboxes: sandboxes.map((sandbox) => ({ ...sandbox, reason: error.cause })) } });
    });
    await page.getByRole("complementary").getByText("Mend it.").waitFor();
    await page.getByRole("complementary").getByText("not known").waitFor();
    assert.deepEqual(await tree(), ["1 ours"]);
    await page.unrouteAll({ behavior: "wait" });
  });

  await step("a read-only key may only look, until it is revoked", async () => {
    await signOut();
    await signIn(reader.token);
    await row("ours").click();
    await see("This key can only read");
    assert.equal(await page.getByRole("complementary").getByRole("button", { disabled: true }).count(), 4);
    await mitos("auth", "keys", "revoke", reader.id);
    await page.getByLabel("Token").waitFor();
    assert.deepEqual(await tree(), []);
  });

  await t.test(
    "another org sees nothing of this one",
    { skip: own && "only the operator has keys for two orgs" },
    async () => {
      await signIn((await issue("sandboxes", "rival")).token);
      await see("No sandboxes yet");
      await go("Workspaces");
      await see("No workspaces yet");
      await signOut();
      await signIn(MITOS_API_KEY);
      await go("Sandboxes");
      await row("ours@acme").waitFor();
    },
  );

  assert.deepEqual(faults, []);
  assert.deepEqual(await page.context().storageState(), { cookies: [], origins: [] });
  assert.deepEqual(
    requests.filter((url) => [MITOS_API_KEY, user.token, reader.token].some((token) => url.includes(token))),
    [],
  );

  await step("the policy would stop markup, and a call to another origin", async () => {
    await assert.rejects(
      page.evaluate(() => (document.body.innerHTML = "<b>")),
      /TrustedHTML/,
    );
    await assert.rejects(page.evaluate(() => fetch("http://127.0.0.1:1/")));
    await eventually(() => faults.includes("connect-src"), true);
  });
});
